"""Obstacles that turn within a step: verification, risk and the simulator all see the turn."""

import numpy as np
import pytest
import shapely
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.planning.storage import faults_of
from tlqg_pyomo.system.rollout import rollout

RADIUS = 0.1
OPEN = POINT | {
    "horizon": 6,
    "robot": {"model": "point", "noise": 0.01, "body": [{"radius": RADIUS}]},
    "sensors": [{"model": "position", "noise": 0.02}],
    "goal": {"state": [6, 0], "radius": 0.2},
    "cost": {"uncertainty": 1, "control": 1},
    "collision_risk": 0.01,
    "execution": {"replanning": "off"},
    "starts": 1,
}
OUT_AND_BACK = [[2, 0, 0], [2.5, 0, -6], [3, 0, 0]]
OBSTACLES = {
    # It stops 5 mm short of the body on the straight path.
    "shuttle": {"polygon": [[2, 6.105], [3, 6.105], [3, 7], [2, 7]], "track": OUT_AND_BACK},
    "dart": {
        "polygon": [[2.3, 29.8], [2.7, 29.8], [2.7, 30.2], [2.3, 30.2]],
        "track": [[2.505, 0, 0], [2.515, 0, -30], [2.525, 0, 0]],
    },
    # Concave, and so several pieces, but one ellipse of the barrier.
    "fork": {
        "polygon": [[2, 5.9], [2.1, 5.9], [2.1, 7], [2.4, 7], [2.4, 5.8], [2.6, 5.8], [2.6, 7],
                    [2.9, 7], [2.9, 5.9], [3, 5.9], [3, 7.2], [2, 7.2]],
        "track": OUT_AND_BACK,
    },
}  # fmt: skip


def gaps(obstacle, paths):
    """The least distance from each path's body to the obstacle, sampled finely and at the knots."""
    when, *moved = np.transpose(obstacle["track"])
    times = np.union1d(np.linspace(when[0], when[-1], 101), when)
    weights = np.maximum(1 - np.abs(times[:, None] - np.arange(paths.shape[-2])), 0)
    seen_from_it = weights @ paths - np.column_stack([np.interp(times, when, m) for m in moved])
    outline = shapely.Polygon(obstacle["polygon"])
    return shapely.distance(shapely.points(seen_from_it), outline).min(axis=-1) - RADIUS


def straight(s):
    return Plan(s, rollout(s.system, s.mean, s.covariance, np.tile([1.0, 0], (6, 1))), "", "")


@pytest.mark.parametrize("avoidance", ["constraints", "barrier"])
@pytest.mark.parametrize("name", OBSTACLES)
def test_the_straight_path_is_refused_and_the_plan_keeps_well_off(name, avoidance):
    s = scenario(OPEN, obstacles=[OBSTACLES[name]], avoidance=avoidance)
    fault = "collision_risk" if name == "shuttle" else "obstacles: broken by 0.1 on step 3"
    assert fault in "; ".join(faults_of(straight(s)))
    plan = tlqg.plan(s)
    spread = np.sqrt(plan.prediction.state[2:4, 1, 1].min())
    assert gaps(OBSTACLES[name], plan.states) > 2.33 * spread  # which is a risk of 1%


def test_the_simulator_and_the_predicted_risk_see_a_near_miss_at_a_knot():
    s = scenario(OPEN, obstacles=[OBSTACLES["shuttle"]], collision_risk=None)
    plan = straight(s)
    runs = [simulate_run(s, tlqg.Controller(s, plan), 0, number) for number in range(40)]
    touched = [bool(gaps(OBSTACLES["shuttle"], run.states) < 0) for run in runs]
    assert [run.collided for run in runs] == touched
    assert 0.25 < np.mean(touched) < plan.prediction.collision_risk + 0.15 < 0.65


@pytest.mark.parametrize("name", OBSTACLES)
def test_the_least_gap_on_a_path_is_that_of_fine_samples(name):
    s = scenario(OPEN, obstacles=[OBSTACLES[name]])
    states = straight(s).states + [0, -0.5]
    found = s.world.gaps(s.robot, states, s.times, np.ones(6))
    assert found.min() == pytest.approx(gaps(OBSTACLES[name], states), abs=1e-3)
    assert np.isinf(found[[0, -1]]).all()  # beyond the reach
