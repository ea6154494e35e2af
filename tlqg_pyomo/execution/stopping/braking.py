"""The safe control: brake to an equilibrium, and hold it under feedback, within the limits.

Both phases are LQRs about the equilibrium. The one that brakes is tried without noise at several
strengths, and the quickest that keeps the state limits is used. The one that holds has the
scenario's tracking weights, and aims at where that simulation ended.

A robot that has to leave its plan brakes without caring where it ends. One that has tracked its
plan to the end is where it should be, so it comes back there after braking if the LQR can bring it.
Nothing here steers round obstacles.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.prediction import tracking_gains
from tlqg_pyomo.execution.request import Situation
from tlqg_pyomo.execution.simulator import Law, closed_loop, noise_free
from tlqg_pyomo.execution.stopping.equilibrium import Equilibrium
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Limits, Scenario
from tlqg_pyomo.system.algebra import times
from tlqg_pyomo.system.system import Robot, System

_GENTLENESS = (1e-3, 1e-1, 1e1, 1e2, 1e3, 1e5)  # factors on the control weights, for the candidates
_CAREFUL = 1e3  # on the weights of limited states, so that hard braking can keep the limits
_LONGEST_BRAKING = 400  # steps
_SETTLED = 0.02  # braking is over when each state moves by less than this share of its fastest
_BACK = 0.1  # a robot has come back when it is within this share of its overshoot
_NEGLIGIBLE = 0.01  # standard deviations of the belief in one step, which count as standing still


class Regulator(NamedTuple):
    """Feedback about an equilibrium."""

    target: Equilibrium
    gain: Array  # (..., nu, nx + nu): on the errors of the state and of the last control

    def error(self, robot: Robot, x: Array, last: Array) -> Array:
        target = self.target
        return np.concatenate([robot.difference(x, target.state), last - target.control], axis=-1)

    def control(self, robot: Robot, limits: Limits, x: Array, last: Array) -> Array:
        """(..., nu): within the limits, with the position's part scaled down to what those give.

        Far from its place, a quadrotor would ask for more than that, and so lose the feedback that
        keeps it upright.
        """
        error, half_range = self.error(robot, x, last), np.diff(limits.controls, axis=0)[0] / 2
        pull = times(self.gain[..., robot.plane], error[..., robot.plane])
        asked = (np.abs(pull) / np.where(half_range > 0, half_range, np.inf)).max(axis=-1)
        asked = np.maximum(asked, np.linalg.norm(pull, axis=-1) / limits.control_norm)
        error[..., robot.plane] /= np.maximum(asked, 1)[..., None]
        return limits.saturate(self.target.control - times(self.gain, error), last)


class Braking(NamedTuple):
    """One braking manoeuvre, from the step at which it was decided. `plan_braking` makes it."""

    rest_step: int  # the step of the run at which braking ends and holding begins
    brake: Regulator  # the position counts only if the robot is to come back
    hold: Regulator

    def control(self, scenario: Scenario, step: int, x: Array, last: Array) -> tuple[Array, bool]:
        """The control (nu,) at a step of the run, and whether an equilibrium exists at that time.

        x is the estimate, and `last` the control of the step before.
        """
        robot, limits = scenario.system.when(step * scenario.dt).robot, scenario.limits
        target, gain = self.hold if step >= self.rest_step else self.brake
        with np.errstate(all="ignore"):
            if robot is not scenario.robot:  # its formulas may read the time, as a tide does
                target = target.searched(robot, limits)
            u = Regulator(target, gain).control(robot, limits, x, last)
            return _within_state_limits(robot, limits, x, u, last), target.exists

    def law(self, scenario: Scenario, elapsed: int) -> Law:
        """For the simulator, from this step of the run on."""
        return lambda t, mean, last: self.control(scenario, elapsed + t, mean, last)[0]


def plan_braking(scenario: Scenario, now: Situation, come_back: bool = False) -> Braking:
    """How to stop from here.

    With `come_back`, a robot that overshoots while it brakes returns to where it is now, if it can.
    """
    spread = np.sqrt(np.abs(now.covariance.diagonal()))
    negligible = _NEGLIGIBLE * spread + 1e-9 + 1e-14 * np.abs(now.mean)
    with np.errstate(all="ignore"):
        here = _Design(scenario, now, Equilibrium(now.mean, np.zeros(len(now.control)), negligible))
        best = here.braking(come_back)
        if come_back and best.breach > 1:  # it does not settle, or has to break a limit to do so
            plain = here.braking(come_back=False)
            best = best if best.breach < 2 * plain.breach else plain
        hold = _Design(scenario, now, here.target._replace(state=best.end)).holding()
    return Braking(now.elapsed + best.steps, Regulator(here.target, best.gain), hold)


class _Candidate(NamedTuple):
    """Braking with one gain, without noise."""

    gain: Array  # (nu, nx + nu)
    steps: int
    end: Array  # the state after those steps
    breach: float  # of the state limits, in standard deviations; infinite if it never settles


class _Design:
    """LQRs for the robot, linearised about the equilibrium that is found from a `guess`."""

    def __init__(self, scenario: Scenario, now: Situation, guess: Equilibrium) -> None:
        self.robot = scenario.system.when(now.elapsed * scenario.dt).robot
        self.now, self.limits, rules = now, scenario.limits, scenario.execution
        self.target = guess.searched(self.robot, self.limits)
        _, A, B, _ = self.robot.linear(self.target.state, self.target.control)
        self.A, self.B = (np.nan_to_num(M, posinf=0, neginf=0) for M in (A, B))
        self.Q, self.R = rules.state_weights.mean(axis=0), rules.control_weights.mean(axis=0)
        self._typical = (self.Q * now.covariance).sum() or 1.0
        self._steps = min(max(scenario.horizon, 30), 200)  # over which the gains settle

    def holding(self) -> Regulator:
        # With no equilibrium, a position to hold would fall ever further behind.
        Q = self.Q if self.target.exists else self._braking_weights()
        return Regulator(self.target, self._gain(Q, 1.0, minds_rates=True))

    def braking(self, come_back: bool) -> _Candidate:
        """Simulate a range of gains side by side.

        The first to settle within the state limits wins. Failing that, the one that breaks them
        least does, and failing that, the one that ends slowest.
        """
        robot, limits, target, (nx, nu) = self.robot, self.limits, self.target, self.B.shape
        mean, last, negligible = self.now.mean, self.now.control, target.negligible
        best = _Candidate(np.zeros((nu, nx + nu)), 0, mean, np.inf)  # of those that have settled
        in_reach = (limits.spare_change(target.control - last) >= 0).all()
        if in_reach and (np.abs(robot.difference(mean, target.state)) <= negligible).all():
            return best._replace(breach=0.0)  # it is commanded by velocity, or at rest already

        each = Regulator(target, gains := self._braking_gains(come_back))
        x, u = np.tile(mean, (len(gains), 1)), np.tile(last, (len(gains), 1))
        model = noise_free(System(robot, (), dt=0.0))  # the time stands still, as for the target
        loop = closed_loop(lambda t, x, u: each.control(robot, limits, x, u), model, x, u)
        motion_of = np.c_[self.A - np.eye(nx), self.B].T
        low, high = np.minimum(limits.states[0], mean), np.maximum(limits.states[1], mean)
        fastest, (breach, overshoot) = np.zeros(x.shape), np.zeros((2, len(gains)))
        for steps, (x, u) in zip(range(1, _LONGEST_BRAKING + 1), loop):
            beyond = np.nan_to_num(np.maximum(low - x, x - high) / negligible, nan=np.inf)
            beyond[:, robot.plane] = 0  # the quickest stop is also the best for those
            breach = np.maximum(breach, _NEGLIGIBLE * (beyond.max(axis=1) - 1))
            error = each.error(robot, x, u)
            error[:, robot.plane] *= come_back
            motion, away = np.abs(error @ motion_of), np.linalg.norm(error[:, robot.plane], axis=1)
            fastest, overshoot = np.maximum(fastest, motion), np.maximum(overshoot, away)
            settled = (motion <= _SETTLED * fastest + negligible).all(axis=1)
            settled &= away <= _BACK * overshoot + negligible[robot.plane].max()
            i = np.where(settled, breach, np.inf).argmin()
            if settled[i] and breach[i] < best.breach:
                best = _Candidate(gains[i], steps, x[i], breach[i])
            if best.breach <= breach.min():
                break
        if best.steps:
            return best
        i = np.nan_to_num(motion / negligible, nan=np.inf).max(axis=1).argmin()
        return _Candidate(gains[i], steps, x[i] if np.isfinite(x[i]).all() else mean, np.inf)

    def _braking_gains(self, come_back: bool) -> Array:
        """(candidates, nu, nx + nu), the hardest first."""
        Q = self.Q if come_back else self._braking_weights()
        kinds = (False, True) if self.limits.rated else (False,)
        limited = np.isfinite(self.limits.states).any(axis=0)
        limited[self.robot.plane] = False
        weights = [Q, Q + _CAREFUL * np.diag(Q.diagonal() * limited)] if limited.any() else [Q]
        candidates = itertools.product(_GENTLENESS, weights, kinds)
        gains = np.array([self._gain(W, factor, slow) for factor, W, slow in candidates])
        if not come_back:
            gains[:, :, self.robot.plane] = 0
        return gains

    def _braking_weights(self) -> Array:
        """The tracking weights, with the position's moved onto its change in a step."""
        plane, Q = self.robot.plane, self.Q.copy()
        Q[plane] = Q[:, plane] = 0
        speed = (self.A - np.eye(len(Q)))[plane]
        return Q + (self.Q[plane, plane].max() or 1.0) * speed.T @ speed

    def _gain(self, Q: Array, gentleness: float, minds_rates: bool) -> Array:
        matrices = (self.A, self.B, Q, gentleness * self.R)
        A, B, Q, R = (np.repeat(M[None], self._steps, axis=0) for M in matrices)
        typical = gentleness * self._typical if minds_rates else 0.0
        on_state, on_last = tracking_gains(self.limits, A, B, Q, R, typical)
        return np.nan_to_num(np.c_[on_state[0], on_last[0]], posinf=0, neginf=0)


def _within_state_limits(robot: Robot, limits: Limits, x: Array, u: Array, last: Array) -> Array:
    """`u`, changed so that the next state keeps its limits, as for a car that may not reverse."""
    if not np.isfinite(limits.states).any():
        return u
    following, _, B, _ = robot.linear(x, u)
    excess = following - np.clip(following, *limits.states)
    excess[robot.position] = 0  # a robot that has stopped beyond them stays, and does not lurch
    rows = np.flatnonzero(excess)
    if not (len(rows) and np.isfinite(B).all() and np.isfinite(excess).all()):
        return u
    return limits.saturate(u - np.linalg.lstsq(B[rows], excess[rows], rcond=1e-6)[0], last)
