"""The Pyomo model of a scenario: its formulation, and the requirements that all share.

The model's shape is fixed once it is built. Another scenario of the same shape only needs its
numbers put in, and then nothing has to be compiled again.
"""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo import formulations
from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import CONTEXT
from tlqg_pyomo.features.chances.margin import make_chances_live
from tlqg_pyomo.features.chances.place import ControlReserve, GoalProbability
from tlqg_pyomo.features.goal.model import Goal
from tlqg_pyomo.features.kinks.model import Rounding, has_kinks
from tlqg_pyomo.features.limits.model import limits_of
from tlqg_pyomo.features.obstacles.model.barrier import Barrier, ellipse_slots
from tlqg_pyomo.features.obstacles.model.separation import Separation, make_margins_live
from tlqg_pyomo.features.rules.model import OwnConstraint, OwnCost, collect_costs
from tlqg_pyomo.features.rules.probability import ChanceConstraint
from tlqg_pyomo.features.rules.spec import REQUIREMENTS, YIELDING
from tlqg_pyomo.features.sensors.model import LocalSensing, Sensing
from tlqg_pyomo.features.stops.model import PassesStop
from tlqg_pyomo.features.stops.probability import StopProbability
from tlqg_pyomo.model.algebra.terms import SharedTerms
from tlqg_pyomo.model.cost import add_cost, take_weights
from tlqg_pyomo.model.external import connected
from tlqg_pyomo.model.parameters import StepNearby, TimeCost, declare_parameters, set_parameters
from tlqg_pyomo.model.problem import Problem, fits_of, load, pin, set_context
from tlqg_pyomo.model.requirement import Requirement
from tlqg_pyomo.model.scales import scales_of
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

    The requirements that depend on a path get their numbers from `fit_to`, or from the search.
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
    has_fits = scenario.has_chances or scenario.risk_budget or scenario.system.is_local
    fits = [f"fit {i}" for i in range(scenario.system.coefficients if has_fits else 0)]
    model.step_context = pyo.Param(
        model.steps, [*CONTEXT, *fits], initialize=0.0, mutable=True,
        doc="when each step begins, how widely its kinks are rounded, and its sensors' fits",
    )  # fmt: skip
    set_context(problem, "time", scenario.times[:-1])
    declare_parameters(problem)

    problem.formulation.build(model, stated)
    _register_formulation(problem)
    add_cost(problem)
    model.scaling_factor[model.cost] = 100 / scales.cost
    for requirement in _requirements(problem, guess):
        problem.requirements.append(requirement)
    collect_costs(problem)
    if problem.formulation.scale:
        problem.formulation.scale(model, scenario, scales)
    load(problem, guess)
    pin(problem, guess, 0)
    _switch_off(problem)
    if scenario.system.is_local:  # held margins would let a solve leave the walls out of sight
        make_chances_live(problem, guess)
        make_margins_live(problem, guess)
    return problem


def _requirements(problem: Problem, guess: Trajectory) -> Iterator[Requirement]:
    """Add each of the scenario's requirements to the model."""
    scenario = problem.scenario
    yield Goal(problem)
    for stop in scenario.declared_stops:
        yield (passing := PassesStop(problem, stop, guess))
        if stop.probability:
            yield StopProbability(passing)
    yield from limits_of(problem)
    if scenario.goal.probability:
        yield GoalProbability(problem)
        if ControlReserve.limited(problem):
            yield ControlReserve(problem)
    if scenario.obstacles:
        yield Barrier(problem, guess) if scenario.avoidance == "barrier" else Separation(problem)
    if problem.parametric and scenario.obstacles and scenario.obstacles.moving:
        yield StepNearby(problem)
    if scenario.system.is_local:
        yield LocalSensing(problem)
    elif fits_of(problem).size and any(sensor.feels_spread for sensor in scenario.system.sensors):
        yield Sensing(problem)
    if scenario.time_price:
        yield TimeCost(problem)
    if has_kinks(scenario):
        yield Rounding(problem)
    for rule in (*problem.stated.cost_terms, *problem.stated.constraints):
        kind = ChanceConstraint if rule.chance else OwnConstraint if rule.sign else OwnCost
        own = kind(problem, rule)
        own.state_at(rule.steps(scenario.horizon))
        yield own


def _switch_off(problem: Problem) -> None:
    """Deactivate what the scenario's `disable` names, and what makes no sense without that."""
    scenario = problem.scenario
    own = [rule.name for rule in scenario.constraints]
    known = [*REQUIREMENTS, *YIELDING, *scenario.stop_names, *own, *problem.equations]
    for name in sorted(scenario.disabled):
        if name not in known:
            scenario.source["disable"].fail(unknown("constraint", name, known))
        if requirement := problem.requirement(name):
            requirement.switch_off()
        elif name in problem.equations:
            problem.model.component(name).deactivate()
    for requirement in problem.requirements:
        of_a_stop = requirement.name in scenario.stop_names
        if any(map(scenario.is_off, (*requirement.off_with, *["stops"] * of_a_stop))):
            requirement.switch_off()


def _register_formulation(problem: Problem) -> None:
    """Note the variables and equations that the formulation has declared, and scale them."""
    model, formulation = problem.model, problem.formulation
    problem.units |= formulation.UNITS
    for component in model.component_objects((pyo.Var, pyo.Expression, pyo.Constraint)):
        if (name := component.name) == "parameter":
            continue
        family = formulation.family(component)
        if component.ctype is pyo.Constraint:
            problem.equations[name] = family
        elif family and (family.is_variable or name in ("x", "P")):
            problem.families[name] = family
        if family and component.ctype is not pyo.Expression:
            sizes = problem.scales.of(family.layout, problem.units.get(name, (1, 1))).tolist()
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
    widths = [
        width for one in (scenario.goal, *scenario.declared_stops) for width in one.half_widths
    ]
    return [*weights, *widths, max(length, trip)]


def _shape_of(scenario: Scenario) -> tuple[object, ...]:
    """A key that is equal for scenarios whose models differ only in horizon and in numbers."""
    places, limits = (scenario.goal, *scenario.declared_stops), scenario.declared_limits
    rules = (*scenario.constraints, *scenario.cost_terms)
    finite = np.r_[limits.control_norm, np.c_[limits.controls, limits.states, limits.changes].flat]
    weighted = (W.any(axis=0) for W in (scenario.uncertainty_weights, scenario.control_weights))
    return (
        (scenario.formulation, scenario.search, scenario.disabled),
        [(p.index.tolist(), p.radius > 0, p.probability, sorted(p.within)) for p in places],
        (np.isfinite(finite).tolist(), *(entries.tolist() for entries in weighted)),
        [
            (r.name, r.text, r.first, r.last, r.soft, r.chance and r.chance.probability)
            for r in rules
        ],
        (scenario.time_price > 0, scenario.design),
        (scenario.obstacles is None, scenario.risk_budget is None, scenario.avoidance),
        scenario.avoidance == "barrier" and (scenario.barrier, ellipse_slots(scenario)),
    )


def take_numbers(problem: Problem, scenario: Scenario) -> None:
    """Set the model's parameters from `scenario`, which must have the model's shape and horizon."""
    set_parameters(problem, scenario)
    if recursion := connected(problem.model):
        recursion.scenario = scenario
    take_weights(problem)
    for requirement in problem.requirements:
        requirement.take_numbers()
