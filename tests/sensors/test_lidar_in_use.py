"""A lidar as its user meets it: driving, clutter, pictures, bags, studies and stored plans."""

import json
import shutil
import time

import numpy as np
import pytest
from support import POINT, ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import canvas
from tlqg_pyomo.evaluation import planners
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.report import pictures
from tlqg_pyomo.report.scene import new_scene

STORED = ROOT / "tests" / "stored" / "plans-with-a-lidar"
PIT = STORED / "pit.yaml"
LIDAR = {"model": "lidar", "beams": 4, "max_range": 5, "noise": 0.02}  # back, right, ahead, left
PALLET = {"circle": {"center": [2, 1.5], "radius": 0.2}}


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """Away from its map file."""
    return tlqg.load_plan(shutil.copy(STORED / "pit.plan.json", tmp_path_factory.mktemp("plan")))


def read(s, x=None, step=1):
    return readings_at(s, step, s.mean if x is None else x, np.random.default_rng(0))


def test_beams_meet_clutter_but_not_what_is_unseen():
    def ranges(*clutter):
        return read(scenario(PIT, sensors=[LIDAR], truth={"noise_scale": 0, "obstacles": clutter}))

    assert ranges() == pytest.approx([0.8, 1.3, 4.8, 2.3])
    assert ranges(PALLET) == pytest.approx([0.8, 1.3, 0.8, 2.3])
    assert ranges(PALLET | {"unseen": True})[2] == pytest.approx(4.8)
    assert ranges(PALLET | {"track": [[0, 0, 0], [1, 1, 0]]})[2] == pytest.approx(1.3)


@pytest.mark.parametrize(("occluded", "hidden"), [(True, True), (False, False)])
def test_clutter_hides_landmarks_in_a_world_without_obstacles(occluded, hidden):
    sensor = {"model": "range", "landmarks": [[4, 3], [0, 3]], "occluded": occluded}
    s = scenario(POINT, sensors=[sensor], truth={"obstacles": [PALLET]})
    assert np.isnan(read(s)).tolist() == [hidden, False]


def test_a_collision_with_clutter_counts_and_the_clutter_is_drawn():
    s = scenario(POINT, truth={"obstacles": [{"circle": {"center": [2, 0], "radius": 0.5}}]})
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), 0)
    assert s.world is None and run.collided
    axes = pictures.run_picture(run).axes
    assert any("clutter, not on the map" in a.get_legend_handles_labels()[1] for a in axes)


@pytest.mark.parametrize("name", ["max_range", "reach"])
def test_the_true_lidar_may_have_other_figures(name):
    sensors, truth = [LIDAR | {"max_range": "reach"}], {"parameters": {name: 2}}
    s = scenario(PIT, parameters={"reach": 5}, sensors=sensors, truth=truth)
    assert np.isinf(read(s)).tolist() == [False, False, True, True]
    assert s.system.sensors[0].beams.max_range == 5


def test_a_lidars_figure_cannot_be_designed():
    given = {"parameters": {"a": 2, "b": "2*a"}, "sensors": [LIDAR | {"max_range": "b"}]}
    with pytest.raises(tlqg.ScenarioError, match="a cannot be designed: it sets a figure"):
        scenario(PIT, design={"a": [1, 3]}, **given)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 0, 5])
