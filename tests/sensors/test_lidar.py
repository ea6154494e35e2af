"""What a lidar's scan tells, how it is matched, and the detours that it calls for."""

import numpy as np
import pytest
import shapely
from PIL import Image
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.estimation import filters
from tlqg_pyomo.execution.simulator import readings_at

SLANT = 0.5  # radians, so that the corridor's walls are staircases on the grid
ALONG, ACROSS = np.array([[np.cos(SLANT), np.sin(SLANT)], [-np.sin(SLANT), np.cos(SLANT)]])
LIDAR = {"model": "lidar", "beams": 360, "max_range": 3.5, "noise": 0.02}
ROBOT = {
    "dt": 0.5,
    "horizon": 24,
    "robot": {"model": "unicycle", "body": [{"radius": 0.1}]},
    "sensors": [LIDAR],
    "start": {"mean": [0, 0, 0], "std": [0.05, 0.05, 0.05]},
    "goal": {"state": {"x": 8, "y": 0}, "radius": 0.3},
    "cost": {"uncertainty": 0, "control": 1},
    "limits": {"controls": {"v": [-1, 1], "w": [-1.5, 1.5]}},
    "execution": {"tracking": {"state": 10}},
}


def box(left, bottom, right, top):
    return {"polygon": [[left, bottom], [right, bottom], [right, top], [left, top]]}


WALL = box(-9, -4, 19, -3)


@pytest.fixture(scope="module")
def corridor(tmp_path_factory):
    """A map of a slanted corridor, 2 wide and 20 long, with its middle at the origin."""
    folder = tmp_path_factory.mktemp("corridor")
    centres = np.stack(np.meshgrid(*[np.arange(-10, 10, 0.05) + 0.025] * 2), axis=-1)
    free = (np.abs(centres @ ACROSS) < 1) & (np.abs(centres @ ALONG) < 10)
    Image.fromarray(np.uint8(254 * free)[::-1]).save(folder / "corridor.png")
    (folder / "corridor.yaml").write_text(
        "{image: corridor.png, resolution: 0.05, origin: [-10, -10, 0], free_thresh: 0.2}"
    )
    return scenario(ROBOT, map=str(folder / "corridor.yaml"))


def corrected(s, scan, mean, std):
    """The belief after a scan, for a robot that has stood still."""
    prior = filters.extended(s.system, np.array(mean, float), np.diag(std) ** 2, np.zeros(2), None)
    return filters.update(s.system, prior, scan)


def scan_at(s, pose):
    return readings_at(s, 1, np.array(pose, float), np.random.default_rng(0))


def test_a_staircase_tells_nothing_along_a_corridor(corridor):
    """The scan is of the smooth walls that the map stands for."""
    with np.errstate(divide="ignore"):
        scan = 1 / np.abs(np.sin(np.linspace(-np.pi, np.pi, 361)[:-1]))
    belief = corrected(
        corridor, scan, [*(0.4 * ALONG + 0.2 * ACROSS), SLANT + 0.05], [0.5, 0.5, 0.1]
    )
    place, P = belief.mean[:2], belief.covariance[:2, :2]
    assert (place @ ACROSS, belief.mean[2]) == pytest.approx((0, SLANT), abs=0.01)
    assert place @ ALONG == pytest.approx(0.4, abs=0.02)
    assert (ALONG @ P @ ALONG) ** 0.5 == pytest.approx(0.5, rel=0.02)
    assert (ACROSS @ P @ ACROSS) ** 0.5 == pytest.approx(0.03, rel=0.1)  # the floor
    planned = corridor.system.information(np.array([0, 0, SLANT]))[:2, :2]
    assert ALONG @ planned @ ALONG < 0.05 and ACROSS @ planned @ ACROSS > 500


