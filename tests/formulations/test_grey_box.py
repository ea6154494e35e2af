"""The external block of the condensed form, as Pyomo's own grey-box interface sees it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.asl import AmplInterface
from support import POINT, jacobian, scenario

import tlqg_pyomo as tlqg


@pytest.fixture
def model():
    """A landmark straight ahead, so that many derivatives are 0 on the x axis alone."""
    sensors = [{"model": "range-bearing", "landmarks": [[6, 0]]}]
    own = {"sure": {"require": "std(y) <= 1", "steps": [2, 2]}}
    s = scenario(POINT, sensors=sensors, horizon=3, constraints=own, formulation="condensed")
    return tlqg.build_model(s)


def test_the_jacobian_keeps_its_structure_and_matches_finite_differences(model):
    box, inputs = model.riccati.get_external_model(), list(model.riccati.inputs.values())

    def outputs(values):
        box.set_input_values(values)
        return box.evaluate_outputs()

    anywhere = np.random.default_rng(0).normal(size=len(inputs))
    on_the_axis = anywhere * [member.index()[1] in ("x", "vx") for member in inputs]
    found = []
    for point in (on_the_axis, anywhere):
        expected = jacobian(outputs, point)
        box.set_input_values(point)
        found.append(box.evaluate_jacobian_outputs())
        assert found[-1].toarray() == pytest.approx(expected, abs=1e-8)
    assert np.count_nonzero(found[0].data) < np.count_nonzero(found[1].data)
    assert np.array_equal([found[0].row, found[0].col], [found[1].row, found[1].col])


def test_no_input_or_output_is_fixed_and_the_start_still_counts(model):
    block, box = model.riccati, model.riccati.get_external_model()
    assert (len(block.inputs), len(block.outputs)) == (box.n_inputs(), box.n_outputs()) == (12, 4)
    assert not any(member.fixed for member in (*block.inputs.values(), *block.outputs.values()))
    plan = tlqg.solve(model)
    box.set_input_values(np.array([member.value for member in block.inputs.values()]))
    assert box.evaluate_outputs()[-1] == pytest.approx(plan.covariances[2, 1, 1])


def test_what_the_block_cannot_tell_pyomo_is_refused(model):
    box = model.riccati.get_external_model()
    model.x[0, "y"].unfix()
    with pytest.raises(tlqg.ScenarioError, match=r"x\[0,y\]: .*no derivatives in the start"):
        box.set_input_values(np.ones(12))
    model.late = pyo.Constraint(expr=model.P[3, "x", "x"] <= 1)
    with pytest.raises(tlqg.ScenarioError, match="riccati: .*does not give yet"):
        box.set_input_values(np.ones(12))


@pytest.mark.skipif(not AmplInterface.available(), reason="PyNumero's ASL library is not built")
def test_pyomos_grey_box_nlp_is_met_by_the_plan(model):
    from pyomo.contrib.pynumero.interfaces.pyomo_grey_box_nlp import PyomoNLPWithGreyBoxBlocks

    plan = tlqg.solve(model)
    nlp = PyomoNLPWithGreyBoxBlocks(model)
    rows = nlp.evaluate_constraints()
    assert nlp.evaluate_objective() == pytest.approx(plan.cost)
    assert ((nlp.constraints_lb() - 1e-6 <= rows) & (rows <= nlp.constraints_ub() + 1e-6)).all()
    before = nlp.evaluate_jacobian()
    nlp.set_primals(nlp.get_primals() + 0.1)
    assert nlp.evaluate_jacobian(out=before).nnz == nlp.nnz_jacobian()
