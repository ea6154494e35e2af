"""`tlqg fit`: its values, their intervals, its warnings and its files."""

import errno
import json
import re
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml
from problems.drives import GUESSED, TRUE, YARD, wander, without_truth, write_log
from scipy.optimize import minimize
from scipy.signal import lfilter
from support import POINT, ROOT

import tlqg_pyomo as tlqg
from tlqg_pyomo.errors import MachineError
from tlqg_pyomo.features.sensors.kind import Kind
from tlqg_pyomo.features.sensors.spec import KINDS
from tlqg_pyomo.identification.fitted import entries_with, text_of
from tlqg_pyomo.identification.search import rounds
from tlqg_pyomo.system.sensor import Sensor

GUESS = YARD | {"parameters": GUESSED}
WALK = {key: POINT[key] for key in ("dt", "robot", "sensors", "start")}


def walk(steps, seed=0, lasting=0.0):
    """A log of `WALK` with a drift of 0.03, whose readings are 0.1 off with this correlation."""
    rng = np.random.default_rng(seed)
    x = np.cumsum(np.r_[[[0, 0]], 0.03 * rng.normal(size=(steps, 2))], axis=0)
    errors = lfilter([(1 - lasting**2) ** 0.5], [1, -lasting], rng.normal(size=x.shape), axis=0)
    names = "time", "vx", "vy", "zx", "zy", "true_x", "true_y"
    return dict(zip(names, np.c_[np.arange(steps + 1), 0 * x, x + 0.1 * errors, x].T))


def missed(fit, truth):
    return [name for name, (low, high) in fit.intervals.items() if not low <= truth[name] <= high]


@pytest.mark.slow
def test_known_parameters_are_recovered_within_their_intervals():
    lines = []
    fit = tlqg.fit(GUESS, wander(600, seed=1), list(TRUE), progress=lines.append)
    assert missed(fit, TRUE) == [] and fit.summary["warnings"] == []
    assert all(high - low < 0.3 * abs(TRUE[k]) for k, (low, high) in fit.intervals.items())
    held_out = fit.summary["held_out"]
    assert held_out["before"]["nis_per_reading"] < 0.5 < held_out["after"]["nis_per_reading"] < 1.5
    assert lines[1].startswith("fitting, pass 1: qv = ")
    assert fit.scenario.parameters["sr"] == fit.values["sr"]


