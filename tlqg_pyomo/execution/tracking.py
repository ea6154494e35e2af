"""Tracking a plan: the feedback law, and where it takes robots with and without noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import FILTERS, Estimate, Step
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Situation
from tlqg_pyomo.execution.simulator import (
    Law,
    closed_loop,
    noise_free,
    noisy,
    readings_at,
    unrolled,
)
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along


def feedback_control(scenario: Scenario, plan: Plan, t: int, mean: Array, last: Array) -> Array:
    """The plan's control (nu,) at its step `t`, with LQR feedback, whatever the limits.

    `mean` is the estimate, and `last` the control of the step before. Both may be batches.
    """
    control = plan.controls[t] - scenario.robot.difference(mean, plan.states[t]) @ plan.gains[t].T
    if t and plan.scenario.limits.rated:
        control -= (last - plan.controls[t - 1]) @ plan.prediction.rate_gains[t].T
    return control


def tracking_law(scenario: Scenario, plan: Plan, progress: int = 0) -> Law:
    """The law that tracks `plan` from its step `progress` on, within the scenario's limits."""
    limits = scenario.limits
    return lambda t, x, u: limits.saturate(feedback_control(scenario, plan, progress + t, x, u), u)


def rehearse(scenario: Scenario, law: Law, now: Situation, steps: int) -> Trajectory:
    """The beliefs over the next `steps` under a feedback law, without noise."""
    system = scenario.system.starting(now.elapsed * scenario.dt)
    states, controls = unrolled(law, noise_free(system), now.mean, now.control, steps)
    with np.errstate(all="ignore"):
        return along(system, states, controls, now.covariance)


class Simulated(NamedTuple):
    """All runs after one step. A run that has left its formulas' domain holds NaN."""

    states: Array  # (runs, nx): the true ones
    controls: Array  # (runs, nu): those that led there
    estimate: Estimate


def simulate_batch(
    scenario: Scenario, plan: Plan, starts: Array, rng: np.random.Generator
) -> Iterator[Simulated]:
    """Runs that track `plan` from the true states `starts` (runs, nx), after each of its steps.

    The world is `scenario.truth`, and each run has the Controller's filter and feedback. There are
    no replans. A gate rejects readings, but does not widen a belief to recover.
    """
    kind, gate = FILTERS[scenario.execution.filter], scenario.execution.gate
    mean, P = (np.repeat(a[None], len(starts), 0) for a in (scenario.mean, scenario.covariance))
    law, model = tracking_law(scenario, plan), noisy(scenario, rng)
    loop = closed_loop(lambda t, x, last: law(t, mean, last), model, starts, scenario.control)
    for t, nominal in enumerate(zip(plan.states, plan.controls, plan.states[1:])):
        with np.errstate(all="ignore"):
            x, u = next(loop)
            system, z = scenario.system.when(t * scenario.dt), readings_at(scenario, t + 1, x, rng)
            estimate = Step(system, u, z, kind, gate, nominal).take(mean, P)
        mean, P = estimate.mean, estimate.covariance
        yield Simulated(x, u, estimate)
