"""Moving obstacles, rate limits, any order of states, and a horizon that is chosen."""

import numpy as np
import pytest
from support import FORMULATIONS, POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run

GATE = {"circle": {"center": [2, 0], "radius": 0.5}, "track": [[6, 0, 0], [7, 0, 3]]}
CORRIDOR = POINT | {
    "horizon": 12,
    "limits": {"control_norm": 1, "states": {"y": [-0.1, 0.1]}},
    "obstacles": [GATE],
    "starts": 1,
}


def gap(s, states, times):
    """To the first obstacle's centre, sampled finely between the steps."""
    fine, obstacle = np.linspace(times[0], times[-1], 2000), s.content["obstacles"][0]
    when, *moved = np.transpose(obstacle["track"])
    apart = [
        np.interp(fine, times, states[:, i])
        - obstacle["circle"]["center"][i]
        - np.interp(fine, when, moved[i])
        for i in (0, 1)
    ]
    return np.hypot(*apart).min()


@pytest.mark.parametrize(
    "changes", [*({"formulation": f} for f in FORMULATIONS), {"avoidance": "barrier"}], ids=str
)
def test_it_waits_for_an_obstacle_to_leave(changes):
    plan = tlqg.plan(s := scenario(CORRIDOR, **changes))
    assert plan.states[6, 0] < 1.5 and gap(s, plan.states, s.times) > 0.5


def test_it_steps_aside_for_one_that_comes_head_on_and_replans_by_the_clock():
    oncoming = {"circle": {"center": [5, 0], "radius": 0.4}, "track": [[0, 0, 0], [12, -9, 0]]}
    s = scenario(
        CORRIDOR, obstacles=[oncoming], limits__states=None, execution__replan_distance=0.5
    )
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), 0)
    assert len(run.replans) > 2 and not run.collided and run.in_goal
    assert min(gap(s, plan.states, plan.path.times) for plan in set(run.plans)) > 0.4


def test_one_that_darts_across_between_two_steps_is_seen():
    dart = {
        "circle": {"center": [2.25, 2], "radius": 0.3},
        "track": [[4.2, 0, 0], [4.5, 0, -2], [4.8, 0, 0]],
    }
    s = scenario(POINT, obstacles=[dart], starts=1)
    straight = np.linspace([0, 0], [4, 0], 9)
    assert list(np.flatnonzero(s.world.overlaps(s.robot, straight, s.times))) == [4]
    assert gap(s, tlqg.plan(s).states, s.times) > 0.3


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_rate_limits_hold_in_the_plan_and_in_what_is_sent(formulation, tmp_path):
    limits = {"control_rates": {"vx": 0.2, "vy": 0.1}, "control_norm": 0.9}
    s = scenario(POINT, limits=limits, start__control={"vy": 0.2}, formulation=formulation)
    tlqg.plan(s).save(tmp_path / "plan.json")
    plan = tlqg.load_plan(tmp_path / "plan.json")
    pushed = scenario(s.content, truth={"push": {"step": 2, "by": {"y": 0.3}}})
    run = simulate_run(pushed, tlqg.Controller(pushed, plan), 0)
    assert run.in_goal and any(not replan.failure for replan in run.replans)
    for controls in (plan.controls, run.controls):
        changes = np.abs(np.diff(controls, axis=0, prepend=[[0, 0.2]])).max(axis=0)
        assert (changes <= [0.2 + 1e-7, 0.1 + 1e-7]).all() and (changes > [0.199, 0.099]).all()


@pytest.mark.slow
def test_a_car_with_slow_steering_keeps_to_its_plan_without_replans():
    s = scenario("car-in-lane", constraints=None, execution__replanning="off", starts=1)
    plan = tlqg.plan(s)
    assert (
        np.mean([simulate_run(s, tlqg.Controller(s, plan), 0, i).in_goal for i in range(40)]) > 0.8
    )


