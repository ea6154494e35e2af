"""What is to be expected from the belief now, if the robot tracks a plan or stays where it is.

The Controller compares two such outlooks before it takes up a replan of its own accord. A replan
only meets the asked probabilities, and a robot that has been lucky so far is doing better than
that. If it gave up its luck, nothing would make up for the unlucky runs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.chances import saturated_loop
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.tracking import control_for, feedback_control, rehearse
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.features.stops.passing import best_steps, remoteness, sureness
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.rollout import Trajectory

_FEW = 5  # failed samples, below which a Gaussian's tail says more than their count
_SURELY = 3.0  # standard deviations by which a path must break a requirement to count as doomed
# The next three are in units of the share of runs that a requirement allows to fail.
_TOLERANCE = 0.1  # by which a replan may raise a risk; and this share of the most that it gains
_DOOM = 10.0  # the gain from leaving a doomed plan
_MOST_GAIN = 20.0  # that counts, so that a very strict requirement cannot override the others
_SURER = 0.02  # a rise in the goal's chance that is worth more steps
_NEARER = 0.8  # and so is a distance from its centre that shrinks to this share


class Situation(NamedTuple):
    """Where the robot is at one step of a run."""

    step: int
    mean: Array  # (nx,)
    covariance: Array  # (nx, nx)
    control: Array  # (nu,): the last one applied
    scatter: Array  # (nx, nx): of the estimate about `mean`; 0 unless the belief is only foreseen
    passed: int = 0


@dataclass(frozen=True)
class Outlook:
    """The chances of one course of action."""

    # By requirement and step of the run: the chance of failing, over the chance that is allowed.
    # The goal, the stops and collisions have the step 0.
    risks: dict[tuple[str, int], float]
    in_goal: float  # the chance that the true state ends there
    miss: float  # its root mean square distance from the goal's centre
    doomed: bool  # whether it is all but sure to break a requirement that has no probability

    def worse_than(self, other: "Outlook", gain: float = 0.0) -> str:
        """The requirement that this keeps less well than `other` does; empty if there is none.

        A large gain in one requirement excuses a small loss in another, so that a robot that is
        about to collide does not keep its plan for a slightly better chance elsewhere. Few runs
        have much to gain, so this costs little over all of them. `gain` is one not in `risks`.
        """
        worst: dict[str, float] = {}
        for (name, _), risk in other.risks.items():
            worst[name] = max(worst.get(name, 1.0), risk)
        # At a step that `other` never gets to, it is enough to do as asked, or as `other` does.
        losses = {
            key: risk - other.risks.get(key, worst.get(key[0], 1.0))
            for key, risk in self.risks.items()
        }
        gains = [-loss for key, loss in losses.items() if key in other.risks]
        gain = min(max(0.0, gain, _DOOM * other.doomed, *gains), _MOST_GAIN)
        key = max(losses, key=losses.__getitem__, default=None)
        return key[0] if key and losses[key] > _TOLERANCE * (1 + gain) else ""

    def surer_than(self, other: "Outlook") -> bool:
        """Whether it is clearly likelier to end in the goal, or else to end nearer its centre."""
        rise = self.in_goal - other.in_goal
        clearly = min(_SURER, (1 - other.in_goal) / 4)
        return rise > clearly or (rise >= 0 and self.miss < _NEARER * other.miss)


def allowed_failures(scenario: Scenario) -> dict[str, float]:
    """The share of runs that may fail each requirement that has a probability, by its name."""
    allowed = {r.name: 1 - r.chance.probability for r in _binding_rules(scenario) if r.chance}
    if asked := asked_of_goal(scenario):
        allowed["goal.probability"] = 1 - asked
    allowed |= {stop.name: 1 - sureness(scenario, stop) for stop in scenario.stops if stop.radius}
    if scenario.risk_budget:
        allowed["collision_risk"] = scenario.risk_budget
    return allowed


def tracking(
    scenario: Scenario, now: Situation, plan: Plan, progress: int, promised_end: int, samples: int
) -> Outlook:
    """The outlook if the robot tracks `plan` from its step `progress` to its end.

    A constraint that counts from the end is also judged as for a run that ends at the step
    `promised_end`, so that a longer plan gains nothing by putting it off.
    """
    asked = []

    def steer(t: int, x: Array, last: Array) -> Array:
        asked.append(feedback_control(scenario, plan, progress + t, x, last))
        return control_for(scenario, plan, progress + t, x, last)

    left = len(plan.controls) - progress
    path = rehearse(scenario, steer, now.step, left, now.mean, now.covariance, now.control)
    if not path.finite:
        return Outlook({}, 0.0, np.inf, doomed=True)
    gains = plan.gains[progress:], plan.prediction.rate_gains[progress:]
    path, loop = Prediction(scenario, path, *gains).averaged
    return _judge(scenario, now, path, loop.gains, np.array(asked), promised_end, samples)


def staying(scenario: Scenario, now: Situation, samples: int) -> Outlook:
    """The outlook if the run ends here. It is that of a last step on which nothing moved."""
    nx, nu = len(now.mean), len(now.control)
    states, covariances = np.array([now.mean] * 2), np.array([now.covariance] * 2)
    A, B, times = np.eye(nx)[None], np.zeros((1, nx, nu)), scenario.dt * (now.step - np.r_[1, 0])
    path = Trajectory(now.control[None], states, covariances, covariances[1:], A, B, times)
    gains, before = np.zeros((1, nu, len(scenario.loop_names))), now._replace(step=now.step - 1)
    return _judge(scenario, before, path, gains, path.controls, now.step, samples)


def _binding_rules(scenario: Scenario) -> list[Rule]:
    return [r for r in scenario.constraints if r.name not in scenario.disabled and not r.soft]


def _judge(
    scenario: Scenario,
    now: Situation,
    path: Trajectory,
    gains: Array,
    asked: Array,
    promised_end: int,
    samples: int,
) -> Outlook:
    """The outlook of samples about `path`. Every call draws the same random numbers."""
    allowed, goal, end = allowed_failures(scenario), scenario.goal, now.step + len(path.controls)
    points = normal_points(len(now.mean))
    points = points[:: max(len(points) // samples, 1)]
    offsets = saturated_loop(scenario, path, gains, points, asked, now.control, now.scatter)
    rules, roots = _binding_rules(scenario), smooth_root(path.covariances)
    low, high = scenario.limits.states
    risks, doomed = {}, False
    stops = scenario.stops[now.passed :]
    passing = best_steps(stops, remoteness(stops, path.states), False) if stops else []
    centres, spreads = [now.mean], [now.covariance + now.scatter]
    for t, (errors, controls) in enumerate(offsets, 1):
        step, time, P = now.step + t, path.times[t - 1], path.covariances[t]
        true = path.states[t] + errors + points @ roots[t].T
        centres.append(path.states[t] + (shift := errors.mean(axis=0)))
        spreads.append(P + (errors - shift).T @ (errors - shift) / len(errors))
        beyond = np.maximum(low - path.states[t], path.states[t] - high)
        doomed |= bool((beyond > _SURELY * np.sqrt(np.abs(spreads[-1].diagonal()))).any())
        for stop in (stop for stop, at in zip(stops, passing) if at == t and stop.radius):
            missed = _chance_above_zero(stop.distance(true) - stop.radius)
            risks[stop.name, 0] = missed / allowed[stop.name]
        for rule in rules:
            if any(step in rule.steps_after(now.step, last) for last in (end, promised_end)):
                excess = rule.excess(time, true, controls, P)
                if rule.chance:
                    risks[rule.name, step] = _chance_above_zero(excess) / allowed[rule.name]
                else:
                    planned = rule.excess(time, path.states[t], path.controls[t - 1], P)
                    doomed |= _surely_broken(float(planned), excess)
    misses = goal.distance(true)
    outside = _chance_above_zero(misses - goal.radius)
    if "goal.probability" in allowed:
        risks["goal.probability", 0] = outside / allowed["goal.probability"]
    elif "goal" not in scenario.disabled:
        doomed |= _surely_broken(float(goal.distance(path.states[-1])) - goal.radius, misses)
    if scenario.obstacles and scenario.risk_budget:
        mean_path = replace(path, states=np.array(centres))
        met = encounters(scenario.obstacles, scenario.robot, mean_path, np.array(spreads))
        risks["collision_risk", 0] = min(float(met.risk.sum()), 1.0) / scenario.risk_budget
    return Outlook(risks, 1 - outside, float(np.sqrt(np.mean(misses**2))), doomed)


def _chance_above_zero(excess: Array) -> float:
    """The share of samples above 0 or undefined, or if there are few, a fitted Gaussian's tail."""
    share = float(np.mean(~(excess <= 0)))
    if share >= (few := _FEW / excess.size) or not (sigma := np.std(excess)) > 0:
        return share
    return max(share, min(float(ndtr(np.mean(excess) / sigma)), few))


def _surely_broken(planned: float, samples: Array) -> bool:
    """Whether the excess on the path itself is far beyond the spread of its samples."""
    return bool(np.ptp(samples) > 0 and planned > _SURELY * np.std(samples))
