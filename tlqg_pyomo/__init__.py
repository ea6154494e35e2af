"""Belief-space motion planning with T-LQG, stated as a Pyomo model."""

import importlib
import os
from typing import TYPE_CHECKING

from tlqg_pyomo.errors import MachineError, PlanningError, ScenarioError

# Imported from a clone's root, `formulations` and `data` lie beside this package and not in it.
if not os.path.isdir(os.path.join(__path__[0], "formulations")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from tlqg_pyomo.controller.controller import Controller
    from tlqg_pyomo.evaluation.comparison import compare
    from tlqg_pyomo.evaluation.montecarlo import simulate
    from tlqg_pyomo.identification.fit import fit
    from tlqg_pyomo.identification.replay import replay
    from tlqg_pyomo.planning.loading import load_scenario
    from tlqg_pyomo.planning.planner import build_model, plan, solve, verify
    from tlqg_pyomo.planning.storage import load_plan

__all__ = [
    "Controller",
    "MachineError",
    "PlanningError",
    "ScenarioError",
    "build_model",
    "compare",
    "fit",
    "load_plan",
    "load_scenario",
    "plan",
    "replay",
    "simulate",
    "solve",
    "verify",
]

# Imported on first use, so that `tlqg --help` and the executor do not wait for Pyomo.
_HOMES = {
    "Controller": "controller.controller",
    "build_model": "planning.planner",
    "compare": "evaluation.comparison",
    "fit": "identification.fit",
    "load_plan": "planning.storage",
    "load_scenario": "planning.loading",
    "plan": "planning.planner",
    "replay": "identification.replay",
    "simulate": "evaluation.montecarlo",
    "solve": "planning.planner",
    "verify": "planning.planner",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
