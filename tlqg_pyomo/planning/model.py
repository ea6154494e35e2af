"""The Pyomo model of a scenario: building it, and moving values in and out of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import IndexedVar

from tlqg_pyomo import formulations
from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.formulations.parts import Layout, declare
from tlqg_pyomo.planning import requirements
from tlqg_pyomo.planning.scales import Scales, leaf_sizes, scales_of, sensitivity
from tlqg_pyomo.scenario.rules import REQUIREMENTS
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.expressions import evaluate
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Array

FLOOR = 1e-10  # of a state's typical variance, added to each prediction in the model only
AVOIDANCE = ("obstacles", "obstacle_side", "collision_risk", "nearby")


@dataclass(eq=False)
class Setting:
    """What a model was built from, and the solver that holds it compiled. It is `model.setting`."""

    built_from: Scenario
    scenario: Scenario  # with the start and the goal as they were last solved for
    scales: Scales
    equations: tuple[str, ...] = ()  # the formulation's constraints
    own: dict[str, str] = field(default_factory=dict)  # a scenario's constraint: its component
    runner: Runner | None = None

    def label(self, family: Any) -> str:
        """The name by which the user knows a constraint family."""
        name = family.local_name
        return next((own for own, component in self.own.items() if component == name), name)


def build(scenario: Scenario, guess: Trajectory) -> pyo.ConcreteModel:
    """The model without its obstacle terms, with its variables at `guess`."""
    robot, K, scales = scenario.robot, scenario.horizon, scales_of(scenario, guess)
    model = pyo.ConcreteModel(name="tlqg")
    model.setting = setting = Setting(scenario, scenario, scales)
    model.steps = pyo.RangeSet(K)
    model.states = pyo.Set(initialize=robot.states)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.term = pyo.Expression(pyo.Any, doc="terms that a step's equations use more than once")
    floor = {name: FLOOR * scales.spread[name] ** 2 for name in robot.states}
    model.floor = pyo.Param(
        model.states,
        initialize=floor,
        mutable=True,
        doc="variance that keeps a singular covariance factorable",
    )
    model.floor.layout = Layout("vector", robot.states, (), range(1))
    model.floor.by_step = [list(model.floor.values())]
    declare(model, "u", IndexedVar, Layout("vector", robot.controls, (), range(K)), doc="control")

    formulations.load(scenario.formulation).build(model, scenario)
    setting.equations = tuple(
        family.local_name for family in model.component_objects(pyo.Constraint)
    )
    requirements.add_cost(model, scenario)
    requirements.add_goal(model, scenario)
    requirements.add_limits(model, scenario)
    setting.own, cost = requirements.add_rules(model, scenario, lambda rule: rule.steps(K))
    model.own_cost.set_value(cost)

    for family in families(model, pyo.Var, pyo.Constraint):
        factors = (1 / scales.of(family.layout)).tolist()
        model.scaling_factor.update(
            pair for members in family.by_step for pair in zip(members, factors)
        )
    model.scaling_factor[model.cost] = 100 / scales.cost
    load(model, guess)
    pin(model, guess, 0)
    _bound_roots(model, scenario)
    _disable(model, scenario)
    return model


def _bound_roots(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    """Keep a variance positive wherever a rule takes its square root."""
    if model.P.ctype is pyo.Var:
        for name in {
            name for rule in (*scenario.constraints, *scenario.cost_terms) for name in rule.roots
        }:
            for t in model.steps:
                model.P[t, name, name].setlb(0.0)


def _disable(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    known = [*REQUIREMENTS, *model.setting.own, *model.setting.equations]
    for name in sorted(scenario.disabled):
        if name not in known:
            raise ScenarioError(f"{scenario.name}: disable: {unknown('constraint', name, known)}")
        if (family := model.component(model.setting.own.get(name, name))) is not None:
            family.deactivate()


def remove(model: pyo.ConcreteModel, *names: str) -> None:
    """Delete components, where they exist, with their scaling factors and multipliers."""
    for component in filter(lambda c: c is not None, map(model.component, names)):
        kinds = (pyo.Var, pyo.Constraint, pyo.Objective)
        for member in (
            component.component_data_objects(kinds)
            if component.ctype is pyo.Block
            else component.values()
        ):
            model.scaling_factor.pop(member, None)
            model.dual.pop(member, None)
        model.del_component(component)


def families(model: pyo.ConcreteModel, *kinds: type) -> Iterator[Any]:
    """The components that hold a vector or a matrix for each step."""
    return (c for c in model.component_objects(kinds, descend_into=False) if hasattr(c, "layout"))


def _values(model: pyo.ConcreteModel, path: Trajectory) -> dict[str, Array]:
    scenario = model.setting.scenario
    extra = getattr(formulations.load(scenario.formulation), "values", None)
    floor = np.array([member.value for member in model.floor.values()])
    return {"u": path.controls, "x": path.states, "P": path.covariances} | (
        extra(scenario, path, floor) if extra else {}
    )


def load(model: pyo.ConcreteModel, path: Trajectory) -> None:
    """Set the variables that are not fixed. A short path fills the last steps of the horizon."""
    for name, arrays in _values(model, path).items():
        family = model.component(name)
        if family.ctype is pyo.Var:
            for members, row in zip(
                family.by_step[-len(arrays) :], family.layout.stored(arrays).tolist()
            ):
                for member, value in zip(members, row):
                    if not member.fixed:
                        member.set_value(value, True)
    aim_at(model, path)


def aim_at(model: pyo.ConcreteModel, path: Trajectory) -> None:
    """Put the goal's angles in the turn that is nearest to the end of `path`."""
    goal = model.setting.scenario.goal
    turns = np.round((path.states[-1, goal.index] - goal.state) / (2 * np.pi)) * goal.wraps
    for member, value, turn in zip(model.target.values(), goal.state.tolist(), turns.tolist()):
        member.value = value + 2 * np.pi * turn


