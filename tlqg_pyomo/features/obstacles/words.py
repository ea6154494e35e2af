"""The obstacles in summaries and in LaTeX."""

from collections.abc import Callable, Iterator

from tlqg_pyomo.execution.requirement import Requirement
from tlqg_pyomo.features.obstacles.check import ClearOfObstacles
from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.scenario.types import Scenario

# They are from separating lines, and so say little of the gap to an obstacle.
UNREPORTED_SLACKS = {"obstacles", "collision_risk"}
_CLEAR = r"n^\top c_s - d \ge r + \ell (\theta_t - \theta_{t-1})^2 / 8"


def outcomes(scenario: Scenario) -> Iterator[tuple[Requirement, str]]:
    if scenario.world:
        yield ClearOfObstacles(scenario, "collision_risk"), "collision risk {:.1%}"


def costs(scenario: Scenario, formula: Callable[[object], str]) -> Iterator[tuple[str, str]]:
    if scenario.obstacles and avoidance_in(scenario).method == "barrier":
        yield "barrier", r"\textstyle\sum_t \int_{x_{t-1}}^{x_t} \Phi"


def equations(scenario: Scenario, formula: Callable[[object], str]) -> Iterator[tuple[str, str]]:
    yield "obstacle_side", r"n^\top v \le d \text{ for each corner } v"
    yield "obstacles", _CLEAR + r" + z \sqrt{n^\top \Sigma_s n},\; s = t - 1, t"
    yield "collision_risk", r"\textstyle\sum Q(z) \le \text{budget}"
