"""The least of a quadratic in one control, within the control limits."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq, lsq_linear

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Limits
from tlqg_pyomo.system.algebra import solve_psd, square_root

_NEAR = 0.01  # of a limit: a line search may leave a control so far short of one that holds it


class Least(NamedTuple):
    control: Array
    free: Array  # (nu, directions): those in which no limit holds it
    push: float  # the multiplier of control_norm, whose bend adds this much curvature

    def inverse(self, H: Array) -> Array:
        """Of a curvature, within the free directions."""
        Z = self.free
        return Z @ solve_psd(Z.T @ H @ Z + self.push * np.eye(Z.shape[1]), Z.T)


def _in_box(H: Array, slope: Array, box: Array) -> Array:
    """The v within `box` at which v' H v / 2 + slope' v is least."""
    v = -solve_psd(H, slope)
    if ((box[0] <= v) & (v <= box[1])).all() or not np.isfinite(v).all():
        return v
    root, (low, high) = square_root(H).T, box
    root = root / (np.linalg.norm(root @ v) or 1.0)
    found = lsq_linear(root, root @ v, (low, np.nextafter(high, np.inf)), "bvls", 1e-14)
    side = found.active_mask.astype(int) + 1  # exactly on a bound, so that it counts as held
    return np.choose(side, [low, found.x.clip(low, high), high])


def least(H: Array, slope: Array, u: Array, limits: Limits) -> Least:
    """For a quadratic with this slope at `u`."""
    box, norm, identity, slope = limits.controls, limits.control_norm, np.eye(len(u)), slope - H @ u

    def over(push: float) -> float:  # nearly linear in `push`
        return 1 - norm / (np.linalg.norm(_in_box(H + push * identity, slope, box)) + 1e-300)

    v, push = _in_box(H, slope, box), 0.0
    if np.inf > v @ v > norm**2:
        most = 1.01 * np.linalg.norm(slope) / norm
        while over(most) > 0 and most < 1e100:  # only if the box keeps the control away from 0
            most = 1e3 * (most + H.trace())
        if over(0) > 0 >= over(most):
            push = brentq(over, 0, most, xtol=1e-300, rtol=1e-10, disp=False)
        v = limits.saturate(_in_box(H + push * identity, slope, box))
    free = identity[:, (box[0] < v) & (v < box[1])]
    return Least(v, free @ null_space((v @ free)[None]) if push and free.size else free, push)


def held(slope: Array, u: Array, limits: Limits) -> Array:
    """The part of a slope at `u` that its limits bear. With that alone, `u` stays where it is."""
    low, high = box = limits.controls
    near = _NEAR * np.where(np.isfinite(box), abs(box), 0).max(axis=0)
    stopped = ((u <= low + near) & (slope > 0)) | ((u >= high - near) & (slope < 0))
    loose, push = np.where(stopped, 0, u), 0.0
    if np.linalg.norm(u) >= (1 - _NEAR) * limits.control_norm and loose.any():
        push = max(-(slope @ loose) / (loose @ loose), 0)
    return np.where(stopped, np.sign(slope) * np.maximum(abs(slope), push * abs(u)), -push * u)
