"""The safe control: brake to an equilibrium, and hold it under feedback, within the limits.

Both phases are LQRs about the equilibrium. The one that brakes is tried without noise at several
strengths, and the quickest that keeps the state limits is used. The one that holds has the
scenario's tracking weights, and aims at where that candidate ended.

A robot that has to leave its plan brakes without caring where it ends. One that has tracked its
plan to the end is where it should be, so it comes back there after braking if the LQR can bring it.
Nothing here steers round obstacles.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.controller.stopping.equilibrium import Equilibrium, equilibrium_near
from tlqg_pyomo.execution.prediction import tracking_gains
from tlqg_pyomo.execution.simulator import Law, closed_loop
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Limits, Scenario
from tlqg_pyomo.system.system import Robot

_GENTLENESS = (1e-3, 1e-1, 1e1, 1e2, 1e3, 1e5)  # factors on the control weights, for the candidates
_CAREFUL = 1e3  # on the weights of limited states, so that hard braking can keep the limits
_LONGEST_BRAKING = 400  # steps
_SETTLED = 0.02  # braking is over when each state moves by less than this share of its fastest
_BACK = 0.1  # a robot has come back when it is within this share of its overshoot
_NEGLIGIBLE = 0.01  # standard deviations of the belief in one step, which count as standing still


@dataclass(frozen=True, eq=False)
class Braking:
    """One braking manoeuvre, from the step at which it was decided. `plan_braking` makes it."""

    rest_step: int  # the step of the run at which braking ends and holding begins
    rest: Equilibrium  # where the robot is held
    target: Equilibrium  # what it brakes towards; the position counts only if it comes back
    brake_gain: Array  # (nu, nx + nu): on the errors of the state and of the last control
    hold_gain: Array  # likewise
    negligible: Array  # (nx,): the motion in one step that counts as none

    def control(
        self, scenario: Scenario, step: int, mean: Array, last: Array
    ) -> tuple[Array, bool]:
        """The control (nu,) at a step of the run, and whether an equilibrium exists at that time.

        `mean` is the estimate, and `last` the control of the step before.
        """
        robot, limits = scenario.system.when(step * scenario.dt).robot, scenario.limits
        holding = step >= self.rest_step
        target, gain = (self.rest, self.hold_gain) if holding else (self.target, self.brake_gain)
        with np.errstate(all="ignore"):
            if robot is not scenario.robot:  # its formulas may read the time, as a tide does
                target = equilibrium_near(
                    robot, limits, target.state, target.control, self.negligible
                )
            error = np.r_[robot.difference(mean, target.state), last - target.control]
            u = limits.saturate(target.control - _feedback(robot, limits, gain, error), last)
            return _within_state_limits(robot, limits, mean, u, last), target.exists

    def law(self, scenario: Scenario, elapsed: int) -> Law:
        """For the simulator, from this step of the run on."""
        return lambda t, mean, last: self.control(scenario, elapsed + t, mean, last)[0]


def plan_braking(
    scenario: Scenario,
    step: int,
    mean: Array,
    covariance: Array,
    last: Array,
    come_back: bool = False,
) -> Braking:
    """How to stop from the belief at a step of the run, after the control `last` (nu,).

    With `come_back`, a robot that overshoots while it brakes returns to where it is now, if it can.
    """
    robot, limits = scenario.system.when(step * scenario.dt).robot, scenario.limits
    spread = np.sqrt(np.abs(covariance.diagonal()))
    negligible = _NEGLIGIBLE * spread + 1e-9 + 1e-14 * np.abs(mean)
    with np.errstate(all="ignore"):
        braking = equilibrium_near(robot, limits, mean, np.zeros(len(last)), negligible)
        regulator = _Regulator(scenario, robot, braking, covariance)
        candidate = _best_braking(regulator, mean, last, negligible, come_back)
        if (
            come_back and candidate.breach > 1
        ):  # it does not settle, or has to break a limit to do so
            plain = _best_braking(regulator, mean, last, negligible, come_back=False)
            if not candidate.breach < 2 * plain.breach:
                candidate = plain
        rest = equilibrium_near(robot, limits, candidate.end, braking.control, negligible)
        hold_gain = _Regulator(scenario, robot, rest, covariance).holding_gain()
    return Braking(step + candidate.steps, rest, braking, candidate.gain, hold_gain, negligible)


class _Regulator:
    """The robot linearised about an equilibrium, with the LQR gains (nu, nx + nu) for it."""

    def __init__(
        self, scenario: Scenario, robot: Robot, target: Equilibrium, covariance: Array
    ) -> None:
        self.robot, self.limits, self.target = robot, scenario.limits, target
        _, A, B, _ = robot.linear(target.state, target.control)
        self.A, self.B = (np.nan_to_num(M, posinf=0, neginf=0) for M in (A, B))
        self.Q = scenario.execution.state_weights.mean(axis=0)
        self.R = scenario.execution.control_weights.mean(axis=0)
        self._typical = (self.Q * covariance).sum() or 1.0
        self._steps = min(max(scenario.horizon, 30), 200)  # over which the gains settle

    def holding_gain(self) -> Array:
        # With no equilibrium, a position to hold would fall ever further behind.
        Q = self.Q if self.target.exists else self._braking_weights()
        return self._gain(Q, 1.0, minds_rates=True)

    def braking_gains(self, come_back: bool) -> Array:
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


class _Candidate(NamedTuple):
    """Braking with one gain, without noise."""

    gain: Array  # (nu, nx + nu)
    steps: int
    end: Array  # the state after those steps
    breach: float  # of the state limits, in standard deviations; infinite if it never settles


def _best_braking(
    regulator: _Regulator, mean: Array, last: Array, negligible: Array, come_back: bool
) -> _Candidate:
    """Try each of the regulator's braking gains from this state and last control.

    The first to settle within the state limits wins. Failing that, the one that breaks them least
    does, and failing that, the one that ends slowest.
    """
    robot, limits, target = regulator.robot, regulator.limits, regulator.target
    nx, nu = regulator.B.shape
    in_reach = (limits.spare_change(target.control - last) >= 0).all()
    if in_reach and (np.abs(robot.difference(mean, target.state)) <= negligible).all():
        # It is commanded by velocity, or at rest already.
        return _Candidate(np.zeros((nu, nx + nu)), 0, mean, 0.0)

    gains = regulator.braking_gains(come_back)
    start = np.tile(mean, (len(gains), 1)), np.tile(last, (len(gains), 1))
    motion_of = np.c_[regulator.A - np.eye(nx), regulator.B].T
    low, high = np.minimum(limits.states[0], mean), np.maximum(limits.states[1], mean)
    fastest, (breach, overshoot) = np.zeros(start[0].shape), np.zeros((2, len(gains)))
    best = _Candidate(gains[0], 0, mean, np.inf)  # of those that have settled

    def errors(x: Array, u: Array) -> Array:
        error = np.c_[robot.difference(x, target.state), u - target.control]
        error[:, robot.plane] *= come_back
        return error

    def law(t: int, x: Array, u: Array) -> Array:
        return limits.saturate(target.control - _feedback(robot, limits, gains, errors(x, u)), u)

    loop = closed_loop(law, lambda t, x, u: robot.expect(x, u)[0], *start, _LONGEST_BRAKING)
    for steps, (x, u) in enumerate(loop, 1):
        beyond = np.maximum(low - x, x - high) / negligible
        beyond[:, robot.plane] = 0  # the quickest stop is also the best for those
        breach = np.maximum(
            breach, _NEGLIGIBLE * (np.nan_to_num(beyond, nan=np.inf).max(axis=1) - 1)
        )
        error = errors(x, u)
        motion, away = np.abs(error @ motion_of), np.linalg.norm(error[:, robot.plane], axis=1)
        fastest, overshoot = np.maximum(fastest, motion), np.maximum(overshoot, away)
        settled = (motion <= _SETTLED * fastest + negligible).all(axis=1)
        settled &= away <= _BACK * overshoot + negligible[robot.plane].max()
        for i in np.flatnonzero(settled):
            if breach[i] < best.breach:
                best = _Candidate(gains[i], steps, x[i], breach[i])
        if best.breach <= breach.min():
            break
    if best.steps:
        return best
    i = np.nan_to_num(motion / negligible, nan=np.inf).max(axis=1).argmin()
    return _Candidate(gains[i], steps, x[i] if np.isfinite(x[i]).all() else mean, np.inf)


def _feedback(robot: Robot, limits: Limits, gain: Array, error: Array) -> Array:
    """(..., nu): gain @ error, with the position's part scaled down to what the limits give.

    Far from its place, a quadrotor would ask for more than that, and so lose the feedback that
    keeps it upright.
    """
    pull = np.einsum("...ij,...j->...i", gain[..., robot.plane], error[..., robot.plane])
    half_range = np.diff(limits.controls, axis=0)[0] / 2
    asked = (np.abs(pull) / np.where(half_range > 0, half_range, np.inf)).max(axis=-1)
    asked = np.maximum(asked, np.linalg.norm(pull, axis=-1) / limits.control_norm)
    error = error.copy()
    error[..., robot.plane] /= np.maximum(asked, 1)[..., None]
    return np.einsum("...ij,...j->...i", gain, error)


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
