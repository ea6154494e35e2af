"""A lidar in a real building: lost echoes, uneven scans, a robot that is moved, a map's error."""

import numpy as np
import pytest
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.estimation import filters
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.features.sensors.spec import old_defaults
from tlqg_pyomo.system.rollout import rollout


def box(left, bottom, right, top):
    return {"polygon": [[left, bottom], [right, bottom], [right, top], [left, top]]}


WALLS = [box(-2, -3, 7, -2.8), box(-2, 2, 7, 2.2), box(-2, -3, -1.8, 2), box(6.8, -3, 7, 2)]
FLOOR = np.array([0.02, 0.02, 0.01])
LIDAR = {"model": "lidar", "beams": 120, "max_range": 12, "noise": 0.02, "floor": [0.02, 0.01]}
ROOM = {
    "dt": 0.5,
    "horizon": 20,
    "robot": {"model": "unicycle", "speed_noise": 0.005, "slip": 0.01, "turn_noise": 0.005},
    "sensors": [LIDAR],
    "obstacles": [*WALLS, box(1, -2.8, 2.5, -1.8), box(4, 1.2, 4.6, 2)],
    "start": {"mean": [0, 0, 0.7], "std": 0.05},
    "goal": {"state": {"x": 4, "y": 0}, "radius": 0.25},
    "cost": {"uncertainty": 10, "control": 1},
    "starts": 1,
}
POSE, SURE = np.array([2.0, 0.3, 0.4]), np.diag(FLOOR**2)


@pytest.fixture(scope="module")
def room():
    return scenario(ROOM)


def scan_at(s, pose, seed=0):
    return readings_at(s, 1, np.array(pose, float), np.random.default_rng(seed))


def reduced(s, scan, mean=POSE):
    return s.system.reduce(scan, mean, SURE)[0]


@pytest.mark.parametrize("value", [np.inf, 13])
@pytest.mark.parametrize(
    "lost", [np.random.default_rng(0).uniform(size=120) < 0.7, abs(np.arange(120) - 60) > 25]
)
def test_beams_with_no_echo_leave_the_others_their_say(room, lost, value):
    scan = np.where(lost, value, scan_at(room, POSE))
    assert reduced(room, scan, POSE + [0.06, -0.05, 0.02]).values == pytest.approx(POSE, abs=0.02)


@pytest.mark.parametrize("off", [[0.3, 0, 0], [0, 0, 0.4], [0.4, -0.8, 0.2], [-2, 1, 2.5]])
def test_a_robot_that_is_far_from_a_sure_belief_is_found(room, off):
    found = reduced(room, scan_at(room, POSE), POSE + off)
    assert found.values == pytest.approx(POSE, abs=0.02) and not found.unmatched


def test_a_symmetric_room_is_searched_nearby_and_never_guessed_at():
    bare = scenario(ROOM, obstacles=WALLS)
    scan = scan_at(bare, POSE)
    assert reduced(bare, scan, POSE + [0.4, -0.8, 0.2]).values == pytest.approx(POSE, abs=0.02)
    assert all(reduced(bare, scan, POSE + [1, -1, turn]).unmatched for turn in (1.2, -2))
    assert bare.system.reduce(scan, POSE + [1, -1, 1.2], np.diag([2, 2, 1.0]))[0].unmatched


@pytest.mark.parametrize("distance", [0.3, 2.5, 9])
def test_a_scan_that_fits_nowhere_is_unmatched(room, distance):
    found = reduced(room, np.full(120, distance))
    assert found.unmatched and np.isnan(found.values).all()


def test_clutter_neither_moves_the_robot_nor_counts_against_the_belief():
    pallets = [box(2.8, -0.5, 3.6, 1), box(0.3, -0.5, 1.2, 0.6)]
    crowded = scenario(ROOM, truth={"obstacles": pallets})
    assert reduced(crowded, scan_at(crowded, POSE)).values == pytest.approx(POSE, abs=0.02)
    far = [box(-9, 4.6, 9, 5)]
    hall = scenario(crowded.content, obstacles=far, sensors__0__max_range=3.5)
    found = reduced(hall, scan_at(hall, POSE))
    assert np.isnan(found.values).all() and not found.unmatched