@pytest.mark.slow
def test_they_are_recovered_without_true_states_too():
    fits = [tlqg.fit(GUESS, without_truth(wander(600, seed)), list(TRUE)) for seed in range(4)]
    assert sum(len(missed(fit, TRUE)) for fit in fits) <= 4  # of 28; more have a chance of 1%
    for fit in fits:
        assert all(high - low < 1.2 * abs(TRUE[k]) for k, (low, high) in fit.intervals.items())
        assert fit.summary["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("truth", [True, False])
def test_the_intervals_hold_as_often_as_they_say(truth):
    known, misses, widths = {"robot.noise": 0.03, "sensors.0.noise": 0.1}, 0, []
    for seed in range(40):
        log = walk(150, seed)
        fit = tlqg.fit(WALK, log if truth else without_truth(log), list(known))
        misses += len(missed(fit, known))
        widths.append(np.diff(fit.intervals["sensors.0.noise"]) / 0.1)
    assert misses <= 9  # of 80, where 4 are expected and 10 have a chance below 1%
    assert np.median(widths) < 0.35


@pytest.mark.slow
def test_without_true_states_it_is_the_maximum_of_the_innovations_likelihood():
    log = without_truth(walk(199))
    counted = np.arange(200) // 10 % 5 != 2  # every fifth of 20 stretches is held out

    def loss(noises):
        (q, r), mean, p, total = noises**2, np.zeros(2), 0.02**2, 0.0
        for t, z in enumerate(np.c_[log["zx"], log["zy"]]):
            p += q * (t > 0)
            total += counted[t] * (((z - mean) ** 2).sum() / (p + r) / 2 + np.log(p + r))
            mean, p = mean + p / (p + r) * (z - mean), p * r / (p + r)
        return total

    best = minimize(loss, np.array([0.03, 0.1]), method="Nelder-Mead", tol=1e-8).x
    fit = tlqg.fit(WALK, log, "robot.noise,sensors.0.noise")
    assert list(fit.values.values()) == pytest.approx(best, rel=0.01)


def test_the_part_that_is_held_out_is_not_fitted_to():
    log, spoilt = walk(199), walk(199)
    spoilt["zx"][np.arange(200) // 10 % 5 == 2] += 0.3 * np.tile([1, -1], 20)
    clean, fit = (tlqg.fit(WALK, one, "robot.noise,sensors.0.noise") for one in (log, spoilt))
    assert fit.values == pytest.approx(clean.values, rel=0.03)
    assert fit.summary["held_out"]["after"]["nis_per_reading"] > 3


@pytest.mark.slow
@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize("factor", [0.003, 30])
def test_neither_outliers_nor_a_wild_guess_mislead_it(truth, factor):
    log = wander(600, seed=1, overrides={"truth.outliers": 0.05})
    wild = GUESSED | {name: factor * TRUE[name] for name in ("qv", "qw", "sr", "sb")}
    ungated = YARD | {"parameters": wild, "execution": {"gate": None}}
    fit = tlqg.fit(ungated, log if truth else without_truth(log), list(TRUE))
    assert fit.values == pytest.approx(TRUE, rel=0.15 if truth else 0.3)
    assert "Remove `gate: null`" in " ".join(fit.summary["warnings"])


@pytest.mark.slow
def test_errors_that_last_are_allowed_for_with_true_states_and_without():
    log, other = walk(1500, 0, lasting=0.8), walk(1500, 1, lasting=0.8)
    blind, told = (
        tlqg.fit(WALK, one, "robot.noise,sensors.0.noise") for one in (without_truth(log), log)
    )
    # The mean of many such readings is as far off as that of independent ones with this noise.
    long_run = 0.1 * (1.8 / 0.2) ** 0.5
    assert missed(blind, {"robot.noise": 0.03, "sensors.0.noise": long_run}) == []
    assert told.values["sensors.0.noise"] == pytest.approx(long_run, rel=0.25)
    for fit in (blind, told):
        assert 0.7 < tlqg.replay(fit.scenario, other).summary["nees_per_state"] < 1.4
        assert fit.summary["warnings"] == [] and "The errors of zx and zy last" in fit.verdict[-1]


@pytest.mark.slow
def test_only_the_reading_whose_errors_last_gets_a_larger_noise():
    exact = {"parameters.sr": 1e-9}  # the ranges get their errors here
    log, rng = wander(500, 3, overrides=exact), np.random.default_rng(0)
    for name in (name for name in list(log) if name.startswith("range")):
        log[name] = log[name] * (1 + 0.02 * lfilter([0.19**0.5], [1, -0.9], rng.normal(size=501)))
    fit = tlqg.fit(YARD, without_truth(log), "qv,qw,sr,sb")
    assert fit.values["sr"] > 0.05 and missed(fit, TRUE) == ["sr"]
    assert 0.4 < tlqg.replay(fit.scenario, log).summary["nees_per_state"] < 2.5
    assert tlqg.replay(fit.scenario, without_truth(log)).summary["suspects"] == {}


@pytest.mark.slow
def test_a_calibrated_reading_whose_errors_last_gets_a_margin():
    sensor = {"noises": ["m", "n"], "measure": {"zx": "x + offset + a*m", "zy": "y + b*n"}}
    scenario = WALK | {"sensors": [sensor], "parameters": {"offset": 0, "a": 0.1, "b": 0.1}}
    log = walk(400, lasting=0.8)
    log["zx"] = log["true_x"] + log["zy"] - log["true_y"]  # the very same errors
    a, b = tlqg.fit(scenario, log, "a,b").values.values()
    assert 1.4 < a / b < 2


def test_a_fit_that_has_not_settled_writes_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(rounds, "maximise", partial(rounds.maximise, passes=1))
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 2)
    (tmp_path / "far.yaml").write_text(yaml.safe_dump(GUESS))
    write_log(tmp_path / "log.csv", without_truth(wander(40)))
    ran = cli("fit", "far.yaml", "log.csv", "--parameters", ",".join(TRUE), "--out", "out")
    assert ran.code == 2 and "has not settled" in ran.err and not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("fails", ["fit.json", "report.html"])
def test_a_full_disk_leaves_all_of_the_earlier_fit(tmp_path, monkeypatch, fails):
    tlqg.fit(WALK, walk(40), "robot.noise").save(tmp_path, plots=False)
    before, write = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.write_text

    def until_full(path, *text, **options):
        if path.suffix == Path(fails).suffix:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *text, **options)

    monkeypatch.setattr(Path, "write_text", until_full)
    with pytest.raises(MachineError, match="No space left"):
        tlqg.fit(WALK, walk(40, 1), "robot.noise").save(tmp_path, plots=False)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_noise_that_the_log_only_bounds_is_written_at_that_bound():
    log = without_truth(walk(80))
    log["zx"], log["zy"] = 0.1 * np.random.default_rng(0).normal(size=(2, 81))  # it never drifts
    fit = tlqg.fit(WALK, log, "robot.noise,sensors.0.noise")
    assert fit.intervals["robot.noise"][0] == 0 and 0.002 < fit.values["robot.noise"] < 0.03


