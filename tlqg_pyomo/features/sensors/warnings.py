"""Warnings about a sensor that reads nothing along a plan, which suggests a slip in its keys."""

from collections.abc import Iterator, Mapping

import numpy as np

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.formula.bundled import LIMITS_OF_SIGHT
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax.entry import Entry


def warnings(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """Each warning, with the entry that it is about."""
    scenario, states = plan.scenario, plan.states[1:]
    sections = zip(scenario.source["sensors"].items(), scenario.content["sensors"])
    for sensor, (entry, written) in zip(scenario.throughout.sensors, sections):
        if isinstance(sensor, FormulaSensor) and (cause := _why_silent(sensor, written, states)):
            remedy = "Check the units and the frame, or lead the path there with `waypoints`"
            yield entry, f"this sensor reads nothing along the plan, because {cause}. {remedy}"


def _why_silent(sensor: FormulaSensor, written: Mapping[str, Json], states: Array) -> str:
    """What keeps it from reading at all of these states; empty if nothing does."""
    if sensor.facing is not None and not sensor.in_sight(states, None, 0.0).any():
        return "every landmark faces away from it (`facing: false` reads them from all round)"
    visible, values = written.get("visible") or [], written.get("parameters") or {}
    if not visible or (within := sensor.margins(states)[..., : len(visible)] >= 0).all(-1).any():
        return ""
    never = [margin for i, margin in enumerate(visible) if not within[..., i].any()] or visible
    limits = (f"{n} ({values.get(n, 'as set')})" for n in LIMITS_OF_SIGHT if n in str(never))
    cause = f"of {' and '.join(limits) or '`visible`'}"
    if not sensor.has_landmarks:
        return cause
    nearest = np.linalg.norm(states[:, None, sensor.plane] - sensor.landmarks[:, :2], axis=-1).min()
    return f"{cause}; the nearest landmark is {nearest:.4g} from the path"
