"""The features, and how the core finds their parts without importing them.

A feature is a package with a module for each role that it has, or one module with all of them.
docs/architecture.md says what each role may define.
"""

import functools
import importlib
import importlib.util
from collections.abc import Sequence
from types import ModuleType
from typing import Any

# In the order in which they are read, and added to a model.
FEATURES = [
    "tlqg_pyomo.features.maps",
    "tlqg_pyomo.features.sensors",
    "tlqg_pyomo.features.goal",
    "tlqg_pyomo.features.stops",
    "tlqg_pyomo.features.limits",
    "tlqg_pyomo.features.obstacles",
    "tlqg_pyomo.features.design",
    "tlqg_pyomo.features.kinks",
    "tlqg_pyomo.features.rules",
]


def hooks(role: str, name: str, features: Sequence[str] = FEATURES) -> list[Any]:
    """What the features define as `name` in their modules for this role, such as "model".

    A name that such a module imports counts as well, unless it is a module, as `warnings` is.
    Where there is a scenario, use `Scenario.hooks`, which follows the features it was read with.
    """
    modules = (module_of(feature, role) for feature in features)
    found = (getattr(module, name) for module in modules if hasattr(module, name))
    return [hook for hook in found if not isinstance(hook, ModuleType)]


@functools.cache
def module_of(feature: str, role: str) -> ModuleType | None:
    """Only the role that is asked for is imported, so the executor never waits for Pyomo."""
    whole = importlib.import_module(feature)
    if not hasattr(whole, "__path__"):
        return whole
    found = importlib.util.find_spec(f"{feature}.{role}")
    return importlib.import_module(found.name) if found else None
