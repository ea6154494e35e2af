"""The counts of a solver's work, against what the solver itself prints."""

from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.embedded.program import BlockProgram
from tlqg_pyomo.solvers.runner import Runner

LOG = """\
Number of nonzeros in equality constraint Jacobian...:      568
Number of nonzeros in Lagrangian Hessian.............:      236
Number of objective function evaluations             = 120
Number of objective gradient evaluations             = 69
Number of equality constraint evaluations            = 0
Number of inequality constraint evaluations          = 121
Number of equality constraint Jacobian evaluations   = 0
Number of inequality constraint Jacobian evaluations = 70
Number of Lagrangian Hessian evaluations             = 68
"""


def test_a_log_gives_only_the_counts_that_it_holds():
    assert list(counts.from_log(LOG).values()) == [120, 69, 121, 70, 68, 236]
    assert counts.HESSIAN not in counts.from_log(LOG.replace("= 68", "= 0"))
    assert counts.from_log("Optimal solution found") == {}


def test_the_embedded_counts_are_those_of_ipopts_log(capfd):
    model = tlqg.build_model(scenario(POINT))
    found = Runner("ipopt", {"print_level": 5})(model).counts
    printed = counts.from_log(capfd.readouterr().out)
    assert found.keys() == printed.keys() == {*counts.EVALUATIONS, counts.HESSIAN}
    assert found[counts.HESSIAN] == printed[counts.HESSIAN]
    for name in counts.EVALUATIONS:  # IPOPT's log leaves out the calls that set its scaling
        assert 0 <= found[name] - printed[name] <= 1, name


def test_the_counts_of_an_external_block_are_its_calls(monkeypatch):
    calls, gradient = [], BlockProgram.gradient
    monkeypatch.setattr(
        BlockProgram, "gradient", lambda *given: calls.append(1) or gradient(*given)
    )
    model = tlqg.build_model(scenario(POINT, formulation="condensed"))
    limited = Runner("ipopt", {"hessian_approximation": "limited-memory"})(model).counts
    assert limited["gradient_evaluations"] == len(calls)
    assert limited["hessian_evaluations"] == 0 and counts.HESSIAN not in limited
