"""No command replaces a user's file or mixes two scenarios, and its files appear all or none."""

import errno
import json
import os
from pathlib import Path

import pytest
from support import POINT

from tlqg_pyomo import files
from tlqg_pyomo.errors import MachineError, ScenarioError

QUICK = "--no-plots", "--set", "starts=1"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def twins(cli):
    """Two scenarios of one name."""
    for folder, x in (("a", 4), ("b", 3)):
        os.mkdir(folder)
        goal = {"state": [x, 0], "radius": 0.3}
        Path(folder, "robot.json").write_text(json.dumps(POINT | {"goal": goal}))
    return "a/robot.json", "b/robot.json"


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["run", "--record", "--out", "out"], "log.csv"),
        (["run", "--animate", "--out", "out"], "run.gif"),
        (["plan", "--out", "out"], "plan.png"),
        (["simulate", "--out", "out"], "report.html"),
        (["compare", "--out", "out"], "compare.tex"),
        (["sweep", "--over", "dt=1,2", "--out", "out"], "sweep.csv"),
        pytest.param(
            ["inspect", "--latex", "out/p.tex", "--nl", "out/p.nl"], "p.row", marks=pytest.mark.slow
        ),
    ],
)
def test_a_users_file_is_left_as_it_is(cli, twins, words, name):
    os.mkdir("out")
    Path("out", name).write_text("mine")
    ran = cli(*words, twins[0])
    assert ran.code == 2 and f"{name}: tlqg did not write this" in ran.err
    assert contents("out") == {name: b"mine"}


@pytest.mark.slow
def test_a_log_is_replaced_only_while_it_is_as_it_was_recorded(cli, twins):
    record = "run", twins[0], "--record", "--out", "out", *QUICK
    cli(*record)
    first = Path("out/log.csv").read_text()
    cli(*record, "--seed", 1)
    assert (second := Path("out/log.csv").read_text()) != first
    Path("out/log.csv").write_text(second + "# my note\n")
    before = contents("out")
    assert cli(*record).code == 2 and contents("out") == before


@pytest.mark.slow
def test_two_scenarios_of_one_name_keep_apart_also_after_a_move(cli, twins, tmp_path, monkeypatch):
    a, b = twins
    cli("run", a, *QUICK)
    before = contents("tlqg-out/robot")
    assert f"to {Path('tlqg-out/robot-2')}" in cli("plan", b, *QUICK).out
    ran = cli("plan", b, *QUICK, "--out", "tlqg-out/robot")
    assert ran.code == 2 and "another scenario (run.csv)" in ran.err
    assert contents("tlqg-out/robot") == before
    os.mkdir("moved")
    for name in ("a", "b", "tlqg-out"):
        os.rename(name, f"moved/{name}")
    monkeypatch.chdir("moved")
    cli("run", "--plan", "tlqg-out/robot-2/plan.json", *QUICK)
    cli("plan", tmp_path / "moved" / b, *QUICK)
    assert sorted(os.listdir("tlqg-out")) == ["robot", "robot-2"]
    assert "run.csv" in contents("tlqg-out/robot-2") and contents("tlqg-out/robot") == before


def write_both(folder, text):
    with files.together("mine"):
        for name in ("first.txt", "second.txt"):
            files.write_text(folder / name, text)


@pytest.mark.parametrize("failing", range(9))
def test_whichever_rename_fails_all_stays_as_it_was(tmp_path, monkeypatch, failing):
    """Three files, with the ledger, are each staged, moved aside and put in place."""
    write_both(tmp_path, "old")
    before, calls, rename = contents(tmp_path), iter(range(99)), Path.replace

    def replace(path, target):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(MachineError, match="free some space"):
        write_both(tmp_path, "new")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("ledger", ["", "[]", '["first.txt"]', '{"first.txt": 1}', "null"])
def test_a_damaged_ledger_vouches_for_nothing(tmp_path, ledger):
    write_both(tmp_path, "old")
    (tmp_path / files.LEDGER).write_text(ledger)
    with pytest.raises(ScenarioError, match="first.txt: tlqg did not write this"):
        write_both(tmp_path, "new")
