"""Transcriptions of the paper's Problem 2.

A formulation is a module with `build(model, scenario)`, which declares `model.x`, `model.P` and the
equations that tie them to `model.u`. `model.formulation` lists what else it may say about itself.
"""

import importlib
from dataclasses import fields
from typing import TYPE_CHECKING

from tlqg_pyomo.plug_ins import PlugIns

if TYPE_CHECKING:
    from tlqg_pyomo.model.formulation import Formulation

EQUATIONS = {  # known without building a model, so that `disable` can be checked as it is read
    "simultaneous": ("motion", "riccati", "covariance"),
    "textbook": ("motion", "prediction", "innovation", "kalman_gain", "update"),
    "single-shooting": (),
    "condensed": ("motion",),
}
BUILT_IN = tuple(EQUATIONS)
_MODULES = PlugIns("formulation", EQUATIONS, lambda name, module: module)  # those of packages


def names(wanted: str = "") -> list[str]:
    """All formulations. Installed packages are searched unless `wanted` is a built-in one."""
    return list(BUILT_IN if wanted in BUILT_IN else _MODULES)


def load(name: str) -> "Formulation":
    """The formulation of this name. Raises ScenarioError if it is unknown or broken."""
    from tlqg_pyomo.model.formulation import Formulation  # which imports Pyomo

    module = _module(name)
    given = (one.name for one in fields(Formulation)[1:] if hasattr(module, one.name))
    return Formulation(name, **{key: getattr(module, key) for key in given})


def _module(name: str) -> object:
    if name in BUILT_IN:
        return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    return _MODULES[name]
