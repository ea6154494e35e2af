"""Logs that `tlqg run` and the Controller write."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import POINT, ROOT

import tlqg_pyomo as tlqg
from tlqg_pyomo.logs.recording import Recorder


@pytest.fixture(scope="module")
def plan():
    return tlqg.plan(tlqg.load_scenario(POINT))


def test_a_recorded_run_replays_to_the_very_same_beliefs(cli):
    name, few = "youbot-range-bearing-3", ["--set", "truth.dropout=0.3", "--set", "starts=1"]
    assert cli("run", name, *few, "--record", "--no-plots", "--out", ".").code == 0
    assert cli("replay", name, "log.csv", "--no-plots", "--out", ".").code == 0
    run, replay, log = (pd.read_csv(f"{name}.csv") for name in ("run", "replay", "log"))
    pd.testing.assert_frame_equal(replay, run[replay.columns], rtol=1e-12)
    pd.testing.assert_frame_equal(log.filter(like="true_"), run.filter(like="true_"))


def test_a_controller_records_applied_controls_and_late_readings(plan, tmp_path):
    controller = tlqg.Controller(plan.scenario, plan, record=(path := tmp_path / "drive.csv"))
    controller.observe({"zx": 0.5}, applied=[0.5, 0])
    assert path.read_text() == "time,vx,vy,zx,zy\n0.0,0.5,0.0,,\n1.0,,,0.5,\n"  # with no close()
    controller.observe({}, applied=[0.25, 0.1])
    with pytest.raises(tlqg.ScenarioError):
        controller.observe({"zx": 9}, applied=[9, 9], late={7: {"zy": 9}})
    controller.observe({"zy": 0.1}, applied=[0.5, 0], late={2: {"zy": 0.01}, 0: {"zx": 1.25}})
    rows = ["0.0,0.5,0.0,,", "1.0,0.25,0.1,0.5,0.01", "2.0,0.5,0.0,,", "3.0,,,1.25,0.1"]
    assert path.read_text().splitlines()[1:] == rows
    np.testing.assert_array_equal(tlqg.replay(plan.scenario, path).means[-1], controller.mean)


def test_a_reading_that_is_as_late_as_may_be_finds_its_row(plan, tmp_path):
    system, path = plan.scenario.system, tmp_path / "drive.csv"
    recorder = Recorder(path, system)
    for step in range(1, 151):
        late = {100: {"zy": 7}} if step == 150 else {}
        recorder.add(system, np.array([step, 0.0]), np.array([step, np.nan]), late)
    log = pd.read_csv(path)
    assert log.time.tolist() == list(range(151)) and log.zy.dropna().to_dict() == {50: 7}
    assert log.vx[:-1].tolist() == log.zx[1:].tolist() == list(range(1, 151))


def test_an_earlier_log_is_never_written_over(plan, tmp_path):
    (path := tmp_path / "drive.csv").write_text("precious")
    with pytest.raises(tlqg.ScenarioError, match="drive.csv: already exists"):
        tlqg.Controller(plan.scenario, plan, record=path)
    assert path.read_text() == "precious"


def test_a_failed_write_ends_the_recording_and_not_the_drive(plan, tmp_path, caplog):
    controller = tlqg.Controller(plan.scenario, plan, record=tmp_path / "stick" / "drive.csv")
    shutil.rmtree(tmp_path / "stick")
    for _ in range(2):
        controller.observe({}, applied=[0.5, 0])
    assert controller.steps == 2 and caplog.text.count("the recording has ended") == 1


def test_other_sensors_begin_another_file(plan, tmp_path):
    controller = tlqg.Controller(plan.scenario, plan, record=tmp_path / "drive.csv")
    controller.observe({"zx": 0.5}, applied=[0.5, 0])
    controller.update({"sensors": [{"model": "range", "landmarks": [[2, 2]]}]})
    controller.observe({"range[0]": 2.25}, applied=[0.5, 0])
    second = "time,vx,vy,range[0]\n1.0,0.5,0.0,\n2.0,,,2.25\n"
    assert (tmp_path / "drive-2.csv").read_text() == second
    assert len((tmp_path / "drive.csv").read_text().splitlines()) == 3


def test_the_stored_log_still_gives_its_replay():
    folder = ROOT / "tests" / "stored" / "logs"
    ungated = tlqg.load_scenario(folder / "rover.yaml", {"execution.gate": None})  # as it was made
    replay, stored = (tlqg.replay(ungated, folder / "log.csv"), pd.read_csv(folder / "replay.csv"))
    np.testing.assert_allclose(replay.means, stored.filter(like="estimate_"), atol=1e-9)
