"""The true state is in a stop with a probability, at the step that is chosen for that stop."""

from itertools import combinations_with_replacement

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.goal.place import PlaceProbability
from tlqg_pyomo.features.stops.rows import PassesStop
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.system.rollout import Trajectory


class StopProbability(PlaceProbability):
    """As the goal's probability, on the state and the spread that `stop` picks."""

    _nominal: PassesStop
    _picked: Term = None  # the variable for the spread at the chosen step, once margins are so

    def _spread(self, row: str, column: str) -> Term:
        if self._picked is None:
            return self._nominal.chosen(lambda t: self._variance(t, row, column))
        return self._picked[(row, column) if (row, column) in self._picked else (column, row)]

    def restate(self) -> None:
        """Also when other steps are offered. Once there is a picked spread, that alone changes."""
        if not self.variable:
            super().restate()
            return
        stop, spread = self._nominal, self.problem.scales.spread
        pairs, doc = list(combinations_with_replacement(stop.names, 2)), "the spread at the stop"
        if self._picked is None:
            self._picked = stop.declare("spread", pyo.Var(pairs, doc=doc))
            super().restate()
        sizes = {(a, b): spread[a] * spread[b] for a, b in pairs}
        stop.pick("spread_choice", self._picked, lambda pair, t: self._variance(t, *pair), sizes)
        for pair, member in self._picked.items():
            member.value = pyo.value(self._variance(stop.step, *pair))

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        return super()._weights(path, extra) if self._nominal.is_ahead else []

    def _held_spread(self, path: Trajectory) -> list[tuple[Member, float]]:
        """Once margins are variable, the picked spread takes the place of the held one."""
        if self._picked is None:
            return super()._held_spread(path)
        at, floor = self.problem.scenario.robot.states.index, self.model.floor.extract_values()
        spread = self.problem.predict(path).true_spread[self._nominal.step_on(path)]
        spread = spread + np.diag([*floor.values()])
        return [(entry, float(spread[at(a), at(b)])) for (a, b), entry in self._picked.items()]
