"""What earlier formats of `plan.json` meant.

A stored plan keeps its meaning when a default changes. Such a change raises `plan.FORMAT`, and the
old default is then written out, as a key of the scenario, for each plan of an earlier format. A
feature gives those of its own keys by `old_defaults(version, content)` in its `spec` module: for a
format's number and a scenario as plain data, the value at each dotted key.
"""

from collections.abc import Mapping
from contextlib import suppress

from tlqg_pyomo import registry
from tlqg_pyomo.execution.plan import SECTIONS, Edits
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.changes import changed
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.sections.footprint import corners_of
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario


def old_defaults(version: int, root: Entry) -> dict[str, Json]:
    """The values at dotted keys with which a `content` means what it did in this format."""
    found: dict[str, Json] = {}
    if version < 2:
        found["execution.gate"] = None
        if root.get("robot", "rates").given:
            found["robot.substeps"] = 1
    for defaults in registry.hooks("spec", "old_defaults"):
        with suppress(TypeError, AttributeError):  # it is damaged, and reading it will say where
            found |= defaults(version, root.plain())
    found = {key: value for key, value in found.items() if not _has(root, *key.split("."))}
    footprint = root.get("robot", "footprint")
    if version < 2 and footprint.given and not corners_of(footprint):
        found["robot.footprint"] = None  # an empty one made the robot a point
    return found


def _has(section: Entry, key: str, *inner: str) -> bool:
    """Whether it has these nested keys, even with a value of null."""
    found = isinstance(section.value, dict) and section.spelling(key) in section.value
    return found and (not inner or _has(section.get(key), *inner))


def tracking_by_cost(scenario: Scenario) -> Scenario:
    """The first release tracked only the states that the cost weighs, and its plans still do."""
    Wx, given = scenario.uncertainty_weights, scenario.source["execution"].get("tracking", "state")
    if given.given or not Wx.any() or (Wx == scenario.execution.state_weights).all():
        return scenario
    weights = [{"steps": t, "weight": W.tolist()} for t, W in enumerate(Wx, 1)]
    weights.insert(0, {"weight": Wx[0].tolist()})  # for the further steps of a longer horizon
    return changed(scenario, {"execution.tracking.state": weights})


def read_edits(stored: Mapping[str, Entry], scenario: Scenario) -> Edits:
    """The edits of a plan from `solve`, in whichever way the file's version stored them."""
    if not stored["edits"].given:  # the first release stored none, but named the rows that bind
        added = {row.require("name").text() for row in stored["binding"].items()}
        added -= {one.name for one in requirements_of(scenario)}
        if not added:
            warn(stored["edits"].located("the file is too old to hold them, so replans lack them"))
        unstored = [f"{name}: the file is too old to hold it" for name in sorted(added)]
        return Edits(scenario.horizon, [], unstored)
    given = stored["edits"].fields(["changed", "statements", "unstored"])
    statements = [item.plain() for item in given["statements"].items()]
    stated = [item.mapping().get("field") for item in given["statements"].items()]
    fields = {field.choice("field", SECTIONS) for field in stated if field}
    edited = {item.choice("field", SECTIONS) for item in given["changed"].items()}
    statements += [{"field": name} for name in sorted(edited - fields)]  # as they once were stored
    return Edits(scenario.horizon, statements, [item.text() for item in given["unstored"].items()])
