"""Line of sight: what can really be seen, and a smooth stand-in that never overrates it."""

from collections.abc import Iterator

import numpy as np
import shapely

from tlqg_pyomo.obstacles.world import Shape, World
from tlqg_pyomo.sensors.shadows import shadows, viewpoint
from tlqg_pyomo.sensors.zones import faded_in
from tlqg_pyomo.system.symbols import SYMBOLS, record_in, unknowns
from tlqg_pyomo.system.system import Robot, Sensor
from tlqg_pyomo.system.tape import CONTEXT, Array, Tape, Term

_SHORT = 1e-6  # of a ray, left out at its end, since a landmark may be on a wall
_EDGE = 0.04  # of the trip: the width over which a landmark fades in beside a shadow
_least, _most = SYMBOLS["fmin"], SYMBOLS["fmax"]


def in_sight(world: World | None, robot: Robot, sensor: Sensor, x: Array, time: float) -> Array:
    """(..., landmarks): whether each is really seen from the states (..., nx) at this time."""
    marks = np.broadcast_to(sensor.at(x)[1], (*x.shape[:-1], *sensor.landmarks.shape))[..., :2]
    if sensor.facing is None:
        return np.ones(marks.shape[:-1], bool)
    back = x[..., None, robot.plane] - marks
    seen = ~((back @ [1, 1j] * np.exp(-1j * sensor.facing)).real <= 0)  # NaN: from all sides
    if world:
        rays = np.stack([marks + back, marks + _SHORT * back], axis=-2)
        seen &= ~world.blocks(rays.reshape(-1, 2, 2), time).reshape(seen.shape)
    return seen


def stand_in(
    world: World | None, robot: Robot, sensor: Sensor, dt: float, trip: float, reach: float
) -> tuple[Tape, list[int]]:
    """The tape of `Sensor.sight`, and the landmarks that lie inside an obstacle."""
    x, context, width = unknowns(sensor.own), unknowns(len(CONTEXT)), _EDGE * (trip or reach)
    shares, buried = [], []
    assert sensor.facing is not None
    for i, (landmark, facing) in enumerate(zip(sensor.landmarks[:, :2], sensor.facing)):
        point, share = x[robot.plane] - landmark, 1.0
        if np.isfinite(facing):
            share = _beyond(point @ [np.cos(facing), np.sin(facing)], width)
        if world and (eye := viewpoint(world.still, landmark, reach)) is None:
            buried.append(i)
            share = 0.0
        elif world and eye is not None:
            for normals, offsets in shadows(world.still, eye, reach, 2 * width):
                outside = offsets - normals @ (point + (landmark - eye))
                left, right, before = map(_beyond, outside, (width, width, width / 2))
                share = share * (1 - (1 - left) * (1 - right) * (1 - before))
            for gap in _gaps_to_moving(world.moving, landmark, point, context[0] + dt):
                share = share * _beyond(gap, width)
        shares.append(share)
    return record_in(context, [x], [shares]), buried


def _beyond(distance: Term, width: float) -> Term:
    return faded_in(_most(distance, 0.0) ** 2, width)


def _gaps_to_moving(
    moving: list[Shape], landmark: Array, point: Array, time: Term
) -> Iterator[Term]:
    """Between the ray to `point`, which is measured from the landmark, and a circle round each."""
    for shape in moving:
        assert shape.track is not None
        middle = shapely.get_coordinates(shapely.minimum_bounding_circle(shape.outline).centroid)[0]
        radius = np.linalg.norm(shape.corners - middle, axis=1).max() + shape.radius
        centre = (middle - landmark + shape.track[0, 1:]).astype(object)
        for (begin, *here), (end, *there) in zip(shape.track.tolist(), shape.track[1:].tolist()):
            passed = _least(_most((time - begin) / (end - begin), 0.0), 1.0)
            centre = centre + np.subtract(there, here) * passed
        along = _least(_most(centre @ point / (point @ point + 1e-12 * radius**2), 0.0), 1.0)
        apart = centre - point * along
        yield _most(apart @ apart, radius**2) ** 0.5 - radius
