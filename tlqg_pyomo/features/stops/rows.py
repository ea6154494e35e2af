"""A stop: the plan is in a place at one step, which the search chooses."""

from collections.abc import Callable, Mapping
from functools import partial

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.goal.place import InPlace
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.part import Window
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.rollout import Trajectory

_TermAt = Callable[[Term, int], Term]  # from a key and a step


class PassesStop(InPlace):
    """`model.stop_1`: the state at the chosen step is in the first stop, and so on for the others.

    The choice is the parameter `stop_1_at`, which is 1 at that step and 0 at all others. So the
    model keeps its shape when the step changes. Each round takes the step at which the last path
    passed the stop best. `stop_1_state` is the state then, which keeps the Hessian sparse.
    """

    off_with = ("stops",)

    def __init__(self, problem: Problem, stop: Place, guess: Trajectory) -> None:
        super().__init__(problem, stop)
        model, names, self.step = problem.model, self.names, 0
        self.at = self.declare("at", pyo.Param(model.all_steps, initialize=0.0, mutable=True))
        self.target = self.declare("target", pyo.Param(names, initialize=0.0, mutable=True))
        self._pull = self.declare("pull", pyo.Param(names, initialize=0.0, mutable=True))
        self.state = self.declare("state", pyo.Var(names, doc="the state at the stop's step"))
        self.pick("choice", self.state, lambda name, t: model.x[t, name], problem.scales.size)
        rows, doc = self._rows(), f"{self.name}_state is in the stop"
        model.add_component(self.name, pyo.Constraint(list(rows), rule=rows, doc=doc))
        self._scale(rows)
        self.approximate(guess)

    def chosen(self, term_at: Callable[[int], Term]) -> Term:
        """The term that `term_at` gives for the chosen step, whichever that is."""
        return pyo.quicksum(weight * term_at(t) for t, weight in self.at.items())

    def pick(self, suffix: str, picked: Term, term_at: _TermAt, sizes: Mapping[Term, Term]) -> None:
        """Add the equations that make each member of `picked` its term at the chosen step."""
        rows = {key: picked[key] == self.chosen(partial(term_at, key)) for key in picked}
        doc = f"{picked.name} is taken at the step where {self.at.name} is 1"
        equations = self.declare(suffix, pyo.Constraint(list(rows), rule=rows, doc=doc))
        self.problem.equations[equations.name] = None
        for key, row in equations.items():
            self.model.scaling_factor[row] = self.model.scaling_factor[picked[key]] = 1 / sizes[key]

    @property
    def is_ahead(self) -> bool:
        """Whether it is still to be passed. In a replan, it may lie behind."""
        ahead = self.problem.scenario.via[self.problem.passed :]
        return any(one.name == self.name for one in ahead)

    def cost(self) -> list[Term]:
        """A replan is drawn to the centre, since a robot on the rim cannot be sure of the stop."""
        return [self._pull[name] * error**2 for name, error in self.errors().items()]

    def begin(self, stage: Stage) -> None:
        scales, widths = self.problem.scales, self.place.half_widths
        weight = self.problem.scenario.search.stop_pull * scales.cost / scales.length
        weight *= self.place.radius * (stage.replanning and self.is_ahead)
        for pull, width in zip(self._pull.values(), widths.tolist()):
            pull.value = weight / width**2 if width else 0.0

    def restrict(self, window: Window) -> None:
        self.approximate(window.guess)  # one that lies behind gets the first step, and is dropped

    def approximate(self, path: Trajectory) -> None:
        self.at[self.step].value = 0.0
        best = self.problem.predict(path).place_steps.get(self.name, 0)  # 0 if it lies behind
        self.step = best + len(self.model.steps) - len(path.controls)
        self.at[self.step].value = 1.0
        super().approximate(path)
        for member, value in self.values_on(path):
            member.value = value

    def values_on(self, path: Trajectory, exact: bool = False) -> list[tuple[Member, float]]:
        state = path.states[self.step_on(path), self.place.index]
        return list(zip(self.state.values(), state.tolist()))
