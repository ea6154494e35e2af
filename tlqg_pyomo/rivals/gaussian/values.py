"""Value iteration on quadratics in belief space, which iLQG and SELQR share."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.rivals.gaussian.dynamics import Linear, Nominal
from tlqg_pyomo.rivals.gaussian.limits import Least, held, least
from tlqg_pyomo.rivals.gaussian.objective import Objective
from tlqg_pyomo.rivals.gaussian.policy import Feedback
from tlqg_pyomo.system import lqr
from tlqg_pyomo.system.feedback import accumulated

_DEFINITE = 1e-9  # damping that is always there, for controls that cost nothing
_BENT = 1e-3  # the damping at which half of the curvature of g is in it


class Quadratic(NamedTuple):
    about: Array
    slope: Array
    curvature: Array

    def slope_at(self, point: Array) -> Array:
        return self.slope + self.curvature @ (point - self.about)


class Backup(NamedTuple):
    Q: Quadratic  # in z: the stage's cost and the cost-to-go after it
    best: Least  # the control, at the belief that it is taken about
    gain: Array  # (nu, nb)
    value: Quadratic  # in b


Stage = tuple[Linear, Quadratic]  # one step, linearised, and its cost


def stage(objective: Objective, t: int, z: Array) -> Stage:
    """With the cost as a quadratic in the next belief and the control."""
    linear = objective.dynamics.linearise(z, objective.times[t])
    y = np.concatenate([linear.g, z[len(linear.g) :]])
    return linear, Quadratic(y, *objective.quadratic(t, y))


def eliminated(Q: Quadratic, nb: int, best: Least, move: Array) -> tuple[Array, Quadratic]:
    """The gain, and Q in b alone, when the control takes `move` and then follows b."""
    z, q, H = Q
    gain, curvature = lqr.eliminated(H, nb, lambda Quu, Qux: best.inverse(Quu) @ Qux)
    return -gain, Quadratic(z[:nb], q[:nb] + H[:nb, nb:] @ move, curvature)


def bellman(objective: Objective, stage_at: Callable[[int, Quadratic], Stage]) -> list[Backup]:
    """A backward pass. `stage_at(t, cost-to-go after t)` gives a step and its cost in z."""
    nb, backups = objective.dynamics.nb, []
    ahead = Quadratic(np.zeros(nb), np.zeros(nb), np.zeros((nb, nb)))
    for t in reversed(range(objective.scenario.horizon)):
        (_, g, F, _, _), (z, q, H) = stage_at(t, ahead)
        q, H = q + ahead.slope_at(g) @ F, H + F.T @ ahead.curvature @ F
        if not np.isfinite(H.sum() + q.sum()):
            raise FloatingPointError
        Q, best = Quadratic(z, q, H), least(H[nb:, nb:], q[nb:], z[nb:], objective.scenario.limits)
        gain, ahead = eliminated(Q, nb, best, best.control - z[nb:])
        backups.append(Backup(Q, best, gain, ahead))
    return backups[::-1]


def followed(objective: Objective, backups: Sequence[Backup], share: float = 1.0) -> Nominal:
    """The path of their linear policy, with a `share` of its feedforward."""
    nb, limits = objective.dynamics.nb, objective.scenario.limits

    def control(t: int, b: Array, last: Array) -> Array:
        (z, _, _), best, gain, _ = backups[t]
        return limits.saturate(z[nb:] + share * (best.control - z[nb:]) + gain @ (b - z[:nb]))

    return objective.dynamics.rollout(objective.scenario, control)


class Expansion:
    """The value function about a path, by one backward pass.

    Its curvature in the mean is the price of an innovation. Other paths are judged, and damped
    passes made, at those same prices, so that each step is downhill and damping moves no optimum.
    """

    def __init__(self, objective: Objective, nominal: Nominal) -> None:
        objective.follow(nominal)
        self.objective, self.nominal, dynamics = objective, nominal, objective.dynamics
        self.z, (nx, nb) = np.c_[nominal.beliefs[:-1], nominal.controls], (dynamics.nx, dynamics.nb)
        self._stages = [stage(objective, t, z) for t, z in enumerate(self.z)]
        # A covariance follows from the path, and needs no damping of its own.
        self._unit = np.diag(objective.unit / dynamics.sizes**2)
        self._unit[nx:nb] = 0
        self._prices, self._costates = np.empty((len(self.z), nx, nx)), np.empty((len(self.z), nb))

        def priced(t: int, ahead: Quadratic) -> Stage:
            linear, cost = step = self._stages[t]
            self._prices[t] = cost.curvature[:nx, :nx] + ahead.curvature[:nx, :nx]
            self._costates[t] = cost.slope[:nb] + ahead.slope_at(linear.g)
            return self.damped(t, step, 0)

        self.backups = bellman(objective, priced)
        self.cost = objective.expected(nominal, self._prices)

    @cached_property
    def _bends(self) -> Array:
        return self.objective.dynamics.bends(self.z, self.objective.times, self._costates)

    def damped(self, t: int, step: Stage, damping: float) -> Stage:
        """A stage's step, and its expected cost in z with a pull towards this path.

        The innovation adds tr(W' price W) / 2. Both methods leave out the curvature of g, and so
        overshoot where sensing has a peak. The pull is strongest there.
        """
        pull = (damping + _DEFINITE) * self._unit
        if damping:
            pull += damping / (damping + _BENT) * self._bends[t]
        (z, g, F, W, dW), (_, slope, curvature) = step
        Y = np.concatenate([F, np.eye(len(z))[len(g) :]])
        flat, priced = dW.reshape(len(z), -1), (self._prices[t] @ dW).reshape(len(z), -1)
        slope = slope @ Y + priced @ W.ravel() + pull @ (z - self.z[t])
        return step[0], Quadratic(z, slope, Y.T @ curvature @ Y + priced @ flat.T + pull)

    def backward(self, damping: float) -> list[Backup]:
        if not damping:
            return self.backups
        return bellman(self.objective, lambda t, _: self.damped(t, self._stages[t], damping))

    def saving(self, other: Nominal) -> float:
        """The expected cost that another path saves. At most 0 if it is not to be taken."""
        saved = self.cost - self.objective.expected(other, self._prices)
        return -np.inf if saved > 0 and self.objective.newly_collides(other) else saved

    def spreads(self) -> Array:
        """(K + 1, nx, nx): of the true state about the path, under the linear policy."""
        (mean, P), W = self.objective.dynamics.moments(self.nominal.beliefs), self.nominal.W
        F, gains = np.array([step.F for step, _ in self._stages]), [b.gain for b in self.backups]
        nx, nb = mean.shape[1], F.shape[1]
        return accumulated(F[..., :nb] + F[..., nb:] @ gains, W @ W.mT)[:, :nx, :nx] + P

    def feedback(self) -> Feedback:
        nb, limits = self.objective.dynamics.nb, self.objective.scenario.limits
        slopes = [held(Q.slope[nb:], Q.about[nb:], limits) for Q, *_ in self.backups]
        curvatures = [Q.curvature[nb:] for Q, *_ in self.backups]
        return Feedback(*self.nominal[:2], np.array(slopes), np.array(curvatures))
