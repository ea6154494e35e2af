"""Many simulated robots that track one plan without replans, driven side by side.

They move and sense by the true formulas, and each has the Controller's filter, feedback and
saturation. Every array has a leading axis of runs, so all of them take one pass over the steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import FILTERS, Estimate, update
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.tracking import control_for
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import square_root
from tlqg_pyomo.system.sensor import Conditions


class Driven(NamedTuple):
    """All runs after one step. A run that has left its formulas' domain holds NaN."""

    states: Array  # (runs, nx): the true ones
    controls: Array  # (runs, nu): those that led there
    estimate: Estimate


def readings_at(scenario: Scenario, step: int, x: Array, rng: np.random.Generator) -> Array:
    """The flat raw readings at a step for true states (..., nx), with NaN where none arrives."""
    truth, dt = scenario.truth, scenario.dt
    faults = truth.noise_scale, truth.dropout, truth.outliers
    conditions = Conditions(scenario.true_world, step * dt, *faults)
    drawn = (s.draw(x, rng, conditions) for s in truth.system.when((step - 1) * dt).sensors)
    return np.concatenate([np.empty((*x.shape[:-1], 0)), *drawn], axis=-1)


def moved(scenario: Scenario, step: int, x: Array, u: Array, rng: np.random.Generator) -> Array:
    """The true states (..., nx) at a step, from those of the step before and their controls."""
    truth = scenario.truth
    robot = truth.system.when((step - 1) * scenario.dt).robot
    noise = truth.noise_scale * rng.normal(size=(*x.shape[:-1], robot.noises))
    return robot.move(x, u, noise)[0] + truth.pushes.get(step, 0)


def true_starts(scenario: Scenario, rng: np.random.Generator, *batch: int) -> Array:
    """(*batch, nx): true states, drawn from the scenario's start."""
    noise = rng.normal(size=(*batch, len(scenario.mean)))
    return scenario.mean + noise @ square_root(scenario.covariance).T


def drive_batch(
    scenario: Scenario, plan: Plan, starts: Array, rng: np.random.Generator
) -> Iterator[Driven]:
    """The runs from the true states `starts` (runs, nx), after each step of the whole plan.

    The world is `scenario.truth`. A gate rejects readings, but does not widen a belief to recover.
    """
    rules, x = scenario.execution, starts
    mean, P, u = (
        np.repeat(first[None], len(starts), axis=0)
        for first in (scenario.mean, scenario.covariance, scenario.control)
    )
    for t, control in enumerate(plan.controls):
        system, nominal = scenario.system.when(t * scenario.dt), plan.states[t : t + 2]
        with np.errstate(all="ignore"):
            u = control_for(scenario, plan, t, mean, u)
            x = moved(scenario, t + 1, x, u, rng)
            prior = FILTERS[rules.filter](system, mean, P, u, (nominal[0], control, nominal[1]))
            estimate = update(system, prior, readings_at(scenario, t + 1, x, rng), rules.gate)
        mean, P = estimate.mean, estimate.covariance
        yield Driven(x, u, estimate)
