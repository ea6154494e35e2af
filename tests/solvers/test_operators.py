"""Each row of the table of operators, in each form, against Pyomo's own arithmetic."""

import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from tlqg_pyomo.expressions.operators import FLOATS, OPERATORS
from tlqg_pyomo.expressions.symbols import SYMBOLS, record, unknowns
from tlqg_pyomo.model.algebra.expressions import Graph, evaluate
from tlqg_pyomo.planning.edits.formulas import address, expression_of, written
from tlqg_pyomo.scenario.syntax.document import from_python
from tlqg_pyomo.solvers.runner import Runner

PLAIN = [name for name, row in OPERATORS.items() if row.nl and hasattr(pyo, name)]


def every_operator():
    m = pyo.ConcreteModel()
    m.a, m.b = a, b = pyo.Var(bounds=(0.3, 0.3), initialize=0.3), pyo.Var(initialize=1.7)
    m.held = pyo.Constraint(expr=b == 1.7)
    terms = [getattr(pyo, name)(b if name == "acosh" else a) for name in PLAIN]
    terms += [a * b, a / b, a**b, -pyo.sin(a), a + b + 1, abs(a - b)]
    terms += [MaxExpression((a, b, 1)), MinExpression((a, b, 1))]
    terms += [pyo.Expr_if(test, a, b) for test in (a <= b, b < a, a == b)]
    return m, terms


def test_the_terms_here_use_every_operator_that_a_model_can_hold():
    used = {step[0] for step in Graph(every_operator()[1]).code if not isinstance(step, str)}
    held = {name for name, row in OPERATORS.items() if row.nl is not None}
    assert held - used == {"add", "sub", "abs"}  # which Pyomo calls sum, neg and fabs


def test_a_graph_and_a_stored_edit_have_pyomos_value():
    m, terms = every_operator()
    assert evaluate(terms) == pytest.approx([pyo.value(term) for term in terms])
    for term in terms:
        again = expression_of(from_python(written(term, address, {}), "edit"), {"a": m.a, "b": m.b})
        assert pyo.value(again) == pytest.approx(pyo.value(term))


@pytest.mark.parametrize("solver", ["ipopt", "ipopt-ampl"])
def test_a_solver_computes_pyomos_value(solver):
    if solver != "ipopt" and not shutil.which("ipopt"):
        pytest.skip("ipopt is not on PATH")
    m, terms = every_operator()
    wanted = [pyo.value(term) for term in terms]
    m.y = pyo.Var(range(len(terms)), initialize=0)
    m.rows = pyo.Constraint(range(len(terms)), rule=lambda m, i: m.y[i] == terms[i])
    m.cost = pyo.Objective(expr=m.b)
    assert Runner(solver, {})(m).status == "solved"
    assert [y.value for y in m.y.values()] == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("name", ["sin", "atan2", "pow", "div", "fmin", "fmax", "le", "sign"])
def test_a_tape_is_the_same_on_floats_batches_and_pyomo_terms(name):
    count = 1 if name in ("sin", "sign") else 2
    x, point = unknowns(2), np.array([0.3, -1.7])
    tape, wanted = record([x], [SYMBOLS[name](*x[:count])]), FLOATS[name](*point[:count].tolist())
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=dict(enumerate(point)))
    assert tape(point)[0] == pytest.approx(wanted)
    assert tape(np.array([point, point]))[0] == pytest.approx([wanted] * 2)
    assert pyo.value(tape(np.array([*m.x.values()], object))[0].item()) == pytest.approx(wanted)
