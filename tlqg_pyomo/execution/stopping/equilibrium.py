"""Finding a state and a control at which the robot stays where it is: f(x, u) = x."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Limits
from tlqg_pyomo.system.system import Robot


class Equilibrium(NamedTuple):
    state: Array  # (nx,)
    control: Array  # (nu,), within the limits
    negligible: Array  # (nx,): the motion of each state in one step that counts as none
    drift: float = np.inf  # the largest motion of a state in one step, as a multiple of that

    @property
    def exists(self) -> bool:
        """If not, `state` and `control` are merely where the robot moves least."""
        return bool(self.drift <= 1)

    def searched(self, robot: Robot, limits: Limits) -> "Equilibrium":
        """The equilibrium within the limits that a local search finds from this one.

        It keeps the position, and all else that does not affect the motion, as a car's heading.
        """

        def judged(x: Array, u: Array) -> Equilibrium:
            u = limits.saturate(u)
            drift = np.abs(robot.difference(robot.expect(x, u)[0], x) / self.negligible).max()
            return Equilibrium(x, u, self.negligible, drift if np.isfinite(drift) else np.inf)

        best = judged(self.state, self.control)
        for guess, movable in _searches(robot, np.r_[self.state, self.control]):
            if best.exists:
                break
            found = judged(*_least_motion(robot, limits, guess, movable))
            if found.exists or found.drift < 0.9 * best.drift:  # the earlier searches stay nearer
                best = found
        return best


def _searches(robot: Robot, guess: Array) -> Iterator[tuple[Array, Array]]:
    """Each first guess (nx + nu,) of state and control, with a mask of the entries to vary."""
    everything = np.ones(len(guess), bool)
    everything[len(robot.own_states) : len(robot.states)] = False  # uncertain landmarks
    in_place = everything.copy()
    in_place[robot.plane] = False
    yield guess, in_place
    # A boat has to face the current, but with its engine off, its heading has no slope to follow.
    if robot.heading is not None:
        for quarters in (1, -1, 2):
            yield guess + quarters * np.pi / 2 * (np.arange(len(guess)) == robot.heading), in_place
    yield guess, everything  # a mass on a weak spring can rest only in some places


def _least_motion(robot: Robot, limits: Limits, guess: Array, free: Array) -> tuple[Array, Array]:
    """The state and the control that minimise |f(x, u) - x|, within their boxes."""
    nx = len(robot.states)
    low, high = np.c_[limits.states, limits.controls]
    guess = np.where(free, np.clip(guess, low, high), guess)
    free = free & (low < high)

    def point(step: Array) -> tuple[Array, Array]:
        moved = guess.copy()
        moved[free] += step
        return moved[:nx], moved[nx:]

    def motion(step: Array) -> Array:
        x, u = point(step)
        return robot.difference(robot.expect(x, u)[0], x)

    def slopes(step: Array) -> Array:
        _, A, B, _ = robot.linear(*point(step))
        return np.nan_to_num(np.c_[A - np.eye(nx), B][:, free], posinf=0, neginf=0)

    step = np.zeros(np.count_nonzero(free))
    if len(step) and np.isfinite(motion(step)).all():
        # Dogbox takes the shortest Gauss-Newton step, so it leaves alone what need not change.
        bounds = (low - guess)[free], (high - guess)[free]
        step = least_squares(motion, step, slopes, bounds, "dogbox", gtol=1e-14, max_nfev=40).x
    return point(step)
