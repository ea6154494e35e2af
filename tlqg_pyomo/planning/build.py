"""The Pyomo model of a scenario: its formulation, and each feature's parts.

The model's shape is fixed once it is built. Another scenario of the same shape only needs its
numbers put in, and then nothing has to be compiled again.
"""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo import formulations
from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import CONTEXT
from tlqg_pyomo.model.algebra.terms import SharedTerms
from tlqg_pyomo.model.cost import add_cost, collect_costs, take_weights
from tlqg_pyomo.model.external import connected
from tlqg_pyomo.model.parameters import declare_parameters, set_parameters
from tlqg_pyomo.model.part import make_margins_variable
from tlqg_pyomo.model.problem import Problem, load, pin, set_context
from tlqg_pyomo.model.scales import scales_of
from tlqg_pyomo.planning.verification.validation import has_probabilities
from tlqg_pyomo.registry import hooks
from tlqg_pyomo.scenario.parametric import (
    follows,
    same_but_for_parameters,
    why_constant,
    with_symbolic_rules,
    with_symbols,
)
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

FLOOR = 1e-10  # of a state's typical variance, added to each prediction in the model only


def build(
    scenario: Scenario, formulation: str, guess: Trajectory, parametric: bool = False
) -> Problem:
    """The model in the formulation of that name, with its variables at `guess`.

    If it is `parametric`, all its formulas read `model.parameter`, and a design is free. Otherwise
    the robot and the sensors have the parameters' values built in, which is a little faster.

    Surrogates get their numbers from `approximate_about`, or from the search.
    """
    robot, K, scales = scenario.robot, scenario.horizon, scales_of(scenario, guess)
    model = pyo.ConcreteModel(name="tlqg")
    stated = with_symbols(scenario) if parametric else with_symbolic_rules(scenario)
    problem = Problem(model, scenario, formulations.load(formulation), scales, stated, parametric)
    model.steps, model.all_steps = pyo.RangeSet(K), pyo.RangeSet(0, K)
    model.states = pyo.Set(initialize=robot.states)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.term = SharedTerms(pyo.Any, doc="terms that a step's equations use more than once")
    model.scenario_data = pyo.Block(doc="the scenario's weights and limits, as parameters")
    floor = {state: FLOOR * scales.spread[state] ** 2 for state in robot.states}
    model.floor = pyo.Param(
        model.states, initialize=floor, mutable=True, doc="keeps a singular covariance factorable"
    )
    model.u = pyo.Var(pyo.RangeSet(0, K - 1), list(robot.controls), doc="control")
    has_surrogates = has_probabilities(scenario) or scenario.system.needs_surrogate
    count = scenario.system.coefficients if has_surrogates else 0
    coefficients = [f"fit {i}" for i in range(count)]  # stored edits may have these names
    model.step_context = pyo.Param(
        model.steps, [*CONTEXT, *coefficients], initialize=0.0, mutable=True,
        doc="when each step begins, how widely its kinks are rounded, and its sensors' surrogates",
    )  # fmt: skip
    set_context(problem, "time", scenario.times[:-1])
    declare_parameters(problem)

    problem.formulation.build(model, stated)
    _register_formulation(problem)
    add_cost(problem)
    model.scaling_factor[model.cost] = 100 / scales.cost
    for build_parts in scenario.hooks("model", "build"):
        for part in build_parts(problem, guess):
            problem.parts.append(part)
    collect_costs(problem)
    if problem.formulation.scale:
        problem.formulation.scale(model, scenario, scales)
    load(problem, guess)
    pin(problem, guess, 0)
    _switch_off(problem)
    if (
        scenario.system.needs_surrogate
    ):  # held margins would let a solve leave the walls out of sight
        make_margins_variable(problem, guess)
        make_margins_variable(problem, guess, slow_ones=True)
    return problem


def _switch_off(problem: Problem) -> None:
    """Deactivate what the scenario's `disable` names, and what makes no sense without that."""
    scenario = problem.scenario
    known = [*scenario.switches, *problem.equations]
    for name in sorted(scenario.disabled):
        if name not in known:
            scenario.source["disable"].fail(unknown("constraint", name, known))
        if name in problem.equations:
            problem.model.component(name).deactivate()
    named = [problem.part(name) for name in scenario.disabled]
    for part in problem.parts:
        if part.constraint is not None and (
            part in named or any(map(scenario.is_off, part.off_with))
        ):
            part.constraint.deactivate()
            for row in part.constraint.values():
                problem.model.scaling_factor.pop(row, None)


