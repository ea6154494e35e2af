"""A model's edits as statements: plain data that `plan.json` stores and that replans apply.

Each statement is a mapping, and its kind shows in which of these keys it has:

| Key | The statement says |
| --- | --- |
| `variable` | a variable was added, with a `domain`, `bounds` and a `value` |
| `member` | what became of a member of the model: a variable, parameter, row or expression |
| `constraint` | a row was added to a constraint of this name |
| `field` | the start, the goal or what is disabled has changed; the plan's scenario has it now |

The formulas in a statement read the members that its `names` point to.
"""

from collections.abc import Iterator
from numbers import Real

import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.algebra.expressions import Member, as_floats
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.slacks import requirement_rows
from tlqg_pyomo.planning.edits.formulas import address, written
from tlqg_pyomo.planning.edits.task import changed_task
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.structure import objective_of

KINDS = (pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint)
SIDES = ("low", "body", "high")
BUILT_COST = ("uncertainty_cost", "effort_cost")  # names for the first two terms of `model.cost`
ADDED = "added_variables"  # the variable in which `applying` declares the user's own
_SET_BY_THE_SEARCH = ("step_context", "obstacle_cost", "parameter")  # the last is a field
_FREE = None, (None, None)  # the state of a variable that is neither fixed nor bounded


def _managed(problem: Problem) -> set[str]:
    """The components whose values the search sets, so that a change in them is no edit."""
    return {*_SET_BY_THE_SEARCH, *(name for one in problem.parts for name in one.managed)}


def _members(problem: Problem) -> Iterator[tuple[tuple[str, object], Member]]:
    """All that the user may edit, each with its component's name and its index."""
    left_out = {"term", *_managed(problem)}
    for block in (problem.model, problem.model.scenario_data):
        for component in block.component_objects(KINDS, descend_into=False):
            constant = component.ctype is pyo.Param and not component.mutable
            if (name := component.name) not in left_out and not constant:
                for index, member in component.items():
                    yield (name, index), member


def _state(member: Member) -> Term:
    """A snapshot of what can be edited in a member: its expression, or its value and bounds."""
    if member.ctype is pyo.Var:
        return float(member.value) if member.fixed else None, as_floats(*member.bounds)
    if member.ctype is pyo.Expression:
        return member.arg(0)
    return member.value if member.ctype is pyo.Param else member.expr


def _differs(now: Term, then: Term) -> bool:
    """Whether two snapshots differ. Numbers are compared by value, and expressions by identity."""
    plain = isinstance(now, tuple | Real) and isinstance(then, tuple | Real)
    return bool(now != then) if plain else now is not then


class AsBuilt:
    """A model as it was when the user got it, against which its edits are found."""

    def __init__(self, problem: Problem) -> None:
        self.scenario = problem.scenario
        self.states = {key: _state(member) for key, member in _members(problem)}
        self.cost_terms = tuple(problem.model.cost.expr.args)
        self.names = {component.name for component in problem.model.component_objects(KINDS)}

    def newly_bounded(self, problem: Problem) -> list[Member]:
        """The free variables whose bounds the user has set, on any block, and that have a value."""
        managed, found = _managed(problem), []
        for component in problem.model.component_objects(pyo.Var):
            if (name := component.name).partition(".")[0] in managed:
                continue
            if name not in self.names and name in problem.families:
                continue  # the search has added it
            for index, member in component.items():
                built = self.states.get((name, index), _FREE)[1]
                free = not member.fixed and member.value is not None
                if free and member.bounds not in (built, _FREE[1]):
                    found.append(member)
        return found

    def edits_in(self, problem: Problem) -> tuple[Scenario, Edits]:
        """The scenario that the model now states, and all the edits that have been made."""
        model, members = problem.model, dict(_members(problem))
        ours = self.names | problem.families.keys() | problem.equations.keys() | _managed(problem)
        writer = _Writer(problem, ours)
        for key, member in members.items():
            if key[0] in ours:
                grown = member.ctype is not pyo.Var and key[0] not in self.names
                changed = not grown and _differs(_state(member), self.states.get(key, _FREE))
                writer.member(member, changed)
        for name, index in self.states.keys() - members.keys():  # rows that were deleted
            if getattr(model.component(name), "ctype", None) is pyo.Constraint:
                parts = list(index) if type(index) is tuple else [index]
                writer.statements.append({"member": [name, *parts], "active": False})
        for row in requirement_rows(problem):
            if (name := row.parent_component().name) not in ours:
                writer.row(row, {"constraint": name})
        writer.objective(objective_of(model), self.cost_terms)
        scenario, changes = changed_task(problem, self.scenario)
        return scenario, Edits(len(model.steps), [*writer.statements, *changes])


