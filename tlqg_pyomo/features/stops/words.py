"""The stops in a plan's summary."""

from collections.abc import Iterator

from tlqg_pyomo.errors import counted
from tlqg_pyomo.execution.plan import Plan


def summary(plan: Plan) -> Iterator[str]:
    if steps := plan.stop_steps:
        yield f"passes {counted(len(steps), 'stop')}, at step {', '.join(map(str, steps))}"
