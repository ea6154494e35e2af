"""A few wedges that cover all that walls hide from a landmark, however ragged the walls are."""

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.sweeps import at_both_ends
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.system.algebra import unit

_BINS = 720  # directions, in each of which the nearest wall counts
_MOST = 14  # wedges for one landmark, each of which is written out in the model
_ON_A_FACE = 1e-5  # of the reach: how far a landmark on a wall is moved off it
_STEP = 2 * np.pi / _BINS


# A shadow: the normals (3, 2) of its two sides and of its front, and their offsets (3,). It holds
# the points p, measured from the landmark, with normals @ p >= offsets.
Wedge = tuple[Array, Array]


def viewpoint(world: World, landmark: Array, reach: float) -> Array | None:
    """The landmark, moved just off any wall that it is on. None if it is inside one."""
    places = landmark + _ON_A_FACE * reach * np.vstack([[0, 0], unit(np.arange(16) * np.pi / 8)])
    clearance = world.clearance(places, 2 * _ON_A_FACE * reach)
    if clearance[0] > _ON_A_FACE * reach:
        return landmark
    return places[clearance.argmax()] if clearance.max() > 0 else None


def _depths(world: World, eye: Array, reach: float) -> Array:
    """(_BINS,): the least distance to a wall in each narrow range of directions."""
    near = [s for s in world.shapes if s.geometry.distance(shapely.Point(eye)) < reach + s.radius]
    grown = [s.geometry.buffer(1.002 * s.radius) if s.radius else s.geometry for s in near]
    rings = shapely.get_rings(np.array(grown, object))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    a, b = at_both_ends((points - eye) @ [1, 1j])[ring[:-1] == ring[1:]].T
    a, b = np.where((a.conj() * b).imag > 0, [a, b], [b, a])  # anticlockwise from a to b
    begin = np.angle(a)
    end = begin + np.abs(np.angle(b * a.conj()))
    first = np.floor(begin / _STEP).astype(int)
    counts = np.floor(end / _STEP).astype(int) - first + 1
    edge = np.repeat(np.arange(len(a)), counts)
    bins = first[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    depths = np.full(_BINS, reach)
    with np.errstate(all="ignore"):
        nearest = np.abs(a + (b - a) * np.nan_to_num((a / (a - b)).real).clip(0, 1))
        for side in (0, 1):
            rays = np.exp(1j * np.clip((bins + side) * _STEP, begin[edge], end[edge]))
            hits = (a.conj() * b).imag[edge] / (rays.conj() * (b - a)[edge]).imag
            np.fmin.at(depths, bins % _BINS, np.fmax(hits, nearest[edge]))
    return depths


def _front(depths: Array, first: int, last: int, reach: float) -> tuple[float, Array | None, float]:
    """The front of the wedge over bins `first` to `last`: a line that is nearer than all walls.

    Returns the visible area that the wedge wrongly covers, the line's normal and its distance. The
    normal is None if these bins hold no wall.
    """
    own, angles = depths[first:last], np.arange(first, last + 1) * _STEP
    if own.min() >= reach:
        return 0.0, None, 0.0
    rays = unit(angles)
    chord = own[-1] * rays[-1] - own[0] * rays[0]
    found = []
    for normal in (np.array([chord[1], -chord[0]]), rays[0] + rays[-1]):
        facing = rays @ (normal := normal / (np.hypot(*normal) or 1.0))
        if facing.min() > 0:
            distance = float((own * np.minimum(facing[:-1], facing[1:])).min())
            lost = (own**2 - (2 * distance / (facing[:-1] + facing[1:])) ** 2).sum() * _STEP / 2
            found.append((float(lost), normal, distance))
    return min(found, key=lambda front: front[0])


def shadows(world: World, eye: Array, reach: float, grain: float) -> list[Wedge]:
    """Wedges that cover all that is hidden from `eye` within `reach`, and as little else as may be.

    It starts with one for each quadrant. The wedge that covers the most visible area is split in
    two, until none covers more than a square of side `grain`, or there are too many.
    """
    depths = _depths(world, eye, reach)
    quarters = np.linspace(0, _BINS, 5).astype(int).tolist()
    fronts = {span: _front(depths, *span, reach) for span in zip(quarters, quarters[1:])}
    while sum(front[1] is not None for front in fronts.values()) < _MOST:
        spans = (span for span in fronts if span[1] - span[0] > 1)
        first, last = max(spans, key=lambda span: fronts[span][0])
        if fronts[first, last][0] < grain**2:
            break
        own = depths[first:last]
        cuts = np.r_[np.abs(np.diff(own)).argmax() + 1, own.argmax(), own.argmin(), len(own) // 2]
        halves = [
            {span: _front(depths, *span, reach) for span in ((first, cut), (cut, last))}
            for cut in np.unique(first + np.clip(cuts, 1, len(own) - 1)).tolist()
        ]
        del fronts[first, last]
        fronts |= min(halves, key=lambda pair: sum(front[0] for front in pair.values()))
    sides = np.array([np.pi / 2, -np.pi / 2])
    return [
        (np.vstack([unit(np.multiply(span, _STEP) + sides), normal]), np.r_[0, 0, distance])
        for span, (_, normal, distance) in fronts.items()
        if normal is not None
    ]