def pin(
    model: pyo.ConcreteModel, path: Trajectory, first: int, control: Array | None = None
) -> None:
    """Fix everything up to step `first` at the start of `path`, and the controls before it."""
    for name, arrays in _values(model, path).items():
        family = model.component(name)
        row = family.layout.stored(
            control if name == "u" and control is not None else arrays[0]
        ).tolist()
        count = first if name == "u" else first + 1 - family.layout.steps.start
        for members in family.by_step[:count]:
            for member, value in zip(members, row):
                member.fix(value, True) if family.ctype is pyo.Var else member.set_value(value)


def restart(model: pyo.ConcreteModel, path: Trajectory) -> None:
    """Give step 0 of every matrix the value that goes with the first covariance of `path`."""
    for name, arrays in _values(model, path).items():
        family = model.component(name)
        layout = family.layout
        if family.ctype is pyo.Var and layout.form != "vector" and layout.steps.start == 0:
            for member, value in zip(family.by_step[0], layout.stored(arrays[0]).tolist()):
                member.set_value(value, True)


def read(family: Any, first: int = 0, last: int | None = None) -> Array:
    """The family's vectors or matrices, from step `first` up to and without `last`."""
    steps = family.by_step[first:last]
    members = [member for members in steps for member in members]
    values = [m.value for m in members] if family.ctype is pyo.Var else evaluate(members)
    return family.layout.whole(np.array(values, float).reshape(len(steps), -1))


def scale_added_rows(model: pyo.ConcreteModel) -> None:
    """Give each constraint that has no scaling factor one, from how it answers to its variables."""
    sizes: dict[int, float] = {}
    factors, known = model.scaling_factor, (*model.setting.equations, *AVOIDANCE)
    for family in model.component_objects(pyo.Constraint, active=True):
        for row in family.values() if family.local_name not in known else ():
            if row not in factors:
                if not sizes:
                    sizes = leaf_sizes(model)
                    given = given_values(model, read(model.x), read(model.P))
                change = sensitivity(model, row.body, 0.1, sizes, given)
                factors[row] = 0.1 / change if change else 1.0


def given_values(model: pyo.ConcreteModel, states: Array, covariances: Array) -> dict[int, float]:
    """Values for the members of x and P, by id. Short arrays fill the last steps."""
    given: dict[int, float] = {}
    for family, arrays in ((model.x, states), (model.P, covariances)):
        members = (member for members in family.by_step[-len(arrays) :] for member in members)
        given.update(zip(map(id, members), family.layout.stored(arrays).ravel().tolist()))
    return given
