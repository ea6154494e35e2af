"""Warnings about a plan that is valid, but may rest on a slip in its scenario."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from tlqg_pyomo.errors import counted, ranges
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.features.maps.occupancy import UNKNOWN_GREY
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.integration import MOST_SUBSTEPS, inaccuracy
from tlqg_pyomo.system.system import System

# For each scenario that was loaded, the places in it that have been warned about.
_WARNED: WeakKeyDictionary[System, set[str]] = WeakKeyDictionary()


def warn_about(plan: Plan) -> None:
    """Log the warnings about a plan, each once however often its scenario is planned."""
    for check in (_silent_sensors, _facing_away, _unexplored_cells, _inaccurate_integration):
        for entry, message in check(plan):
            warn_once(plan.scenario, entry.path, entry.located(message))


def warn_once(scenario: Scenario, place: str, message: str) -> None:
    """Log a warning, unless there has been one about this place since the scenario was loaded."""
    if place not in (warned := _WARNED.setdefault(scenario.system, set())):
        warned.add(place)
        warn(message)


def _inaccurate_integration(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """A warning if the integration of `rates` is stable, but its error rivals the noise."""
    scenario = plan.scenario
    if found := inaccuracy(scenario.system, plan.path):
        remedy = f"set robot.substeps to {found.substeps}"
        if found.substeps > MOST_SUBSTEPS:
            remedy = f"even {MOST_SUBSTEPS} substeps are too few, so shorten dt"
        message = (
            f"with {counted(scenario.robot.substeps, 'substep')}, the integration of `rates` puts "
            f"{scenario.robot.states[found.state]} off by {found.error:.3g} on step {found.step}, "
            f"which is {found.sigmas:.3g} standard deviations of the belief; {remedy}"
        )
        yield scenario.source["robot"], message


def _silent_sensors(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """A warning for each sensor that its `visible` keeps from reading anywhere on the plan."""
    scenario, states = plan.scenario, plan.states[1:]
    entries = scenario.source["sensors"].items()
    for sensor, entry, written in zip(
        scenario.throughout.sensors, entries, scenario.content["sensors"]
    ):
        if not (isinstance(sensor, FormulaSensor) and written.get("visible")):
            continue
        within = sensor.margins(states)[..., : len(written["visible"])] >= 0
        if within.all(axis=-1).any():
            continue
        never = [m for i, m in enumerate(written["visible"]) if not within[..., i].any()]
        names = NAME.findall(str(never or written["visible"]))
        limits = [name for name in ("max_range", "field_of_view") if name in names]
        values = written.get("parameters") or {}
        cause = " and ".join(f"{n} ({values[n]})" if n in values else n for n in limits)
        message = f"this sensor reads nothing along the plan, because of {cause or '`visible`'}"
        if sensor.has_landmarks:
            nearest = np.linalg.norm(
                states[:, None, scenario.robot.plane] - sensor.landmarks[:, :2], axis=-1
            ).min()
            message += (
                f"; the nearest landmark is {nearest:.4g} from the path. Are the landmarks in the "
                "scenario's units and frame? If so, widen the limit, or lead the path to them with "
                "`waypoints`"
            )
        else:
            message += "; check its units, or lead the path to where it reads with `waypoints`"
        yield entry, message


def _facing_away(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """A warning for each sensor whose landmarks all show their backs to the whole plan."""
    scenario = plan.scenario
    for sensor, entry in zip(scenario.system.sensors, scenario.source["sensors"].items()):
        if not isinstance(sensor, FormulaSensor) or sensor.facing is None:
            continue
        if not sensor.in_sight(plan.states[1:], None, 0.0).any():
            message = (
                "this sensor reads nothing along the plan, because every landmark faces away from "
                "it; lead the path to their fronts with `waypoints`, or if they are read from all "
                "round, write `facing: false`"
            )
            yield entry, message


def _unexplored_cells(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """A warning if the plan crosses map cells that count as free, but look unexplored."""
    scenario = plan.scenario
    if scenario.map.unexplored is None or scenario.obstacles is None:
        return
    steps = np.flatnonzero(scenario.map.unexplored.cells.overlaps(scenario.robot, plan.states)) + 1
    if len(steps):
        threshold = scenario.map.unexplored.threshold
        message = (
            f"the plan crosses cells of grey {UNKNOWN_GREY}{ranges(steps.tolist())}. That grey "
            f"usually means unknown, but free_thresh {threshold.number():g} makes it free, as it "
            "does in ROS; to keep out of unexplored space, set free_thresh to 0.196"
        )
        yield threshold, message
