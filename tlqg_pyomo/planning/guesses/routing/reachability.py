"""The roadmaps of a trip, and the errors for a trip that is plainly impossible."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.clearance import walls_of
from tlqg_pyomo.geometry.lattice import Lattice, LatticeRoadmap
from tlqg_pyomo.geometry.roadmap import Roadmap, VisibilityGraph, free_space, length
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.planning.guesses.routing.room import wanted_margin
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario


@dataclass(frozen=True, eq=False)
class Roadmaps:
    """The roadmaps of one trip, between `stops` (count, 2).

    Stop 0 is the start, and stop 1 the free point that is nearest to the goal.
    """

    stops: Array
    roadmaps: list[Roadmap]  # the roomiest first; none if there are no obstacles

    def whole(self, route: Array) -> Array:
        """A roadmap's route, with the true start and end in place of the nodes nearest to them."""
        return np.vstack([self.stops[0], route[1:-1], self.stops[1]])

    def through(self, stops: list[int], which: int = 0) -> Array:
        """The shortest route by these stops on one roadmap; if it has none, straight lines."""
        route = self.roadmaps[which].through(stops) if self.roadmaps else None
        return self.stops[stops] if route is None else self.whole(route)

    def side(self, route: Array) -> bytes:
        """A key that two routes share if they pass each obstacle on the same side."""
        return self.roadmaps[-1].side(route) if self.roadmaps else b""

    @property
    def shortest(self) -> Array:
        return self.through([0, 1], -1)


def roadmaps_of(scenario: Scenario, per_step: StepLimits, box: Array, stops: Array) -> Roadmaps:
    """The roadmaps within `box` (low and high corner), with `stops` (count, 2) as stops 2 and up.

    Raises PlanningError if the start or the goal is blocked, if no route is wide enough, or if the
    shortest is too long for the horizon.
    """
    world, robot, goal = scenario.obstacles, scenario.robot, scenario.goal
    stops = np.vstack([scenario.ends, stops])
    if not world:
        return Roadmaps(stops, [])
    standing = np.array([scenario.mean] * 2), scenario.times[[0, 0]]
    if not scenario.leg and world.overlaps(robot, *standing).any():  # later legs begin free
        raise PlanningError(f"obstacles: the start {_why_blocked(world, stops[0])}")
    has_position = set(robot.plane) <= set(goal.index) and "goal" not in scenario.disabled
    slack = goal.widest_in(robot.plane) if has_position else math.inf
    slack += 1e-5 * np.ptp(box, axis=0).max()

    ways = _on_lattice(world.still, scenario, box, stops, slack)
    if not (ways and length(ways.shortest) <= per_step.distance * scenario.horizon):
        ways = _on_visibility_graphs(world.still, scenario, box, stops, slack)
        check_reach(scenario, length(ways.shortest), per_step)
    return ways


def check_reach(scenario: Scenario, distance: float, per_step: StepLimits) -> None:
    """Raises PlanningError if a route this long plainly does not fit into the horizon.

    The robot may cut it short: it need only touch each place, and its body may swing ahead of it.
    """
    robot, places = scenario.robot, scenario.places
    if "goal" in scenario.disabled or any(set(robot.plane) - set(one.index) for one in places):
        return
    widths = [place.widest_in(robot.plane) for place in places]
    least = distance - 2 * sum(widths) + widths[-1] - 2 * robot.arm * len(places)
    if least > per_step.distance * scenario.horizon > 0:
        raise PlanningError(
            f"{places[0].key}: the horizon of {scenario.horizon} steps is too short: the shortest "
            f"route is {distance:.3g} long and the limits allow {per_step.distance:.3g} a step, so "
            f"it needs at least {math.ceil(least / per_step.distance)} steps; raise `horizon` or "
            "the limits, or set `horizon: auto`"
        )


