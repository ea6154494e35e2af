"""Reading a Pyomo model as groups of rows, each flattened to a `Graph`.

A group is usually one step of one constraint. The steps then give equal graphs, so their algebra is
differentiated, or written out, only once.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, takewhile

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


class RowGroup:
    """Rows that are read together because they share terms: usually one step of one family."""

    def __init__(self, members: list[Member], bounds: Sequence[tuple[Term, Term]] = ()) -> None:
        self.members = members  # constraints, entries of a recurrence, or the objective
        self.bounds = bounds  # of each constraint
        self.graphs: list[Graph] = []  # the sum of their outputs is each member's body
        self.variable: Member = None  # the whole body, of a constraint that has no graph
        self._stated = [(member, member.expr) for member in members]
        self._named: Named = []  # likewise, for the named expressions inside

    def read(self, bodies: Sequence[Term]) -> "RowGroup":
        """Add the graph of one summand for each member."""
        self.graphs.append(Graph(bodies))
        self._named += self.graphs[-1].named
        return self

    def read_terms(self, body: Term) -> "RowGroup":
        """Read the only member term by term, so that like terms can share their derivatives."""
        for factors, term in list(summands(body, self._named)) or [([], 0.0)]:
            self.read([math.prod(factors, start=1) * term])
        return self

    def is_current(self) -> bool:
        """Whether no row or named expression in it has been replaced since it was read."""
        same = [member.expr is stated for member, stated in self._stated]
        # `expr` would wrap a plain number anew each time, which `arg` does not.
        return all(same + [name.arg(0) is stated for name, stated in self._named])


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


def read_objective(objective: Member, known: RowGroup | None) -> RowGroup:
    """The objective as a group, which is `known` if nothing in that has changed."""
    if known and known.members[0] is objective and known.is_current():
        return known
    return RowGroup([objective]).read_terms(objective.expr)


def _read_step(members: list[Member], boxes: bool) -> Iterator[RowGroup]:
    """One step's rows as one group; but a plain bound or a long sum is a group by itself."""
    together = []
    for member in members:
        low, body, high = member.to_bounded_expression()
        if boxes and isinstance(body, VarData):
            group = RowGroup([member], [(low, high)])
            group.variable = body
            yield group
        elif getattr(body, "nargs", int)() > _LONG_SUM:
            yield RowGroup([member], [(low, high)]).read_terms(body)
        else:
            together.append((member, body, (low, high)))
    if together:
        rows, bodies, bounds = map(list, zip(*together))
        yield RowGroup(rows, bounds).read(bodies)


def _steps(component: Component) -> list[list[Member]]:
    """A component's members, by the numbers that their indices begin with: usually the step."""
    groups: dict[object, list[Member]] = {}
    for index, member in component.items():
        if type(index) is tuple:
            named = type(index[1]) is str  # a family's, and by far the most common
            index = index[0] if named else tuple(takewhile(lambda p: type(p) is int, index))
        groups.setdefault(index, []).append(member)
    return list(groups.values())


def read_constraints(
    model: pyo.ConcreteModel, known: list[RowGroup], boxes: bool
) -> list[RowGroup]:
    """The active constraints. A group in `known` is used again if nothing in it has changed.

    With `boxes`, a constraint that only bounds a variable has that `variable` and no graph.
    """
    active = (group for group in known if all(member.active for member in group.members))
    kept = {id(group.members[0]): group for group in active if group.is_current()}
    groups = []
    for component in model.component_objects(pyo.Constraint, active=True):
        for members in _steps(component):
            deadline.check("compiling the model")
            old = [kept[id(member)] for member in members if id(member) in kept]
            covered = {id(member) for group in old for member in group.members}
            new = [member for member in members if member.active and id(member) not in covered]
            groups += [*old, *_read_step(new, boxes)]
    return groups


def read_recurrences(groups: Sequence[RowGroup]) -> list[RowGroup]:
    """The steps of recurrences that `groups` depend on, each after those that it needs."""
    ordered: list[RowGroup] = []
    unread: dict[int, list[Member]] = {}  # each entry's step, which is emptied once it is begun

    def define(group: RowGroup) -> None:
        leaves = chain.from_iterable(graph.leaves for graph in group.graphs)
        for entry in [leaf for leaf in leaves if type(leaf) is RecurrenceData]:
            if id(entry) not in unread:
                steps = _steps(entry.parent_component())
                unread.update((id(member), step) for step in steps for member in step)
            if members := unread[id(entry)].copy():
                unread[id(entry)].clear()
                define(begun := RowGroup(members).read([member.expr for member in members]))
                ordered.append(begun)

    for group in groups:
        define(group)
    return ordered
