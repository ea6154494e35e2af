"""The kinks of abs, min, max and hypot: rounded for the solver, and exact in verification."""

from collections.abc import Iterator

from tlqg_pyomo.features.rules.spec import constraints_of, cost_terms_of
from tlqg_pyomo.model.part import Part, Surrogate
from tlqg_pyomo.model.problem import Problem, set_context
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.system.rollout import Trajectory


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    rules = (*constraints_of(problem.scenario), *cost_terms_of(problem.scenario))
    if problem.scenario.system.has_kinks or any(rule.sides.has_kinks for rule in rules):
        yield Rounding(problem, "rounding of kinks", "")


class Rounding(Surrogate):
    """Sets how widely kinks are rounded in each round. It adds no constraint to the model.

    Wide rounding is easy to solve, so the first round has that, and later ones narrow it.
    """

    def begin(self, stage: Stage) -> None:
        self._settings = self.problem.scenario.search
        self._width, self.stage = self._settings.first_rounding, stage

    def approximate(self, path: Trajectory) -> None:
        if self.stage.searching:
            set_context(self.problem, "rounding", self._width * self.problem.scales.length)

    def review(self, solution: Solution, settled: bool) -> Review:
        """Ask for a narrower round while the rounding is wide, or verification fails."""
        wanted = self._is_wide() or (
            solution.faults and self._width > self._settings.least_rounding
        )
        if wanted:
            self._width /= self._settings.narrowing
        return Review(Next.ONWARD if wanted else Next.CONTENT)

    def relax(self, status: str) -> bool:
        """If infeasible, go straight to the final width: wide rounding may leave no room."""
        if status != "infeasible" or not self._is_wide():
            return False
        while self._is_wide():
            self._width /= self._settings.narrowing
        return True

    def _is_wide(self) -> bool:
        """Whether this solve must still narrow the rounding, even if its solution is valid."""
        return self.stage.thorough and self._width > self._settings.final_rounding
