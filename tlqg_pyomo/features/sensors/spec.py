"""The `sensors` section. Each entry is in formulas, names a bundled model, or names a kind."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tlqg_pyomo.features.sensors.formula import spec as formulas
from tlqg_pyomo.features.sensors.kind import Kind
from tlqg_pyomo.features.sensors.lidar.spec import LIDAR
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.parametric import parameters_named_in
from tlqg_pyomo.scenario.sections import substeps, system
from tlqg_pyomo.scenario.sections.system import SensorContext
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.sensor import Sensor

KINDS: dict[str, Kind] = {"lidar": LIDAR}  # by the lower-case name that `model:` takes


def read_sensors(context: SensorContext) -> Iterator[Sensor]:
    """The sensors. Their sections are written back as plain data that needs no other file."""
    given, written = context.given, []
    for entry in given["sensors"].items():
        name = str(bundled.model_of(entry).value).strip().lower()
        if kind := KINDS.get(name):
            section = bundled.fields(entry, kind.required, kind.optional)
            section["model"] = Entry(name, entry.place)
            for key in (given.changed.keys() & kind.figures) - given.constants.keys():
                section[key] = Entry(given.changed[key], f"truth.parameters.{key}")
            yield kind.read(section, context)
        else:
            section = formulas.written_out(entry, context, [*KINDS])
            yield formulas.read_sensor(section, context)
        written.append({key: item.plain() for key, item in section.items()})
    given.write("sensors", written)


PARTS = {
    "system": system.read_system,
    "landmark_prior": lambda given: (given.system.origin.means, given.system.origin.variances),
}


def check(scenario: Scenario) -> None:
    """Refuse a system that is undefined or unstable about the start and the goal."""
    ends = np.array([scenario.mean, scenario.goal.nearest(scenario.mean)])
    system.check_defined(scenario.system, scenario.source, *ends)
    substeps.check_stable(scenario)


def old_defaults(version: int, content: Mapping[str, Json]) -> dict[str, Json]:
    """Before format 2, a lidar's floor averaged away, and its grid reached as far as its range."""
    found: dict[str, Json] = {}
    for i, sensor in enumerate(content.get("sensors") or () if version < 2 else ()):
        if isinstance(sensor, dict) and str(sensor.get("model")).lower() == "lidar":
            old = {"floor_lasts": False, "grid_margin": sensor.get("max_range")}
            found |= {f"sensors.{i}.{key}": old[key] for key in old.keys() - sensor.keys()}
    return found


def parameter_names(sensors: Sequence[Mapping[str, Json]]) -> list[str]:
    """The figures of these written sensors, which `truth.parameters` may name too."""
    kinds = (KINDS[sensor["model"]] for sensor in sensors if "model" in sensor)
    return [name for kind in kinds for name in kind.figures]


def is_tabulated(scenario: Scenario, name: str) -> bool:
    """Whether a sensor has this parameter only in a plain number, as a lidar has its range."""
    return name in parameters_named_in(scenario, [*scenario.system.origin.tabulated])


def why_constant(symbolic: Scenario, name: str) -> str:
    """Why the sensors of the scenario `symbolic` cannot follow a change in a parameter, or ""."""
    for own, key in symbolic.system.origin.tabulated.items():
        if name in parameters_named_in(symbolic, own):
            return (
                f"it sets a figure, {key}, from which that sensor is worked out before the solve; "
                "try values with `tlqg sweep`"
            )
    return symbolic.system.origin.held.get(name, "")