def test_it_says_what_the_log_cannot_tell():
    sensor = {"noises": ["m", "n"], "measure": {"zx": "x + a*b*m", "zy": "y + c*n"}}
    robot = {"states": ["x", "y"], "controls": ["vx", "vy"], "noises": ["p", "q"]}
    robot["next"] = {"x": "x + gain*vx + 0.03*p", "y": "y + vy + 0.03*q"}
    parameters = {"a": 0.5, "b": 0.5, "c": 0.2, "gain": 0.9}
    scenario = WALK | {"robot": robot, "sensors": [sensor], "parameters": parameters}
    fit = tlqg.fit(scenario, walk(250), list(parameters))
    assert fit.summary["cannot_tell_apart"] == [["a", "b"]]
    assert fit.values["a"] * fit.values["b"] == pytest.approx(0.1, rel=0.15)
    assert [k for k, (_, high) in fit.intervals.items() if high == np.inf] == ["a", "b", "gain"]
    tie, idle = fit.summary["warnings"]
    assert "cannot tell a and b apart" in tie and "nothing of gain" in idle
    assert fit.values["gain"] == 0.9


@pytest.mark.slow
def test_several_logs_each_begin_at_their_own_start():
    starts = [[0, 0, 0], [1, -2, 2]]
    logs = [wander(200, seed, overrides={"start.mean": at}) for seed, at in enumerate(starts)]
    one, both = (tlqg.fit(GUESS, some, list(TRUE)) for some in (logs[:1], logs))
    assert missed(both, TRUE) == [] and np.diff(both.intervals["sr"]) < np.diff(one.intervals["sr"])
    blind = tlqg.fit(YARD, list(map(without_truth, logs)), ["sr", "sb"], starts=starts)
    assert missed(blind, TRUE) == [] and blind.summary["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["jitter", "every second row", "parked"])
def test_the_motion_s_noise_is_found_in_a_log_as_real_ones_are(flaw):
    scenario = {"dt": 0.2, "robot": {"model": "unicycle", "speed_noise": 0.05, "slip": 0}}
    scenario |= {"sensors": ["position"], "start": YARD["start"]}
    log, rng = wander(400, source=scenario), np.random.default_rng(0)
    for name in ("true_x", "true_y", "true_theta"):
        if flaw == "jitter":  # which sideways is more than any noise of this robot allows
            log[name] = log[name] + 0.001 * rng.normal(size=401)
        elif flaw == "every second row":
            log[name][1::2] = np.nan
    if flaw == "parked":
        log = {k: np.r_[np.full(1200, v[0] if "true" in k else np.nan), v] for k, v in log.items()}
        log["time"], log["v"][0], log["w"][0] = 0.2 * np.arange(1601), 0, 0
    fit = tlqg.fit(scenario, log, "speed_noise")
    assert missed(fit, {"speed_noise": 0.05}) == []
    assert np.diff(fit.intervals["speed_noise"]) < (0.1 if flaw == "every second row" else 0.02)


def test_a_key_keeps_the_letter_case_that_the_file_gives_it(tmp_path):
    fit = tlqg.fit(WALK | {"robot": {"model": "point", "Noise": 0.1}}, walk(60), "robot.noise")
    robot = yaml.safe_load(fit.save(tmp_path, plots=False)[0].read_text())["robot"]
    assert robot == {"model": "point", "Noise": fit.values["robot.noise"]}


def test_the_place_of_a_landmark_can_be_fitted():
    placed = {"sensors.0.landmarks.0": ["east", 0], "parameters.east": 4.5}
    fit = tlqg.fit(tlqg.load_scenario(YARD, placed), wander(150), ["east"])
    assert missed(fit, {"east": 5}) == [] and fit.values["east"] == pytest.approx(5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [(-3, 1.5), (0, 0.5), (9, -4)])
def test_a_landmark_is_found_from_afar_though_its_noise_grows_with_the_range(guess):
    sensor = {"model": "range-bearing", "landmarks": [[0, -1.2], [-2, 2], ["east", "north"]]}
    scenario = {"dt": 0.5, "robot": "unicycle", "sensors": [sensor], "start": YARD["start"]}
    true = {"east": 4, "north": 1.5}
    log = wander(100, 1, scenario | {"parameters": true})
    fit = tlqg.fit(scenario | {"parameters": dict(zip(true, guess))}, log, list(true))
    assert fit.values == pytest.approx(true, abs=0.1)


@pytest.mark.slow
def test_a_bias_that_the_fitted_noise_has_to_cover_is_warned_of():
    log = walk(200)
    fit = tlqg.fit(WALK, log | {"zy": log["zy"] - 0.2}, "sensors.0.noise")
    (warning,) = (one for one in fit.summary["warnings"] if "a bias is left" in one)
    assert re.search(r"zy reads 0\.(19|2|21) less", warning)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_lidar_s_noise_and_mount_are_recovered(tmp_path):
    lidar = {"model": "lidar", "beams": 90, "max_range": 12, "noise": 0.02}
    corners = [[-5, -4], [5, -4], [5, 4], [-5, 4]]
    walls = [
        [a, b, np.multiply(b, 1.1).tolist(), np.multiply(a, 1.1).tolist()]
        for a, b in zip(corners, np.roll(corners, 1, 0).tolist())
    ]
    room = {"dt": 0.25, "robot": "unicycle", "sensors": [lidar], "start": YARD["start"]}
    room["obstacles"] = [{"polygon": wall} for wall in walls]
    log = wander(150, 0, room, {"sensors.0.noise": 0.06, "sensors.0.at": [0.15, 0]})
    log["scan[0]"][::2], log["scan[3]"][::3] = np.inf, -np.inf  # no echo, and one too near
    fit = tlqg.fit(room, log, ["noise", "at.0"])
    assert fit.values == pytest.approx({"noise": 0.06, "at.0": 0.15}, abs=0.015)
    written = yaml.safe_load(fit.save(tmp_path, plots=False)[0].read_text())
    assert written["sensors"][0]["at"] == [fit.values["at.0"], 0]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["unused"], "unused cannot be fitted, since nothing that the filter uses reads it"),
        (["max_range"], "max_range cannot be fitted"),
        (["range_nosie"], "unknown parameter 'range_nosie'; did you mean 'range_noise'"),
        (["noise"], "'noise' may be robot.noise or sensors.0.noise"),
        ([], "none is named"),
    ],
)
def test_a_parameter_that_cannot_be_fitted_is_refused_by_name(names, message):
    beacon = {"model": "range", "landmarks": [[1, 1]], "max_range": 5}
    scenario = WALK | {"parameters": {"unused": 1}, "sensors": [*WALK["sensors"], beacon]}
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.fit(scenario, walk(50), names)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (walk(5), "with 5 steps, it is too short"),
        ({"time": [0, 50], "vx": [0, 0], "vy": [0, 0]}, "nothing to fit to"),
    ],
)
def test_a_log_with_too_little_in_it_is_refused(log, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.fit(WALK, log, "robot.noise")


@pytest.mark.slow
def test_the_fitted_file_keeps_its_comments_and_files_and_is_ready_to_plan(cli, tmp_path):
    for folder in ("scenarios", "maps"):
        shutil.copytree(ROOT / "data" / folder, tmp_path / folder)
    own = tmp_path / "scenarios" / "office.yaml"
    own.write_text(text := own.read_text().replace("horizon: 40", "horizon: auto  # not 40"))
    write_log(tmp_path / "log.csv", wander(300, 0, "office", {"robot.turn_noise": 0.06}))
    words = ["log.csv", "--parameters", "turn_noise", "--out", "deep/er"]
    ran = cli("fit", own, *words)
    assert ran.code == 0 and "fitting, pass 1" in ran.err and own.read_text() == text
    value = json.loads((tmp_path / "deep/er/fit.json").read_text())["parameters"]["turn_noise"][
        "value"
    ]
    assert value == pytest.approx(0.06, rel=0.15)
    wanted = text.replace("0.18}]}", f"0.18}}], turn_noise: {value}}}").replace("../", "../../")
    assert (tmp_path / "deep/er/fitted.yaml").read_text() == wanted
    assert (tmp_path / "deep/er/report.html").read_text().count("<img") == 3
    assert cli("plan", "deep/er/fitted.yaml", "--set", "starts=1", "--no-plots").code == 0

    again = cli("fit", "deep/er/fitted.yaml", *words)
    assert again.code == 2 and "never written over" in again.err
    assert (tmp_path / "deep/er/fitted.yaml").read_text() == wanted


def test_a_yaml_anchor_does_not_carry_a_fitted_value_to_another_sensor(tmp_path):
    text = yaml.safe_dump(WALK | {"sensors": WALK["sensors"] * 2})
    assert "*id001" in text
    (tmp_path / "twins.yaml").write_text(text)
    log = {{"zx": "zx[1]", "zy": "zy[1]"}.get(k, k): v for k, v in walk(60).items()}
    fit = tlqg.fit(tmp_path / "twins.yaml", log, "sensors[1].noise")
    sensors = yaml.safe_load(fit.save(tmp_path, plots=False)[0].read_text())["sensors"]
    assert [sensor["noise"] for sensor in sensors] == [0.05, fit.values["sensors.1.noise"]]


@pytest.mark.slow
@pytest.mark.parametrize(("robots", "truth"), [((3, 2), True), ((2, 3), True), ((3, 2), False)])
def test_a_fit_to_one_real_robot_serves_another(reference, robots, truth):
    own, other = (reference / f"logs/utias-6-{robot}" for robot in robots)
    fit = tlqg.fit(f"{own}.yaml", f"{own}.csv", list(TRUE), ignore=[] if truth else ["true_*"])
    fitted = (tlqg.load_scenario(f"{one}.yaml", {"parameters": fit.values}) for one in (own, other))
    here, there = (tlqg.replay(s, f"{one}.csv").summary for s, one in zip(fitted, (own, other)))
    if truth:
        assert here["position_rmse"] <= 0.15 and 0.7 <= here["nees_per_state"] <= 1.5
        assert there["position_rmse"] <= 0.2 and there["nees_per_state"] <= 3
        assert here["suspects"] == {}
    else:
        assert max(here["position_rmse"], there["position_rmse"]) <= 0.35
        assert 0.4 <= here["nees_per_state"] <= 2.5


LAID_OUT = """\
# A rover.
dt: 1
robot:   point      # the short form
sensors:
    -   model: position   # on the mast
        noise: &usual 0.05

    # A spare one.
    -   {model: position, noise: *usual}
start:
    mean:
    - 0
    - 0
    std: 0.02
"""


@pytest.mark.parametrize(
    ("changes", "old", "new"),
    [
        ({"robot.noise": 1e-05}, "  point ", "  {model: point, noise: 1.0e-05} "),
        ({"sensors.1.noise": 0.2}, "*usual", "0.2"),
        ({"start.std": [1, 2]}, "0.02", "[1, 2]"),
        ({"start.mean": {"x": 1, "y": 2}}, "- 0\n    - 0", " {x: 1, y: 2}"),
        ({"sensors.0.every": 2}, "0.05\n", "0.05\n        every: 2\n"),
        ({"sensors.1.every": 2}, "*usual}", "*usual, every: 2}"),
        ({"execution.gate": 0.99}, "0.02\n", "0.02\nexecution: {gate: 0.99}\n"),
    ],
)
def test_the_fitted_file_differs_only_where_its_values_do(tmp_path, changes, old, new):
    (tmp_path / "own.yaml").write_text(LAID_OUT)
    scenario = tlqg.load_scenario(tmp_path / "own.yaml")
    text = text_of(entries_with(scenario, changes), scenario, tmp_path)
    assert text == LAID_OUT.replace(old, new)


def test_substeps_that_were_left_open_stay_so(tmp_path):
    scenario = tlqg.load_scenario(YARD)
    text = text_of(entries_with(scenario, {"parameters.qv": 0.1}), scenario, tmp_path)
    assert scenario.chose_substeps and yaml.safe_load(text)["robot"] == YARD["robot"]


def test_a_fitted_value_at_an_anchor_leaves_the_comments_and_its_aliases(tmp_path):
    (tmp_path / "own.yaml").write_text(LAID_OUT)
    scenario = tlqg.load_scenario(tmp_path / "own.yaml")
    text = text_of(entries_with(scenario, {"sensors.0.noise": 0.2}), scenario, tmp_path)
    assert text == LAID_OUT.replace("0.05", "0.2").replace("*usual", "0.05")


def test_a_reading_that_is_undefined_on_the_log_is_not_just_left_out():
    sensor = {"noises": ["n"], "measure": {"zx": "sqrt(x + 1) + r*n"}}
    log = {name: walk(60)[name] for name in ("time", "vx", "vy", "zx")}
    scenario = WALK | {"sensors": [sensor], "parameters": {"r": 0.1}}
    with pytest.raises(tlqg.ScenarioError, match="formulas are undefined somewhere along the log"):
        tlqg.fit(scenario, log | {"vx": np.full(61, -0.5)}, "r")


@pytest.mark.slow
def test_a_noise_is_fitted_among_uncertain_landmarks():
    sensor = {"model": "range-bearing", "landmarks": [[3, 0], [0, 3], [-3, -1]]}
    sensor |= {"landmark_std": 0.2, "range_growth": 0, "range_noise": 0.04}
    scenario = {"dt": 0.2, "robot": "unicycle", "sensors": [sensor], "start": YARD["start"]}
    log = wander(200, 0, scenario, {"sensors.0.range_noise": 0.1})
    assert tlqg.fit(scenario, without_truth(log), "range_noise").values == pytest.approx(
        {"range_noise": 0.1}, rel=0.12
    )
    assert tlqg.replay(scenario, log).summary["position_rmse"] < 0.3


@dataclass(frozen=True, eq=False)
class Beacon(Sensor):
    """A kind of sensor that says nothing of fits. It reads the position, as `position` does."""

    noise: float
    readings, angles = ("zx", "zy"), (False, False)

    def linearised(self, x):
        H = np.broadcast_to(np.eye(2), (*x.shape[:-1], 1, 2, 2))
        return x[..., None, :], H, self.noise * H


def test_a_new_kind_of_sensor_serves_in_a_fit_but_its_own_figures_are_refused(monkeypatch):
    kind = Kind("", lambda own, context: Beacon(context.figure(own["noise"]).positive()), ["noise"])
    monkeypatch.setitem(KINDS, "beacon", kind)
    new, twin = (
        WALK | {"sensors": [{"model": model, "noise": "r"}], "parameters": {"r": 0.1}}
        for model in ("beacon", "position")
    )
    log = without_truth(walk(80))
    assert tlqg.fit(new, log, "noise").values["noise"] == pytest.approx(
        tlqg.fit(twin, log, "robot.noise").values["robot.noise"]
    )
    with pytest.raises(tlqg.ScenarioError, match="r cannot be fitted, since a sensor is built"):
        tlqg.fit(new, log, "r")
