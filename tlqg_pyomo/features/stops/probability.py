"""The true state is in a stop with a probability, at the step that is chosen for that stop."""

from itertools import combinations_with_replacement

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.goal.place import PlaceProbability
from tlqg_pyomo.features.stops.rows import PassesStop
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.rollout import Trajectory


class StopProbability(PlaceProbability):
    """As the goal's probability, on the state and the spread that `stop` picks."""

    def __init__(self, stop: PassesStop) -> None:
        self._stop, self.off_with = stop, ("stops", stop.name)
        self._picked: pyo.Var | None = (
            None  # the spread at the chosen step, once margins are variable
        )
        name = stop.name
        super().__init__(stop.problem, name, f"{name}_radius", "is in the stop")

    @property
    def place(self) -> Place:
        return self._stop.place

    def _errors(self) -> dict[str, Term]:
        return {name: self._stop.state[name] - self._stop.target[name] for name in self._stop.names}

    def _spread(self, row: str, column: str) -> Term:
        if self._picked is None:
            return pyo.quicksum(
                w * self._variance(t, row, column) for t, w in self._stop.at.items()
            )
        return self._picked[(row, column) if (row, column) in self._picked else (column, row)]

    def restate(self) -> None:
        stop, sizes = self._stop, self.problem.scales.spread
        pairs = list(combinations_with_replacement(stop.names, 2))
        variable = pyo.Var(pairs, initialize=0.0, doc="the true spread at the stop's step")
        self._picked = stop.declare("spread", variable)
        by_step = {pair: [self._variance(t, *pair) for t in stop.at] for pair in pairs}
        stop.pick("spread_choice", variable, by_step, {p: sizes[p[0]] * sizes[p[1]] for p in pairs})
        for pair, terms in by_step.items():
            variable[pair].value = pyo.value(terms[stop.step])
        super().restate()

    def step_of(self, row: Member) -> int:
        return self._stop.step

    def _step_on(self, path: Trajectory) -> int:
        return self._stop.chosen_on(path)

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        return super()._weights(path, extra) if self._stop.is_ahead else []

    def _held_spread(self, path: Trajectory) -> list[tuple[Member, float]]:
        """Once margins are variable, the picked spread takes the place of the held one."""
        if self._picked is None:
            return super()._held_spread(path)
        spread = self.problem.predict(path).true_spread[self._step_on(path)]
        at, floor = self.problem.scenario.robot.states.index, self.model.floor
        return [
            (member, float(spread[at(a), at(b)] + (a == b) * floor[a].value))
            for (a, b), member in self._picked.items()
        ]
