import numpy as np
import pytest
import shapely
from support import FORMULATIONS, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.features.obstacles.ellipses import enclosing_ellipse
from tlqg_pyomo.features.obstacles.model.barrier import barrier
from tlqg_pyomo.model.problem import problem_of
from tlqg_pyomo.report.inspection import describe


def box(x0, y0, x1, y1):
    return {"polygon": [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]}


def among(obstacles, radius=0.1, **more):
    return scenario(POINT, obstacles=obstacles, robot__body=[{"radius": radius}], **more)


def clearance(s, states):
    """The least gap, from poses sampled densely between the steps."""
    poses = np.vstack([np.linspace(a, b, 200) for a, b in zip(states, states[1:])])
    heading = poses[:, 2] if poses.shape[1] > 2 else 0
    return min(
        shapely.LineString(np.c_[centre.real, centre.imag]).distance(shape.geometry)
        - shape.radius
        - radius
        for forward, left, radius in s.robot.body
        for centre in [poses[:, :2] @ [1, 1j] + (forward + 1j * left) * np.exp(1j * heading)]
        for shape in s.world.shapes
    )


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("avoidance", ["constraints", "barrier"])
def test_each_formulation_plans_and_replans_round_a_circle(formulation, avoidance):
    s = among(
        [{"circle": {"center": [2, 0.1], "radius": 0.5}}],
        formulation=formulation,
        avoidance=avoidance,
    )
    controller = tlqg.Controller(s, plan := tlqg.plan(s))
    quiet_steps(s, controller, 2)
    assert controller.replan()
    for states in (plan.states, controller.plan.states):
        assert clearance(s, states) > 0
        assert states[:, 1].min() < -0.45  # the near side


@pytest.mark.parametrize("radius", [0, 0.1])
def test_a_thin_wall_is_not_jumped(radius):
    s = among([box(2, -1.5, 2.02, 1.6)], radius, horizon=5, collision_risk=None)
    plan = tlqg.plan(s)
    assert np.linalg.norm(plan.controls, axis=1).min() > 0.8
    assert 0 < clearance(s, plan.states) < 0.01


def test_a_door_in_a_long_wall_is_used():
    s = among([box(2, -30, 2.2, 0.7), box(2, 1.3, 2.2, 30)])
    states = tlqg.plan(s).states
    assert clearance(s, states) > 0
    assert np.abs(states[:, 1]).max() < 1.3


def test_a_goal_in_a_concave_pocket_is_reached():
    pocket = {
        "polygon": [[3, -1], [5, -1], [5, -0.6], [3.4, -0.6], [3.4, 0.6], [5, 0.6], [5, 1], [3, 1]]
    }
    s = among([pocket], horizon=12)
    states = tlqg.plan(s).states
    assert clearance(s, states) > 0
    assert states[:, 0].max() > 5


def test_a_turning_body_is_clear_between_steps():
    body = [{"at": [side, 0], "radius": 0.05} for side in (-0.6, 0.6)]
    s = scenario(
        robot__body=body,
        horizon=2,
        dt=8,
        goal__state=[0, 0, 2.4],
        obstacles=[box(0.55, 0.25, 1, 1)],
        collision_risk=None,
    )
    assert clearance(s, tlqg.plan(s).states) > 0


def test_far_obstacles_stay_out_of_the_model():
    near = [box(1.5, -0.5, 2.5, 0.6)]
    far = [box(40 + i, 40, 40.5 + i, 41) for i in range(30)]
    sizes = [
        {
            c["name"]: c["count"]
            for c in describe(problem_of(tlqg.build_model(among(obstacles))))["constraints"]
        }
        for obstacles in (near, near + far)
    ]
    assert sizes[0] == sizes[1]
    assert sizes[0]["obstacles"] > 0


