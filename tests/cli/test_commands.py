import contextlib
import csv
import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading

import pytest
from PIL import Image
from support import POINT, TEXT, YOUBOT, YOUBOT_COST, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.cli import terminal
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.report import pictures
from tlqg_pyomo.report.comparison import charts
from tlqg_pyomo.report.words import run_lines

HOSTILE = "<img src=x onerror=\"document.title='ran'\"> $\\frac{$ [/red] =1+1"


@pytest.fixture
def robot(tmp_path):
    (tmp_path / "robot.yaml").write_text(TEXT)
    return "robot.yaml"


@pytest.mark.slow
def test_run_writes_its_files_and_a_saved_plan_runs_the_same(cli, tmp_path):
    assert (
        cli(
            "run", "light-dark", "--out", "a", "--animate", "--set", f"name={json.dumps(HOSTILE)}"
        ).code
        == 0
    )
    assert sorted(os.listdir("a")) == [
        ".tlqg.json",
        "plan.csv",
        "plan.json",
        "plan.png",
        "run.csv",
        "run.gif",
        "run.png",
    ]
    with open("a/plan.csv") as file:
        rows = list(csv.DictReader(file))
    assert max(float(row["x"]) for row in rows) == pytest.approx(5, abs=0.1)  # the light
    assert [float(row["vx"]) for row in rows[:-1]] == [
        u[0] for u in json.loads((tmp_path / "a/plan.json").read_text())["controls"]
    ]
    with Image.open("a/run.gif") as gif:
        assert gif.n_frames == len((tmp_path / "a/run.csv").read_text().splitlines()) - 1
    assert cli("run", "light-dark", "--plan", "a/plan.json", "--out", "b", "--no-plots").code == 0
    assert cli("run", "--plan", "a/plan.json", "--out", "c", "--no-plots").code == 0
    assert sorted(os.listdir("b")) == [".tlqg.json", "plan.csv", "plan.json", "run.csv"]
    assert (tmp_path / "b/run.csv").read_text() == (tmp_path / "c/run.csv").read_text()


@pytest.mark.slow
def test_no_plan_leaves_earlier_results_alone(cli, tmp_path):
    cli("plan", YOUBOT, "--out", "out", "--no-plots")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    result = cli("plan", YOUBOT, "--out", "out", "--set", "limits.control_norm=1")
    assert (
        result.code == 3
        and "goal: missed by" in result.err
        and "control_norm at its limit on steps 1-25" in result.err
    )
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert json.loads(before[tmp_path / "out/plan.json"])["cost"] == pytest.approx(YOUBOT_COST)


