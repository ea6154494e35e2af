import baseline
import numpy as np
import pytest
import stress
from problems.units import in_units
from support import BERKELEY, POINT, SHELF, YOUBOT_COST, kalman, scenario

import tlqg_pyomo as tlqg


def test_the_plan_is_the_one_found_by_hand_in_casadi(youbot_plan):
    by_hand = baseline.solve(25, 0.5, [[0.5, 2.0], [2.4, 0.3], [2.6, 2.5]], mapped=True)[0]
    assert youbot_plan.cost == pytest.approx(by_hand, rel=1e-6) == YOUBOT_COST


def test_a_long_horizon_gives_the_same_as_casadi():
    by_hand = baseline.solve(100, 0.125, [[0.5, 2.0], [2.4, 0.3], [2.6, 2.5]], mapped=True)[0]
    assert tlqg.plan(scenario(horizon=100, dt=0.125)).cost == pytest.approx(by_hand, rel=1e-6)


def test_without_a_gain_from_sensing_the_plan_is_a_straight_line():
    assert tlqg.plan(scenario(POINT)).controls == pytest.approx(
        np.tile([3.8 / 8, 0], (8, 1)), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "origin"), [(1000.0, (0.0, 0.0)), (0.001, (0.0, 0.0)), (1.0, (500_000.0, 5_400_000.0))]
)
@pytest.mark.parametrize("obstacles", [[], [{"circle": {"center": [1.3, 0.9], "radius": 0.2}}]])
def test_units_and_origin_do_not_matter(unit, origin, obstacles):
    metres = scenario(
        goal__state={"x": 2, "y": 2}, start__std=[0.03] * 3, obstacles=obstacles, starts=1
    )
    moved = tlqg.load_scenario(in_units(dict(metres.content), unit, origin))
    assert tlqg.plan(moved).cost == pytest.approx(tlqg.plan(metres).cost, rel=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        {"start__std": 0},
        {"robot__noise": 0},
        {"start__std": 0, "robot__noise": 0},
        {"start__std": 0, "robot": "unicycle"},
        {"start__std": 0, "robot": "unicycle", "horizon": 90, "dt": 0.15, "starts": 1},
        {"sensors__0__landmarks": [[0.96, 0.96], [0.8, 0.8]]},
        {"sensors__0__landmarks": np.random.default_rng(0).uniform(-1, 4, (15, 2))},
        {"sensors": []},
        {"horizon": 1, "dt": 12},
        {"goal__state": [0, 0, 0]},
        {"cost__control": 0},
        {"base": "drone"},
    ],
    ids=range(12),
)
def test_awkward_problems_give_plans_that_hold(overrides):
    s = scenario(**overrides)
    plan = tlqg.plan(s)
    states, covariances = kalman(s, plan.controls)
    assert plan.covariances == pytest.approx(covariances, abs=1e-7)
    assert s.goal.distance(states[-1]) <= s.goal.radius + 1e-5
    assert np.linalg.norm(plan.controls, axis=1).max() <= s.limits.control_norm * (1 + 1e-6)


def test_a_heading_across_pi_turns_the_short_way():
    plan = tlqg.plan(scenario(start__mean=[0, 0, 3], goal__state=[2, 2, -3]))
    assert plan.states[-1, 2] == pytest.approx(2 * np.pi - 3, abs=0.11)


def test_a_boat_at_rest_beside_its_goal_finds_the_loop():
    boat = {
        "states": ["x", "y", "psi", "speed"],
        "controls": ["thrust", "rudder"],
        "angles": ["psi"],
        "next": {
            "x": "x + speed*cos(psi)",
            "y": "y + speed*sin(psi) + 0.1",
            "psi": "psi + speed*rudder",
            "speed": "0.7*speed + thrust",
        },
    }
    limits = {"controls": {"thrust": [0, 0.4], "rudder": [-0.7, 0.7]}}
    ends = {"start__mean": [0.7, 0.12, 0.86, 0], "goal__state": {"x": 0, "y": 0}}
    plan = tlqg.plan(scenario(POINT, robot=boat, horizon=20, limits=limits, **ends))
    assert np.linalg.norm(plan.states[-1, :2]) <= 0.2 + 1e-5
    assert np.ptp(plan.states[:, 2]) > np.pi