def test_the_longer_route_wins_when_it_passes_the_landmark_and_waypoints_overrule_it():
    sensors = [{"model": "range-bearing", "landmarks": [[2, 3]]}]
    settings = {"sensors": sensors, "cost__uncertainty": 3000, "cost__control": 0.3, "horizon": 12}
    plan = tlqg.plan(among([box(1, -0.3, 3, 1.5)], **settings))
    guided = tlqg.plan(among([box(1, -0.3, 3, 1.5)], waypoints=[[2, -0.8]], **settings))
    assert plan.states[:, 1].min() > -0.3 > guided.states[:, 1].min()
    assert plan.states[:, 1].max() > 2
    assert plan.cost < guided.cost


def test_the_risk_budget_holds_when_driven_and_the_bare_margin_does_not():
    settings = {"obstacles": [box(1.5, -0.3, 2.5, 2)], "execution__replanning": "off", "starts": 1}
    safe, bare = (
        tlqg.simulate(among(collision_risk=risk, **settings), 300)["planners"]["tlqg"]
        for risk in (0.05, None)
    )
    assert safe["collided"] <= 0.05
    assert 0 < safe["predicted"]["collided"] <= 0.05
    assert bare["collided"] > 0.4


def test_a_belief_that_has_drifted_into_the_wall_can_replan():
    s = among([box(1, 0.4, 3, 2)], radius=0.2)
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 3)
    controller.mean = np.array([1.5, 0.25])
    assert controller.replan()
    assert clearance(s, controller.plan.states[1:]) > 0


WALLS = {"limits__states": {"y": [-2, 2]}}


@pytest.mark.parametrize(
    ("obstacles", "more", "message"),
    [
        ([box(-1, -1, 1, 1)], {}, r"the start \(0, 0\) is inside an obstacle"),
        ([box(3, -1, 5, 1)], {}, r"the goal \(4, 0\) is inside an obstacle"),
        ([box(2, -3, 2.2, -0.09), box(2, 0.09, 2.2, 3)], WALLS, "no route .* is wide enough"),
        (
            [box(2, -3, 2.2, 3)],
            {"limits__control_norm": 0.5},
            "too short.* needs at least 15 steps",
        ),
        (
            [box(2, -3, 2.2, -0.13), box(2, 0.13, 2.2, 3)],
            WALLS,
            r"least risk found is 0\.\d+\. It is tight near \([12]\.\d+, -?0\.0",
        ),
    ],
)
def test_what_stands_in_the_way_is_named(obstacles, more, message):
    with pytest.raises(tlqg.PlanningError, match=message):
        tlqg.plan(among(obstacles, **more))


def test_the_least_ellipse_round_a_rectangle_is_root_two_times_as_wide():
    ellipse = enclosing_ellipse(np.array([[0, 0], [4, 0], [4, 2], [0, 2], [1, 1.5]]))
    assert ellipse.centre == pytest.approx([2, 1], abs=1e-2)
    assert np.linalg.norm(ellipse.axes, axis=1) == pytest.approx([2**0.5, 8**0.5], rel=1e-2)


def test_the_barrier_is_the_papers():
    poles = np.array([[0, 1], [0, 0], [0, -1], [2, 0], [0, 0], [-2, 0]])
    expected = 3 * np.exp(-(1.25**2)) + 0.5 * (1 / ((poles - [1, 1]) ** 2).sum(axis=1)).sum()
    assert barrier(
        np.ones(2), np.diag([0.25, 1]), np.array([[0, 1], [2, 0]]), 3, 0.5, q=2, m=2
    ) == pytest.approx(expected)


@pytest.mark.slow
def test_the_cluttered_room_takes_the_cheaper_of_two_routes():
    s = tlqg.load_scenario("cluttered-room")
    plan = tlqg.plan(s)
    left = [a.cost for a in plan.attempts if a.states is not None and a.states[:, 0].min() < -0.2]
    assert clearance(s, plan.states) > 0
    assert plan.states[:, 0].max() > 1.8
    assert plan.cost < min(left)


@pytest.mark.slow
def test_routes_that_are_far_dearer_are_not_solved():
    plan = tlqg.plan(scenario("office", clearance=0))
    assert [attempt.failure for attempt in plan.attempts] == ["", ""]
    assert plan.cost <= 1.001 * 85.0154  # the best that the last release found from all four
