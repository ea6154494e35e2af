import pyomo.environ as pyo
import pytest
from support import (
    BERKELEY,
    FORMULATIONS,
    POINT,
    SHELF,
    YOUBOT,
    YOUBOT_COST,
    kalman,
    random_system,
    scenario,
)

import tlqg_pyomo as tlqg
from tlqg_pyomo.model.problem import problem_of
from tlqg_pyomo.report.inspection import describe


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_the_models_covariances_are_the_kalman_filters(formulation, seed):
    s = scenario(random_system(seed), formulation=formulation, starts=1)
    model = tlqg.build_model(s)
    plan = tlqg.solve(model)
    states, covariances = kalman(s, plan.controls)
    for ours in (problem_of(model).P.read(), plan.covariances):
        assert ours == pytest.approx(covariances, abs=1e-7)
    assert problem_of(model).x.read() == pytest.approx(states, abs=1e-6)
    assert pyo.value(model.P[5, "y", "x"]) == pytest.approx(covariances[5, 0, 1], abs=1e-7)


@pytest.mark.parametrize(
    ("formulation", "per_step"), list(zip(FORMULATIONS, [3 + 6 + 6, 3 + 6 + 6 + 21 + 18, 0, 3 + 1]))
)
def test_only_the_controls_are_free(formulation, per_step):
    found = describe(problem_of(tlqg.build_model(scenario(formulation=formulation))))
    assert sum(v["count"] - v["fixed"] for v in found["variables"]) == 25 * (4 + per_step)
    assert found["degrees_of_freedom"] == 25 * 4
    assert all(family["description"] for family in found["variables"] + found["constraints"])


@pytest.mark.parametrize(
    ("base", "overrides", "known"),
    [
        (YOUBOT, {}, YOUBOT_COST),
        (BERKELEY, {}, 24.8816),
        (YOUBOT, {"constraints": SHELF}, 87.27228),
    ],
)
def test_all_agree(base, overrides, known):
    brief = {"solver__options__max_iterations": 100}  # or the textbook form's failures take long
    costs = [
        tlqg.plan(scenario(base, formulation=f, **brief, **overrides)).cost for f in FORMULATIONS
    ]
    assert max(costs) <= 1.001 * min(costs)
    assert costs[0] == pytest.approx(known, rel=0.005)


def test_single_shooting_refuses_a_horizon_that_it_could_never_finish():
    with pytest.raises(tlqg.ScenarioError, match="too large; shorten `horizon`"):
        tlqg.plan(scenario(POINT, horizon=1100, formulation="single-shooting"))


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_one_constraint_in_python_works_in_each(formulation):
    model = tlqg.build_model(scenario(formulation=formulation))
    model.low = pyo.Constraint(range(1, 13), rule=lambda m, t: m.x[t, "y"] <= 1.2)
    model.sure = pyo.Constraint(expr=model.P[12, "y", "y"] <= 0.0225**2)
    assert tlqg.solve(model).cost == pytest.approx(87.27228, rel=1e-5)