class _Writer:
    """Collects statements. `ours` names the components that any model of the scenario has."""

    def __init__(self, problem: Problem, ours: set[str]) -> None:
        self.problem, self.ours = problem, ours
        self.statements: list[Json] = []
        self._added: dict[int, str] = {}  # the name of each of the user's own variables, by its id

    def member(self, member: Member, changed: bool) -> None:
        """State what has become of one of the model's own members, if anything has."""
        component = member.parent_component()
        if component.name in self.problem.families.keys() - {"u"} and member.index()[0] == 0:
            return  # the start, which is a field of the scenario
        if member.ctype is pyo.Constraint:
            if component.active and not member.active:
                self.statements.append({"member": address(member), "active": False})
            elif component.active and changed:
                self.row(member, {"member": address(member)})
        elif changed and member.ctype is pyo.Expression:
            self._add({"member": address(member)}, terms=[member.expr])
        elif changed and member.ctype is pyo.Param:
            self.statements.append({"member": address(member), "value": float(member.value)})
        elif changed:
            fixed, bounds = _state(member)
            self.statements.append({"member": address(member), "fixed": fixed, "bounds": bounds})

    def row(self, row: Member, place: Json) -> None:
        """Add a statement with a row's bounds and body. `place` says which constraint it is in."""
        sides = zip(SIDES, row.to_bounded_expression())
        self._add(place, **{key: side for key, side in sides if side is not None})

    def objective(self, objective: Member, built: tuple[Term, ...]) -> None:
        """Add a statement for the objective, unless it still minimises its `built` terms."""
        expression = objective.expr
        terms = expression.args if isinstance(expression, SumExpression) else [expression]
        if objective.sense != pyo.minimize or [*map(id, terms)] != [*map(id, built)]:
            whole = dict(zip(map(id, built), BUILT_COST))
            place = {"member": ["cost"], "sense": int(objective.sense)}
            self._add(place, terms=[whole.get(id(term), term) for term in terms])

    def _add(self, place: Json, **expressions: Term) -> None:
        """Add a statement with these expressions as its formulas."""
        names: dict[str, Json] = {}

        def text(term: Term) -> Json:
            if isinstance(term, list):
                return list(map(text, term))
            return term if isinstance(term, str) else written(term, self._address, names)

        formulas = {key: text(term) for key, term in expressions.items()}
        self.statements.append(place | formulas | {"names": names})

    def _address(self, member: Member) -> list[Json] | None:
        """Where a replan's model will have this member. None if it is to be written out instead."""
        if not hasattr(member, "parent_component"):
            return None
        if (name := member.parent_component().name) in self.ours:
            return None if name == "term" else address(member)
        if not member.is_variable_type() or member.fixed:
            return None
        if id(member) not in self._added:
            self._added[id(member)] = member.name
            domain = "integers" if member.is_integer() else "reals"
            value, *bounds = as_floats(member.value, *member.bounds)
            stated = {"domain": domain, "bounds": bounds, "value": value}
            self.statements.append({"variable": member.name} | stated)
        return [ADDED, self._added[id(member)]]
