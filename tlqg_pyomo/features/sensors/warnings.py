"""Warnings about a sensor that reads nothing along a plan, which suggests a slip in its keys."""

from collections.abc import Iterator, Mapping

import numpy as np

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.formula.bundled import LIMITS_OF_SIGHT
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import NAME

_SILENT = "this sensor reads nothing along the plan, because "
_FACING_AWAY = (
    "every landmark faces away from it; lead the path to their fronts with `waypoints`, or if they "
    "are read from all round, write `facing: false`"
)


def warnings(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """Each warning, with the entry that it is about."""
    scenario, states = plan.scenario, plan.states[1:]
    sections = zip(scenario.source["sensors"].items(), scenario.content["sensors"])
    for sensor, (entry, written) in zip(scenario.throughout.sensors, sections):
        if isinstance(sensor, FormulaSensor):
            if cause := _out_of_sight(sensor, written, states):
                yield entry, _SILENT + cause
            if sensor.facing is not None and not sensor.in_sight(states, None, 0.0).any():
                yield entry, _SILENT + _FACING_AWAY


def _out_of_sight(sensor: FormulaSensor, written: Mapping[str, Json], states: Array) -> str:
    """The cause and remedy, if its `visible` keeps it from reading at all of these states."""
    visible, values = written.get("visible") or [], written.get("parameters") or {}
    if not visible or (within := sensor.margins(states)[..., : len(visible)] >= 0).all(-1).any():
        return ""
    names = NAME.findall(
        str([m for i, m in enumerate(visible) if not within[..., i].any()] or visible)
    )
    limits = (f"{n} ({values[n]})" if n in values else n for n in LIMITS_OF_SIGHT if n in names)
    cause = f"of {' and '.join(limits) or '`visible`'}"
    if not sensor.has_landmarks:
        return f"{cause}; check its units, or lead the path to where it reads with `waypoints`"
    nearest = np.linalg.norm(states[:, None, sensor.plane] - sensor.landmarks[:, :2], axis=-1).min()
    return (
        f"{cause}; the nearest landmark is {nearest:.4g} from the path. Are the landmarks in the "
        "scenario's units and frame? If so, widen the limit, or lead the path to them with "
        "`waypoints`"
    )
