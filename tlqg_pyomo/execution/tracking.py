"""The control that follows a plan, and where a feedback law takes the robot without noise."""

from collections.abc import Callable

import numpy as np

from tlqg_pyomo.execution.plan import Plan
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


def control_for(scenario: Scenario, plan: Plan, t: int, mean: Array, last: Array) -> Array:
    """The `feedback_control`, cut to the scenario's limits."""
    return scenario.limits.saturate(feedback_control(scenario, plan, t, mean, last), last)


def rehearse(
    scenario: Scenario,
    steer: Callable[[int, Array, Array], Array],
    elapsed: int,
    steps: int,
    mean: Array,
    covariance: Array,
    last: Array,
) -> Trajectory:
    """The beliefs over the next `steps` without noise, from a belief at step `elapsed` of a run.

    `steer(t, state, last control)` gives the control of each step, with t counted from 0.
    """
    system = scenario.system.starting(elapsed * scenario.dt)
    states, controls = [mean], [last]
    with np.errstate(all="ignore"):
        for t, time in enumerate(system.times(steps)[:-1]):
            controls.append(steer(t, states[-1], controls[-1]))
            states.append(system.when(time).f(states[-1], controls[-1]))
        return along(system, np.array(states), np.array(controls[1:]), covariance)
