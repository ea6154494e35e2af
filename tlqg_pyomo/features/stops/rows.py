"""A stop: the plan is in a place at one step, which the search chooses."""

from collections.abc import Mapping

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.goal.place import BALL, place_rows, target_near
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.part import Surrogate, Window
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.rollout import Trajectory


class PassesStop(Surrogate):
    """`model.stop_1`: the state at the chosen step is in the first stop, and so on for the others.

    The choice is the parameter `stop_1_at`, which is 1 at that step and 0 at all others. So the
    model keeps its shape when the step changes. Each round takes the step at which the last path
    passed the stop best. `stop_1_state` is the state then, which keeps the Hessian sparse.
    """

    squared, off_with = True, ("stops",)

    def __init__(self, problem: Problem, stop: Place, guess: Trajectory) -> None:
        super().__init__(problem, stop.name)
        model = problem.model
        self.step = 0  # of the model
        states = problem.scenario.robot.states
        self.names = names = [states[i] for i in stop.index]
        widths = [BALL] if stop.radius and stop.in_ball.any() else []
        widths += [states[i] for i in stop.within]

        self.at = self.declare("at", pyo.Param(model.all_steps, initialize=0.0, mutable=True))
        self.target = self.declare("target", pyo.Param(names, initialize=0.0, mutable=True))
        self._widths = self.declare("width", pyo.Param(widths, initialize=1.0, mutable=True))
        self._pull = self.declare("pull", pyo.Param(names, initialize=0.0, mutable=True))
        self.state = self.declare("state", pyo.Var(names, doc="the state at the stop's step"))
        picked = {name: [model.x[t, name] for t in model.all_steps] for name in names}
        self.pick("choice", self.state, picked, problem.scales.size)
        self.take_numbers()

        rows = place_rows(self.state, dict(self.target.items()), dict(self._widths.items()))
        stated = {key: row for key, (row, _) in rows.items()}
        doc = f"{self.name}_state is in the stop"
        model.add_component(self.name, pyo.Constraint(list(stated), rule=stated, doc=doc))
        for key, (_, factor) in rows.items():
            model.scaling_factor[model.component(self.name)[key]] = factor or (
                1 / problem.scales.size[key]
            )
        self.approximate(guess)

    def declare(self, suffix: str, component: Term) -> Term:
        """Add a component whose values the search sets, under this stop's name, and return it."""
        self.model.add_component(name := f"{self.name}_{suffix}", component)
        self.managed += (name,)
        return component

    def pick(
        self,
        suffix: str,
        chosen: pyo.Var,
        by_step: Mapping[Term, list[Term]],
        sizes: Mapping[Term, float],
    ) -> None:
        """Add the equations that make each member of `chosen` its term at the chosen step."""
        rows = {
            key: chosen[key] == pyo.quicksum(w * v for w, v in zip(self.at.values(), terms))
            for key, terms in by_step.items()
        }
        doc = f"{chosen.name} is taken at the step where {self.at.name} is 1"
        equations = self.declare(suffix, pyo.Constraint(list(rows), rule=rows, doc=doc))
        self.problem.equations[equations.name] = None
        for key, row in equations.items():
            self.model.scaling_factor[row] = self.model.scaling_factor[chosen[key]] = 1 / sizes[key]

    @property
    def place(self) -> Place:
        """The stop, as `problem.scenario` has it now."""
        return next(one for one in self.problem.scenario.declared_via if one.name == self.name)

    @property
    def is_ahead(self) -> bool:
        """Whether it is still to be passed. In a replan, it may lie behind."""
        ahead = self.problem.scenario.via[self.problem.passed :]
        return any(one.name == self.name for one in ahead)

    def chosen_on(self, path: Trajectory) -> int:
        """The model's chosen step, counted from the start of a path that fills its last steps."""
        return self.step - (len(self.model.steps) - len(path.controls))

    def step_of(self, row: Member) -> int:
        return self.step

    def take_numbers(self) -> None:
        stop, states = self.place, self.problem.scenario.robot.states
        for key, width in self._widths.items():
            width.value = stop.radius if key == BALL else stop.within[states.index(key)]

    def cost(self) -> list[Term]:
        """A replan is drawn to the centre, since a robot on the rim cannot be sure of the stop."""
        return [self._pull[n] * (self.state[n] - self.target[n]) ** 2 for n in self.names]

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
        set_values(self.target.values(), target_near(self.place, path.states[best]))
        for member, value in self.values_on(path):
            member.value = value

    def values_on(self, path: Trajectory, exact: bool = False) -> list[tuple[Member, float]]:
        state = path.states[self.chosen_on(path), self.place.index]
        return list(zip(self.state.values(), state.tolist()))
