"""The roadmaps of a trip among obstacles, and the errors for a trip that is plainly impossible."""

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import shapely

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.clearance import walls_of
from tlqg_pyomo.geometry.lattice import Lattice, LatticeRoadmap
from tlqg_pyomo.geometry.roadmap import Roadmap, VisibilityGraph, free_space, length
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.planning.guesses.routing.room import inner_radius, outer_radius, wanted_margin
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Place, Scenario


@dataclass(frozen=True, eq=False)
class Roadmaps:
    """The roadmaps of one trip, on which stop 0 is the start and stop 1 the goal."""

    ends: Array  # (2, 2): the start, and the free point nearest to the goal
    shortest: Array  # the shortest route between them
    roadmaps: list[Roadmap]  # the one that keeps the most room from the walls comes first
    ways_round: int  # how many of each roadmap's alternative routes to rate

    def whole(self, route: Array) -> Array:
        """A roadmap's route, joined to the true start and goal, which may be off the roadmap."""
        inner = route[1:-1] if isinstance(self.roadmaps[0], LatticeRoadmap) else route
        return np.vstack([self.ends[0], inner, self.ends[1]])

    def through(self, stops: list[int]) -> Array | None:
        """The shortest roomy route that visits these stops in order, if there is one."""
        route = self.roadmaps[0].through(stops)
        return None if route is None else self.whole(route)


def roadmaps_of(
    world: World, scenario: Scenario, per_step: StepLimits, box: Array, stops: Array
) -> Roadmaps:
    """The roadmaps within `box` (low and high corner), with `stops` (count, 2) as stops 2 and up.

    Raises PlanningError if the start or the goal is blocked, if no route is wide enough, or if the
    shortest is too long for the horizon.
    """
    if not scenario.leg:  # a later leg begins at a free point, with no heading to speak of
        _check_start(world, scenario)
    world, robot, goal = world.still, scenario.robot, scenario.goal
    # The roadmaps are for the largest ball, whose centre is this far from the robot's position.
    arm = float(np.hypot(*robot.core[:2]))
    rim = arm + 1e-6 * np.ptp(box, axis=0).max()
    region = shapely.box(*(box[0] - rim), *(box[1] + rim))
    region = region & world.area if world.area else region
    has_position = set(robot.plane) <= set(goal.index) and "goal" not in scenario.disabled
    slack = goal.widest_in(robot.plane) if has_position else math.inf
    slack += arm + 1e-5 * np.sqrt(region.area)
    stops, reach = np.vstack([scenario.ends, stops]), per_step.distance * scenario.horizon

    ways = _on_lattice(world, scenario, box, stops, slack - arm)
    if ways and length(ways.shortest) <= reach:
        return ways
    ways = _on_visibility_graphs(world, scenario, region, stops, slack)
    if (least := length(ways.shortest) - slack - arm) > reach > 0:
        raise PlanningError(
            f"goal: the horizon of {scenario.horizon} steps is too short: the shortest route is "
            f"{length(ways.shortest):.3g} long and control_norm and control_limits allow "
            f"{per_step.distance:.3g} a step, so it needs at least "
            f"{math.ceil(least / per_step.distance)} steps; raise `horizon` or the limits"
        )
    return ways


def _check_start(world: World, scenario: Scenario) -> None:
    start = scenario.ends[0]
    if world.area and not world.area.covers(shapely.Point(start)):
        low, high = map(_point, np.reshape(world.area.bounds, (2, 2)))
        raise PlanningError(
            f"obstacles: the start {_point(start)} is outside the map, which spans {low} to "
            f"{high}; check the units, and the map's origin"
        )
    if world.overlaps(scenario.robot, np.array([scenario.mean] * 2), scenario.times[[0, 0]]).any():
        raise PlanningError(
            f"obstacles: the start {_point(start)} is inside an obstacle, or the body touches one "
            "there; move it"
        )


def _on_lattice(
    world: World, scenario: Scenario, box: Array, stops: Array, slack: float
) -> Roadmaps | None:
    """A roadmap on a lattice; None if none suits, or it comes not within `slack` of the goal."""
    lattice = _lattice(world, scenario, box)
    if lattice is None or not len(lattice.nodes):
        return None
    roadmap, ends = LatticeRoadmap(lattice, stops), stops[:2].copy()
    first, last = roadmap.stop_nodes[:2]
    if not lattice.leads_to(ends[1], last):
        ends[1] = lattice.nodes[last]
    if not lattice.leads_to(ends[0], first) or math.dist(ends[1], stops[1]) > slack:
        return None
    route = roadmap.through([0, 1])
    assert route is not None  # all stops are on one connected part
    shortest = np.vstack([ends[0], route[1:-1], ends[1]])
    return Roadmaps(ends, shortest, [roadmap], scenario.search.guesses.ways_round_on_lattice)


