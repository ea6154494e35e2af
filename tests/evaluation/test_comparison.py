"""The rows of a comparison, what is derived from them, and the files of `tlqg compare`."""

import csv
import html
import json
import re
import shutil
import subprocess
import sys
import time

import pyomo.environ as pyo
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation import comparison, trends
from tlqg_pyomo.report.comparison import charts, words
from tlqg_pyomo.solvers.counts import EVALUATIONS
from tlqg_pyomo.solvers.embedded.templates import Template

ONE = {"formulations": ["simultaneous"]}
ODD = "[a]_b & 100% $x^2$ #{~} \\input <|> é 中"


class Wrapped:
    """A Pyomo solver object that first calls `before` with the count of its solves."""

    def __init__(self, before):
        self.before, self.solves = before, 0

    def available(self, flag=False):
        return True

    def solve(self, model):
        self.solves += 1
        self.before(self.solves)
        return pyo.SolverFactory("tlqg.ipopt").solve(model)


def row(name="a", horizon=10, solver="s", seconds=1.0, **more):
    figures = {"ok": True, "cost": 1.0, "iterations": 10, "states": 2, "formulation": "f"}
    times = dict.fromkeys(("seconds", "solve_seconds", "least_seconds", "most_seconds"), seconds)
    named = {"scenario": name, "horizon": horizon, "solver": solver}
    return dict.fromkeys(comparison.COLUMNS) | figures | times | named | more


def test_every_repeat_differentiates_afresh(monkeypatch):
    made, make = [], Template.__init__
    monkeypatch.setattr(Template, "__init__", lambda *given: made.append(1) or make(*given))
    monkeypatch.setattr(comparison, "_warm_up", lambda trial: None)
    solvers = ["ipopt", pyo.SolverFactory("tlqg.ipopt")]
    tlqg.compare(scenario(POINT), solvers=solvers, **ONE)
    once = len(made)
    rows = tlqg.compare(scenario(POINT), solvers=solvers, repeats=2, **ONE)
    assert len(made) == 3 * once > 0 and [one["repeats"] for one in rows] == [2, 2]


@pytest.mark.slow
def test_times_are_medians_without_the_first_call():
    pauses = {1: 0.0, 2: 0.0, 3: 2.5, 4: 0.3}  # the first solve is the untimed one
    solver = Wrapped(lambda count: time.sleep(pauses[count]))
    (found,) = tlqg.compare(scenario(POINT), solvers=[solver], repeats=3, **ONE)
    assert solver.solves == 4 and found["least_seconds"] < found["seconds"]
    assert 0.3 < found["solve_seconds"] < 2.5 < found["most_seconds"]
    assert found["cpu_seconds"] < found["most_seconds"] - 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows keeps no account of children")
def test_cpu_time_counts_a_child_process():
    busy = [sys.executable, "-c", "import time\nwhile time.process_time() < 0.5: pass"]
    solver = Wrapped(lambda count: count > 1 and subprocess.run(busy, check=True))
    assert tlqg.compare(scenario(POINT), solvers=[solver], **ONE)[0]["cpu_seconds"] > 0.5


def test_what_a_solver_object_does_not_report_is_empty(caplog):
    solvers = {"named": "ipopt", "mine": Wrapped(lambda count: None)}
    named, mine = tlqg.compare(scenario(POINT), solvers=solvers, **ONE)
    assert mine["solver"] == "mine" and mine["cost"] == pytest.approx(named["cost"])
    for key in ("iterations", "hessian_nonzeros", *EVALUATIONS):
        assert named[key] > 0 and mine[key] is None and words.cell(mine, key) == ""
    assert not caplog.records


@pytest.mark.slow
def test_pounce_reports_its_work_as_a_process_and_in_process(pounce):
    forms = ["simultaneous", "condensed"]
    rows = tlqg.compare(scenario(POINT), formulations=forms, solvers=["ipopt", "pounce"])
    assert all(one[key] > 0 for one in rows for key in ("iterations", *EVALUATIONS))
    assert rows[2]["hessian_nonzeros"] == rows[3]["hessian_nonzeros"] > 0


def test_a_failure_in_a_later_repeat_fails_the_row():
    def before(count):
        if count == 3:
            raise RuntimeError("no tokens")

    (found,) = tlqg.compare(scenario(POINT), solvers=[Wrapped(before)], repeats=4, **ONE)
    assert (found["ok"], found["cost"], found["repeats"]) == (False, None, 2)
    assert found["reason"].startswith("in repeat 2: ") and "no tokens" in found["reason"]


