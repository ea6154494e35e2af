"""A smooth surrogate for the line of sight to landmarks, which never overrates it."""

from collections.abc import Iterable

import numpy as np
import shapely

from tlqg_pyomo.expressions.symbols import SYMBOLS, record_in, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Tape, Term
from tlqg_pyomo.features.sensors.formula.gates import faded_in
from tlqg_pyomo.features.sensors.formula.shadows import shadows, viewpoint
from tlqg_pyomo.geometry.world import Shape, World
from tlqg_pyomo.system.system import Robot

_EDGE = 0.04  # of the trip: the width over which a landmark fades in beside a shadow
_least, _most = SYMBOLS["fmin"], SYMBOLS["fmax"]
Tag = tuple[Array, float]  # a landmark's position (2,), and the way that it faces or NaN


def smooth_sight(
    world: World, robot: Robot, tags: Iterable[Tag], dt: float, trip: float, reach: float
) -> tuple[Tape, list[int]]:
    """A smooth `FormulaSensor.in_sight`, and the indices of the landmarks inside an obstacle.

    The tape takes the robot's own states, and gives for each of the landmarks a share
    from 0, where it is hidden, to 1 well clear of any shadow. Walls beyond `reach` are left out.
    The width of the edge follows `trip`, the distance from the start to the goal.
    """
    x, context = unknowns(len(robot.own_states)), unknowns(len(CONTEXT))
    shares, buried, width = [], [], _EDGE * (trip or reach)
    for i, (landmark, facing) in enumerate(tags):
        point, share = x[robot.plane] - landmark, 1.0
        if np.isfinite(facing):
            share = _beyond(point @ [np.cos(facing), np.sin(facing)], width)
        if world.shapes and (eye := viewpoint(world.still, landmark, reach)) is None:
            buried.append(i)
            share = 0.0
        elif world.shapes and eye is not None:
            for normals, offsets in shadows(world.still, eye, reach, 2 * width):
                outside = offsets - normals @ (point + (landmark - eye))
                left, right, before = map(_beyond, outside, (width, width, width / 2))
                share = share * (1 - (1 - left) * (1 - right) * (1 - before))
            for shape in world.moving:
                gap = _gap_to_moving(shape, landmark, point, context[0] + dt)
                share = share * _beyond(gap, width)
        shares.append(share)
    return record_in(context, [x], [shares]), buried


def _beyond(distance: Term, width: float) -> Term:
    """A smooth step in a signed distance: 0 up to no distance, and 1 from `width` on."""
    return faded_in(_most(distance, 0.0) ** 2, width)


def _gap_to_moving(shape: Shape, landmark: Array, point: Array, time: Term) -> Term:
    """The distance from the line of sight to a circle round a moving obstacle, at `time`.

    The line runs from the landmark to `point`, which is measured from the landmark.
    """
    assert shape.track is not None
    middle = shapely.get_coordinates(shapely.minimum_bounding_circle(shape.outline).centroid)[0]
    radius = np.linalg.norm(shape.corners - middle, axis=1).max() + shape.radius
    centre = (middle - landmark + shape.track[0, 1:]).astype(object)
    for (begin, *here), (end, *there) in zip(shape.track.tolist(), shape.track[1:].tolist()):
        passed = _least(_most((time - begin) / (end - begin), 0.0), 1.0)
        centre = centre + np.subtract(there, here) * passed
    along = _least(_most(centre @ point / (point @ point + 1e-12 * radius**2), 0.0), 1.0)
    apart = centre - point * along
    return _most(apart @ apart, radius**2) ** 0.5 - radius