def _lattice(world: World, scenario: Scenario, box: Array) -> Lattice | None:
    """A lattice fine enough to find the gaps that the risk budget allows.

    None if a visibility graph would be quicker: if the obstacles have few corners, or the lattice
    would need many points for each of them.
    """
    settings, radius = scenario.search.guesses, inner_radius(scenario.robot)
    corners = shapely.get_num_coordinates([shape.geometry for shape in world.shapes]).sum()
    if corners < settings.corners_for_lattice:
        return None
    margin, unit = max(wanted_margin(scenario), radius / 4), radius or np.ptp(box, axis=0).max()
    if not 0 < margin < math.inf:
        return None
    # In powers of two, so that the next trip in this world is likely to want the same lattice.
    margin = min(unit * 2.0 ** round(math.log2(margin / unit)), 2 * unit)
    spacing = 0.8 * min(margin, max(radius, margin / 2))
    if np.ptp(box, axis=0).prod() / spacing**2 > settings.lattice_points_per_corner * corners:
        return None
    sizes = spacing, radius, outer_radius(scenario.robot) + margin, settings.wall_toll
    return world.remembered(
        ("lattice", box.tobytes(), sizes), lambda: Lattice(walls_of(world, radius), box, *sizes)
    )


def _on_visibility_graphs(
    world: World, scenario: Scenario, region: shapely.Polygon, stops: Array, slack: float
) -> Roadmaps:
    """An exact roadmap for the largest ball and, if there is room, one for the whole body.

    The ball must come within `slack` of the goal. Raises PlanningError if it cannot.
    """
    settings, inner = scenario.search.guesses, inner_radius(scenario.robot)
    start, target = shapely.points(stops[:2])
    parts = free_space(world, region, inner) if region.area else []
    if not any(part.distance(target) <= slack for part in parts):
        if scenario.goal.number:
            _refuse_place(world, scenario, scenario.goal)
        raise PlanningError(
            f"goal: the goal {_point(stops[1])} is inside an obstacle, too near one for the body, "
            "or outside the state limits; move or widen it"
        )
    free = min(parts, key=start.distance)
    narrow = VisibilityGraph(free, stops)
    if free.distance(target) > slack or (shortest := narrow.through([0, 1])) is None:
        raise PlanningError(
            scenario.map.explained(
                f"obstacles: no route {_trip(scenario)} is wide enough for the body, whose "
                f"largest ball has radius {inner:g}; open a way, or widen the state limits"
            )
        )
    ends, outer = np.array([stops[0], shortest[-1]]), outer_radius(scenario.robot)
    room = outer + settings.body_margin * max(outer, length(shortest) / scenario.horizon)
    for part in free_space(world, region, room):
        ways_in = shapely.shortest_line(part, shapely.points(narrow.nodes[:2]))
        if all(way.length < 2 * room and narrow.sees(*np.array(way.coords)) for way in ways_in):
            return Roadmaps(
                ends, shortest, [VisibilityGraph(part, stops), narrow], settings.ways_round
            )
    return Roadmaps(ends, shortest, [narrow], settings.ways_round)


def _refuse_place(world: World, scenario: Scenario, stop: Place) -> NoReturn:
    """Raises ScenarioError for a stop that has no room for the body."""
    entry, centre = scenario.source[stop.key].items()[stop.number - 1], scenario.ends[1]
    if world.area and not world.area.covers(shapely.Point(centre)):
        low, high = map(_point, np.reshape(world.area.bounds, (2, 2)))
        entry.fail(
            f"{stop.name} at {_point(centre)} is outside the map, which spans {low} to {high}; "
            "check the units, and the map's origin"
        )
    entry.fail(
        f"{stop.name} at {_point(centre)} is inside an obstacle, too near one for the body, or "
        "outside the state limits; move or widen it"
    )


def _trip(scenario: Scenario) -> str:
    """Where a trip, or a leg of one, leads from and to."""
    end = scenario.goal.name if scenario.goal.number else "the goal"
    return f"from {'the last stop before' if scenario.leg else 'the start'} to {end}"


def _point(point: Array) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"
