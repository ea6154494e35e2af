"""Finding a state and a control at which the robot stays where it is: f(x, u) = x."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Limits
from tlqg_pyomo.system.system import Robot


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: Array  # (nx,)
    control: Array  # (nu,), within the limits
    drift: float  # the largest motion of a state in one step, as a multiple of what counts as none

    @property
    def exists(self) -> bool:
        """If not, `state` and `control` are merely where the robot moves least."""
        return self.drift <= 1


def equilibrium_near(
    robot: Robot, limits: Limits, state: Array, control: Array, negligible: Array
) -> Equilibrium:
    """The equilibrium within the limits that a local search finds from `state` and `control`.

    It keeps the position, and whatever else does not affect the motion, such as a car's heading.
    `negligible` (nx,) is the motion of each state in one step that counts as none.
    """
    best = _judged(robot, limits, state, control, negligible)
    for guess, movable in _searches(robot, limits, state, control):
        if best.exists:
            break
        x, u = _least_motion(robot, limits, guess, movable)
        found = _judged(robot, limits, x, u, negligible)
        if found.exists or found.drift < 0.9 * best.drift:  # the earlier searches stay nearer
            best = found
    return best


def _judged(robot: Robot, limits: Limits, x: Array, u: Array, negligible: Array) -> Equilibrium:
    u = limits.saturate(u)
    drift = np.abs(robot.difference(robot.expect(x, u)[0], x) / negligible).max()
    return Equilibrium(x, u, float(drift) if np.isfinite(drift) else np.inf)


def _searches(
    robot: Robot, limits: Limits, state: Array, control: Array
) -> Iterator[tuple[Array, Array]]:
    """Each first guess (nx + nu,) of state and control, with a mask of the entries to vary."""
    guess, own = np.r_[state, control], len(robot.own_states)
    everything = np.ones(len(guess), bool)
    everything[own : len(state)] = False  # uncertain landmarks
    in_place = everything.copy()
    in_place[robot.plane] = False
    yield guess, in_place
    # A boat has to face the current, but with its engine off, its heading has no slope to follow.
    for quarters in (1, -1, 2) if robot.heading is not None else ():
        turned = guess.copy()
        turned[robot.heading] += quarters * np.pi / 2
        yield turned, in_place
    yield guess, everything  # a mass on a weak spring can rest only in some places


def _least_motion(
    robot: Robot, limits: Limits, guess: Array, movable: Array
) -> tuple[Array, Array]:
    """The state and the control that minimise |f(x, u) - x|, within their boxes."""
    nx = len(robot.states)
    low, high = np.c_[limits.states, limits.controls]
    guess = np.where(movable, np.clip(guess, low, high), guess)
    movable = movable & (low < high)

    def point(step: Array) -> tuple[Array, Array]:
        moved = guess.copy()
        moved[movable] += step
        return moved[:nx], moved[nx:]

    def motion(step: Array) -> Array:
        x, u = point(step)
        return robot.difference(robot.expect(x, u)[0], x)

    def slopes(step: Array) -> Array:
        _, A, B, _ = robot.linear(*point(step))
        return np.nan_to_num(np.c_[A - np.eye(nx), B][:, movable], posinf=0, neginf=0)

    step = np.zeros(np.count_nonzero(movable))
    if len(step) and np.isfinite(motion(step)).all():
        # Dogbox takes the shortest Gauss-Newton step, so it leaves alone what need not change.
        bounds = (low - guess)[movable], (high - guess)[movable]
        step = least_squares(motion, step, slopes, bounds, "dogbox", gtol=1e-14, max_nfev=40).x
    return point(step)
