"""A stop: the plan is in a place at one step, which the search chooses."""

from collections.abc import Callable, Mapping
from functools import partial

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.chances.margin import ChanceMargin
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

    Only the steps near the chosen one are `offered` in its equations, so that the model grows with
    the horizon and not with that times the stops. A choice beyond them states the equations anew.
    """

    off_with = ("stops",)
    step, offered = 0, range(0)
    follower: ChanceMargin | None = None  # its probability, whose spread is chosen alike

    def __init__(self, problem: Problem, stop: Place, guess: Trajectory) -> None:
        super().__init__(problem, stop)
        model, names = problem.model, self.names
        self.at = self.declare("at", pyo.Param(model.all_steps, default=0.0, mutable=True))
        self.target = self.declare("target", pyo.Param(names, initialize=0.0, mutable=True))
        self._pull = self.declare("pull", pyo.Param(names, initialize=0.0, mutable=True))
        self.state = self.declare("state", pyo.Var(names, doc="the state at the stop's step"))
        rows, doc = self._rows(), f"{self.name}_state is in the stop"
        model.add_component(self.name, pyo.Constraint(list(rows), rule=rows, doc=doc))
        self._scale(rows)
        self.approximate(guess)

    def chosen(self, term_at: Callable[[int], Term]) -> Term:
        """The term that `term_at` gives for the chosen step, whichever of those offered it is."""
        return pyo.quicksum(self.at[t] * term_at(t) for t in self.offered)

    def pick(self, suffix: str, picked: Term, term_at: _TermAt, sizes: Mapping[Term, Term]) -> None:
        """State the equations that make each member of `picked` its term at the chosen step."""
        if (rows := self.model.component(f"{self.name}_{suffix}")) is None:
            doc = f"{picked.name} is taken at the step where {self.at.name} is 1"
            rows = self.declare(suffix, pyo.Constraint(list(picked), doc=doc))
            self.problem.equations[rows.name] = None
        for key, member in picked.items():
            rows[key] = member == self.chosen(partial(term_at, key))
            self.model.scaling_factor.update((one, 1 / sizes[key]) for one in (member, rows[key]))

    def offer(self, steps: range) -> None:
        """Let the choice be any of these steps."""
        if steps != self.offered:
            self.offered, x, sizes = steps, self.model.x, self.problem.scales.size
            self.pick("choice", self.state, lambda name, t: x[t, name], sizes)
            if self.follower:
                self.follower.restate()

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
        if self.step not in self.offered:
            every = range(len(self.model.all_steps))
            reach = len(every) // len(self.problem.scenario.declared_via) + 1  # an average leg
            self.offer(every[max(self.step - reach, 0) : self.step + reach + 1])
        super().approximate(path)
        for member, value in self.values_on(path):
            member.value = value

    def values_on(self, path: Trajectory, exact: bool = False) -> list[tuple[Member, float]]:
        state = path.states[self.step_on(path), self.place.index]
        return list(zip(self.state.values(), state.tolist()))