def test_a_missed_goal_exits_3_and_still_writes(cli, robot):
    result = cli("run", robot, "--set", "execution.max_steps=2", "--no-plots")
    assert result.code == 3 and "max_steps" in result.err
    assert os.path.exists("tlqg-out/robot/run.csv")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["plan", "light-drak"], "did you mean 'light-dark'"),
        (["plan", "missing.yaml"], "missing.yaml: cannot be read"),
        (["plan", "robot.yaml", "--out", "robot.yaml/inside"], "cannot write here"),
        (
            ["plan", "robot.yaml", "--set", "goal.radus=1"],
            "--set goal.radus: goal.radus: unknown key",
        ),
        (["plan", "robot.yaml", "--set", "horizon"], "expected KEY=VALUE"),
        (["plan", "robot.yaml", "--set", "sensors.3.x=1"], "is a list of 1"),
        (["plan", "robot.yaml", "--solver", "ipop"], "did you mean 'ipopt'"),
        (["plan", "robot.yaml", "--formulation", "shooting"], "did you mean 'single-shooting'"),
        (["run", "robot.yaml", "--plan", "robot.yaml"], "robot.yaml:1: not valid JSON"),
        (["simulate", "robot.yaml", "--runs", "0"], "runs: found 0"),
        (["simulate", "robot.yaml", "--runs", "-3"], "runs: found -3"),
        (["simulate", "robot.yaml", "--planners", "tlqg,blnd"], "did you mean 'blind'"),
        (["compare", "robot.yaml", "--solvers", "gurobi"], "unknown solver"),
        (["inspect", "robot.yaml", "--show", "ricatti"], "did you mean 'riccati'"),
        (["new", "robot.yaml"], "already exists"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, robot, tmp_path, words, message):
    result = cli(*words)
    assert result.code == 2 and message in result.err
    assert os.listdir() == [robot] and (tmp_path / robot).read_text() == TEXT


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_exits_2(cli, robot):
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        result = cli("simulate", robot, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert result.code == 2 and "no Dask scheduler answers" in result.err


def test_inspect_lists_shows_and_exports(cli, robot, tmp_path):
    own = ["--set", "constraints.low=y <= 2*std(x)", "--set", "disable=[goal]"]
    found = {
        c["name"]: (c["count"], c["active"])
        for c in json.loads(cli("inspect", robot, "--json", *own).out)["constraints"]
    }
    assert found == {
        "motion": (12, True),
        "riccati": (18, True),
        "covariance": (18, True),
        "goal": (1, False),
        "low": (6, True),
    }
    assert (
        "motion[3,x]:  -parameter[dt]*u[2,vx] - x[2,x] + x[3,x] == 0"
        in cli("inspect", robot, "--show", "motion", "--step", "3").out
    )
    assert "where\n  s1 = " in cli("inspect", robot, "--show", "riccati").out
    assert (
        cli("inspect", robot, *own, "--latex", "p.tex", "--nl", "p.nl", "--sparsity", "p.png").code
        == 0
    )
    assert r"y \le 2 \cdot \operatorname{std}" in (tmp_path / "p.tex").read_text()
    assert (
        "riccati[6,y,x]" in (tmp_path / "p.row").read_text().split()
        and "u[0,vx]" in (tmp_path / "p.col").read_text().split()
    )
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_compare_makes_a_row_of_each_failure(cli, robot, tmp_path, monkeypatch):
    monkeypatch.setenv("TLQG_KNITRO", "nowhere")
    words = ["--solvers", "knitro,ipopt", "--horizons", "4,8", "--out", "."]
    one_optimum = ["--set", "cost.uncertainty=3"]
    assert cli("compare", robot, *words, *one_optimum).code == 0
    rows = json.loads((tmp_path / "compare.json").read_text())["results"]
    assert [row["ok"] for row in rows] == [False, True] * 8 and "TLQG_KNITRO" in rows[0]["reason"]
    assert [row["variables"] for row in rows[9::2]] == [8 * 10, 8 * 13, 8 * 2, 8 * 4]
    assert [row["cost"] for row in rows[9::2]] == pytest.approx([rows[9]["cost"]] * 4, 1e-5)
    assert (tmp_path / "report.html").read_text().count('src="data:image/png') == 4


@pytest.mark.slow
def test_the_report_opens_offline_with_names_as_text(cli, robot, tmp_path):
    changes = ["--set", f"name={json.dumps(HOSTILE)}", "--set", "truth.noise_scale=5"]
    assert cli("simulate", robot, "--runs", 3, *changes, "--out", ".").code == 0
    page = (tmp_path / "report.html").read_text()
    assert page.index("tlqg ended") < page.index("overconfident") < page.index("<table")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    if not shutil.which("chromium"):
        pytest.skip("no chromium")
    drawn = "[...document.images].map(i => i.naturalWidth > 0)"
    probe = f"<script>onload = () => document.body.append('drawn:' + {drawn})</script>"
    (tmp_path / "probed.html").write_text(page + probe)
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --disable-quic --dump-dom"
    command = [
        "chromium",
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path}/profile",
    ]
    dom = subprocess.run(
        [*command, (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "drawn:true,true<" in dom and "<title>&lt;img src=x" in dom


def test_new_writes_a_scenario_and_never_overwrites(cli, tmp_path):
    assert cli("new", "mine.yaml").code == 0
    (tmp_path / "mine.yaml").write_text("mine")
    again = cli("new", "mine.yaml")
    assert again.code == 2 and "already exists" in again.err
    assert (tmp_path / "mine.yaml").read_text() == "mine"


def test_a_log_axis_is_labelled_in_plain_numbers():
    fit = {"formulation": "a", "solver": "b", "along": "horizon", "exponent": 1}
    figure = charts.growth([fit | {"points": [(9, 9e-5), (60, 6e-4)]}])
    assert {"0.1", "0.2", "0.5"} <= {label.get_text() for label in figure.axes[0].get_yticklabels()}


def test_running_a_saved_plan_leaves_its_neighbours_alone(cli, robot, tmp_path):
    cli("plan", robot, "--out", "plans", "--no-plots")
    (tmp_path / "plans" / "plan.json").rename(tmp_path / "plans" / "mine.json")
    (tmp_path / "plans" / "plan.json").write_text("another")
    cli("run", "--plan", "plans/mine.json", "--no-plots")
    assert (tmp_path / "plans" / "plan.json").read_text() == "another"
    assert (tmp_path / "tlqg-out" / "mine" / "run.csv").exists()


@pytest.mark.parametrize(
    ("words", "code", "file"),
    [
        (["run", "--set", "execution.max_steps=2"], 3, "run.csv"),
        (["simulate", "--runs", "1"], 0, "report.html"),
    ],
)
@pytest.mark.slow
def test_a_reader_that_leaves_changes_nothing(robot, tmp_path, words, code, file):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "tlqg_pyomo", *words, robot, "--no-plots", "--out", "."]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, (tmp_path / file).exists()) == (code, True)
    assert "Traceback" not in done.stderr and "Broken" not in done.stderr


def test_the_pictures_show_each_plan_and_no_first_guess():
    s = scenario(POINT, execution__replanning="off")
    robot = tlqg.Controller(s, plan := tlqg.plan(s))
    run = simulate_run(s, robot, 0, progress=lambda step: step == 3 and robot.replan())
    assert "1 replan, 0 failed" in run_lines(run)[1]
    drawn = {line.get_label(): line for line in pictures.run_picture(run).axes[-1].lines}
    assert drawn["replanned path"].get_xydata() == pytest.approx(robot.plan.states)
    assert drawn["first plan"].get_xydata() == pytest.approx(plan.states)
    labels = pictures.plan_picture(plan).axes[-1].get_legend_handles_labels()[1]
    assert "plan" in labels and "first guess" not in labels


def test_progress_speaks_while_a_solve_has_turned_stderr_away(monkeypatch):
    spoken = threading.Event()

    class Log(io.StringIO):
        def flush(self):
            spoken.set()

    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0.2)
    monkeypatch.setattr(sys, "stderr", log := Log())
    with contextlib.ExitStack() as stack:
        stack.enter_context(terminal.progress("solving"))(1, 3)
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        assert spoken.wait(20) and log.getvalue().startswith("solving")
