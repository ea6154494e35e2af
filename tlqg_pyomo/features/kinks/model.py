"""The kinks of abs, min, max and hypot: rounded for the solver, and exact in verification."""

from tlqg_pyomo.model.problem import Problem, set_context
from tlqg_pyomo.model.requirement import Answer, Next, Requirement, Review, Stage
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def has_kinks(scenario: Scenario) -> bool:
    rules = (*scenario.constraints, *scenario.cost_terms)
    return scenario.system.has_kinks or any(rule.sides.has_kinks for rule in rules)


class Rounding(Requirement):
    """Sets how widely kinks are rounded in each round. It adds no constraint to the model.

    Wide rounding is easy to solve, so the first round has that, and later ones narrow it.
    """

    name = "rounding of kinks"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model)
        self.problem = problem
        self._settings = problem.scenario.search
        self.begin(Stage())

    @property
    def active(self) -> bool:
        return True

    def begin(self, stage: Stage) -> None:
        self._width, self._stage = self._settings.first_rounding, stage

    def refit(self, path: Trajectory) -> None:
        if self._stage.searching:
            set_context(self.problem, "rounding", self._width * self.problem.scales.length)

    def review(self, answer: Answer, settled: bool) -> Review:
        """Ask for a narrower round while the rounding is wide, or the answer fails verification."""
        wanted = self._is_wide() or (answer.faults and self._width > self._settings.least_rounding)
        return Review(Next.ONWARD if wanted and self._narrow() else Next.CONTENT)

    def give_way(self, status: str) -> bool:
        """If infeasible, go straight to the final width: wide rounding may leave no room."""
        if status != "infeasible" or not self._is_wide():
            return False
        while self._is_wide():
            self._narrow()
        return True

    def _is_wide(self) -> bool:
        """Whether this solve must still narrow the rounding, even if its answer is valid."""
        return self._stage.thorough and self._width > self._settings.final_rounding

    def _narrow(self) -> bool:
        self._width /= self._settings.narrowing
        return True
