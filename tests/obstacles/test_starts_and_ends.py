"""Leaving a tight start, keeping a clearance, and coming to rest after the plan."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.execution.simulator import true_starts
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.system.rollout import rollout


def box(left, low, right, high):
    return {"polygon": [[left, low], [right, low], [right, high], [left, high]]}


def scenario(**changes):
    """A point robot of radius 0.2, whose body is 0.04 from a wall on its left."""
    robot = {
        "states": ["x", "y"],
        "controls": ["vx", "vy"],
        "noises": ["a", "b"],
        "next": {"x": "x + vx + 0.01*a", "y": "y + vy + 0.01*b"},
        "body": [{"radius": 0.2}],
    }
    content = {
        "dt": 1,
        "horizon": 12,
        "robot": robot,
        "sensors": [{"model": "position", "noise": 0.05}],
        "obstacles": [box(-1, -5, -0.24, 5)],
        "start": {"mean": [0, 0], "std": 0.06},
        "goal": {"state": {"x": 3, "y": 0}, "radius": 0.2},
        "cost": {"uncertainty": 1, "control": 1},
        "starts": 1,
    }
    return tlqg.load_scenario(content | changes)


def risk_of(s, controls):
    return predict(s, rollout(s.system, s.mean, s.covariance, np.array(controls))).collision_risk


def test_true_starts_are_the_belief_cut_off_at_the_wall():
    x = true_starts(scenario(), np.random.default_rng(0), 4000)[:, 0]
    assert x.min() > -0.04
    assert x.mean() == pytest.approx(0.06 * norm.pdf(2 / 3) / norm.cdf(2 / 3), abs=0.003)
    assert (
        true_starts(scenario(clear_start=False), np.random.default_rng(0), 50)[:, 0].min() < -0.04
    )


def test_the_risk_of_a_step_by_a_wall_is_conditioned_on_a_clear_start():
    both = [[0.06**2, 0.06**2], [0.06**2, 0.06**2 + 0.01**2]]  # of x at steps 0 and 1
    in_wall_now = norm.cdf(-0.04 / np.sqrt(both[1][1]))
    only_now = in_wall_now - multivariate_normal.cdf([-0.04, -0.04], cov=both)
    along = [[0.0, 0.1]]
    assert risk_of(scenario(), along) == pytest.approx(only_now / norm.cdf(2 / 3), rel=0.15)
    assert risk_of(scenario(clear_start=False), along) == pytest.approx(in_wall_now, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("clearance", [0, 0.1])
def test_a_robot_that_cannot_reverse_leaves_the_wall_that_it_faces(clearance):
    robot = {"model": "unicycle", "body": [{"radius": 0.2}], "speed_noise": 0.004, "slip": 0}
    docked = {
        "robot": robot,
        "start": {"mean": [0, 0, "170 deg"], "std": [0.04, 0.04, 0.02]},
        "limits": {"controls": {"v": [0, 0.6], "w": [-1.2, 1.2]}},
    }
    assert tlqg.plan(scenario(**docked, clearance=clearance)).prediction.collision_risk <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("avoidance", ["constraints", "barrier"])
def test_the_clearance_is_kept_once_a_nearer_start_is_left(avoidance):
    obstacles = [box(-1, -5, -0.24, 5), {"circle": {"center": [1.8, 0.1], "radius": 0.3}}]
    s = scenario(obstacles=obstacles, clearance=0.15, collision_risk=None, avoidance=avoidance)
    states = tlqg.plan(s).states
    between = np.linspace(states[:-1], states[1:], 50)
    gap = np.linalg.norm(between - [1.8, 0.1], axis=-1).min() - 0.5
    assert gap >= 0.1498
    assert avoidance == "barrier" or gap < 0.155


def test_the_clearance_is_one_cell_on_a_map_and_none_among_typed_shapes():
    office = tlqg.load_scenario("office")
    assert office.specs["obstacles"].clearance == office.map.grid.cell
    assert scenario().specs["obstacles"].clearance == 0


SLED = {  # it sheds at most 0.05 of its speed in a step
    "states": ["x", "y", "vx", "vy"],
    "controls": ["ax", "ay"],
    "noises": ["a", "b"],
    "next": {"x": "x + vx", "y": "y + vy", "vx": "vx + ax + 0.001*a", "vy": "vy + ay + 0.001*b"},
    "body": [{"radius": 0.2}],
}
COASTING = {
    "robot": SLED,
    "obstacles": [box(3.4, -5, 3.45, 5)],
    "start": {"mean": [0, 0, 0.3, 0], "std": [0.01, 0.01, 0.002, 0.002]},
    "sensors": [{"model": "position", "noise": 0.01}],
    "limits": {"controls": {"ax": [-0.05, 0.05], "ay": [-0.05, 0.05]}},
    "horizon": 10,
}


def test_the_risk_counts_the_stop_after_the_plan():
    straight_on = np.zeros((10, 2))
    assert risk_of(scenario(**COASTING), straight_on) > 0.9
    assert risk_of(scenario(**COASTING, safe_stop=False), straight_on) < 1e-6


@pytest.mark.slow
def test_a_plan_ends_slowly_enough_to_stop_before_a_thin_wall():
    def place_of_rest(plan):
        x, _, speed, _ = plan.states[-1]
        return x + np.arange(speed, 0, -0.05).sum()

    assert place_of_rest(tlqg.plan(scenario(**COASTING, safe_stop=False))) > 3.2
    assert 3.0 < place_of_rest(tlqg.plan(scenario(**COASTING))) < 3.2


@pytest.mark.parametrize("goal", [(-2.5, 0), (-4, 3)])
def test_a_long_body_backs_out_of_a_bay_before_it_turns(goal):
    bay = {
        "robot": {
            "model": "unicycle",
            "footprint": [[0.6, 0.2], [0.6, -0.2], [-0.4, -0.2], [-0.4, 0.2]],
        },
        "obstacles": [box(-1.4, 0.4, 1.2, 0.6), box(-1.4, -0.6, 1.2, -0.4), box(1, -0.6, 1.2, 0.6)],
        "start": {"mean": [0, 0, 0], "std": 0.01},
        "goal": {"state": dict(zip("xy", goal)), "radius": 0.2},
        "limits": {"controls": {"v": [-0.15, 0.5], "w": [-1, 1]}},
        "horizon": 28,
    }
    guess = next(first_guesses(s := scenario(**bay)))
    in_the_bay = (guess.states[:, 0] > -1.4) & (np.abs(guess.states[:, 1]) < 0.4)
    assert np.abs(guess.states[in_the_bay, 2]).max() < 0.2
    assert s.goal.distance(guess.states[-1]) < 0.3


@pytest.mark.slow
def test_a_door_is_passed_by_way_of_a_light_far_behind_the_start():
    blur = "0.02 + 0.6*((x + 1)**2 + (y - 5)**2)"
    door = {
        "sensors": [
            {
                "noises": ["m", "n"],
                "let": {"blur": blur},
                "measure": {"zx": "x + blur*m", "zy": "y + blur*n"},
            }
        ],
        "obstacles": [box(4, 0.4, 4.4, 9), box(4, -9, 4.4, -0.4)],
        "start": {"mean": [0, 0], "std": 0.3},
        "goal": {"state": {"x": 6, "y": 0}, "radius": 0.5},
        "limits": {"control_norm": 1, "states": {"y": [-6, 6]}},
        "execution": {"tracking": {"state": 10, "control": 1}},
        "cost": {"uncertainty": 0, "control": 1},
        "horizon": 22,
        "starts": None,
    }
    assert tlqg.plan(scenario(**door)).states[:, 1].max() > 3.5


def test_the_first_route_shuns_a_door_that_is_too_narrow_for_the_clearance():
    wall = [box(1.3, 0.4, 1.7, 0.9), box(1.3, -6, 1.7, -0.4)]
    sure = {"obstacles": wall, "start": {"mean": [0, 0], "std": 0.02}}
    through, around = (next(first_guesses(scenario(**sure, clearance=c))) for c in (0, 0.3))
    assert np.abs(through.states[:, 1]).max() < 0.2
    assert around.states[:, 1].max() > 1.3
