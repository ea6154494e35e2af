"""How far the robot may follow a plan that was made for another scenario."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from tlqg_pyomo.controller.stopping.stop import plan_stop
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.tracking import control_for, rehearse
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.rollout import Trajectory

_SIGMAS = 3.0  # standard deviations of the true position to keep from obstacles
_ROOM = 3  # steps by which to stop short of trouble, so that the new plan has room to turn
_STANDING = 3  # steps at rest that count as part of a stop
_TOLERANCE = 1e-6  # relative: a plan rides its limits only as exactly as its solver did

Excesses = dict[str, Array]  # requirement: (steps, ...) by how much it is broken; at most 0 if not


def safe_steps(
    scenario: Scenario,
    plan: Plan,
    progress: int,
    elapsed: int,
    belief: tuple[Array, Array],
    last: Array,
) -> int:
    """For how many more steps the robot may track `plan` under `scenario`, and still stop safely.

    It is at step `progress` of the plan and step `elapsed` of the run, with this mean and
    covariance, and `last` was its last control. A step is safe if it keeps the scenario's limits
    and constraints and a margin from its obstacles, or comes no nearer to breaking them than it
    does in the plan's own scenario.
    """
    left = len(plan.controls) - progress
    if left <= 0:
        return 0

    def track(t: int, x: Array, before: Array) -> Array:
        return control_for(scenario, plan, progress + t, x, before)

    path = rehearse(scenario, track, elapsed, left, *belief, last)
    if not path.finite:
        return 0
    spreads = path.covariances + plan.prediction.belief[progress:]
    accepted = _excesses(plan.scenario, path, spreads, elapsed)
    unsafe = _unsafe(_excesses(scenario, path, spreads, elapsed), accepted, np.arange(left))
    unsafe |= _beyond_control_limits(scenario, plan)[progress:]

    def can_stop_after(steps: int) -> bool:
        now, x, P = elapsed + steps, path.states[steps], path.covariances[steps]
        stop = plan_stop(scenario, now, x, P, before := path.controls[steps - 1])

        def brake(t: int, x: Array, before: Array) -> Array:
            return stop.control(scenario, now + t, x, before)[0]

        count = stop.rest_step - now + _STANDING
        braking = rehearse(scenario, brake, now, count, x, P, before)
        if not braking.finite:
            return False
        found = _excesses(scenario, braking, braking.covariances + spreads[steps] - P, now)
        return not _unsafe(found, accepted, np.full(count, steps - 1)).any()

    steps, back = int(unsafe.argmax()) - _ROOM if unsafe.any() else left, 1
    while steps > 0:
        if can_stop_after(steps):
            return steps
        steps, back = steps - back, 2 * back
    return 0 if unsafe.any() else left  # if no stop is safe but the plan is, it is the better


def _unsafe(found: Excesses, accepted: Excesses, rows: Array) -> Array:
    """(steps,): where an excess is above 0, and above what was `accepted` at these `rows`."""
    unsafe = np.zeros(len(rows), bool)
    for name, excess in found.items():
        allowed = np.maximum(accepted[name][rows], 0) if name in accepted else 0.0
        allowed = 0.0 if name == "collision" else allowed * (1 + _TOLERANCE)
        unsafe |= ~(excess <= allowed).reshape(len(rows), -1).all(axis=1)
    return unsafe


def _beyond_control_limits(scenario: Scenario, plan: Plan) -> Array:
    """(K,): whether each of the plan's own controls breaks the scenario's limits."""
    controls = plan.controls
    cut = scenario.limits.saturate(controls, np.vstack([controls[:1], controls[:-1]]))
    return (np.abs(cut - controls) > 10 * _TOLERANCE * np.abs(controls).max()).any(axis=1)


def _excesses(scenario: Scenario, path: Trajectory, spreads: Array, elapsed: int) -> Excesses:
    """For a path that begins at step `elapsed`, with the true state's `spreads` about it."""
    states, (low, high) = path.states[1:], scenario.limits.states
    slack = _TOLERANCE * np.ptp(path.states, axis=0) + 0.1 * np.sqrt(
        np.abs(spreads[1:].diagonal(axis1=1, axis2=2))
    )
    excesses = {"state_limits": np.maximum(low - states, states - high) - slack}
    for rule in scenario.constraints:
        # One that starts from the end belongs to the end of the new plan, and not to this one's.
        if rule.name not in scenario.disabled and not rule.soft and rule.first > 0:
            excesses[f"constraint {rule.name}"] = _rule_excess(rule, path, spreads, elapsed)
    if world := scenario.obstacles:
        robot = scenario.robot
        variances = np.abs(spreads.diagonal(axis1=1, axis2=2))
        sigma = np.sqrt(variances[:, robot.plane].max(axis=1))
        if robot.heading is not None:
            sigma += np.hypot(*robot.body[:, :2].T).max() * np.sqrt(variances[:, robot.heading])
        margins = _SIGMAS * np.maximum(sigma[:-1], sigma[1:])
        # One query, with the body grown by the widest margin, gives the gap on every step.
        if robot.footprint:
            reach = np.full(len(margins), margins.max())
            depths = np.maximum(reach - world.gaps(robot, path.states, path.times, reach), 0)
        else:
            grown = replace(robot, body=robot.body + [0, 0, margins.max()])
            depths = world.overlaps(grown, path.states, path.times)
        excesses["obstacles"] = depths - (margins.max() - margins)
        excesses["collision"] = world.overlaps(robot, path.states, path.times)
    return excesses


def _rule_excess(rule: Rule, path: Trajectory, spreads: Array, elapsed: int) -> Array:
    """(steps,): by how much a constraint is broken, with a margin if it has a probability."""
    count, nx = len(path.controls), path.states.shape[1]
    context = np.c_[path.times[:-1], np.zeros(count)]
    arguments = path.states[1:], path.controls, path.covariances[1:][:, *rule.entries.T]
    left, right = rule.sides.when(context)(*arguments)[0].T
    excess = {"<=": left - right, ">=": right - left, "==": np.abs(left - right)}[rule.sign]
    excess = excess - _TOLERANCE * (np.abs(left) + np.abs(right)).max()
    if rule.chance:
        reads = np.array(rule.chance.reads)
        slope = rule.chance.excess.when(context)(*arguments)[1][:, reads < nx]
        spread = spreads[1:][:, reads[reads < nx]][:, :, reads[reads < nx]]
        variance = np.einsum("ti,tij,tj->t", slope, spread, slope)
        excess = excess + ndtri(rule.chance.probability) * np.sqrt(np.abs(variance))
    steps = elapsed + 1 + np.arange(count)
    applies = (steps >= rule.first) & ((steps <= rule.last) | (rule.last < 0))
    return np.where(applies, excess, 0.0)