def _register_formulation(problem: Problem) -> None:
    """Note the variables and equations that the formulation has declared, and scale them."""
    model, formulation = problem.model, problem.formulation
    for component in model.component_objects((pyo.Var, pyo.Expression, pyo.Constraint)):
        if (name := component.name) == "parameter":
            continue
        family = formulation.family(component)
        if component.ctype is pyo.Constraint:
            problem.equations[name] = family
        elif family and (family.is_variable or name in ("x", "P")):
            problem.families[name] = family
        if family and component.ctype is not pyo.Expression:
            sizes = problem.scales.of(family.layout, formulation.UNITS.get(name, (1, 1))).tolist()
            fixed = family.is_variable and component is not model.u and 0 in family.layout.steps
            for members in family.by_step[fixed:]:  # Pyomo warns of a factor that it cannot use
                model.scaling_factor.update(zip(members, (1 / size for size in sizes)))
    for name, axes in (("x", 1), ("P", 2)):
        layout = problem.families[name].layout if name in problem.families else None
        whole = layout and layout.places.shape == (len(model.states),) * axes
        if not (layout and whole and [*layout.steps] == [*model.all_steps]):
            raise ScenarioError(
                f"formulation: {formulation.name} must declare model.{name}, indexed "
                f"by steps 0 to K and then by {'the states' if axes == 1 else 'pairs of states'}"
            )


def can_take(problem: Problem, scenario: Scenario) -> bool:
    """Whether `take_numbers` can turn this model into one for `scenario`, with no rebuild.

    The model must have the same shape and enough steps, and its scaling factors must still suit.
    """
    ours, limit = problem.scenario, scenario.search.rescaling
    if scenario.horizon > ours.horizon or _shape_of(scenario) != _shape_of(ours):
        return False
    if not _has_the_formulas_of(problem, scenario):
        return False
    sizes = np.array([_sizes_of(one, problem.scales.length) for one in (ours, scenario)])
    return bool((sizes.max(axis=0) <= limit * sizes.min(axis=0)).all())


def _has_the_formulas_of(problem: Problem, scenario: Scenario) -> bool:
    """Whether the model's robot, sensors and parameters serve this scenario."""
    ours = problem.scenario
    if not problem.parametric:
        return scenario.system is ours.system and scenario.parameters == ours.parameters
    return same_but_for_parameters(scenario, ours) and not any(
        value != ours.parameters[name]
        and not follows(ours, name)
        and why_constant(problem.stated, name)
        for name, value in scenario.parameters.items()
    )


def _sizes_of(scenario: Scenario, length: float) -> list[float]:
    """The scenario's magnitudes that scaling depends on: weights, goal radius and trip length."""
    weights = scenario.uncertainty_weights.max(), scenario.control_weights.max()
    trip = scenario.goal.trip(scenario.mean)
    widths = [width for place in scenario.places for width in place.half_widths]
    return [*weights, *widths, max(length, trip)]


def _shape_of(scenario: Scenario) -> tuple[object, ...]:
    """A key that is equal for scenarios whose models differ only in horizon and in numbers."""
    weighted = (W.any(axis=0) for W in (scenario.uncertainty_weights, scenario.control_weights))
    return (
        (scenario.formulation, scenario.search, scenario.disabled),
        [entries.tolist() for entries in weighted],
        [_shape_in(scenario, feature) for feature in scenario.features],
    )


def _shape_in(scenario: Scenario, feature: str) -> object:
    """A feature that does not say what decides its rows gets a new model with each new spec."""
    if shapes := hooks("model", "shape", [feature]):
        return shapes[0](scenario)
    return id(scenario.specs.get(feature.rpartition(".")[2]))


def take_numbers(problem: Problem, scenario: Scenario) -> None:
    """Set the model's parameters from `scenario`, which must have the model's shape and horizon."""
    set_parameters(problem, scenario)
    if recursion := connected(problem.model):
        recursion.scenario = scenario
    take_weights(problem)
    for part in problem.parts:
        part.take_numbers()
