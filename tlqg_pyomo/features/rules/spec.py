"""A scenario's own `constraints` and `cost.terms`."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.expressions.singularities import GUARDED, with_kinks
from tlqg_pyomo.expressions.symbols import SYMBOLS, Symbol, linearise, record, record_in, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Maths, Tape, Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import angles
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.task import likely
from tlqg_pyomo.scenario.sections.weights import read_steps
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import NAME, Fail
from tlqg_pyomo.scenario.syntax.names import true_time
from tlqg_pyomo.scenario.syntax.text import tidy
from tlqg_pyomo.scenario.types import Scenario

KEYS = ("constraints", "cost.terms")
WITH_STEPS = ("constraints",)
FORMULAS = ("constraints", "cost_terms")
# A user's own constraint may have the name of one of these built-in requirements.
_YIELDING = ("control_rates", "goal_probability", "control_reserve", "stops")


@dataclass(frozen=True, eq=False)
class Chance:
    """What makes a rule one for the true state."""

    probability: float
    reads: list[int]  # among the states and then the controls
    excess: Tape  # x, u, entries of P -> what is at most 0 where it holds, its slope in `reads`


@dataclass(frozen=True, eq=False)
class Rule:
    """One of the scenario's own constraints or cost terms."""

    name: str
    text: str
    sides: Tape  # x, u, entries of P -> [left, right]; a cost term has only the left
    entries: Array  # (count, 2): the row and column of each
    sign: str  # "<=", ">=" or "=="; empty for a cost term
    first: int  # steps as written: a negative one counts from the end
    last: int
    soft: float | None  # the weight of its squared violation, if it is only a wish
    roots: frozenset[str]  # the states whose `std` it takes
    chance: Chance | None

    def steps(self, horizon: int) -> range:
        return self.steps_after(0, horizon)

    def values(self, time: Term, x: Array, u: Array, P: Array) -> Array:
        """(..., sides): its formulas after the step that begins at `time`. All may be batches.

        They read the state x, the control u that led to it, and the filter's covariance P.
        """
        tape = self.sides.when(np.stack(np.broadcast_arrays(time, 0.0), axis=-1))
        return tape(x, u, P[..., *self.entries.T])[0]

    def excess(self, time: Term, x: Array, u: Array, P: Array) -> Array:
        """By how much a constraint's `values` break it; at most 0 where it holds."""
        gap = np.subtract(*np.moveaxis(self.values(time, x, u, P), -1, 0))
        return {"<=": gap, ">=": -gap, "==": np.abs(gap)}[self.sign]

    def steps_after(self, elapsed: int, end: int) -> range:
        """Those still ahead in a run that is now to end at step `end`."""
        first, last = (step if step > 0 else end + 1 + step for step in (self.first, self.last))
        return range(max(first, elapsed + 1), min(last, end) + 1)


def constraints_of(scenario: Scenario) -> tuple[Rule, ...]:
    """The entries of `constraints`, also those that are switched off."""
    return scenario.specs["constraints"]


def cost_terms_of(scenario: Scenario) -> tuple[Rule, ...]:
    return scenario.specs["cost_terms"]


def _read_constraints(given: Reading) -> tuple[Rule, ...]:
    return tuple(_rules(given, given["constraints"], "require", "soft", "probability"))


def _read_cost_terms(given: Reading) -> tuple[Rule, ...]:
    return tuple(_rules(given, given["cost"].get("terms"), "formula"))


PARTS = {"constraints": _read_constraints, "cost_terms": _read_cost_terms}


def _rules(given: Reading, entry: Entry, key: str, *optional: str) -> Iterator[Rule]:
    """Each is a formula alone, or a mapping that has it under `key`."""
    for name, item in entry.mapping().items():
        if isinstance(item.value, dict):
            section = item.fields([key], ["steps", *optional])
        else:
            section = Fields(item)
            section[key] = item
        yield _rule(given, name, section, key)


