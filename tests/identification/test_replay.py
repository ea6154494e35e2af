"""`tlqg replay`: the filter over a log, its figures and its verdict."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from problems.drives import TRUE, YARD, wander, without_truth, write_log
from support import POINT

import tlqg_pyomo as tlqg
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.system.algebra import wrap

WALK = {key: POINT[key] for key in ("dt", "robot", "sensors", "start")}


@pytest.fixture(scope="module")
def log():
    return wander(300)


def test_the_figures_are_those_of_a_kalman_filter():
    rng, steps = np.random.default_rng(0), 200
    u = rng.normal(size=(steps + 1, 2))
    x = np.cumsum(np.r_[[[0, 0]], u[:-1] + 0.02 * rng.normal(size=(steps, 2))], axis=0)
    z = x + 0.05 * rng.normal(size=x.shape) + [0.01, 0]
    names = "time", "vx", "vy", "zx", "zy", "true_x", "true_y"
    replay = tlqg.replay(WALK, dict(zip(names, np.c_[np.arange(steps + 1), u, z, x].T)))

    mean, p, rows = np.zeros(2), 0.02**2, []
    for t in range(steps + 1):  # the first row's readings count at step 0, before any move
        mean, p = (mean + u[t - 1], p + 0.02**2) if t else (mean, p)
        e, s = z[t] - mean, p + 0.05**2
        mean, p = mean + p / s * e, p - p**2 / s
        rows.append([*mean, p, *e, s])
    means, p, e, s = np.split(np.array(rows), [2, 3, 5], axis=1)
    np.testing.assert_allclose(replay.means, means, atol=1e-12)
    summary, relative = replay.summary, (e / s**0.5)[:, 0]
    assert summary["nis_per_reading"] == pytest.approx(np.mean(e**2 / s))
    assert summary["nees_per_state"] == pytest.approx(np.mean(((means - x) ** 2 / p)[1:]))
    assert summary["position_rmse"] == pytest.approx(np.sqrt(2 * np.mean((means - x) ** 2)))
    zx = summary["readings"]["zx"]
    assert (zx["bias"], zx["size"]) == pytest.approx((e[:, 0].mean(), np.mean(relative**2) ** 0.5))
    assert zx["autocorrelation"] == pytest.approx(
        relative[1:] @ relative[:-1] / (relative @ relative)
    )


def test_true_states_only_judge(log):
    far = log | {"true_x": log["true_x"] + 5}
    judged, blind = tlqg.replay(YARD, far), tlqg.replay(YARD, without_truth(log))
    np.testing.assert_array_equal(judged.means, blind.means)
    assert "position_rmse" not in blind.summary and "nees_per_state" not in blind.summary
    assert '--set "start.mean=[5.' in judged.summary["warnings"][0]


def test_a_right_scenario_is_called_right(log):
    replay = tlqg.replay(YARD, log)
    assert "about as sure as it is right" in replay.verdict[0]
    assert replay.verdict[1:] == ["No figure of the scenario looks wrong."]
    assert replay.summary["warnings"] == [] and not replay.summary["lost"]


@pytest.mark.slow
@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize(
    ("name", "value"), [("sr", 0.005), ("sb", 0.08), ("qw", 0.008), ("scale", 1), ("gain", 1.1)]
)
def test_the_verdict_names_the_wrong_figure_alone_and_which_way(log, name, value, truth):
    wrong = tlqg.load_scenario(YARD, {f"parameters.{name}": value})
    replay = tlqg.replay(wrong, log if truth else without_truth(log))
    way = "too small" if value < TRUE[name] else "too large"
    assert replay.summary["suspects"] == {name: way}
    assert f"{name} = {value} looks {way}" in " ".join(replay.verdict)


def test_a_noise_without_a_name_is_named_by_its_reading(log):
    unnamed = yaml.safe_load(yaml.safe_dump(YARD).replace("sb*nb", "0.006*nb"))
    del unnamed["parameters"]
    for name in TRUE:
        unnamed = yaml.safe_load(re.sub(rf"\b{name}\b", str(TRUE[name]), yaml.safe_dump(unnamed)))
    assert "The noise of bearing looks too small." in tlqg.replay(unnamed, log).verdict


def test_a_lost_filter_is_reported_with_its_time(log):
    late = log["time"] > 30
    frozen = {name: np.where(late, 1.0, values) for name, values in log.items() if "[" in name}
    summary = tlqg.replay(YARD, log | frozen).summary
    assert summary["lost"] and re.search(
        r"lost for \d+ steps, first at time 32", summary["warnings"][0]
    )


def test_between_sparse_true_states_the_verdict_does_not_judge(log):
    sparse = log | {
        k: np.where(log["time"] % 5 == 0, v, np.nan) for k, v in log.items() if "true" in k
    }
    summary = tlqg.replay(YARD, sparse).summary
    assert summary["near_true_rows"]["position_rmse"] < 0.06 < summary["position_rmse"]
    assert summary["verdict"][-1] == "No figure of the scenario looks wrong."


def test_a_heading_in_degrees_is_refused(log):
    with pytest.raises(tlqg.ScenarioError, match="in degrees"):
        tlqg.replay(YARD, log | {"true_theta": np.degrees(wrap(log["true_theta"]))})


def test_a_noise_that_is_given_as_zero_can_be_a_suspect(log):
    replay = tlqg.replay(tlqg.load_scenario(YARD, {"parameters.qw": 0}), log)
    assert replay.summary["suspects"] == {"qw": "too small"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "spoilt", "words"),
    [
        ({"sensors.0.landmarks.0": [6, 0]}, dict, "range[0] is typically"),
        ({"start.mean": [1, 1, 0]}, without_truth, "may not begin at the scenario's start"),
        ({}, lambda log: log | {"true_x": log["true_x"] + 3 * (log["time"] == 40)}, "at time 40,"),
        ({}, lambda log: {name: log[name] for name in ("time", "v", "w")}, "too little in it"),
        ({"robot": "unicycle"}, dict, "none of the robot's noises covers"),
    ],
)
def test_a_fault_that_no_parameter_corrects_is_named(log, overrides, spoilt, words):
    summary = tlqg.replay(tlqg.load_scenario(YARD, overrides), spoilt(log)).summary
    assert words in " ".join(summary["warnings"] + summary["verdict"])


@pytest.mark.parametrize(
    ("columns", "offset", "words"),
    [
        ("bearing", 0.06, r"bearing reads 0\.0(59|6|61) more than its model says"),
        ("w", 0.1, r"The true theta moves 0\.0(19|2|21) less in each step"),
    ],
)
def test_a_bias_without_a_parameter_is_named_before_the_noise_that_it_inflates(
    log, columns, offset, words
):
    askew = {name: values + offset * name.startswith(columns) for name, values in log.items()}
    *_, bias, noise, _ = tlqg.replay(YARD, askew).verdict
    assert re.search(words, bias) and noise.endswith("though that bias may be the cause.")


@pytest.mark.slow
def test_the_advice_for_a_lidar_that_is_mounted_askew_corrects_it():
    def room(turn):
        fan = {"angle_min": turn - 2, "angle_max": turn + 2}
        walls = [[[-4, -4], [4, -4], [4, -3.8], [-4, -3.8]], [[3.8, -4], [4, -4], [4, 4], [3.8, 4]]]
        return {
            "dt": 0.25,
            "robot": "unicycle",
            "sensors": [{"model": "lidar", "beams": 90, "max_range": 10, "noise": 0.02, **fan}],
            "obstacles": [{"polygon": wall} for wall in walls],
            "start": YARD["start"],
        }

    log = wander(120, source=room(0.04))
    advice = re.search(r"Add (\S+) to both its `angle_min`", str(tlqg.replay(room(0), log)))
    assert float(advice[1]) == pytest.approx(0.04, abs=0.005)
    assert "askew" not in str(tlqg.replay(room(float(advice[1])), log))


def test_a_parameter_that_the_planner_would_choose_is_warned_of():
    summary = tlqg.replay("dock-tag", {"time": [0, 1], "v": [1, 1], "w": [0, 0]}).summary
    assert "--set parameters.along=VALUE" in summary["warnings"][0]


@pytest.mark.slow
def test_parameters_beyond_those_that_the_verdict_judges_are_named():
    parameters = {f"p{i}": 0 for i in range(32)}
    sensor = {"noises": ["n"], "measure": {"zx": f"x + 0.1*n + {'+'.join(parameters)}"}}
    log = {"time": [0, 1], "vx": [0, 0], "vy": [0, 0], "zx": [0, 0]}
    summary = tlqg.replay(WALK | {"sensors": [sensor], "parameters": parameters}, log).summary
    assert "To judge p30, p31 and noise, give them to `tlqg fit`" in summary["notes"][-1]


def test_the_command_writes_its_files_and_keeps_text_as_text(cli, tmp_path, log):
    (tmp_path / "yard.yaml").write_text(yaml.safe_dump(YARD | {"name": "<b>$yard$</b>"}))
    write_log(tmp_path / "<i>.csv", log | {"time": log["time"] + 1248444188.949})
    ran = cli("replay", "yard.yaml", "<i>.csv", "--out", "out")
    assert ran.code == 0 and "No figure of the scenario looks wrong." in ran.out
    table = pd.read_csv("out/replay.csv")
    assert list(table)[:5] == ["time", "estimate_x", "estimate_y", "estimate_theta", "std_x"]
    assert table.time[[0, 300]].tolist() == [1248444188.949, 1248444248.949]
    assert json.loads((tmp_path / "out/replay.json").read_text())["position_rmse"] < 0.1
    page = (tmp_path / "out/report.html").read_text()
    assert page.count("<img") == 3 and "<b>" not in page and "<i>" not in page
    assert page.rindex("No figure of the scenario") > page.rindex("<img")


def test_a_log_is_never_written_over(cli, tmp_path, log):
    (tmp_path / "yard.yaml").write_text(yaml.safe_dump(YARD))
    before = write_log(tmp_path / "replay.csv", log).read_bytes()
    ran = cli("replay", "yard.yaml", "replay.csv", "--out", ".")
    assert ran.code == 2 and "--out" in ran.err and (tmp_path / "replay.csv").read_bytes() == before


def test_a_scenario_without_a_task_is_never_planned(cli, tmp_path):
    scenario, plan = tlqg.load_scenario(WALK), tlqg.plan(tlqg.load_scenario(POINT))
    uses = tlqg.plan, tlqg.build_model, tlqg.compare, lambda s: tlqg.simulate(s, 2)
    for use in (*uses, lambda s: tlqg.Controller(s, plan)):
        with pytest.raises(tlqg.ScenarioError, match="the key 'horizon' is missing"):
            use(scenario)
    with pytest.raises(tlqg.ScenarioError, match="the key 'goal' is missing"):
        tlqg.load_scenario(WALK | {"horizon": 5})
    (tmp_path / "walk.yaml").write_text(yaml.safe_dump(WALK))
    assert cli("plan", "walk.yaml").code == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled.files("scenarios"))
def test_every_example_replays_without_its_task(name, tmp_path):
    whole = tlqg.load_scenario(name)
    content = {k: v for k, v in whole.content.items() if k not in ("horizon", "goal", "cost")}
    still = {"time": [0, 2 * whole.dt], **{control: [0, 0] for control in whole.robot.controls}}
    replay = tlqg.replay(content, still)
    system, u = whole.at_start, np.zeros(len(whole.robot.controls))
    assert replay.means[1] == pytest.approx(system.f(whole.mean, u), abs=0.05)
    assert len(replay.save(tmp_path)) == 3


@pytest.mark.slow
def test_a_real_lidar_in_a_real_building_is_tracked(reference):
    summary = tlqg.replay(reference / "logs/intel.yaml", reference / "logs/intel.csv").summary
    assert summary["position_rmse"] <= 0.1 and summary["position_worst"] < 0.5
    assert 0.4 <= summary["nees_per_state"] <= 2.5 and summary["warnings"] == []


@pytest.mark.slow
def test_it_is_found_again_after_errors_of_its_odometry(reference):
    log = pd.read_csv(reference / "logs/intel.csv")
    log.loc[[100, 501], "turn"] += [0.4, -0.4]
    log.loc[[300, 701], "ahead"] += [0.3, -0.3]
    summary = tlqg.replay(reference / "logs/intel.yaml", log).summary
    assert summary["position_rmse"] <= 0.1 and not summary["lost"]