@pytest.mark.slow
def test_the_order_of_states_changes_nothing():
    base = scenario(
        "youbot-range-bearing-3",
        starts=1,
        obstacles=[{"circle": {"center": [1, 1], "radius": 0.1}}],
    )
    shuffled = scenario(
        base.content,
        robot__states=["theta", "y", "x"],
        robot__position=["x", "y"],
        start={"mean": base.mean[::-1], "covariance": base.covariance[::-1, ::-1]},
        goal__state=base.goal.state[::-1],
    )
    assert tlqg.plan(shuffled).states[:, ::-1] == pytest.approx(tlqg.plan(base).states, abs=1e-3)


@pytest.mark.slow
def test_a_robot_without_a_position_is_drawn_against_time(cli, tmp_path):
    lift = {"states": ["h"], "position": [], "controls": ["u"], "next": {"h": "h + u"}}
    gauge = {"noises": ["n"], "measure": {"z": "h + 0.1*n"}}
    s = scenario(POINT, robot=lift, sensors=[gauge], start__mean=[0], goal__state=[4.0])
    assert tlqg.plan(s).states[-1] == pytest.approx([3.8])
    plain = ["arm", "--set", "goal.probability=null", "--set", "horizon=8", "--out", "."]
    assert cli("run", *plain).code == cli("simulate", *plain, "--runs", 2).code == 0


def test_an_automatic_horizon_leaves_room_and_says_so(cli, tmp_path):
    auto = POINT | {"horizon": "auto", "sensors": [], "limits": {"control_norm": 0.2}}
    assert scenario(auto).horizon == np.ceil(1.5 * 1.05 * 3.8 / 0.2)  # with the least detour
    late = {"late": {"require": "y >= 0", "steps": [40, -1]}}
    assert scenario(auto, constraints=late).horizon == 40
    assert tlqg.plan(scenario(CORRIDOR, horizon="auto")).states[6, 0] < 1.5
    out = cli("plan", "light-dark", "--set", "horizon=auto", "--no-plots", "--out", ".").out
    assert f"auto came to {len(tlqg.load_plan(tmp_path / 'plan.json').controls)} steps" in out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"goal__probability": 0.5}, "goal.probability: must lie between 0.5 and 1"),
        ({"goal__probability": "95%"}, "as a fraction"),
        ({"goal__probability": 0.9, "goal__radius": 0}, "widen goal.radius"),
        ({"constraints": {"a": {"require": "y <= 1", "probability": 1}}}, "a.probability: must"),
        ({"constraints": {"a": {"require": "y == 1", "probability": 0.9}}}, "only an inequality"),
        ({"obstacles": [GATE | {"track": [[1, 0, 0], [1, 1, 1]]}]}, r"track\[1\]: .*rising times"),
        (
            {"limits": {"controls": {"vx": [1, 2]}, "control_rates": {"vx": 0.5}}},
            "start.control: vx",
        ),
        ({"limits": {"control_rates": {"vx": -1}}}, "more than 0"),
        ({"start__control": [1, 0]}, "only to a rate limit"),
        ({"sensors__0__every": 0}, "every: must be at least 1"),
        ({"sensors__0__blind_in": [GATE]}, "unknown key 'track'"),
        ({"horizon": "auto"}, "horizon: `auto` needs limits"),
    ],
)
def test_bad_input_names_place_and_remedy(changes, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        scenario(POINT, **changes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rates": {"x": 0, "y": 0}}, "robot: give exactly one of 'next' and.*'rates'"),
        ({"substeps": 2}, "robot.substeps: this is for"),
        ({"position": ["x"]}, "robot.position: name two"),
        ({"heading": "x"}, "robot.heading"),
        ({"position": [], "body": [{"radius": 1}]}, "robot.body"),
    ],
)
def test_a_bad_robot_names_place_and_remedy(keys, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        scenario(POINT, robot=scenario(POINT).content["robot"] | keys)


def test_a_replan_recovers_from_a_limit_that_it_is_bound_to_break():
    s = scenario("drone", limits__states={"z": [0, 2]})
    controller = tlqg.Controller(s, tlqg.plan(s))
    controller.mean[[2, 5]] = 1.9, 2.5  # too fast to stop under the ceiling
    assert controller.replan()
    heights = controller.plan.states[:, 2]
    assert heights[1] > 2 and heights[8:].max() <= 2 + 1e-6
