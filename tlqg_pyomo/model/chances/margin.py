"""What the requirements on the true state share: a margin that grows with `model.true_spread`.

A margin's weights are parameters. They are fitted to the last path, so that on that path the row
says just what the prediction does.
"""

import math

from tlqg_pyomo.model.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Answer, Next, Requirement, Review, Stage
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Term


class Margin(Requirement):
    """A requirement that is to hold with a probability."""

    price = 0.1  # so that a diagnosis meets all else, and says what probability can then be had
    problem: Problem
    _stage, _extra, _rounds = Stage(), 0.0, 0

    def _weights(self, path: Trajectory, extra: float) -> list[tuple[Member, float]]:
        """Each weight with its value on `path`, for a margin that is wider by the share `extra`."""
        raise NotImplementedError

    def _probabilities(self, path: Trajectory) -> tuple[float, float]:
        """The probability that is asked for, and the one that `path` gives."""
        raise NotImplementedError

    def begin(self, stage: Stage) -> None:
        self._stage, self._rounds = stage, 0
        self._extra = self.problem.scenario.search.extra_margin * stage.searching

    def refit(self, path: Trajectory) -> None:
        for weight, value in self._weights(path, self._extra):
            weight.value = value

    def exact_values(self, path: Trajectory) -> list[tuple[Member, float]]:
        return self._weights(path, 0.0)

    def review(self, answer: Answer, settled: bool) -> Review:
        """An answer that falls short was fitted about another path, so ask for more next time."""
        self._rounds += 1
        if not self.active:
            return Review()
        if self.name not in answer.broken:
            return Review(Next.ONWARD if self._stage.thorough and not settled else Next.CONTENT)
        if self._extra >= self.problem.scenario.search.most_extra_margin:
            return Review(Next.GIVE_UP)
        self._extra *= 2 if self._rounds > 1 else 1  # the first fit was only to a guess
        return Review(Next.ONWARD)

    def shortcoming(self, path: Trajectory) -> str:
        wanted, had = self._probabilities(path)
        if had >= wanted or not self.active:
            return ""
        most = math.floor(1000 * had) / 1000
        return f"{self.name}: a probability of {wanted:g} cannot be met; the most found is {most:g}"

    def _variance(self, t: int, row: str, column: str) -> Term:
        """An entry of the true spread, with the floor that keeps a margin's root smooth."""
        floor = self.model.floor[row] if row == column and row in self.model.floor else 0.0
        return self.model.true_spread[t, row, column] + floor

    def _shortfall_price(self) -> float:
        return self.problem.scenario.search.shortfall_price * self.problem.scales.cost
