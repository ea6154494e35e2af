"""Where a point that is fixed to a body lies in the world, on numbers and on symbols.

A *pose* is (x, y, heading), and a body's *points* are (forward, left) of it.
"""

import numpy as np

from tlqg_pyomo.expressions.tape import FLOATS, Array, maths_of


def arms(points: Array, heading: Array) -> Array:
    """(..., count, 2): `points` (..., count, 2), turned by headings (...) into the world's axes.

    The heading may be one symbol instead.
    """
    if (heading := np.asarray(heading)).dtype == object:
        maths = maths_of(heading.item()) or FLOATS
        cos, sin = (np.array([maths[name](heading.item())]) for name in ("cos", "sin"))
    else:
        cos, sin = np.cos(heading)[..., None], np.sin(heading)[..., None]
    forward, left = points[..., 0], points[..., 1]
    return np.stack([cos * forward - sin * left, sin * forward + cos * left], axis=-1)


def in_world(points: Array, poses: Array) -> tuple[Array, Array]:
    """Where `points` are (..., count, 2) at poses (..., 3), and Jacobians (..., count, 2, 3)."""
    turned = arms(points, poses[..., 2])
    jacobians = np.zeros((*turned.shape, 3), turned.dtype)
    jacobians[..., :2], jacobians[..., 2] = np.eye(2), turned[..., ::-1] * [-1, 1]
    return poses[..., None, :2] + turned, jacobians
