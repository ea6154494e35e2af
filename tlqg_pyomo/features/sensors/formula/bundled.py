"""The bundled sensors, `{model: NAME, ...}`, written out in the formulas of one robot."""

from collections.abc import Sequence
from dataclasses import replace

from tlqg_pyomo.expressions.symbols import nominal
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.angles import FULL_TURN
from tlqg_pyomo.scenario.sections.system import SensorContext
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.system.system import Robot

# The keys that may be given with any sensor in formulas, also beside `model`.
ON_ANY = ("landmarks", "landmark_ids", "landmark_std", "every", "blind_in", "occluded", "facing")
LIMITS_OF_SIGHT = ("max_range", "field_of_view")  # the parameters that a model's `visible` reads


def expand(section: Entry, robot: Robot, kinds: Sequence[str]) -> tuple[Entry, Fields]:
    """The model's formulas, and the keys that were given with its name."""
    parts, given = bundled.expand(section, bundled.file_of(section, "sensors", kinds), ON_ANY)
    if not robot.position:
        section.fail("a bundled sensor reads the position, and this robot has none; write formulas")
    if "landmarks" in parts and not parts["landmarks"].value:
        section.fail("this sensor needs `landmarks`; add a list of [x, y] or a file")
    if robot.heading is None and given.given("field_of_view"):
        given["field_of_view"].fail("needs a robot with a heading; name one in robot.angles")
    if given.given("mount_height"):
        if given.given("height"):
            given["mount_height"].fail(
                "conflicts with `height`, which puts all landmarks at one height; keep one"
            )
        own = {"height": replace(given["mount_height"], value="lz - mount_height")}
        parts["let"] = replace(parts["let"], value=own | parts["let"].value)
        parts["parameters"].value.pop("height", None)
    if robot.heading is None and "heading" in parts["measure"].value:
        del parts["measure"].value["heading"], parts["angles"]
    return replace(section, value=_in_names_of(robot, parts)), given


def _in_names_of(robot: Robot, parts: dict[str, Entry]) -> dict[str, Entry]:
    """A model in the robot's names for its states, without the limits of sight that are not set."""
    parameters = parts["parameters"].value
    heading = "0" if robot.heading is None else robot.states[robot.heading]
    names = dict(zip("xy", (robot.states[i] for i in robot.position))) | {"theta": heading}
    lets = parts["let"].value if "let" in parts else ()
    inside = [*parameters, *parts["noises"].plain(), *lets]
    names |= {name: f"{name}_" for name in inside if name in robot.states}
    unset = LIMITS_OF_SIGHT - parameters.keys()

    def renamed(entry: Entry) -> Entry:
        if isinstance(entry.value, dict):
            items = entry.value.items()
            return replace(entry, value={names.get(k, k): renamed(e) for k, e in items})
        if isinstance(entry.value, list):
            kept = [e for e in entry.value if not unset & set(NAME.findall(e.value))]
            return replace(entry, value=[renamed(e) for e in kept])
        return replace(entry, value=NAME.sub(lambda m: names.get(m[0], m[0]), str(entry.value)))

    own = replace(parts["parameters"], value={names.get(k, k): e for k, e in parameters.items()})
    formulas = {k: renamed(parts[k]) for k in ("noises", "let", "measure", "visible") if k in parts}
    return parts | formulas | {"parameters": own}


def check(given: Fields, section: Fields, context: SensorContext) -> None:
    """Refuse the `given` values that a model cannot use, now that its `section` is complete."""
    values = read_parameters(section["parameters"], context.given.constants, context.given.changed)
    flat = any(len(row.items()) < 3 for row in section["landmarks"].items())
    if given.given("mount_height") and flat:
        given["mount_height"].fail("needs a z for each landmark; add one, or give `height` instead")
    for name in ("height", "mount_height", "max_range"):
        if given[name].has_unit:
            given[name].number()  # which refuses the unit of an angle
    if not isinstance(given["max_range"].value, str | None):
        given["max_range"].positive()
    if (view := given["field_of_view"]).given and "field_of_view" in values:
        angle = replace(view, value=nominal(values["field_of_view"])).positive()
        if angle > FULL_TURN and view.has_unit:
            view.fail("is more than a full turn; give at most '360 deg'")