def test_namesakes_are_told_apart():
    twins = [scenario(POINT, name="a"), scenario(POINT, name="a", horizon=4)]
    rows = tlqg.compare(twins, **ONE)
    assert [(one["scenario"], one["horizon"]) for one in rows] == [("a", 8), ("a (2)", 4)]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"repeats": 0}, "repeats: must be at least 1, found 0"),
        ({"repeats": 1.5}, "repeats: expected a whole number, found 1.5"),
        ({"solvers": Wrapped(None)}, "as lists"),
        ({"solvers": [3]}, "a Pyomo solver object"),
        ({"solvers": {"mine": "ipot"}}, "did you mean 'ipopt'"),
    ],
)
def test_a_bad_request_is_refused(given, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.compare(scenario(POINT), **given)


def test_an_exponent_needs_three_sizes_and_each_scenario_has_its_own():
    rows = [row("a", K, seconds=K**2) for K in (10, 20, 40)] + [row("b", K) for K in (10, 20)]
    a, b = fits = trends.growth(rows, "horizon")
    assert (a["scenario"], a["exponent"], b["exponent"]) == ("a", pytest.approx(2), None)
    assert " ".join(words.verdict(rows, fits)).count("K^") == 1
    assert [axes.get_title() for axes in charts.growth(fits).axes] == ["a", "b"]


def test_a_profile_is_the_share_within_a_factor_of_the_best():
    rows = [row("a", solver="s", seconds=2), row("a", solver="t", seconds=6, iterations=None)]
    rows += [row("b", solver="s", seconds=0.1, ok=False), row("b", solver="t", seconds=5)]
    found = trends.profiles(rows)
    assert [(one["measure"], one["ratios"]) for one in found] == [
        ("seconds", [1, None]),
        ("seconds", [3, 1]),
    ]
    s, t, *_ = charts.profiles(found, charts.styles_of(rows)).axes[0].lines
    assert list(s.get_ydata()) == [0.5, 0.5]
    assert list(t.get_ydata()) == [0.5, 1, 1] and list(t.get_xdata()[:2]) == [1, 3]


def test_a_lead_within_the_spread_is_called_so():
    rows = [row(solver="s", most_seconds=1.2), row(solver="t", seconds=1.1)]
    assert "within the spread" in words.verdict(rows, [])[0]


@pytest.mark.slow
def test_the_table_compiles_whatever_the_names(tmp_path):
    table = words.tabular([row(ODD), row(ODD, solver="*", ok=False)])
    assert table.isascii() and r"\_b \& 100\% \$x" in table and r"\input" not in table
    if not shutil.which("pdflatex"):
        pytest.skip("no pdflatex")
    paper = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


@pytest.mark.slow
def test_every_row_and_picture_names_its_scenario(cli, tmp_path, monkeypatch):
    names = ["=1+1", "<b>two"]
    for file, name in zip("ab", names):
        (tmp_path / f"{file}.json").write_text(json.dumps(POINT | {"name": name}))

    monkeypatch.setattr("tlqg_pyomo.canvas.data_uri", lambda figure: "data:,")
    options = ["--formulations", "simultaneous,condensed", "--horizons", "4,6", "--repeats", 2]
    ran = cli("compare", "a.json", "b.json", *options, "--out", ".")
    expected = [name for name in names for _ in range(4)]
    assert ran.code == 0 and [line.split()[0] for line in ran.out.splitlines()[1:9]] == expected
    assert "medians of 2 runs" in ran.out and "K^" not in ran.out
    with (tmp_path / "compare.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [one["scenario"] for one in rows] == ["'=1+1"] * 4 + ["<b>two"] * 4
    results = json.loads((tmp_path / "compare.json").read_text())["results"]
    assert [float(one["seconds"]) for one in rows] == [one["seconds"] for one in results]
    assert (tmp_path / "compare.tex").read_text().count("=1+1 &") == 4
    page = (tmp_path / "report.html").read_text()
    headings = [html.unescape(one) for one in re.findall("<h2>(.*?)</h2>", page)]
    assert "<b>" not in page and page.count("<img") == 6
    assert [sum(name in one for one in headings) for name in names] == [2, 2]
