"""Writes that fail although their place is fine. A limit on file sizes stands for a full disk."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
from support import POINT, TEXT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.errors import MachineError

resource = pytest.importorskip("resource")


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "words",
    [
        ["plan", "robot.yaml", "--no-plots", "--out", "out", "--set", "goal.radius=0.1"],
        ["export", "out/plan.json", "--bag", "out/bag"],
        ["inspect", "robot.yaml", "--nl", "out/model.nl"],
        ["new", "out/mine.yaml"],
    ],
    ids=lambda words: words[0],
)
def test_a_failed_write_exits_1_and_leaves_earlier_results(cli, tmp_path, words):
    (tmp_path / "robot.yaml").write_text(TEXT)
    assert cli("plan", "robot.yaml", "--no-plots", "--out", "out").code == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with files_limited_to(500):
        ran = cli(*words)
    assert ran.code == 1 and re.search(r"out.\S+: the write failed", ran.err)
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.slow
def test_a_disk_that_fills_after_the_first_files_leaves_none_of_them(cli, tmp_path):
    (tmp_path / "robot.yaml").write_text(TEXT)
    cli("run", "robot.yaml", "--record", "--out", "out")
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with files_limited_to(2 * len(before["plan.json"])):
        ran = cli("run", "robot.yaml", "--record", "--out", "out", "--set", "goal.radius=0.4")
    assert ran.code == 1 and "plan.png: the write failed" in ran.err
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_no_room_for_a_solvers_files_exits_1(cli, tmp_path, pounce):
    (tmp_path / "robot.yaml").write_text(TEXT)
    with files_limited_to(500):
        ran = cli("plan", "robot.yaml", "--solver", "pounce", "--no-plots")
    assert ran.code == 1 and "full disk" in ran.err


def test_a_failed_save_is_a_machine_error(tmp_path):
    plan = tlqg.plan(scenario(POINT))
    with pytest.raises(MachineError, match="the write failed"), files_limited_to(500):
        plan.save(tmp_path / "plan.json")


@pytest.mark.slow
def test_output_that_cannot_be_written_exits_1_without_a_traceback(tmp_path):
    command = [sys.executable, "-m", "tlqg_pyomo", "examples"]
    quiet = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    with (tmp_path / "log").open("w") as log, files_limited_to(500):
        done = subprocess.run(command, stdout=log, stderr=subprocess.PIPE, text=True, env=quiet)
    assert done.returncode == 1 and done.stderr.startswith("standard output: the write failed")
    assert len(done.stderr.splitlines()) == 1
