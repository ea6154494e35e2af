"""One time limit for all the work of a plan: guessing, building, compiling and solving."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tlqg_pyomo.errors import PlanningError

SPARE = 0.2  # the share of the time left that a solver may leave unused
# When the limit in force ends, and how many seconds it was set to.
_LIMIT: ContextVar[tuple[float, float]] = ContextVar("limit", default=(math.inf, math.inf))


class OutOfTime(PlanningError):
    pass


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """An outer limit that ends sooner still holds."""
    token = _LIMIT.set(min(_LIMIT.get(), (time.monotonic() + seconds, seconds)))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def left() -> float:
    """Seconds; infinite outside any limit."""
    return max(_LIMIT.get()[0] - time.monotonic(), 0.0)


def allowed() -> float:
    """The seconds that the limit in force was set to, for messages; infinite outside any limit."""
    return _LIMIT.get()[1]


def for_a_solver() -> float:
    """`left`, rounded down to one of few values, so that a solver need not be set up again."""
    seconds, ratio = max(left(), 1e-3), 1 / (1 - SPARE)
    return seconds if math.isinf(seconds) else ratio ** math.floor(math.log(seconds, ratio))


def check(work: str) -> None:
    """For loops that may take long. Raises OutOfTime."""
    if not left():
        raise OutOfTime(
            f"no plan: the time limit ran out while {work}. Try another formulation, or a longer "
            "solver.options.time_limit"
        )
