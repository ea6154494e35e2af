"""Reading `robot.footprint`."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import shapely

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.system.body import Footprint

_MOST_CORNERS = 200
_EXAMPLE = "[[0.6, 0.25], [0.6, -0.25], [-0.6, -0.25], [-0.6, 0.25]]"


def read_footprint(robot: Fields, has_heading: bool) -> Footprint | None:
    """The robot's polygon. None if it has none, which Nav2 writes as "[]"."""
    entry = robot["footprint"]
    items = corners_of(entry)
    if not items:
        if entry.given and not robot["body"].items():
            entry.fail(
                'in Nav2, "[]" says to use robot_radius, and here it would make the robot a point; '
                "give that radius as in `body: [{radius: 0.22}]`"
            )
        return None
    if robot["body"].items():
        entry.fail("`body` gives the robot's shape too; keep one of the two")
    if not has_heading:
        entry.fail(
            "a footprint turns with the robot, and this one has no heading; name one in "
            "robot.angles, or give balls in `body` instead"
        )
    if len(items) > _MOST_CORNERS:
        entry.fail(f"found {len(items)} corners; simplify it to at most {_MOST_CORNERS}")
    corners = np.array([item.vector(["forward", "left"]) for item in items])
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    hull = shapely.multipoints(corners).convex_hull if len(corners) > 2 else None
    if hull is None or hull.area <= 1e-6 * hull.length**2:
        entry.fail(f"it encloses no area; give at least three corners round it, as in {_EXAMPLE}")
    polygon = shapely.Polygon(corners)
    if not polygon.is_valid:
        place = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(polygon))
        at = f" at [{float(place[1]):.4g}, {float(place[2]):.4g}]" if place else ""
        entry.fail(f"its outline crosses itself{at}; list the corners in order round the robot")
    return Footprint(polygon)


def corners_of(entry: Entry) -> list[Entry]:
    """A footprint's corners, from a list or from the string that Nav2's parameter files have."""
    if isinstance(entry.value, str):
        with suppress(ScenarioError):
            entry = replace(document.parse(entry.value, entry.place, False), path=entry.path)
    if not isinstance(entry.value, list | None):
        entry.fail(f"expected a list of corners [forward, left], quoted or not, as in {_EXAMPLE}")
    return entry.items()
