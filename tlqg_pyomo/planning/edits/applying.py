"""Making the edits that a plan's statements describe, in a model that has just been built."""

from dataclasses import replace

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.planning.edits.formulas import expression_of, member_at
from tlqg_pyomo.planning.edits.statements import ADDED, BUILT_COST, KINDS, SIDES
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields

_KEYS = ("variable", "member", "constraint", "field", "was", "names", *SIDES, "terms", "sense")
_KEYS += ("active", "domain", "fixed", "bounds", "value")  # type: ignore[assignment]


def apply(problem: Problem, edits: Edits | None, source: str = "plan") -> None:
    """Make the `edits` in a newly built model.

    Raises ScenarioError for a statement that does not fit, naming its place in the file `source`.
    """
    content = list(edits.statements) if edits else []
    statements = replace(document.from_python(content, source, 10**9), path="edits.statements")
    model, problem.edited = problem.model, edits is not None
    built_cost = dict(zip(BUILT_COST, model.cost.expr.args))
    added: dict[str, pyo.ConstraintList] = {}
    for given in (statement.fields([], _KEYS) for statement in statements.items()):
        places = given["names"].mapping().items()
        members = built_cost | {name: member_at(model, at, *KINDS[:3]) for name, at in places}
        if given.given("field"):
            continue  # the scenario that the model was built from has it
        if given.given("variable"):
            _add_variable(model, given)
        elif given.given("constraint"):
            if (name := given["constraint"].text()) not in added:
                added[name] = pyo.ConstraintList()
                model.add_component(unique_component_name(model, name), added[name])
            added[name].add(_relation(given, members))
        else:
            _change_member(model, given, members)


def _add_variable(model: pyo.ConcreteModel, given: Fields) -> None:
    if model.component(ADDED) is None:
        model.add_component(ADDED, pyo.Var(pyo.Any, dense=False))
    variable = model.component(ADDED)[given["variable"].text()]
    if given["domain"].choice("domain", ["reals", "integers"]) == "integers":
        variable.domain = pyo.Integers
    variable.bounds = _bounds(given["bounds"])
    variable.set_value(given["value"].number() if given.given("value") else None, True)


def _change_member(model: pyo.ConcreteModel, given: Fields, members: dict[str, Member]) -> None:
    """Apply a statement about an existing row, expression, parameter or variable."""
    place = given["member"]
    if given.given("body"):
        member_at(model, place, pyo.Constraint).set_value(_relation(given, members))
    elif given.given("terms"):
        member = member_at(model, place, pyo.Expression, pyo.Objective)
        member.set_value(sum(expression_of(term, members) for term in given["terms"].items()))
        if member is model.cost:
            member.sense = pyo.maximize if given["sense"].value == -1 else pyo.minimize
    elif given.given("value"):
        member_at(model, place, pyo.Param).set_value(given["value"].number())
    elif given.given("bounds"):
        variable = member_at(model, place, pyo.Var)
        variable.bounds = _bounds(given["bounds"])
        if given.given("fixed"):
            variable.fix(given["fixed"].number())
    else:
        member_at(model, place, pyo.Constraint).deactivate()


def _relation(given: Fields, members: dict[str, Member]) -> Term:
    """A statement's constraint, as an equality or as Pyomo's (low, body, high)."""
    low, body, high = (expression_of(given[k], members) if given.given(k) else None for k in SIDES)
    return body == low if given["low"].plain() == given["high"].plain() else (low, body, high)


def _bounds(entry: Entry) -> tuple[float | None, ...]:
    return tuple(None if end.value is None else end.number() for end in entry.items(2, "low, high"))