def _rule(given: Reading, name: str, section: Fields, key: str) -> Rule:
    """It must depend on the path, or on a parameter that is designed."""
    robot, constants = given.robot, given.constants
    x, u, roots = unknowns(len(robot.states)), unknowns(len(robot.controls)), set()
    entries: dict[tuple[int, ...], Symbol] = {}  # of P, as they are read

    def cov(fail: Fail, *states: str) -> Term:
        for state in states:
            if state not in robot.states:
                fail(f"std and cov take states: {unknown('state', state, robot.states)}")
        return entries.setdefault(tuple(sorted(map(robot.states.index, states))), unknowns(1)[0])

    def std(fail: Fail, state: str) -> Term:
        roots.add(state)
        return SYMBOLS["sqrt"](cov(fail, state, state))

    context = unknowns(len(CONTEXT))
    names = {
        "time": true_time(context[0], constants) + constants["dt"],
        **constants,
        **dict(zip((*robot.states, *robot.controls), (*x, *u))),
    }
    formula = section[key].formula()
    maths: Maths = {**with_kinks(GUARDED, context[1]), "std": std, "cov": cov}
    if key == "require":
        left, sign, right = formula.relation(names, maths)
    else:
        left, sign, right = formula.value(names, maths), "", 0.0
    P = np.array(list(entries.values()), object)
    reads = record([x, u, P, context], [left - right]).reads
    on_design = any(word in given.design for word in formula.words.values())
    if min(reads, default=np.inf) >= len(x) + len(u) + len(P) and not on_design:
        section[key].fail("depends on no state, control or covariance; remove or correct it")
    sides, chance = record_in(context, [x, u, P], [[left, right]]), None
    if section.given("probability"):
        scattered = sorted(i for i in reads if i < len(x) + len(u))
        if sign == "==" or not scattered:
            section["probability"].fail(
                "only an inequality on states or controls can hold with a probability; "
                "remove this key, or change `require`"
            )
        excess = np.array([left - right if sign == "<=" else right - left])
        value, slope, _ = linearise(excess, [np.r_[x, u][scattered]], unknowns(0))
        tape = record_in(context, [x, u, P], [value[0], slope[0]])
        chance = Chance(likely(section["probability"]), scattered, tape)
    soft = section["soft"].positive() if section.given("soft") else None
    first, last = read_steps(section["steps"], None)
    text, places = str(section[key].value), np.array(list(entries), int).reshape(-1, 2)
    return Rule(name, text, sides, places, sign, first, last, soft, frozenset(roots), chance)


def check(scenario: Scenario) -> None:
    """Refuse a name that is taken, and steps beyond the horizon. Neither changes a `Rule`."""
    top = scenario.source
    last = sys.maxsize if scenario.under_way else int(top["horizon"].number())
    others = (hook for hook in scenario.hooks("spec", "switches") if hook is not switches)
    taken = {name for hook in others for name in hook(scenario)} - {*_YIELDING}
    for entry in (top["constraints"], top["cost"].get("terms")):
        for name, item in entry.mapping().items():
            if not name.strip() or name in taken:
                item.fail(f"the name {name!r} is not free; choose another")
            if isinstance(item.value, dict):
                read_steps(item.get("steps"), last)


def switches(scenario: Scenario) -> dict[str, Json]:
    return scenario.source["constraints"].plain() or {}


def own_names(scenario: Scenario) -> list[str]:
    return [rule.name for rule in constraints_of(scenario)]


def carried(scenario: Scenario) -> list[int]:
    """The controls that a chance constraint reads."""
    nx, chances = len(scenario.mean), (rule.chance for rule in constraints_of(scenario))
    return [i - nx for chance in chances if chance for i in chance.reads if i >= nx]


def typed_angles(scenario: Scenario, sizes: angles.Sizes) -> angles.Typed:
    """The bounds that constraints put on an angle's `std`, or on a sum of angles or of rates."""
    spreads = {f"std({name})": most for name, most in angles.of_angles(sizes).items()}
    entries = scenario.source["constraints"].mapping()
    for rule in constraints_of(scenario):
        sides = re.split("[<>=]=", tidy(rule.text))
        for side, bound in zip(sides, reversed(sides)):
            entry, side = replace(entries[rule.name], value=bound), "".join(side.split())
            names = set(NAME.findall(side)) - {"abs", "pi", "deg", "rad", *scenario.parameters}
            if side in spreads:
                yield entry, spreads[side]
            elif names and names <= sizes.keys() and not re.search("[*/^]", side):
                yield entry, max(sizes[name] for name in names)
