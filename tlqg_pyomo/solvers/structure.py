"""Reading a Pyomo model as groups of rows, each flattened to a `Graph`.

A group is usually one step of one constraint. The steps then give equal graphs, so their algebra is
differentiated, or written out, only once.
"""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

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
    deep_recursion,
    summands,
)

_LONG_SUM = 40  # terms, beyond which a sum is read term by term


class RowGroup(NamedTuple):
    """Rows that are read together because they share terms: usually one step of one family."""

    members: list[Member]  # constraints, entries of a recurrence, or the objective
    graphs: list[Graph]  # the sum of their outputs is each member's body


def objective_of(model: pyo.ConcreteModel) -> Member:
    """The model's active objective. Raises ScenarioError unless there is exactly one."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ScenarioError(
            f"the model has {len(objectives)} active objectives; keep one, and add terms to it"
        )
    return objectives[0]


def active_rows(model: pyo.ConcreteModel) -> set[int]:
    """The ids of the model's active constraint rows."""
    families = model.component_objects(pyo.Constraint, active=True)
    return {id(row) for family in families for row in family.values() if row.active}


def _steps(component: Component) -> list[list[Member]]:
    """A component's members, by the numbers that their indices begin with: usually the step."""
    groups: dict[object, list[Member]] = {}
    for index, member in component.items():
        if type(index) is tuple:
            index = tuple(takewhile(lambda part: type(part) is int, index))
        groups.setdefault(index, []).append(member)
    return list(groups.values())


class Structure:
    """A model's `objective`, its active `constraints`, and the `recurrences` that those read.

    `bounds` has each row's low and high bound. If `boxed`, a constraint that only bounds a variable
    is no row, and is in `boxes` with that variable and its bounds.
    """

    @deep_recursion()
    def __init__(self, model: pyo.ConcreteModel, boxed: bool) -> None:
        self.constraints: list[RowGroup] = []
        self.recurrences: list[RowGroup] = []  # each after those that it needs
        self.bounds: list[tuple[Term, Term]] = []
        self.boxes: list[tuple[Member, Member, tuple[Term, Term]]] = []
        self._stated: Named = []  # each constraint, with its expression as it was read
        self._named: Named = []  # likewise for the objective and the named expressions
        self._unread: dict[int, list[Member]] = {}  # each recurring entry's step, until it is begun
        self.objective = self._by_terms(objective := objective_of(model), objective)
        for component in model.component_objects(pyo.Constraint, active=True):
            for step in _steps(component):
                deadline.check("compiling the model")
                self._read_step([row for row in step if row.active], boxed)
        self._active = {id(row) for row, _ in self._stated}

    def covers(self, model: pyo.ConcreteModel, active: set[int]) -> bool:
        """Whether the model is still this one, but for values, bounds and rows switched off."""
        return (
            active <= self._active
            and objective_of(model) is self.objective.members[0]
            and all(row.expr is stated for row, stated in self._stated)
            # `expr` would wrap a plain number anew each time, which `arg` does not.
            and all(name.arg(0) is stated for name, stated in self._named)
        )

    def _read_step(self, rows: list[Member], boxed: bool) -> None:
        """One step's rows are one group, but a long sum is a group by itself."""
        together = []
        for row in rows:
            self._stated.append((row, row.expr))
            low, body, high = row.to_bounded_expression()
            if boxed and isinstance(body, VarData):
                self.boxes.append((row, body, (low, high)))
            elif getattr(body, "nargs", int)() > _LONG_SUM:
                self.constraints.append(self._by_terms(row, body))
                self.bounds.append((low, high))
            else:
                together.append((row, body, (low, high)))
        if together:
            members, bodies, bounds = map(list, zip(*together))
            self.constraints.append(RowGroup(members, [self._graph(bodies)]))
            self.bounds += bounds

    def _by_terms(self, member: Member, body: Term) -> RowGroup:
        """A row with a graph for each of its terms, so that like terms share their derivatives."""
        terms = [math.prod(factors) * term for factors, term in summands(body, self._named)]
        return RowGroup([member], [self._graph([term]) for term in terms or [0.0]])

    def _graph(self, bodies: Sequence[Term]) -> Graph:
        """The graph of `bodies`. The steps of recurrences that it depends on are read too."""
        graph = Graph(bodies)
        self._named += graph.named
        for entry in [leaf for leaf in graph.leaves if type(leaf) is RecurrenceData]:
            if id(entry) not in self._unread:
                steps = _steps(entry.parent_component())
                self._unread.update((id(member), step) for step in steps for member in step)
            if members := self._unread[id(entry)].copy():
                self._unread[id(entry)].clear()
                self._named += zip(members, values := [member.arg(0) for member in members])
                self.recurrences.append(RowGroup(members, [self._graph(values)]))
        return graph