@pytest.mark.parametrize("view", [{}, {"angle_min": 2, "angle_max": -1}])
@pytest.mark.parametrize("beams", [113, 122])
def test_a_scan_of_a_few_more_or_fewer_beams_is_resampled(view, beams):
    ours, real = (scenario(ROOM, sensors=[LIDAR | view | {"beams": n}]) for n in (120, beams))
    ranges = ours.system.sensors[0].scanner.resampled(scan_at(real, POSE))
    assert reduced(ours, ranges).values == pytest.approx(POSE, abs=0.01)


def parked(s, steps):
    """The filter's covariances for a robot that stands at the start."""
    scans = (scan_at(s, s.mean, seed) for seed in range(steps))
    taken = (filters.Step(s.system, np.zeros(2), scan, filters.extended) for scan in scans)
    return np.array([one.covariance for one in filters.filtered(taken, s.mean, s.covariance)])


def least(P):
    """The least standard deviation in any direction of the pose, in floors."""
    return np.linalg.eigvalsh(P / np.outer(FLOOR, FLOOR))[..., 0] ** 0.5


def test_a_parked_robot_gets_as_sure_as_the_floor_and_a_plan_no_surer(room):
    got = parked(room, 20)
    planned = rollout(room.system, room.mean, room.covariance, np.zeros((20, 2))).covariances[1:]
    assert least(got[3:]) == pytest.approx(1) and least(got).min() > 1 - 1e-9
    assert (planned.diagonal(0, 1, 2) >= got.diagonal(0, 1, 2)).all()
    assert 1 < least(planned[-1]) < 1.2


def test_a_better_sensor_takes_the_belief_below_the_lidars_floor():
    fix = {"model": "position", "noise": 0.01}
    both, alone = (scenario(ROOM, sensors=sensors) for sensors in ([LIDAR, fix], [fix]))
    assert parked(both, 8)[-1, :2, :2] == pytest.approx(parked(alone, 8)[-1, :2, :2], rel=0.05)


def test_an_older_plan_keeps_a_floor_that_averages_away():
    assert least(parked(scenario(ROOM, **old_defaults(1, ROOM)), 12)[-1]) < 0.35
    assert not old_defaults(2, ROOM)


def test_a_range_beyond_every_wall_changes_nothing():
    lidar = {"model": "lidar", "beams": 120, "noise": 0.02}
    short, long = (scenario(ROOM, sensors=[lidar | {"max_range": r}]) for r in (12, 200))
    assert long.system.information(POSE) == pytest.approx(short.system.information(POSE))


def test_a_small_obstacle_is_seen_from_beyond_its_grid():
    lidar = LIDAR | {"beams": 720, "noise": 0.003, "max_range": 100}
    s = scenario(ROOM, sensors=[lidar], obstacles=[box(5, 2, 6, 3)])
    assert not s.system.sensors[0].walls.covers(POSE[:2])
    assert np.linalg.eigvalsh(s.system.information(POSE))[-1] > 1 / 0.05**2
    assert np.linalg.eigvalsh(s.system.information(POSE - [90, 0, 0]))[-1] < 1e-9


@pytest.mark.slow
def test_the_controller_takes_uneven_scans_on_time_and_late(room):
    plan, real = tlqg.plan(room), scenario(ROOM, sensors__0__beams=118)
    controller, scan = tlqg.Controller(room, plan), {"scan": scan_at(real, plan.states[1])}
    controller.observe({}, applied=plan.controls[0])
    late, scan = {1: scan}, {"scan": list(scan_at(real, plan.states[2]))}
    controller.observe(scan, applied=plan.controls[1], late=late)
    assert controller.mean == pytest.approx(plan.states[2], abs=0.01)
    assert controller.covariance[0, 0] < 0.025**2
