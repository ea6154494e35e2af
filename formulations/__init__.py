"""Transcriptions of the paper's Problem 2.

A formulation is a module with `build(model, scenario)`, which declares `model.x`, `model.P` and the
equations that tie them to `model.u`. `model.formulation` lists what else it may say about itself.
"""

import importlib
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING

from tlqg_pyomo.errors import ScenarioError, unknown

if TYPE_CHECKING:
    from tlqg_pyomo.model.formulation import Formulation

EQUATIONS = {  # known without building a model, so that `disable` can be checked as it is read
    "simultaneous": ("motion", "riccati", "covariance"),
    "textbook": ("motion", "prediction", "innovation", "kalman_gain", "update"),
    "single-shooting": (),
    "condensed": ("motion",),
}
BUILT_IN = tuple(EQUATIONS)
_GROUP = "tlqg_pyomo.formulations"


def names(wanted: str = "") -> list[str]:
    """All formulations. Installed packages are searched unless `wanted` is a built-in one."""
    plug_ins = () if wanted in BUILT_IN else sorted(metadata.entry_points(group=_GROUP).names)
    return [*BUILT_IN, *plug_ins]


def load(name: str) -> "Formulation":
    from tlqg_pyomo.model.formulation import Formulation  # which imports Pyomo

    return Formulation.of(name, _module(name))


def _module(name: str) -> ModuleType:
    if name in BUILT_IN:
        return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    if name not in names():
        raise ScenarioError(f"formulation: {unknown('formulation', name, names())}")
    try:
        return metadata.entry_points(group=_GROUP)[name].load()
    except Exception as error:
        fault = f"the plug-in {name!r} fails to load ({error!r})"
        raise ScenarioError(f"formulation: {fault}; repair or uninstall it") from error
