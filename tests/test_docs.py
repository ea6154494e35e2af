"""The commands, code and scenarios that the README and the docs show."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import calibration
import figures
import growth
import numpy as np
import profiles
import pytest
import results
import rivals
import yaml
from support import ROOT, YOUBOT_COST

import tlqg_pyomo as tlqg

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def write_files(page, folder):
    """A block whose first line is `# NAME`, or the second of a PGM, is the file of that name."""
    for block in blocks(page, r"\w+"):
        if name := re.match(r"(?:P2\n)?# (\w+\.\w+)\n", block):
            (folder / name[1]).write_text(block)


def python(*words, folder, path=None):
    environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=folder, env=environment, capture_output=True
    )
    assert done.returncode == 0 and b"leaked" not in done.stderr, done.stderr.decode()
    return done.stdout.decode()


def install(source, target):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    python("-m", "pip", "install", *offline, "--target", target, source, folder=source)


def page_case(page):
    """The page as a test case. It is slow if it runs long studies."""
    slow = page.name in (
        "README.md",
        "commands.md",
        "comparing.md",
        "lidar.md",
        "logs.md",
        "obstacles.md",
        "python.md",
        "scenarios.md",
        "design.md",
        "robot.md",
        "simulation.md",
        "workbench.md",
        "solvers.md",
    )
    name = page.relative_to(ROOT).as_posix()
    return pytest.param(page, id=name, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize("page", [page_case(page) for page in PAGES])
def test_what_a_page_shows_works(page, cli, tmp_path):
    write_files(page, tmp_path)
    for line in "".join(blocks(page, "sh")).splitlines():
        command, *words = shlex.split(line.replace("python -m tlqg_pyomo", "tlqg"), comments=True)
        if command in ("tlqg", "scripts/run"):
            ran = cli(*words or ["run", "light-dark", "--set", "goal.probability=0.9"])
            assert ran.code == 0, (line, ran.err)
        else:  # this very run, and the installation that is tested below
            untried = "scripts/test", "pytest", "pip install .", 'pip install -e ".[test]"'
            assert line.removeprefix("python -m ").startswith(untried)
    for block in blocks(page, "console"):
        line, shown = block.split("\n", 1)
        ran = cli(*shlex.split(line)[2:])
        assert ran.out + ran.err == shown
    for block in blocks(page, "yaml"):
        if not block.startswith("# "):  # some keys, to lay over the scenario of `tlqg new`
            template = (ROOT / "data" / "template.yaml").read_text()
            template = template.replace("  probability:", "# probability:")  # which takes longer
            (tmp_path / "laid.yaml").write_text(
                yaml.safe_dump(yaml.safe_load(template) | yaml.safe_load(block), sort_keys=False)
            )
            assert cli("plan", "laid.yaml", "--set", "starts=1", "--no-plots").code == 0, block
    if code := blocks(page, "python"):
        (tmp_path / "shown.py").write_text("\n".join(code))
        python("shown.py", folder=tmp_path)


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in tlqg.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("name", ["direct", "plain"])
@pytest.mark.slow
def test_the_plug_in_works_once_installed(tmp_path, name):
    (package := tmp_path / "package").mkdir()
    write_files(ROOT / "docs" / "extending.md", package)
    install(package, site := tmp_path / "site")
    words = ["run", "youbot-range-bearing-3", "--formulation", name, "--no-plots"]
    out = python("-m", "tlqg_pyomo", *words, folder=tmp_path, path=site)
    assert f"cost {YOUBOT_COST:.6g} over 25 steps ({name}, ipopt)" in out
    assert re.search(r"[1-9] replans?, 0 failed", out)


@pytest.mark.slow
def test_the_planner_appears_in_the_report_once_installed(tmp_path):
    (package := tmp_path / "package").mkdir()
    write_files(ROOT / "docs" / "rivals.md", package)
    install(package, site := tmp_path / "site")
    words = ["light-dark", "--runs", 2, "--planners", "blind,homing", "--jobs", 2, "--out", "."]
    words += ["--set", "execution.max_steps=20", "--no-plots"]
    python("-m", "tlqg_pyomo", "simulate", *words, folder=tmp_path, path=site)
    blind, homing = json.loads((tmp_path / "summary.json").read_text())["planners"].values()
    assert homing["plan_cost"] == pytest.approx(blind["plan_cost"], 0.05)  # both go straight
    assert (
        homing["failed_runs"] == [] and "<td>homing</td>" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.slow
def test_a_wheel_holds_everything_and_runs_from_another_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("tlqg_pyomo", "formulations", "data"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    wanted = {
        path.relative_to(source).as_posix().removeprefix("tlqg_pyomo/")
        for path in source.rglob("*.*")
    }
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    install(source, site)
    assert [name for name in wanted if not (site / "tlqg_pyomo" / name).exists()] == []
    assert not (site / "data").exists() and not (site / "formulations").exists()
    out = python(site / "bin" / "tlqg", "run", "light-dark", folder=tmp_path, path=site)
    assert "Reached the goal" in out
    in_the_clone = "import tlqg_pyomo.formulations as f; print(f.__file__)"
    assert python("-c", in_the_clone, folder=source, path=site).startswith(str(source))


def one_start(source, overrides=None, load=tlqg.load_scenario):
    return load(source, {**(overrides or {}), "starts": 1})


@pytest.mark.slow
def test_the_scripts_draw_the_pictures_in_the_docs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(figures, "NINE", figures.NINE[3:4])
    monkeypatch.setattr(tlqg, "load_scenario", one_start, raising=False)
    monkeypatch.setattr(figures, "HANGAR_RUNS", 1)
    figures.main(tmp_path)
    monkeypatch.setattr(growth, "STATES", (2, 3))
    monkeypatch.setattr(growth, "HORIZONS", (10, 15))
    growth.main(tmp_path / "growth.png", growth.trial)
    costs = np.array([line.split()[1:] for line in capsys.readouterr().err.splitlines()], float)
    assert costs[:5] == pytest.approx(costs[[0] * 5], 1e-4)  # the baseline's is the same problem
    for name, value in {
        "STATES": (2, 3),
        "HORIZONS": (4, 6),
        "AT_HORIZON": 4,
        "REPEATS": 1,
    }.items():
        monkeypatch.setattr(rivals, name, value)
    monkeypatch.setattr(rivals, "CLAIMED", dict.fromkeys(("tlqg", "ilqg"), (3, 1)))
    rivals.main(tmp_path / "rivals.png")
    table = capsys.readouterr().out
    assert table.count("| `ilqg` |") == 2 and "none" not in table
    picture = tmp_path / "calibration.png"
    calibration.main(["--runs=50", "--examples=0", "--random=0", f"--out={picture}"])
    two_forms = "--formulations=condensed,simultaneous"
    profiles.main(["rendezvous", "terrain", two_forms, f"--picture={tmp_path}/profiles.png"])
    assert set(os.listdir(tmp_path)) == set(os.listdir(ROOT / "docs" / "images"))


@pytest.mark.slow
def test_the_results_script_prints_its_rows(monkeypatch, capsys):
    monkeypatch.setattr(results, "EXAMPLES", results.EXAMPLES[-1:])
    monkeypatch.setattr(results, "VARIANTS", results.VARIANTS[:1])
    monkeypatch.setattr(results, "CONTESTS", [("light-dark", {"execution.max_steps": 5})])
    monkeypatch.setattr(results, "RIVALS", ["mlo"])
    results.main(2, 1)
    out = capsys.readouterr().out
    assert out.count("| `light-dark` |") == 3 and "| `mlo` |" in out
