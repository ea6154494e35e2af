"""A Pyomo model, read as many copies of a few pieces of algebra."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.solvers.expressions import Flat, Link, summands

_LONG_SUM = 40  # terms, beyond which a sum is read term by term


@dataclass(frozen=True, eq=False)
class Bundle:
    """Rows that are read together because they share terms: usually one step of one family."""

    members: list[Any]  # constraints, links, or the objective
    stated: list[Any]  # their expressions when they were read
    named: list[tuple[Any, Any]]  # likewise for the named expressions inside
    flats: list[Flat]  # one with an output for each member, or one for each term of a long sum
    bounds: list[tuple[Any, Any]]  # of each constraint
    variable: Any = None  # the whole body, for a constraint that only bounds a variable

    def is_current(self) -> bool:
        for member, stated in zip(self.members, self.stated):
            if member.expr is not stated:
                return False
        return all([name.arg(0) is stated for name, stated in self.named])  # noqa: C419 (faster)


def objective_of(model: pyo.ConcreteModel) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ScenarioError(
            f"the model has {len(objectives)} active objectives; keep one, and add terms to it"
        )
    return objectives[0]


def _by_terms(expression: Any, named: list[tuple[Any, Any]]) -> list[Flat]:
    terms = [math.prod(factors, start=1) * term for factors, term in summands(expression, named)]
    flats = [Flat([term]) for term in terms]
    named += [pair for flat in flats for pair in flat.named]
    return flats


def read_objective(objective: Any) -> Bundle:
    named: list[tuple[Any, Any]] = []
    return Bundle([objective], [objective.expr], named, _by_terms(objective.expr, named), [])


def _read_constraints(members: list[Any]) -> Iterator[Bundle]:
    together = []
    for member in members:
        low, body, high = member.to_bounded_expression()
        if isinstance(body, VarData):
            yield Bundle([member], [member.expr], [], [], [(low, high)], body)
        elif getattr(body, "nargs", int)() > _LONG_SUM:
            named: list[tuple[Any, Any]] = []
            yield Bundle([member], [member.expr], named, _by_terms(body, named), [(low, high)])
        else:
            together.append((member, body, (low, high)))
    if together:
        rows, bodies, bounds = map(list, zip(*together))
        flat = Flat(bodies)
        yield Bundle(rows, [row.expr for row in rows], flat.named, [flat], bounds)


def _steps(component: Any) -> dict[Any, list[Any]]:
    """A component's members by their first index, or by as many as its `bundled_by` says."""
    depth, groups = getattr(component, "bundled_by", 1), {}  # type: int, dict[Any, list[Any]]
    for index, member in component.items():
        groups.setdefault(index[:depth] if type(index) is tuple else index, []).append(member)
    return groups


def read_constraints(model: pyo.ConcreteModel, known: Sequence[Bundle]) -> list[Bundle]:
    """The active constraints. A bundle in `known` is used again if nothing in it has changed."""
    kept = {
        id(b.members[0]): b for b in known if all(m.active for m in b.members) and b.is_current()
    }
    bundles = []
    for component in model.component_objects(pyo.Constraint, active=True):
        for members in _steps(component).values():
            old = [kept[id(member)] for member in members if id(member) in kept]
            covered = {id(member) for bundle in old for member in bundle.members}
            bundles += old
            bundles += _read_constraints([m for m in members if m.active and id(m) not in covered])
    return bundles


def read_links(bundles: Sequence[Bundle]) -> list[Bundle]:
    """The definitions of all links that `bundles` depend on, each after those that it needs."""
    ordered: list[Bundle] = []
    started: set[int] = set()

    def define(flat: Flat) -> None:
        if "link" not in flat.code:
            return
        for link in flat.leaves:
            if type(link) is Link and id(link) not in started:
                component = link.parent_component()
                if id(component) not in siblings:
                    groups = _steps(component).values()
                    siblings[id(component)] = {id(m): group for group in groups for m in group}
                members = siblings[id(component)][id(link)]
                started.update(map(id, members))
                stated = [member.expr for member in members]
                define(inner := Flat(stated))
                ordered.append(Bundle(members, stated, inner.named, [inner], []))

    siblings: dict[int, dict[int, list[Any]]] = {}
    for bundle in bundles:
        for flat in bundle.flats:
            define(flat)
    return ordered
