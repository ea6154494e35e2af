"""What is to be expected from the belief now, if the robot tracks a plan or stays where it is.

A replan that the Controller makes of its own accord is accepted only if it is no riskier than the
current plan, from the current belief. A replan merely meets the probabilities that were asked for.
Those hold over all runs only if the runs that are doing better than that keep their advantage.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.prediction import Averaged, Prediction, predict, sampled_loop
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import Paths, Requirement, depends_on_time, requirements_of
from tlqg_pyomo.execution.stopping.braking import plan_braking
from tlqg_pyomo.execution.tracking import feedback_control, rehearse, tracking_law
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.rollout import Trajectory

_FEW = 5  # failed samples, below which a Gaussian's tail says more than their count
_MOST_NUMBERS = 10_000_000  # in the samples' states, which keeps each array of them below 100 MB
_SURELY = 3.0  # standard deviations by which a path must break a requirement to count as doomed
# The next three are in units of the share of runs that a requirement allows to fail.
_TOLERANCE = 0.1  # by which a replan may raise a risk; and this share of the most that it gains
_ESCAPE_CREDIT = 10.0  # the gain from leaving a doomed plan
_MOST_GAIN = 20.0  # that counts, so that a very strict requirement cannot override the others
_SURER = 0.02  # a rise in the goal's chance that is worth more steps
_NEARER = 0.8  # and so is a distance from its centre that shrinks to this share


@dataclass(frozen=True)
class Outlook:
    """The chances of one course of action."""

    # By requirement and step of the run: the chance of failing, over the chance that is allowed.
    # A `joint` requirement has the step 0.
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
        gain = min(max(0.0, gain, _ESCAPE_CREDIT * other.doomed, *gains), _MOST_GAIN)
        key = max(losses, key=losses.__getitem__, default=None)
        return key[0] if key and losses[key] > _TOLERANCE * (1 + gain) else ""

    def surer_than(self, other: "Outlook") -> bool:
        """Whether it is clearly likelier to end in the goal, or else to end nearer its centre."""
        rise = self.in_goal - other.in_goal
        clearly = min(_SURER, (1 - other.in_goal) / 4)
        return rise > clearly or (rise >= 0 and self.miss < _NEARER * other.miss)


def allowed_failures(scenario: Scenario) -> dict[Requirement, float]:
    """The share of runs that may fail, for each requirement that a replan must not put at risk."""
    implied = (one for listed in scenario.hooks("check", "implied") for one in listed(scenario))
    return {r: 1 - r.probability for r in (*requirements_of(scenario), *implied) if r.probability}


def tracking(scenario: Scenario, now: Request, plan: Plan, progress: int, samples: int) -> Outlook:
    """The outlook if the robot tracks `plan` from its step `progress` to its end."""
    if not (prediction := _foreseen(scenario, now, plan, progress)):
        return Outlook({}, 0.0, np.inf, doomed=True)
    path = prediction.path
    steps = zip(range(progress, len(plan.controls)), path.states, [now.control, *path.controls])
    asked = np.array([feedback_control(scenario, plan, *step) for step in steps])
    return _sampled(prediction, prediction.averaged, now, asked, samples)


def _foreseen(scenario: Scenario, now: Request, plan: Plan, progress: int) -> Prediction | None:
    """About the path on which the tracker leads from the belief now; None if that is undefined."""
    law = tracking_law(scenario, plan, progress)
    path = rehearse(scenario, law, now, len(plan.controls) - progress)
    gains = plan.gains[progress:], plan.prediction.rate_gains[progress:]
    return Prediction(scenario, path, *gains, now.passed) if path.finite else None


def needless_risk(scenario: Scenario, now: Request, plan: Plan, progress: int) -> str:
    """In words, a risk that tracking `plan` takes beyond its budget, and that stopping would not.

    What the robot risks even if it stops, such as from a wall right beside it, does not count.
    """
    budgets = {one: most for one, most in allowed_failures(scenario).items() if one.is_risk}
    left = len(plan.controls) - progress
    going = _foreseen(scenario, now, plan, progress) if budgets and left > 0 else None
    for one, budget in budgets.items():
        if going and (risk := 1 - one.chance(going)) > budget:
            braking = plan_braking(scenario, now)
            # A robot at rest is still in the way of whatever moves.
            standing = left if depends_on_time(scenario, now.elapsed) else 1
            steps = braking.rest_step - now.elapsed + standing
            path = rehearse(scenario, braking.law(scenario, now.elapsed), now, steps)
            stopping = 1 - one.chance(predict(scenario.lasting(steps), path)) if path.finite else 1
            if braking.hold.target.exists and risk - stopping > budget:
                return f"going on has a {one.name} of {risk:.2g}, over the budget of {one.asked:g}"
    return ""


def staying(scenario: Scenario, now: Request, samples: int) -> Outlook:
    """The outlook if the run ends here. It is that of a last step on which nothing moved."""
    nx, nu, end = len(now.mean), len(now.control), now.elapsed
    states, covariances = np.array([now.mean] * 2), np.array([now.covariance] * 2)
    A, B, times = np.eye(nx)[None], np.zeros((1, nx, nu)), scenario.dt * (end - np.r_[1, 0])
    path = Trajectory(now.control[None], states, covariances, covariances[1:], A, B, times)
    prediction = Prediction(scenario, path, B.mT, np.zeros((1, nu, nu)), now.passed)
    averaged, before = Averaged(path, prediction.loop), replace(now, elapsed=end - 1, steps=1)
    return _sampled(prediction, averaged, before, path.controls, samples)


def _sampled(
    prediction: Prediction, averaged: Averaged, now: Request, asked: Array, samples: int
) -> Outlook:
    """The outlook of samples of the linearised loop. Every call draws the same random numbers."""
    scenario, path, points = prediction.scenario, averaged.path, normal_points(len(now.mean))
    samples = min(samples, max(_MOST_NUMBERS // (scenario.horizon * len(now.mean)), 1))
    points = points[:: max(len(points) // samples, 1)]
    promised_end = now.elapsed + max(now.steps, 0)
    loop = sampled_loop(scenario, averaged, points, asked, now.control, now.scatter)
    estimates, controls = (np.stack(each, axis=1) for each in zip(*loop))
    states = estimates + (points @ smooth_root(path.covariances).mT).swapaxes(0, 1)
    nominal = replace(Paths.of(path, now.elapsed), prediction=prediction)
    paths = replace(nominal, states=states, controls=controls[:, 1:])

    # A risk is too small for so few samples, so it is predicted from their mean and covariance.
    errors = (estimates - (centres := estimates.mean(axis=0))).swapaxes(0, 1)
    spreads = path.covariances + errors.mT @ errors / len(points)
    moments = replace(prediction, path=replace(path, states=centres), spreads=spreads)
    risks = {}
    for one, allowed in allowed_failures(scenario).items():
        if one.is_risk and not math.isnan(chance := one.chance(moments)):
            risks[one.name, 0] = (1 - chance) / allowed
            continue
        violation, steps = _violation(one, paths, promised_end), paths.steps.tolist()
        if one.joint:
            violation, steps = violation.max(axis=1, keepdims=True), [0]
        for step, amounts in zip(steps, violation.T):
            if (amounts != -np.inf).any():
                risks[one.name, step] = _chance_above_zero(amounts) / allowed

    hard = (r for r in requirements_of(scenario) if not (r.probability or r.soft or r.is_risk))
    doomed = any(_is_doomed(one, nominal, paths, promised_end) for one in hard)
    misses = scenario.goal.distance(states[:, -1])
    outside = _chance_above_zero(misses - scenario.goal.radius)
    return Outlook(risks, 1 - outside, float(np.sqrt(np.mean(misses**2))), doomed)


def _violation(requirement: Requirement, paths: Paths, promised_end: int) -> Array:
    """(runs, T + 1): the worse of those for the paths' own end and for the current plan's.

    So a longer plan gains nothing by putting off what counts from the end.
    """
    ends = {paths.end} if requirement.joint else {paths.end, promised_end}
    return np.max([requirement.violation(replace(paths, end=end)) for end in ends], axis=0)


def _chance_above_zero(amounts: Array) -> float:
    """The share of samples above 0 or undefined, or if there are few, a Gaussian's tail."""
    share, few = float(np.mean(~(amounts <= 0))), _FEW / amounts.size
    if share >= few or not (np.isfinite(amounts).all() and np.ptp(amounts) > 0):
        return share
    return max(share, min(float(ndtr(np.mean(amounts) / np.std(amounts))), few))


def _is_doomed(requirement: Requirement, nominal: Paths, paths: Paths, promised_end: int) -> bool:
    """Whether the nominal path breaks it by far more than the samples about that path spread."""
    planned = _violation(requirement, nominal, promised_end)[0]
    if not (broken := planned > 0).any():
        return False
    amounts = _violation(requirement, paths, promised_end)[:, broken]
    far = planned[broken] > _SURELY * amounts.std(axis=0)
    return bool((far & (np.ptp(amounts, axis=0) > 0)).any())
