"""Whether paths keep the limits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.scenario.types import Scenario

_LEEWAY = 0.1  # standard deviations by which a path that is only foreseen may pass a state's limit


def _beyond(values: Array, box: Array | tuple[Array, Array]) -> Array:
    return np.maximum(box[0] - values, values - box[1]).max(axis=-1)


@dataclass(frozen=True, eq=False)
class WithinLimit(Requirement):
    """One of the four kinds of limit, as its name says."""

    by_step: bool = False  # the controls are cut to their limits, so no run can break those

    joint = False

    def violation(self, paths: Paths) -> Array:
        limits, u, found = self.scenario.limits, paths.controls, paths.unbroken()
        match self.name:
            case "state_limits":
                leeway = 0.0
                if paths.spreads is not None:
                    leeway = _LEEWAY * np.sqrt(np.abs(paths.spreads[1:].diagonal(0, 1, 2)))
                box = limits.states[0] - leeway, limits.states[1] + leeway
                found[:, 1:] = _beyond(paths.states[:, 1:], box)
            case "control_limits":
                found[:, 1:] = _beyond(u, limits.controls)
            case "control_norm":
                found[:, 1:] = np.linalg.norm(u, axis=-1) - limits.control_norm
            case "control_rates":  # only at a run's start is the control before the first known
                found[:, 2:] = _beyond(np.diff(u, axis=1), limits.changes)
                if not paths.elapsed:
                    found[:, 1:2] = _beyond(u[:, :1] - self.scenario.control, limits.changes)
        return found


def requirements(scenario: Scenario) -> Iterator[Requirement]:
    limits = scenario.limits
    given: dict[str, Term] = {
        "control_norm": limits.control_norm,
        "control_limits": limits.controls,
        "state_limits": limits.states,
        "control_rates": limits.changes,
    }
    for name, ends in given.items():
        if np.isfinite(ends).any():
            yield WithinLimit(scenario, name, by_step=name == "state_limits")
