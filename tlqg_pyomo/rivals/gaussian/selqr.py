"""Stochastic extended LQR in belief space (Sun, van den Berg and Alterovitz, 2016).

A forward pass finds the cost-to-come, and a backward pass the cost-to-go. Each linearises at the
smoothed beliefs, where the sum of the two is least, and not along a rollout.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.rivals.gaussian.iterative import Iteration, Iterative
from tlqg_pyomo.rivals.gaussian.limits import least
from tlqg_pyomo.rivals.gaussian.values import (
    Backup,
    Expansion,
    Quadratic,
    Stage,
    bellman,
    eliminated,
    followed,
    stage,
)


class _Come(NamedTuple):
    """A cost-to-come, by its least point and its inverse curvature. That is 0 at the start."""

    least: Array
    C: Array

    def plus(self, other: Quadratic) -> "_Come":
        C = np.linalg.solve(np.eye(len(self.C)) + self.C @ other.curvature, self.C)
        return _Come(self.least - C @ other.slope_at(self.least), C)


# One step of a forward pass: the cost-to-come to z with the step's own cost, F, and that to g(z).
_Passed = tuple[_Come, Array, _Come]


def _forward(about: Expansion, damping: float, go: Sequence[Backup]) -> list[_Passed]:
    objective, nb, passed = about.objective, about.objective.dynamics.nb, []
    come = _Come(about.nominal.beliefs[0], np.zeros((nb, nb)))
    for t, (Q, _, _, value) in enumerate(go):
        b, u = come.plus(value).least, Q.about[nb:]
        slope = Q.slope_at(np.concatenate([b, u]))[nb:]
        best = least(Q.curvature[nb:, nb:], slope, u, objective.scenario.limits)
        z = np.concatenate([b, best.control])
        (_, g, F, _, _), cost = about.damped(t, stage(objective, t, z), damping)

        inverse = best.inverse(cost.curvature[nb:, nb:])
        move = -inverse @ cost.slope[nb:]
        gain, in_belief = eliminated(cost, nb, best, move)
        paid, T = come.plus(in_belief), np.concatenate([np.eye(nb), gain])
        joint = _Come(z + T @ (paid.least - b), T @ paid.C @ T.T)
        joint.least[nb:] += move
        joint.C[nb:, nb:] += inverse
        come = _Come(g + F @ (joint.least - z), F @ joint.C @ F.T)
        passed.append((joint, F, come))
    return passed


class SELQR(Iterative):
    def iterate(self, about: Expansion, damping: float, last: list[Backup] | None) -> Iteration:
        """Both passes, from the cost-to-go of the `last` iteration if that one gained."""
        objective, nb = about.objective, self.dynamics.nb
        passed = _forward(about, damping, last or about.backward(damping))

        def smoothed(t: int, ahead: Quadratic) -> Stage:
            joint, F, come = passed[t]
            costate = ahead.slope_at(come.plus(ahead).least)
            z = joint.least - joint.C @ (costate @ F)  # the inverse policy and the inverse dynamics
            z[nb:] = objective.scenario.limits.saturate(z[nb:])
            return about.damped(t, stage(objective, t, z), damping)

        nominal = followed(objective, go := bellman(objective, smoothed))
        return nominal, about.saving(nominal), go, True
