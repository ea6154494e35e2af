"""The helpers of earlier plug-ins, forwarded to `each_step`. New formulations do not need them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.families import Family, Step, by_step, lower, symmetric
from tlqg_pyomo.model.problem import problem_of
from tlqg_pyomo.model.steps import Sides, each_step
from tlqg_pyomo.scenario.types import Scenario

At = tuple[Component, int]


def at(family: Component, t: int = 0) -> At:
    return family, t


def matrices(
    model: pyo.ConcreteModel,
    name: str,
    form: str,
    doc: str,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    units: tuple[int, int] = (1, 1),
    first: int = 0,
) -> pyo.Var:
    down, across = (list(model.states if axis is None else axis) for axis in (rows, columns))
    steps = pyo.RangeSet(first, len(model.steps))
    triangle = {"lower": lower, "symmetric": symmetric}.get(form)
    index = [triangle(steps, down)] if triangle else [steps, down] + [across] * (form == "full")
    model.add_component(name, pyo.Var(*index, doc=doc))
    problem_of(model).units[name] = units
    return model.component(name)


def belief_variables(model: pyo.ConcreteModel, scenario: Scenario) -> tuple[pyo.Var, pyo.Var]:
    return matrices(model, "x", "vector", "state"), matrices(model, "P", "symmetric", "covariance")


def equations(
    model: pyo.ConcreteModel,
    name: str,
    doc: str,
    family: Component,
    function: Callable[..., Term],
    arguments: Callable[[int], Sequence[At]],
    units: tuple[int, int] | None = None,
) -> None:
    terms = []  # each argument, as a family whose step t is whatever `arguments(t)` picked
    for picked in zip(*((at(family, t), *arguments(t)) for t in model.steps)):
        known = {id(c): c for c, _ in picked}
        found = dict(zip(known, by_step(*known.values())))
        first, members = found[id(picked[0][0])], [found[id(c)].members(t) for c, t in picked]
        layout = replace(first.layout, steps=range(1, len(members) + 1))
        terms.append(Family(first.component, layout, members))

    def sides(t: Step) -> Sides:
        result = function(*(term[t] for term in terms[1:]))
        return result if isinstance(result, tuple) else (terms[0][t], result)

    sides.__name__, scaling = name, problem_of(model).units
    scaling[name] = units or scaling.get(family.name, (1, 1))
    index = [(t, *key) for t in model.steps for key in terms[0].layout.keys]
    model.add_component(name, pyo.Constraint(index, rule=each_step(sides), doc=doc))


def motion(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    x, u, f, doc = model.x, model.u, scenario.system.f, "x[t] = f(x[t-1], u[t-1], 0)"
    equations(model, "motion", doc, x, f, lambda t: (at(x, t - 1), at(u, t - 1)))