def _on_lattice(
    world: World, scenario: Scenario, box: Array, stops: Array, slack: float
) -> Roadmaps | None:
    """A roadmap on a lattice that is fine enough to find the gaps that the risk budget allows.

    None if that comes not within `slack` of the goal, or if a visibility graph would be quicker:
    if the obstacles have few corners, or the lattice would need many points for each of them.
    """
    settings, radius = scenario.search.guesses, float(scenario.robot.core[2])
    corners = shapely.get_num_coordinates([shape.geometry for shape in world.shapes]).sum()
    if corners < settings.corners_for_lattice:
        return None
    # The margin goes in powers of two, so that the next trip is likely to want the same lattice.
    margin, unit = max(wanted_margin(scenario), radius / 4), radius or np.ptp(box, axis=0).max()
    margin = unit * min(2 ** np.rint(np.log2(margin / unit)), 2)
    spacing = 0.8 * min(margin, max(radius, margin / 2))
    if not np.ptp(box, axis=0).prod() < settings.lattice_points_per_corner * corners * spacing**2:
        return None
    sizes = spacing, radius, scenario.robot.extent + margin, settings.wall_toll
    lattice = world.remembered(
        ("lattice", box.tobytes(), sizes), lambda: Lattice(walls_of(world, radius), box, *sizes)
    )
    if not len(lattice.nodes):
        return None
    roadmap = LatticeRoadmap(lattice, stops)
    first, last = roadmap.stop_nodes[:2]
    end = stops[1] if lattice.leads_to(stops[1], last) else lattice.nodes[last]
    if not lattice.leads_to(stops[0], first) or math.dist(end, stops[1]) > slack:
        return None
    return Roadmaps(np.vstack([stops[0], end, stops[2:]]), [roadmap])


def _on_visibility_graphs(
    world: World, scenario: Scenario, box: Array, stops: Array, slack: float
) -> Roadmaps:
    """An exact roadmap for the largest ball and, if there is room, one for the whole body.

    The robot must come within `slack` of the goal. Raises PlanningError if it cannot.
    """
    goal, (*centre, radius) = scenario.goal, scenario.robot.core
    arm = math.hypot(*centre)  # from the robot's position to that ball's
    rim = arm + 1e-6 * np.ptp(box, axis=0).max()
    region = shapely.box(*(box[0] - rim), *(box[1] + rim))
    region = region & world.area if world.area else region
    start, target = shapely.points(stops[:2])
    parts = free_space(world, region, radius) if region.area else []
    if not any(part.distance(target) <= slack + arm for part in parts):
        why = _why_blocked(world, stops[1])
        if goal.number:
            scenario.source[goal.key].items()[goal.number - 1].fail(f"{goal.name} at {why}")
        raise PlanningError(f"goal: the goal {why}")
    free = min(parts, key=start.distance)
    narrow = VisibilityGraph(free, stops)
    if free.distance(target) > slack + arm or (shortest := narrow.through([0, 1])) is None:
        origin = "the last stop before" if scenario.leg else "the start"
        message = (
            f"obstacles: no route from {origin} to {goal.name if goal.number else 'the goal'} is "
            f"wide enough for the body, whose largest ball has radius {radius:g}; open a way, or "
            "widen the state limits"
        )
        raise PlanningError(scenario.map.explained(message))
    stops = np.vstack([stops[0], narrow.nodes[1], stops[2:]])
    room, stride = scenario.robot.extent, length(shortest) / scenario.horizon
    room += scenario.search.guesses.body_margin * max(room, stride)
    for part in free_space(world, region, room):
        ways_in = shapely.shortest_line(part, shapely.points(narrow.nodes[:2]))
        a, b = shapely.get_coordinates(ways_in).reshape(2, 2, 2).swapaxes(0, 1)
        if (narrow.sees(a, b) & (shapely.length(ways_in) < 2 * room)).all():
            return Roadmaps(stops, [VisibilityGraph(part, stops), narrow])
    return Roadmaps(stops, [narrow])


def _why_blocked(world: World, point: Array) -> str:
    """The end of a sentence about a place at which the robot cannot stand."""
    if world.area and not world.area.covers(shapely.Point(point)):
        low, high = map(_written, np.reshape(world.area.bounds, (2, 2)))
        return (
            f"{_written(point)} is outside the map, which spans {low} to {high}; check the units, "
            "and the map's origin"
        )
    return (
        f"{_written(point)} is inside an obstacle, too near one for the body, or outside the state "
        "limits; move it"
    )


def _written(point: Array) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"