@pytest.mark.parametrize("lidar", [{}, {"angle_min": -1, "angle_max": 0.5, "at": [0.3, 0.1]}])
def test_the_plan_never_counts_on_more_than_the_exact_ranges_tell(lidar):
    """Their information is from finite differences of beams that are cast on the true shapes."""
    shapes = [WALL, box(3, 0, 3.4, 2), box(5, -1, 6, -0.5), box(0, 2, 2, 2.2) | {"unseen": True}]
    s = scenario(ROBOT, obstacles=shapes, sensors=[LIDAR | lidar], truth={"noise_scale": 0})
    poses = np.random.default_rng(0).uniform([-1, -2.5, -3], [10, 4, 3], (60, 3))
    poses, seen = poses[s.world.clearance(poses[:, :2], 1.0) > 0.5], 0
    for pose, J in zip(poses, s.system.information(poses)):
        with np.errstate(invalid="ignore"):
            H = np.array([scan_at(s, pose + d) - scan_at(s, pose - d) for d in 1e-7 * np.eye(3)]).T
        H = H[np.isfinite(H).all(axis=1)] / 2e-7 / 0.02
        exact, planned = (np.linalg.inv(np.eye(3) / 0.3**2 + one) for one in (H.T @ H, J))
        assert np.trace(exact) <= 1.02 * np.trace(planned)
        seen += np.trace(planned) < 0.15
    assert 0.2 * len(poses) < seen < len(poses)


def test_a_wide_belief_is_matched_from_several_starts():
    posts = [box(x, 1.5, x + 0.3, 1.8) for x in (-1.2, 0.4, 1.1)]
    s = scenario(ROBOT, obstacles=[WALL, *posts], sensors=[LIDAR | {"at": [0.2, 0]}])
    belief = corrected(s, scan_at(s, [0, -0.5, 0.3]), [0.8, -0.9, 0.1], [0.5, 0.5, 0.15])
    assert belief.mean == pytest.approx([0, -0.5, 0.3], abs=0.04)


@pytest.mark.parametrize("y", [0.0, 0.3, 0.45, 0.7])
def test_a_pallet_is_not_taken_for_the_wall_behind_it(y):
    s = scenario(ROBOT, obstacles=[WALL], truth={"obstacles": [box(-0.5, -3, 0.5, -2.55)]})
    belief = corrected(s, scan_at(s, [0, y, 0]), [0, y - 0.35, 0], [0.2, 0.5, 0.05])
    assert abs(belief.mean[1] - y) < 3 * belief.covariance[1, 1] ** 0.5


def test_a_fit_gives_the_planned_information_and_falls_towards_the_edge_of_sight():
    system, x = scenario(ROBOT, obstacles=[WALL]).system, np.array([[2, -0.6, 0.4]])
    fitted = system.when(np.zeros(1), 0.0, *system.surrogates(x, np.zeros((1, 3, 3))).T)
    assert fitted.information(x) == pytest.approx(system.information(x), rel=1e-3, abs=1e-3)
    assert fitted.information(x + [0, 1.2, 0])[0, 1, 1] < 1e-3 * fitted.information(x)[0, 1, 1]


def test_a_slow_or_hidden_scan_is_not_counted_on():
    x, van = np.array([[0, -1, 0.0]] * 4), box(-9, -2.5, 9, -2) | {"track": [[1, 0, 0], [2, 99, 0]]}
    slow = scenario(ROBOT, obstacles=[WALL], sensors=[LIDAR | {"every": 2}])
    hidden = scenario(ROBOT, obstacles=[WALL, van])
    for s, due in ((slow, [False, True, False, True]), (hidden, [False, False, True, True])):
        assert list(s.system.when(s.times[:4]).information(x)[:, 1, 1] > 0) == due


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_probability_calls_for_a_detour_to_a_wall_that_is_out_of_range(formulation):
    changes = {"horizon": 32, "start__std": [0.05, 0.05, 0.08], "formulation": formulation}
    s = scenario(ROBOT, obstacles=[box(-9, -5, 19, -4)], goal__probability=0.9, **changes)
    plan = tlqg.plan(s)
    assert shapely.LineString(plan.states[:, :2]).length < 10 and plan.states[:, 1].min() < -1
    off = scenario(s.content, execution__replanning="off")
    assert tlqg.simulate(off, 30, plan=plan)["planners"]["tlqg"]["in_goal"] >= 0.8


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"obstacles": []}, r"sensors\[0\]: this lidar has nothing to see"),
        ({"obstacles": [WALL | {"unseen": True}]}, "nothing to see"),
        ({"robot": "point", "start": {"mean": [0, 0], "std": 1}, "limits": {}}, "and a heading"),
        ({"sensors__0__angle_max": 135}, "angle_max: .*write degrees"),
        ({"sensors__0__noise": 0}, r"sensors\[0\].noise"),
        ({"sensors__0__max_rnage": 3}, "did you mean 'max_range'"),
    ],
)
def test_a_lidar_that_cannot_work_is_refused(changes, words):
    with pytest.raises(tlqg.ScenarioError, match=words):
        scenario(ROBOT | {"obstacles": [WALL]}, **changes)
