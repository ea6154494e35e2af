"""A scenario's parameters, and the names by which a user can ask for each to be fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.parametric import constants_with
from tlqg_pyomo.scenario.stand_ins import Place
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.scenario.types import Scenario


@dataclass(frozen=True)
class Named:
    """A top-level parameter, one of the robot or of a sensor, or a figure of a lidar."""

    key: str  # dotted, as `--set` takes it
    place: Place  # in the scenario's `content`
    value: float
    name: str = ""  # the shortest that means it alone

    @property
    def is_top_level(self) -> bool:
        return self.place[0] == "parameters"

    @property
    def spellings(self) -> list[str]:
        """Its names, from `floor.1` to `sensors.0.floor.1`. The first may be another's too."""
        path = [str(key) for key in self.place]
        word = ".".join(path[-2:]) if path[-1].isdigit() else path[-1]
        return [word, ".".join(path).replace(".parameters.", "."), ".".join(path), self.key]


def lidar_pairs(lidar: Lidar) -> dict[str, list[float]]:
    """A lidar's figures that have two numbers and a default, by their keys."""
    return {"floor": list(lidar.beams.floor), "at": lidar.at.tolist()}


def all_named(scenario: Scenario) -> list[Named]:
    """Where two would have the same short name, a top-level parameter keeps it."""
    found = [
        Named(f"parameters.{name}", ("parameters", name), value)
        for name, value in scenario.parameters.items()
        if name != "dt"
    ]
    found += _of_section(scenario, ("robot",), scenario.source["robot"], scenario.content["robot"])
    for i, written in enumerate(scenario.source["sensors"].items()):
        if isinstance(sensor := scenario.system.sensors[i], Lidar):
            found += _of_lidar(i, written, sensor)
        else:
            found += _of_section(scenario, ("sensors", i), written, scenario.content["sensors"][i])
    words = [one.spellings[0] for one in found]
    return [
        replace(one, name=word if words.count(word) == 1 or one.is_top_level else one.spellings[1])
        for one, word in zip(found, words)
    ]


def _as_written(section: Entry, key: str) -> str:
    """A key in the letter case that the section has it in, if it has it."""
    keys = section.value if isinstance(section.value, dict) else ()
    return next((own for own in keys if own.strip().lower() == key.lower()), key)


def _of_section(scenario: Scenario, place: Place, written: Entry, content: Json) -> Iterator[Named]:
    own, section = content.get("parameters") or {}, ".".join(map(str, place))
    entry = document.from_python(own, written.place)
    values = read_parameters(entry, constants_with(scenario, {}), {})
    for name in own:
        # A bundled model takes its parameters beside `model`, and renames one that is a state too.
        key = _as_written(written, name.rstrip("_"))
        if not bundled.is_named(written):
            key = f"{_as_written(written, 'parameters')}.{name}"
        yield Named(f"{section}.{key}", (*place, "parameters", name), values[name])


def _of_lidar(i: int, written: Entry, lidar: Lidar) -> Iterator[Named]:
    yield Named(
        f"sensors.{i}.{_as_written(written, 'noise')}", ("sensors", i, "noise"), lidar.beams.noise
    )
    for key, pair in lidar_pairs(lidar).items():
        for j, value in enumerate(pair):
            yield Named(
                f"sensors.{i}.{_as_written(written, key)}.{j}", ("sensors", i, key, j), value
            )


def chosen(scenario: Scenario, names: Sequence[str]) -> list[Named]:
    """The parameters that these names stand for. A lidar's `floor` or `at` is both its numbers."""
    known, found = all_named(scenario), dict[str, Named]()
    for given in names:
        name = str(given).strip().replace("[", ".").replace("]", "")
        meant = [one for part in (name, f"{name}.0", f"{name}.1") for one in _meant(part, known)]
        if not meant:
            raise ScenarioError(
                f"--parameters: {unknown('parameter', given, [one.name for one in known])}. To fit "
                "another number, name it under `parameters`, and use that name in its place"
            )
        found |= {one.key: one for one in meant}
    if not found:
        listed = ", ".join(one.name for one in known) or "the names under `parameters`"
        raise ScenarioError(f"--parameters: none is named; give some of {listed}")
    return list(found.values())


def _meant(name: str, known: Sequence[Named]) -> list[Named]:
    """The one parameter of this name, if there is any."""
    found = [one for one in known if one.name == name]
    found = found or [one for one in known if name in one.spellings]
    if len(found) > 1:
        choices = " or ".join(one.name for one in found)
        raise ScenarioError(f"--parameters: {name!r} may be {choices}; write one of those")
    return found
