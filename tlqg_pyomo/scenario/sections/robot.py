"""Reading the `robot` section."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tlqg_pyomo.expressions.jacobians import robot_tapes
from tlqg_pyomo.expressions.singularities import GUARDED_MOTION, with_kinks
from tlqg_pyomo.expressions.symbols import linearise, record_in, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Term
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.sections.footprint import corners_of, read_footprint
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.names import read_names, read_parameters, true_time, with_lets
from tlqg_pyomo.system.integration import MOST_SUBSTEPS, runge_kutta
from tlqg_pyomo.system.system import Robot

MOST_STATES = 200  # with the landmarks' coordinates
SHAPES = ("body", "footprint")  # the two ways to give the shape, for a bundled robot too
_OPTIONAL = ("next", "rates", "substeps", "noises", "angles", "position", "heading")


def in_formulas(section: Entry) -> Entry:
    """A robot's section, with the bundled model that it may name written out."""
    if not bundled.is_named(section):
        return section
    parts, given = bundled.expand(section, bundled.file_of(section, "robots"), SHAPES)
    if "body" not in given and corners_of(given["footprint"]):
        parts.pop("body", None)  # the model's own
    return replace(section, value=parts)


def read_robot(entry: Entry, constants: Mapping[str, Term], changed: Mapping[str, float]) -> Robot:
    """The robot of this section. `changed` overrides parameters, for a simulation's true one."""
    section = entry.fields(["states", "controls"], [*_OPTIONAL, "parameters", "let", *SHAPES])
    constants = read_parameters(section["parameters"], constants, changed)
    states = read_names(section["states"], list(constants))
    controls = read_names(section["controls"], [*constants, *states])
    noises = read_names(section["noises"], [*constants, *states, *controls])
    if not (1 if section.given("position") else 2) <= len(states) <= MOST_STATES:
        section["states"].fail(
            f"found {len(states)} states; give 2 to {MOST_STATES}, of which the first two are "
            "the position unless `position` says otherwise"
        )
    if not controls:
        section["controls"].fail("a robot needs at least one control; add one")
    angles = [states.index(item.choice("state", states)) for item in section["angles"].items()]
    motion, dt = section[_motion_key(section)], constants["dt"]
    formulas = motion.named(states)
    if missing := [name for i, name in enumerate(states) if i not in formulas]:
        motion.fail(f"no formula for {', '.join(missing)}; add one for each state")
    substeps = section.otherwise("substeps", 1).integer(1, MOST_SUBSTEPS)

    def written(x: Array, u: Array, w: Array, time: Term, rounding: Term) -> list[Array]:
        """The next state, or with `rates` its time derivative; and then the `let` formulas."""
        own, maths = (*states, *controls, *noises), with_kinks(GUARDED_MOTION, rounding)
        known = {"time": time, **constants, **dict(zip(own, (*x, *u, *w)))}
        names = with_lets(section, known, own, maths)
        values = [formulas[i].formula().value(names, maths) for i in range(len(states))]
        lets = [names[name] for name in section["let"].mapping()]
        return [np.array(values, object), np.array(lets, object)]

    def f(x: Array, u: Array, w: Array, context: Array) -> list[Term]:
        time, rounding = true_time(context[0], constants), context[1]
        if not section.given("rates"):
            return list(written(x, u, w, time, rounding)[0])
        white = w / dt**0.5  # held for a step, it adds a variance in proportion to dt
        x = runge_kutta(lambda x, t: written(x, u, white, t, rounding)[0], x, time, dt, substeps)
        return list(x)

    stiffness, rates, sizes = None, None, (len(states), len(controls), len(noises))
    if section.given("rates"):
        x, u, w, context = map(unknowns, (*sizes, len(CONTEXT)))
        slope, lets = written(x, u, w, *context)
        quiet, jacobian, _ = linearise(slope, [x], w)
        stiffness = record_in(context, [x, u], [jacobian])
        rates = record_in(context, [x, u], [quiet, linearise(lets, [], w)[0]])
    position = _position(section, states)
    heading = _heading(section, states, angles, position)
    footprint = read_footprint(section, heading is not None)
    body = _body(section["body"], position)
    if footprint:
        body = np.pad(np.vstack(footprint.parts), ((0, 0), (0, 1)))
    return Robot(
        states,
        controls,
        len(noises),
        np.array(list(dict.fromkeys(angles)), int),
        position,
        heading,
        body,
        *robot_tapes(f, *sizes),
        stiffness=stiffness,
        rates=rates,
        substeps=substeps,
        footprint=footprint,
    )


def _motion_key(section: Fields) -> str:
    """Which of `next` and `rates` holds the motion. Exactly one must."""
    if section.given("rates") == section.given("next"):
        section.section.fail("give exactly one of 'next' and, for continuous time, 'rates'")
    if section.given("substeps") and section.given("next"):
        section["substeps"].fail("this is for integrating `rates`; remove it, or give those")
    return "rates" if section.given("rates") else "next"


def _position(section: Fields, states: Sequence[str]) -> list[int]:
    if not section.given("position"):
        return [0, 1]
    position = [states.index(item.choice("state", states)) for item in section["position"].items()]
    if len(position) not in (0, 2) or len(set(position)) < len(position):
        section["position"].fail("name two different states, or give [] for a robot without one")
    return position


def _heading(
    section: Fields, states: Sequence[str], angles: list[int], position: list[int]
) -> int | None:
    """The index of the state that turns the body: the one named, or else the first angle."""
    if not section.given("heading"):
        return angles[0] if angles and position else None
    heading = states.index(section["heading"].choice("state", states))
    if not position or heading in position:
        section["heading"].fail("a heading is a state beside the position; correct `position`")
    return heading


def _body(entry: Entry, position: list[int]) -> Array:
    """(balls, 3): forward, left and radius of each ball. Without any, the body is a point."""
    balls = [item.fields(["radius"], ["at"]) for item in entry.items()]
    if balls and not position:
        entry.fail("a robot without a position has no body; remove it, or name the `position`")
    body = [
        [*(b["at"].vector(["forward", "left"]) if b.given("at") else (0, 0)), b["radius"].number(0)]
        for b in balls
    ]
    return np.array(body or [[0, 0, 0]], float)
