"""A robot whose body is a polygon."""

import numpy as np
import pytest
import shapely
from scipy.special import ndtr
from shapely import affinity
from support import ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.system.body import Footprint
from tlqg_pyomo.system.rollout import rollout

STORED = ROOT / "tests" / "stored" / "plans-with-a-footprint"
FORKLIFT = STORED / "forklift.yaml"
CART = [[0.6, 0.25], [0.6, -0.25], [-0.6, -0.25], [-0.6, 0.25]]


def placed(s, state):
    turned = affinity.rotate(s.robot.footprint.polygon, state[2], (0, 0), use_radians=True)
    return affinity.translate(turned, *state[:2])


def least_gap(s, states, times, samples=40):
    """By sampling each step densely, with nothing but Shapely."""
    shares = np.linspace(0, len(states) - 1, samples * (len(states) - 1))
    rows = np.c_[states, times]
    poses = np.transpose([np.interp(shares, range(len(rows)), column) for column in rows.T])
    return min(
        placed(s, pose[:3] - [*shape.offset(pose[3]), 0]).distance(shape.geometry) - shape.radius
        for pose in poses
        for shape in s.world.shapes
    )


@pytest.mark.parametrize(
    "text", [str(CART), "[ [0.6,0.25],[6e-1, -0.25], [-0.6, -.25],\n [-0.6, 0.25], [0.6, 0.25] ]"]
)
def test_the_quoted_form_replaces_a_bundled_robots_own_body(text):
    robot = scenario(robot__footprint=text).robot
    assert robot.footprint.polygon.equals(shapely.Polygon(CART))
    assert len(robot.parts) == 1


def test_an_empty_footprint_is_none():
    assert np.array_equal(scenario(robot__footprint="[]").robot.body, scenario().robot.body)


@pytest.mark.parametrize(
    ("robot", "message"),
    [
        ({"body": [{"radius": 1}]}, "keep one of the two"),
        ({"model": "point"}, "has no heading"),
        ({"footprint": [[1, 1], [-1, -1], [1, -1], [-1, 1]]}, r"crosses itself at \[0, 0\]"),
        ({"footprint": [[0, 0], [1, 1], [2, 2]]}, "encloses no area"),
        ({"footprint": [[0, 0]]}, "encloses no area"),
        ({"footprint": "[[0, 0], [1, 0], [1, 1]"}, "expected a list of corners"),
        ({"footprint": "[[0, 0], [1, 0], [1, 1, 1]]"}, "expected 2 values"),
        ({"footprint": "[[0, 0], [1, 0], [1, x]]"}, "expected a number"),
    ],
)
def test_bad_footprints_are_refused(robot, message):
    with pytest.raises(tlqg.ScenarioError, match=rf"robot\.footprint.*{message}"):
        scenario(FORKLIFT, robot={"model": "unicycle", "footprint": CART, **robot})


@pytest.mark.parametrize("seed", range(8))
def test_the_stand_ins_contain_the_polygon_and_its_core_lies_inside(seed):
    rng, count = np.random.default_rng(seed), 5 + 4 * seed
    angles = (np.arange(count) + rng.random(count) / 2) * 2 * np.pi / count
    radii = 1000.0 ** (seed % 2) * rng.uniform(0.3 if seed % 3 else 0.98, 1, (count, 1))
    polygon = shapely.Polygon(radii * np.c_[np.cos(angles), np.sin(angles)])
    footprint, tiny = Footprint(polygon), 1e-7 * polygon.area
    exact = shapely.union_all([*map(shapely.Polygon, footprint.exact_parts)])
    assert (exact ^ polygon).area < tiny
    assert (polygon - shapely.union_all([*map(shapely.Polygon, footprint.parts)])).area < tiny
    balls = shapely.buffer(shapely.points(footprint.cover[:, :2]), 1.01 * footprint.cover[:, 2])
    assert shapely.union_all(balls).covers(polygon)
    assert polygon.covers(shapely.Point(footprint.core[:2]).buffer(0.999 * footprint.core[2]))


@pytest.mark.slow
@pytest.mark.parametrize("track", [None, [[0, 0, 0], [0.2, 0.5, 0], [0.5, 0, 0.3]]])
def test_a_move_touches_just_when_one_of_its_poses_does(track):
    post = {"circle": {"center": [0.3, 0], "radius": 0.05}, "track": track}
    s, rng, found = scenario(FORKLIFT, obstacles=[post]), np.random.default_rng(0), []
    for move in rng.normal(0, [0.5, 0.5, 1], (40, 2, 3)):
        gap = least_gap(s, move, s.times[:2], 150)
        if not 0 < gap < 0.01:
            found.append(s.world.overlaps(s.robot, move, s.times[:2])[0] > 0)
            assert found[-1] == (gap <= 0)
    assert 5 < sum(found) < len(found) - 5


def test_a_side_along_a_wall_counts_once_in_the_risk():
    wall = {"polygon": [[-5, 0.35], [5, 0.35], [5, 1], [-5, 1]]}
    s = scenario(FORKLIFT, robot__footprint=CART, obstacles=[wall], start__mean=[0, 0, 0])
    path = rollout(s.system, s.mean, s.covariance, np.zeros((1, 2)))
    met = encounters(s.world, s.robot, path, np.array([np.diag([0.05, 0.05, 0]) ** 2] * 2))
    assert met.risk.sum() == pytest.approx(ndtr(-2), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_cart_passes_a_door_that_a_ball_round_it_would_not(formulation):
    off_centre = (np.array(CART) + np.array([0.3, 0.1])).tolist()
    s = scenario(FORKLIFT, robot__footprint=off_centre, formulation=formulation)
    plan = tlqg.plan(s)
    assert least_gap(s, plan.states, s.times) > 0.03
    assert np.abs(plan.states[:, 1]).max() < 1
    assert sum(len(patch.get_path()) == 5 for patch in plan.plot().patches) >= len(plan.states)


def test_a_door_narrower_than_the_footprint_is_named():
    with pytest.raises(tlqg.PlanningError, match="wide enough"):
        big = [[0.6, 0.6], [0.6, -0.6], [-0.6, -0.6], [-0.6, 0.6]]
        tlqg.plan(scenario(FORKLIFT, robot__footprint=big, limits={"states": {"y": [-3, 3]}}))


@pytest.mark.slow
def test_a_stored_plan_replans_with_its_polygon():
    plan = tlqg.load_plan(STORED / "forklift.plan.json")
    controller = tlqg.Controller(plan.scenario, plan)
    assert controller.replan()
    assert least_gap(plan.scenario, controller.plan.states, controller.plan.path.times) > 0
    assert controller.update({"goal.within.theta": "20 deg"})
