"""Plans and scenarios in a notebook, and the tutorial."""

import csv
import json
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import POINT, ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.report import tables

pytestmark = pytest.mark.slow
NAME = r"<script>$\frac{$ & co"
TUTORIAL = ROOT / "docs" / "tutorial.ipynb"


@pytest.fixture(scope="module")
def plan():
    low = {"require": "y <= 5"}
    return tlqg.plan(scenario(POINT, name=NAME, goal__probability=0.9, constraints={"low": low}))


@pytest.fixture(scope="module")
def controller(plan):
    controller = tlqg.Controller(plan.scenario, plan)
    controller.act()
    controller.observe(plan.states[1])
    assert controller.replan()
    return controller


def test_plot_draws_the_path_on_the_given_axes_and_nothing_else(plan):
    axes, before = Figure().add_subplot(title="mine"), pyplot.get_fignums()
    assert plan.plot(ax=axes) is axes and axes.get_title() == "mine"
    (line,) = (line for line in axes.lines if line.get_label() == "plan")
    assert np.array_equal(line.get_xydata(), plan.states) and pyplot.get_fignums() == before
    with pytest.raises(tlqg.ScenarioError, match="plot: ax is of type Figure; give one"):
        plan.plot(axes.figure)


def test_plot_keeps_the_users_backend_and_settings(plan, tmp_path):
    backend = matplotlib.get_backend()
    pyplot.switch_backend("svg")
    try:
        settings = dict(matplotlib.rcParams)
        axes = plan.plot()
        assert axes is pyplot.gca() and dict(matplotlib.rcParams) == settings
        assert type(axes.figure.canvas).__name__ == "FigureCanvasSVG"
        axes.figure.savefig(tmp_path / "plan.svg")  # the name is no formula
    finally:
        pyplot.close()
        pyplot.switch_backend(backend)


def test_html_has_a_picture_and_users_text_as_text(plan, controller):
    for shown in (plan, plan.scenario, controller.plan):
        html = shown._repr_html_()
        assert "&lt;script&gt;" in html and "<script" not in html and "data:image/png" in html
    assert "low: {require: y &lt;= 5}" in plan.scenario._repr_html_()
    assert f"cost {plan.cost:.6g}" in plan._repr_html_()


def test_reprs_are_short(plan, controller):
    one_line = [plan, plan.scenario, plan.scenario.robot, plan.prediction, plan.path, controller]
    one_line += [*plan.slacks, *plan.attempts, *plan.driven, *controller.replans]
    assert [text for text in map(repr, one_line) if len(text) > 120 or "\n" in text] == []
    assert pickle.loads(pickle.dumps(plan)).slacks == tuple(plan.slacks)


def test_tables_go_into_pandas(plan, controller, tmp_path):
    import pandas as pd

    steps = pd.DataFrame(plan.table())
    assert np.array_equal(steps[["x", "y"]], plan.states) and np.isnan(steps.vx.iloc[-1])
    assert np.array_equal(steps[["vx", "vy"]][:-1], plan.controls)
    tables.write_csv(tmp_path / "plan.csv", tables.plan_rows(plan))
    assert next(csv.reader((tmp_path / "plan.csv").read_text().splitlines())) == list(steps)
    assert controller.plan.table()[0]["time"] == 1  # a replan keeps the run's clock
    assert pd.DataFrame(plan.slacks).query("name == 'low'").step.tolist() == [*range(1, 9)]
    rate = pd.DataFrame(plan.driven).iloc[0]
    assert rate.asked == 0.9 <= rate.interval[0] <= rate.driven == 1 - rate.failures / rate.runs
    assert pd.DataFrame(controller.replans).cause.tolist() == ["asked"]


def test_a_plan_loads_its_viewer_only_when_it_is_shown(plan, tmp_path):
    (tmp_path / "plan").write_bytes(pickle.dumps(plan))
    code = (
        "import pickle, sys; plan = pickle.load(open('plan', 'rb')); repr(plan)\n"
        "assert not {'pyomo', 'matplotlib', 'pandas'} & {*sys.modules}\n"
        "plan.table(); assert not {'matplotlib', 'pandas'} & {*sys.modules}\n"
        "plan._repr_html_(); assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_the_tutorial_is_stored_with_results_and_without_warnings():
    cells = [c for c in json.loads(TUTORIAL.read_text())["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == [*range(1, len(cells) + 1)]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert not any(one["output_type"] == "error" or one.get("name") == "stderr" for one in outputs)


def test_the_tutorial_runs_in_a_kernel(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(TUTORIAL, 4)

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        assert [one.text for one in outputs if one.get("name") == "stderr"] == []
        return [json.dumps(one).count("image/png") for one in outputs if "data" in one]

    stored = pictures()
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert pictures() == stored
