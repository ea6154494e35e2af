"""The reports show a feature through its hooks, and the commands stay quick to start."""

import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import POINT, ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import registry
from tlqg_pyomo.canvas import Scene
from tlqg_pyomo.report import words


@pytest.fixture
def buoy(monkeypatch):
    """A feature of one module, which marks a place far from the path."""
    feature = ModuleType("buoy_feature")
    feature.draw = lambda scene: scene.axes.plot(2, 30, "^", label="buoy")
    feature.extent = lambda scenario, points: np.array([[2.0, 30.0]])
    feature.summary = lambda plan: ["the buoy is far away"]
    monkeypatch.setitem(sys.modules, feature.__name__, feature)
    monkeypatch.setattr(registry, "FEATURES", [*registry.FEATURES, feature.__name__])


def test_a_feature_is_drawn_framed_and_described(buoy):
    plan = tlqg.plan(scenario(POINT))
    axes = plan.plot(Figure().add_subplot())
    labels = axes.get_legend_handles_labels()[1]
    assert "buoy" in labels and len(set(labels)) == len(labels) and axes.get_ylim()[1] > 30
    assert "  the buoy is far away" in words.plan_lines(plan)


def test_an_ellipse_lies_at_three_standard_deviations():
    mean, P = np.array([1.0, 2.0]), np.array([[4.0, 1.5], [1.5, 1.0]])
    scene = Scene(Figure().add_subplot(), scenario(POINT), np.eye(2), [0, 1])
    scene.ellipse(mean, P, [0, 1])
    turns = np.linspace(0, 6, 9)
    rim = scene.axes.patches[0].get_patch_transform().transform(np.c_[np.cos(turns), np.sin(turns)])
    assert np.vecdot((rim - mean) @ np.linalg.inv(P), rim - mean) == pytest.approx(9)


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["plan", "--help"], {"numpy", "pyomo", "matplotlib"}),
        pytest.param(["run", "light-dark", "--no-plots"], {"matplotlib"}, marks=pytest.mark.slow),
    ],
)
def test_a_command_imports_only_what_it_needs(tmp_path, arguments, unwanted):
    code = (
        "import sys; from tlqg_pyomo.cli.main import app\n"
        f"app({[*arguments, '--out', str(tmp_path)]}, standalone_mode=False)\n"
        f"assert not {unwanted} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True)