def test_more_starts_find_the_better_optimum():
    fourth = {"start__mean": [2, 2], "goal__state": [2, -2]}
    assert tlqg.plan(scenario(BERKELEY, starts=25, **fourth)).cost == pytest.approx(7.49, abs=0.005)


def test_own_constraints_hold_at_their_steps():
    plan = tlqg.plan(
        scenario(constraints=SHELF | {"level": {"require": "theta == x/2", "steps": [5, 6]}})
    )
    assert plan.states[1:13, 1].max() <= 1.2 + 1e-6 < plan.states[13:, 1].max()
    assert plan.covariances[12, 1, 1] <= 0.0225**2 * (1 + 1e-5)
    assert plan.states[5:7, 2] == pytest.approx(plan.states[5:7, 0] / 2, abs=1e-6)


@pytest.mark.parametrize(
    "wish",
    [
        {"constraints": {"up": {"require": "y >= 1", "steps": [1, 1], "soft": 3}}},
        {"constraints": {"name": {"require": "1 == y", "soft": 3}}},
        {"cost__terms": {"up": "3*(y - 1)**2"}},
    ],
)
def test_a_soft_constraint_or_cost_term_trades_against_effort(wish):
    plan = tlqg.plan(scenario(POINT, horizon=1, goal__state={"x": 1}, **wish))
    assert plan.states[1, 1] == pytest.approx(3 / 4)  # the least of y^2 + 3 (y - 1)^2


def test_disable_switches_a_constraint_off():
    plan = tlqg.plan(
        scenario(
            POINT,
            limits__control_norm=0.1,
            constraints={"no": "x <= 1"},
            disable=["control_norm", "no"],
        )
    )
    assert plan.states[-1, 0] == pytest.approx(3.8)


@pytest.mark.parametrize(
    ("key", "name"),
    [("constraints", "lid"), ("limits__control_norm", "control_norm"), ("goal__radius", "goal")],
)
def test_a_multiplier_is_the_cost_saved_by_loosening(key, name):
    def planned(more):
        values = {
            "lid": {"lid": {"require": f"y <= {1.2 + more}", "steps": 12}},
            "control_norm": 20 + more,
            "goal": 0.1 + more,
        }
        return tlqg.plan(scenario(starts=1, **{key: values[name]}))

    tight, loose = planned(0), planned(1e-3)
    price = sum(slack.multiplier for slack in tight.slacks if slack.name == name and slack.binding)
    assert price == pytest.approx((tight.cost - loose.cost) / 1e-3, rel=0.02)


def test_an_unreachable_goal_is_explained():
    with pytest.raises(
        tlqg.PlanningError,
        match=r"goal: missed by 3, with control_norm at its limit on steps 1-8.*not a proof",
    ):
        tlqg.plan(scenario(POINT, limits__control_norm=0.1))


@pytest.mark.parametrize(
    "rules", [("y <= 1", "y >= 1.5"), ("x + y <= 1", "x + y >= 1.5"), ("y == 1", "2*y == 3")]
)
def test_two_contradictory_constraints_are_both_named(rules):
    own = {
        name: {"require": rule, "steps": [3, 3]} for name, rule in zip(("first", "second"), rules)
    }
    with pytest.raises(tlqg.PlanningError, match=r"(?=.*first.*step 3)(?=.*second.*step 3)"):
        tlqg.plan(scenario(POINT, constraints=own))


@pytest.mark.parametrize("seed", range(20, 32))
@pytest.mark.slow
def test_a_slice_of_the_random_scenarios(seed):
    assert stress.attempt(seed)[::2] == ("verified", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best_known"), [("youbot-bearing-3", 292.688), ("gps-tunnel", 97.0997)]
)
def test_further_guesses_find_the_optimum_that_the_straight_way_misses(name, best_known):
    assert tlqg.plan(scenario(name)).cost < 1.005 * best_known
