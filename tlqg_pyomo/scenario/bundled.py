"""The robots, sensors and examples that ship in `data/`."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path

from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields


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


def model_of(section: Entry) -> Entry:
    """The entry that names a robot's or sensor's model. It is empty for one in formulas."""
    return section if isinstance(section.value, str) else section.get("model")


def is_named(section: Entry) -> bool:
    """Whether a robot or sensor names a model."""
    return isinstance(section.value, str) or section.spelling("model") in section.mapping()


def fields(section: Entry, required: Sequence[str], optional: Sequence[str]) -> Fields:
    """The keys of a section that names a model, as `NAME` or as `{model: NAME, ...}`."""
    if isinstance(section.value, str):
        section = replace(section, value={"model": section})
    return section.fields(["model", *required], optional)


def expand(section: Entry, path: Path, extra: Sequence[str]) -> tuple[dict[str, Entry], Fields]:
    """The sections of the model at `path` with what `section` sets in them, and those settings.

    It may set the model's parameters, and the keys in `extra`. A parameter without a value is
    left out.
    """
    parts = _load(path, section.place)
    defaults = parts["parameters"].value
    given = fields(section, [], [*defaults, *extra])
    parameters = {name: given.get(name, default) for name, default in defaults.items()}
    parts["parameters"] = replace(section, value={n: e for n, e in parameters.items() if e.given})
    return parts | {key: given[key] for key in extra if key in given}, given


def file_of(section: Entry, kind: str, others: Sequence[str] = ()) -> Path:
    """The bundled file that a section names. `others` are further names to suggest for a slip."""
    models = files(kind)
    return models[model_of(section).choice("model", [*models, *others])]
