"""The robots, sensors and examples that ship in `data/`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path

from tlqg_pyomo.scenario.angles import FULL_TURN, doubt
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.system.system import Robot


def files(kind: str) -> dict[str, Path]:
    """The bundled `robots`, `sensors` or `scenarios`, by name."""
    folder = Path(str(resources.files("tlqg_pyomo.data"))) / kind
    return {p.stem: p for p in sorted(folder.glob("*.yaml")) if not p.stem.startswith("_")}


def description(path: Path) -> str:
    """A bundled file's first line, which is a comment that says what it is."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def _load(path: Path, place: str) -> dict[str, Entry]:
    """A model's sections, laid over those of the files that it `extends`."""
    parts = document.parse(path.read_text(encoding="utf-8"), place, numbered=False).value
    names = parts.pop("extends").plain() if "extends" in parts else []
    merged: dict[str, Entry] = {}
    for layer in (*(_load(path.with_name(f"{name}.yaml"), place) for name in names), parts):
        for key, entry in layer.items():
            if key in merged and isinstance(entry.value, dict):
                entry = replace(entry, value=merged[key].value | entry.value)
            merged[key] = entry
    return merged


def is_named(section: Entry) -> bool:
    """Whether a robot or sensor names a bundled model."""
    return isinstance(section.value, str) or "model" in map(str.lower, section.mapping())


def expand(section: Entry, kind: str, extra: Sequence[str], robot: Robot | None = None) -> Entry:
    """The formula form of `{model: NAME, ...}`, which may also set the keys in `extra`.

    A sensor's formulas are rewritten in the state names of `robot`.
    """
    if isinstance(section.value, str):
        section = replace(section, value={"model": section})
    chosen = [entry for key, entry in section.mapping().items() if key.lower() == "model"]
    if not chosen:
        return section
    models = files(kind)
    parts = _load(
        models[chosen[0].choice("model", [*models, *["lidar"] * (kind == "sensors")])],
        section.place,
    )
    parameters = dict(parts["parameters"].value)
    given = section.fields(["model"], [*parameters, *extra])
    parameters |= {name: given[name] for name in parameters if name in given}
    parts |= {key: given[key] for key in extra if key in given}
    if given.given("footprint") and "body" not in given and not _is_empty(given["footprint"]):
        parts.pop("body", None)  # the model's own
    if given.given("mount_height"):
        if given.given("height"):
            given["mount_height"].fail(
                "conflicts with `height`, which puts all landmarks at one height; keep one"
            )
        own = {"height": replace(given["mount_height"], value="lz - mount_height")}
        parts["let"] = replace(parts["let"], value=own | parts["let"].value)
        del parameters["height"]
    unset = {name for name, entry in parameters.items() if entry.value is None}
    parts["parameters"] = replace(
        section, value={name: e for name, e in parameters.items() if name not in unset}
    )
    if robot is not None:
        if not robot.position:
            section.fail(
                "a bundled sensor reads the position, and this robot has none; write formulas"
            )
        if "landmarks" in parts and not parts["landmarks"].value:
            section.fail("this sensor needs `landmarks`; add a list of [x, y] or a file")
        if robot.heading is None and given.given("field_of_view"):
            given["field_of_view"].fail("needs a robot with a heading; name one in robot.angles")
        if given.given("max_range") and not isinstance(given["max_range"].value, str):
            given["max_range"].positive()
        parts = _fit(parts, robot, unset)
    return replace(section, value=parts)


def _is_empty(footprint: Entry) -> bool:
    return "".join(str(footprint.value).split()) == "[]"


def check_sensor(
    section: Entry, values: Mapping[str, float], landmarks: Entry, cautions: list[str]
) -> None:
    """Refuse what cannot be used in `{model: NAME, ...}`, now that its `values` are known."""
    given = {} if isinstance(section.value, str) else section.mapping()
    for key, entry in given.items():
        name = key.strip().lower()
        if entry.value is None or name not in values:
            continue
        if name == "mount_height" and any(len(row.items()) < 3 for row in landmarks.items()):
            entry.fail("needs a z for each landmark; add one, or give `height` instead")
        if name in ("height", "mount_height", "max_range") and entry.has_unit:
            entry.number()
        if name == "field_of_view":
            if values[name] <= 0:
                entry.fail(f"must be more than 0, found {values[name]:g}")
            if isinstance(entry.value, str) and not entry.has_unit:
                cautions.extend(doubt(entry, values[name]))
            elif values[name] > FULL_TURN:
                entry.fail(
                    "is more than a full turn; a plain number is in radians, not degrees, "
                    "so write degrees as in '90 deg'"
                )


def _fit(parts: dict[str, Entry], robot: Robot, unset: set[str]) -> dict[str, Entry]:
    """A bundled sensor for this robot, without the limits of sight that were not set."""
    heading = "0" if robot.heading is None else robot.states[robot.heading]
    names = dict(zip("xy", (robot.states[i] for i in robot.position))) | {"theta": heading}
    inside = [*parts["parameters"].value, *parts["noises"].plain()]
    inside += parts["let"].value if "let" in parts else []
    names |= {name: f"{name}_" for name in inside if name in robot.states}

    def renamed(entry: Entry) -> Entry:
        if isinstance(entry.value, dict):
            return replace(
                entry, value={names.get(k, k): renamed(e) for k, e in entry.value.items()}
            )
        if isinstance(entry.value, list):
            kept = [e for e in entry.value if not unset & set(NAME.findall(e.value))]
            return replace(entry, value=[renamed(e) for e in kept])
        return replace(entry, value=NAME.sub(lambda m: names.get(m[0], m[0]), str(entry.value)))

    fitted = parts | {
        k: renamed(parts[k]) for k in ("noises", "let", "measure", "visible") if k in parts
    }
    values = parts["parameters"]
    fitted["parameters"] = replace(
        values, value={names.get(k, k): e for k, e in values.value.items()}
    )
    if robot.heading is None and "heading" in fitted["measure"].value:
        del fitted["measure"].value["heading"], fitted["angles"]
    return fitted
