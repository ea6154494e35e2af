"""Continuous time, the clock, kinks, and sensors that do not always read."""

import numpy as np
import pytest
import shapely
from scipy.integrate import solve_ivp
from support import FORMULATIONS, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.system.rollout import rollout

BOAT = {
    "states": ["x", "y"],
    "controls": ["vx", "vy"],
    "noises": ["a", "b"],
    "rates": {"x": "vx + 0.05*a", "y": "vy + 0.5*cos(time) + 0.05*b"},
}


def path_of(s, u=0.0):
    return rollout(s.system, s.mean, s.covariance, np.full((s.horizon, 2), u))


def test_rates_are_integrated_as_scipy_does_it():
    rates = {"x": "vx - x*abs(y)", "y": "sin(x + time)"}
    s = scenario(POINT, robot=BOAT | {"rates": rates, "substeps": 16}, horizon=3)
    exact = solve_ivp(
        lambda t, p: [0.4 - p[0] * abs(p[1]), np.sin(p[0] + t)],
        (0, 3),
        [0, 0],
        rtol=1e-10,
        atol=1e-12,
    )
    assert path_of(s, 0.4).states[-1] == pytest.approx(exact.y[:, -1], abs=1e-4)


@pytest.mark.parametrize("dt", [1, 0.5, 0.125])
def test_noise_is_white(dt):
    s = scenario(POINT, robot=BOAT, sensors=[], dt=dt, horizon=int(4 / dt))
    assert path_of(s).covariances[-1, 0, 0] == pytest.approx(0.02**2 + 4 * 0.05**2)


def test_unstable_integration_names_the_substeps_that_would_do():
    stiff = BOAT | {"rates": {"x": "10*(vx - x)", "y": "vy"}, "substeps": 1}
    with pytest.raises(tlqg.ScenarioError, match="unstable at dt = 1 .*robot.substeps to 4"):
        scenario(POINT, robot=stiff)
    assert (
        np.abs(path_of(scenario(POINT, robot=stiff | {"substeps": 4}), 1).states[:, 0]).max() < 1.01
    )
    stiff_midway = BOAT | {"rates": {"x": "vx", "y": "vy - 1.2*x*(4 - x)*y"}}
    with pytest.raises(tlqg.ScenarioError, match="unstable .*substeps"):
        tlqg.plan(scenario(POINT, robot=stiff_midway | {"substeps": 1}))
    assert tlqg.plan(scenario(POINT, robot=stiff_midway)).scenario.robot.substeps > 1


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_clock_runs_in_the_model_and_on_through_a_longer_replan(formulation):
    s = scenario(
        POINT,
        robot=BOAT | {"substeps": 2},
        sensors__0__every=3,
        constraints={"chase": {"require": "x >= 0.9*time - 1.5", "steps": [1, 5]}},
        formulation=formulation,
        execution__replanning="paper",
    )
    controller = tlqg.Controller(s, first := tlqg.plan(s))
    driven = quiet_steps(s, controller, 2)
    assert driven == pytest.approx(first.states[:3], abs=1e-6)
    assert controller.replan() and len((again := controller.plan).controls) == 8
    for plan, began in ((first, 0), (again, 2)):
        times = began + np.arange(9)
        tide = np.diff(plan.states[:, 1]) - plan.controls[:, 1]
        assert tide == pytest.approx(0.5 * np.diff(np.sin(times)), abs=1e-4)
        assert list(np.diff(plan.covariances[:, 0, 0]) < 0.99 * 0.05**2) == list(times[1:] % 3 == 0)
        assert plan.states[5 - began, 0] == pytest.approx(3.0, abs=1e-5)


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
@pytest.mark.parametrize(
    ("changes", "y"),
    [
        ({"cost__terms": {"a": {"formula": "50*abs(y - 1)", "steps": 4}}}, 1),
        ({"cost__terms": {"a": {"formula": "50*hypot(x - 2, y - 1)", "steps": 4}}}, 1),
        ({"constraints": {"a": {"require": "min(y - 1, 1 - x) >= 0", "steps": 4}}}, 1),
        ({"constraints": {"a": {"require": "max(0.5 - y, x - 1) <= 0", "steps": 4}}}, 0.5),
    ],
)
def test_an_optimum_on_a_kink_is_found(formulation, changes, y):
    plan = tlqg.plan(scenario(POINT, formulation=formulation, starts=1, **changes))
    assert plan.states[4, 1] == pytest.approx(y, abs=0.002 * 4)  # the width of the rounding


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_kinks_in_the_robot_and_the_sensor_give_an_exact_plan(formulation):
    """The motor gives out at 0.6, and the light is best on the line y = 0.5."""
    robot = BOAT | {"rates": {"x": "min(vx, 0.6) + 0.05*a", "y": "vy - 0.1*abs(vx - 0.5) + 0.05*b"}}
    lamp = {"noises": ["n"], "measure": {"z": "x + (0.02 + abs(y - 0.5))*n"}}
    s = scenario(POINT, robot=robot, sensors=[lamp], formulation=formulation, cost__uncertainty=999)
    plan = tlqg.plan(s)
    (vx, vy), (x, y) = plan.controls.T, plan.states.T
    assert np.diff(y) == pytest.approx(vy - 0.1 * abs(vx - 0.5), abs=1e-12)
    assert y[4] == pytest.approx(0.5, abs=0.01) and np.hypot(x[-1] - 4, y[-1]) < 0.2 + 1e-5


def test_own_names_win_over_built_in_ones():
    robot = {
        "states": ["x", "time"],
        "controls": ["min", "max"],
        "next": {"x": "x + abs(min)", "time": "time + min(max, abs)"},
    }
    s = scenario(
        POINT,
        robot=robot,
        parameters={"abs": "max(2, 3)"},
        constraints={"control_rates": "time <= 9"},
    )
    assert list(s.robot.expect(np.array([0, 1.0]), np.array([-2, 5.0]))[0]) == [2, 4]


@pytest.mark.parametrize(
    "zone",
    [
        {"circle": {"center": [2, 0], "radius": 0.7}},
        {"polygon": [[1, -1], [3, -1], [3, 1], [2, 0.2], [1, 1]]},
    ],
)
def test_a_blind_zone_is_never_counted_on_and_gives_no_reading(zone):
    s = scenario(
        POINT,
        sensors__0__blind_in=[zone],
        limits={"control_norm": 0.5, "states": {"y": [-0.1, 0.1]}},
        horizon=16,
    )
    (outline,), points = (
        s.system.sensors[0].blind,
        np.random.default_rng(0).uniform(-1, 4, (900, 2)),
    )
    gaps = shapely.distance(outline, shapely.points(points))
    share = s.system.information(points)[:, 0, 0] * 0.05**2
    assert (share[gaps == 0] == 0).all() and share[gaps > 0.21] == pytest.approx(1)
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), 0)
    inside = shapely.intersects_xy(outline, *run.states[1:].T)
    assert inside.any() and list(run.innovations[:, 1] == 0) == list(inside)


def test_a_plan_goes_round_a_tunnel():
    plan = tlqg.plan(scenario("gps-tunnel", goal__probability=None))
    assert np.abs(plan.states[:, 1]).max() > 0.8
