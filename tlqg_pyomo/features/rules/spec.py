"""A scenario's own constraints, cost terms and weights."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.expressions.singularities import GUARDED, with_kinks
from tlqg_pyomo.expressions.symbols import SYMBOLS, Symbol, linearise, record, record_in, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Maths, Term
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import Fail
from tlqg_pyomo.scenario.syntax.names import true_time
from tlqg_pyomo.scenario.types import Chance, Rule, Scenario
from tlqg_pyomo.system.system import Robot

AVOIDING = ("obstacles", "collision_risk")
REQUIREMENTS = ("goal", "control_norm", "control_limits", "state_limits", *AVOIDING)
# A user's own constraint may have one of these names.
YIELDING = ("control_rates", "goal_probability", "control_reserve", "stops")


def constraints_of(scenario: Scenario) -> tuple[Rule, ...]:
    """The entries of `constraints`, also those that are switched off."""
    return scenario.constraints


def cost_terms_of(scenario: Scenario) -> tuple[Rule, ...]:
    return scenario.cost_terms


def _steps(entry: Entry, horizon: int) -> tuple[int, int]:
    if entry.value is None:
        return 1, -1
    ends = entry.items(2, "first, last") if isinstance(entry.value, list) else [entry, entry]
    first, last = (end.integer(-horizon, horizon) for end in ends)
    if 0 in (first, last):
        entry.fail(f"step 0 is the start, which cannot change; use steps 1 to {horizon}")
    if first % (horizon + 1) > last % (horizon + 1):
        entry.fail("the first step comes after the last; swap them")
    return first, last


def read_rules(
    entry: Entry,
    key: str,
    robot: Robot,
    constants: Mapping[str, Term],
    horizon: int,
    designed: Collection[str],
) -> tuple[Rule, ...]:
    """Constraints if `key` is "require", or cost terms if it is "formula".

    Each must depend on the path, or on one of the `designed` parameters.
    """
    rules = []
    for name, item in entry.mapping().items():
        if not name.strip() or name in REQUIREMENTS:
            item.fail(f"the name {name!r} is not free; choose another")
        if isinstance(item.value, dict):
            section = item.fields(
                [key], ["steps", *(["soft", "probability"] if key == "require" else [])]
            )
        else:
            section = Fields(item)
            section[key] = item
        rules.append(_rule(name, section, key, robot, constants, horizon, designed))
    return tuple(rules)


def _rule(
    name: str,
    section: Fields,
    key: str,
    robot: Robot,
    constants: Mapping[str, Term],
    horizon: int,
    designed: Collection[str],
) -> Rule:
    x, u, roots = unknowns(len(robot.states)), unknowns(len(robot.controls)), set()
    entries: dict[tuple[int, ...], Symbol] = {}  # of P, as they are read

    def cov(fail: Fail, *states: str) -> Term:
        for state in states:
            if state not in robot.states:
                fail(
                    f"std and cov take the names of states: {unknown('state', state, robot.states)}"
                )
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
    on_design = any(word in designed for word in formula.words.values())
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
    first, last = _steps(section["steps"], horizon)
    text, places = str(section[key].value), np.array(list(entries), int).reshape(-1, 2)
    return Rule(name, text, sides, places, sign, first, last, soft, frozenset(roots), chance)


def likely(entry: Entry) -> float:
    if isinstance(entry.value, str) and entry.value.strip().endswith("%"):
        entry.fail("give a probability as a fraction, as in 0.95")
    if not 0.5 < (value := entry.number()) < 1:
        entry.fail(
            f"must lie between 0.5 and 1, both excluded; found {value:g}. Write it as in 0.95, "
            "or remove it"
        )
    return value


def _is_whole(value: object) -> bool:
    return type(value) is int or (isinstance(value, float) and value.is_integer())


def latest_step(*entries: Entry) -> int:
    """The fewest steps in which every `steps` within these entries has a meaning."""
    least = 1
    for entry in entries:
        if isinstance(entry.value, dict):
            for key, inner in entry.mapping().items():
                ends = inner.items() if isinstance(inner.value, list) else [inner]
                if key.strip().lower() == "steps" and all(_is_whole(end.value) for end in ends):
                    first, *rest = [int(end.value) for end in ends] or [1]
                    least = max(least, abs(first), *map(abs, rest))
                    least = max([least, *(first - last - 1 for last in rest if last < 0 < first)])
                least = max(least, latest_step(inner))
        elif isinstance(entry.value, list):
            least = max(least, latest_step(*entry.items()))
    return least


def read_weights(entry: Entry, names: Sequence[str], horizon: int) -> Array:
    """(K, n, n), from one weight or from a list of `{steps, weight}` in which later ones win."""
    if not (isinstance(entry.value, list) and any(isinstance(e.value, dict) for e in entry.value)):
        return np.repeat(entry.matrix(names)[None], horizon, axis=0)
    weights = np.full((horizon + 1, len(names), len(names)), np.nan)
    for item in entry.items():
        section = item.fields(["weight"], ["steps"])
        first, last = (step % (horizon + 1) for step in _steps(section["steps"], horizon))
        weights[first : last + 1] = section["weight"].matrix(names)
    if len(bare := np.flatnonzero(np.isnan(weights[1:, 0, 0]))):
        entry.fail(f"step {bare[0] + 1} has no weight; put an entry without `steps` first")
    return weights[1:]


def with_landmarks(matrices: Array, robot: Robot, diagonal: float | Array = 0.0) -> Array:
    """Matrices over the robot's own states, with this diagonal for its uncertain landmarks."""
    if not robot.mapped:
        return matrices
    whole = np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, robot.mapped)] * 2)
    marks = np.arange(len(robot.own_states), len(robot.states))
    whole[..., marks, marks] = diagonal
    return whole
