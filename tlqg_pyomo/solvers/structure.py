"""Reading a Pyomo model as groups of rows, each flattened to a `Graph`, for the embedded solver.

A group is usually one step of one constraint. The steps then give equal graphs, so their algebra is
differentiated only once.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile

import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import (
    Component,
    Graph,
    Member,
    Named,
    RecurrenceData,
    summands,
)

_LONG_SUM = 40  # terms, beyond which a sum is read term by term


@dataclass(frozen=True, eq=False)
class RowGroup:
    """Rows that are read together because they share terms: usually one step of one family."""

    members: list[Member]  # constraints, recurrences, or the objective
    stated: list[Term]  # their expressions when they were read
    named: Named  # likewise for the named expressions inside
    graphs: list[Graph]  # one with an output for each member, or one for each term of a long sum
    bounds: list[tuple[Term, Term]]  # of each constraint
    variable: Member = None  # the whole body, for a constraint that only bounds a variable

    def is_current(self) -> bool:
        """Whether no row or named expression in it has been replaced since it was read."""
        for member, stated in zip(self.members, self.stated):
            if member.expr is not stated:
                return False
        return all([name.arg(0) is stated for name, stated in self.named])  # noqa: C419 (faster)


def objective_of(model: pyo.ConcreteModel) -> Member:
    """The model's active objective. Raises ScenarioError unless there is exactly one."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ScenarioError(
            f"the model has {len(objectives)} active objectives; keep one, and add terms to it"
        )
    return objectives[0]


def _by_terms(expression: Term, named: Named) -> list[Graph]:
    """A graph for each term of a sum, so that like terms can share their derivatives."""
    terms = [math.prod(factors, start=1) * term for factors, term in summands(expression, named)]
    graphs = [Graph([term]) for term in terms]
    named += [pair for graph in graphs for pair in graph.named]
    return graphs


def read_objective(objective: Member) -> RowGroup:
    named: Named = []
    return RowGroup([objective], [objective.expr], named, _by_terms(objective.expr, named), [])


def _read_constraints(members: list[Member]) -> Iterator[RowGroup]:
    """One step's rows as one group; but a plain bound or a long sum is a group by itself."""
    together = []
    for member in members:
        low, body, high = member.to_bounded_expression()
        if isinstance(body, VarData):
            yield RowGroup([member], [member.expr], [], [], [(low, high)], body)
        elif getattr(body, "nargs", int)() > _LONG_SUM:
            named: Named = []
            yield RowGroup([member], [member.expr], named, _by_terms(body, named), [(low, high)])
        else:
            together.append((member, body, (low, high)))
    if together:
        rows, bodies, bounds = map(list, zip(*together))
        graph = Graph(bodies)
        yield RowGroup(rows, [row.expr for row in rows], graph.named, [graph], bounds)


def _steps(component: Component) -> dict[object, list[Member]]:
    """A component's members, by the numbers that their indices begin with: usually the step."""
    groups: dict[object, list[Member]] = {}
    for index, member in component.items():
        if type(index) is tuple:
            named = type(index[1]) is str  # a family's, and by far the most common
            index = index[0] if named else tuple(takewhile(lambda p: type(p) is int, index))
        groups.setdefault(index, []).append(member)
    return groups


def read_constraints(model: pyo.ConcreteModel, known: Sequence[RowGroup]) -> list[RowGroup]:
    """The active constraints. A group in `known` is used again if nothing in it has changed."""
    kept = {
        id(b.members[0]): b for b in known if all(m.active for m in b.members) and b.is_current()
    }
    groups = []
    for component in model.component_objects(pyo.Constraint, active=True):
        for members in _steps(component).values():
            deadline.check("compiling the model")
            old = [kept[id(member)] for member in members if id(member) in kept]
            covered = {id(member) for group in old for member in group.members}
            groups += old
            groups += _read_constraints([m for m in members if m.active and id(m) not in covered])
    return groups


def read_recurrences(groups: Sequence[RowGroup]) -> list[RowGroup]:
    """The steps of recurrences that `groups` depend on, each after those that it needs."""
    ordered: list[RowGroup] = []
    started: set[int] = set()

    def define(graph: Graph) -> None:
        if "recurrence" not in graph.code:
            return
        for entry in graph.leaves:
            if type(entry) is RecurrenceData and id(entry) not in started:
                component = entry.parent_component()
                if id(component) not in siblings:
                    steps = _steps(component).values()
                    siblings[id(component)] = {id(m): step for step in steps for m in step}
                members = siblings[id(component)][id(entry)]
                started.update(map(id, members))
                stated = [member.expr for member in members]
                define(inner := Graph(stated))
                ordered.append(RowGroup(members, stated, inner.named, [inner], []))

    siblings: dict[int, dict[int, list[Member]]] = {}
    for group in groups:
        for graph in group.graphs:
            define(graph)
    return ordered