def test_a_scan_without_returns_is_no_error_and_tells_nothing(plan, value):
    ours, blind = (tlqg.Controller(plan.scenario, plan) for _ in range(2))
    ours.observe({"scan": [value] * 91}, applied=plan.controls[0])
    blind.observe({}, applied=plan.controls[0])
    assert not ours.done and (ours.covariance == blind.covariance).all()


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ({"scan": np.ones(80)}, "scan: expected 91 values, found 80"),
        (np.ones(92), "expected 91 readings"),
        ({"scan": np.ones(91), "scan[3]": 1}, r"scan\[3\] is given twice"),
        ({"scan": np.array(1.0)}, "scan"),
    ],
)
def test_a_wrong_scan_is_refused(plan, readings, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.Controller(plan.scenario, plan).observe(readings, applied=[0, 0])


def test_a_late_scan_counts_as_if_it_had_come_on_time(plan):
    rules = {"gate": 0.999, "replanning": "off"}
    s = scenario(PIT, execution=rules, sensors__0__floor=[0.03, 0.007])
    prompt, delayed = (tlqg.Controller(s, plan) for _ in range(2))
    scan = {"scan": read(s, plan.states[1])}
    for controller, first, late in ((prompt, scan, None), (delayed, {}, {1: scan})):
        controller.observe(first, applied=plan.controls[0])
        controller.observe({}, applied=plan.controls[1], late=late)
    assert (delayed.mean == prompt.mean).all() and delayed.covariance[1, 1] < 0.04**2


@pytest.mark.slow
def test_two_lidars_beside_another_sensor_each_have_a_name():
    front = LIDAR | {"beams": 40, "angle_min": -1.5, "angle_max": 1.5}
    rear = LIDAR | {"beams": 30, "angle_min": 4.5, "angle_max": 1.7, "every": 2}
    s = scenario(PIT, sensors=[front, {"model": "position", "noise": 0.5}, rear])
    plan = tlqg.plan(s)
    flat, named = (tlqg.Controller(s, plan) for _ in range(2))
    assert flat.readings[39:43] == ["scan[0.39]", "zx", "zy", "scan[2.0]"]
    z = read(s, plan.states[1], step=2)
    flat.observe(z, applied=plan.controls[0])
    by_name = {"scan[2]": z[42:], "zx": z[40], "zy": z[41], "scan[0]": z[:40]}
    named.observe(by_name, applied=plan.controls[0])
    assert (flat.mean == named.mean).all()
    assert simulate_run(s, tlqg.Controller(s, plan), 0).in_goal


@pytest.mark.slow
def test_a_stored_plan_replans_and_then_takes_a_new_obstacle(plan):
    controller = tlqg.Controller(plan.scenario, plan)
    controller.observe(read(plan.scenario, plan.states[1]), applied=controller.act())
    assert controller.replan()
    assert np.hypot(*(controller.plan.states[:, :2] - [3, 1.3]).T).min() > 0.45
    assert controller.update({"obstacles": [{"circle": {"center": [3, 1.7], "radius": 0.4}}]})
    assert np.hypot(*(controller.plan.states[:, :2] - [3, 1.7]).T).min() > 0.55
    assert controller.plan.scenario.system.sensors[0].walls.room(np.array([3, 1.7])) < 0


@pytest.mark.slow
def test_a_background_replan_follows_scans_and_given_beliefs(plan):
    s, x = plan.scenario, plan.states[0]
    with tlqg.Controller(s, plan, background=True) as controller:
        assert controller.replan()
        while not controller.done:
            x = s.system.f(x, controller.act())
            if controller.steps % 2:
                controller.observe(belief=(x, np.diag([1e-3, 1e-3, 1e-4])))
            else:
                controller.observe({"scan": read(s, x)})
            time.sleep(0.5 * controller.replanning)
    assert controller.reached and any(r.outcome == "taken" for r in controller.replans)


@pytest.mark.parametrize("name", sorted({*planners.names()} - {"tlqg", "blind", "lqg-mp"}))
def test_a_rival_that_cannot_take_a_lidar_says_why(plan, name):
    with pytest.raises(
        tlqg.PlanningError, match=r"does not apply with sensors\[0\], which has no formula"
    ):
        planners.load(name)(plan.scenario)


@pytest.mark.slow
def test_a_study_is_the_same_on_two_workers(cli, tmp_path):
    found = []
    for jobs in (1, 2):
        words = "--runs", 2, "--jobs", jobs, "--out", jobs, "--no-plots"
        assert cli("simulate", PIT, *words).code == 0
        found.append(json.loads((tmp_path / f"{jobs}/summary.json").read_text())["planners"])
    assert found[0]["tlqg"]["in_goal"] == 1
    assert found[0]["tlqg"]["cost"] == pytest.approx(found[1]["tlqg"]["cost"])


def drawn(s, box):
    """The axes of the scene, and a function that gives its colour at a position."""
    figure = canvas.new_figure(5, 4)
    new_scene(axes := figure.add_subplot(), s, np.array(box, float))
    pixels = pictures.FigureCanvasAgg(figure)
    pixels.draw()
    image = np.asarray(pixels.buffer_rgba())[::-1, :, :3]
    return axes, lambda *place: image[*axes.transData.transform(place)[::-1].astype(int)].tolist()


def test_a_stored_map_shows_walls_unexplored_space_and_unseen_obstacles(plan):
    axes, colour = drawn(plan.scenario, [[-1, -1], [7, 5]])
    assert colour(0.1, 2) == colour(4.9, 3.5) == [0, 0, 0]
    assert colour(5.5, 3.6) == colour(-0.5, 2) != colour(2, 2.5) != [0, 0, 0]
    assert {"wall", "unexplored", "unseen obstacle"} <= {*axes.get_legend_handles_labels()[1]}


def test_a_turned_map_and_its_mask_are_drawn_in_place():
    room = {"image": str(STORED / "room.pgm"), "resolution": 0.1, "free_thresh": 0.196}
    maps = [room | {"origin": [5, -1, np.pi / 2]}, room | {"origin": [-8, 0, 0]}]
    axes, colour = drawn(scenario(POINT, map=maps), [[-3, -2], [6, 6]])
    assert colour(4.9, 2) == colour(1.5, 3.9) == [0, 0, 0] != colour(3, 3.9)
    assert "keep-out mask" in axes.get_legend_handles_labels()[1]


def test_sensing_that_is_the_same_everywhere_is_not_shaded():
    axes, _ = drawn(scenario(POINT), [[0, 0], [4, 2]])
    assert not axes.images and axes.get_aspect() == 1


def test_the_shading_tells_corners_from_walls_from_the_open_and_marks_the_weak_direction():
    s = scenario(PIT, sensors=[LIDAR | {"beams": 120, "max_range": 1.2}])
    axes, colour = drawn(s, [[0, 0], [6, 4]])
    assert colour(0.7, 0.7)[0] > colour(2.05, 3.02)[0] + 30 > colour(2, 2)[0] + 60
    dashes = np.array(axes.collections[0].get_segments())
    along_wall = dashes[(np.abs(dashes.mean(axis=1) - [2.5, 3.3]) < [0.8, 0.4]).all(axis=1)]
    assert len(along_wall) and np.abs(np.diff(along_wall[..., 1])).max() < 0.02


@pytest.mark.slow
def test_a_lidars_figure_has_no_sensitivity(cli):
    words = "--set", "parameters={r: 5}", "--set", "sensors.0.max_range=r", "--no-plots"
    ran = cli("plan", PIT, "--sensitivities", "--out", "out", *words)
    assert ran.code == 0 and "unknown, since it sets a lidar" in ran.out


@pytest.mark.slow
def test_the_latex_describes_the_lidar_and_its_table_shows_progress(
    cli, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("tlqg_pyomo.features.sensors.lidar.table._QUIET_SECONDS", -1)
    unused = "--set", "sensors.0.max_range=4.321"  # so that no table is at hand
    assert cli("inspect", PIT, "--latex", "model.tex", *unused).code == 0
    assert "A planar lidar, matched against the map. Its $H" in (tmp_path / "model.tex").read_text()
    assert "working out what the lidar sees" in caplog.text
