import numpy as np
import pytest
from support import POINT, jacobian, scenario

from tlqg_pyomo.scenario import bundled

EVERY_FUNCTION = (
    "sqrt(x**2) + exp(x*vx) + log(2 + y) + sin(x)*cos(y) + tan(vy)"
    " + asin(x/3) + acos(y/3) + atan(x*y)"
    " + atan2(y, x) + tanh(x)*nx + 2**y + (2 + x)**vy + 1/(2 + y)"
)


def check_motion(robot, rng):
    x = rng.uniform(-1, 1, len(robot.states))
    u = rng.uniform(-1, 1, len(robot.controls))
    w = np.zeros(robot.noises)
    moved, A, B, G = robot.linear(x, u)
    assert moved == pytest.approx(robot.move(x, u, w)[0])
    assert A == pytest.approx(jacobian(lambda x: robot.move(x, u, w)[0], x), abs=1e-7)
    assert B == pytest.approx(jacobian(lambda u: robot.move(x, u, w)[0], u), abs=1e-7)
    assert G == pytest.approx(jacobian(lambda w: robot.move(x, u, w)[0], w), abs=1e-7)
    assert robot.linear(np.array([x, x]), u)[1][1] == pytest.approx(A)


@pytest.mark.parametrize("model", bundled.files("robots"))
def test_motion_jacobians_match_finite_differences(model):
    s = scenario(
        POINT, robot=model, start__mean=[0] * (3 - (model == "point")), goal__state={"x": 1}
    )
    check_motion(s.robot, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(4))
def test_every_function_is_differentiated(seed):
    robot = {
        "states": ["x", "y"],
        "controls": ["vx", "vy"],
        "noises": ["nx"],
        "next": {"x": EVERY_FUNCTION, "y": "y"},
    }
    check_motion(scenario(POINT, robot=robot).robot, np.random.default_rng(seed))


@pytest.mark.parametrize("model", bundled.files("sensors"))
def test_sensor_jacobians_match_finite_differences(model):
    marks = {"landmarks": [[2, 1]]} if model.startswith(("range", "bearing")) else {}
    sensor = scenario(sensors=[{"model": model} | marks]).system.sensors[0]
    x, mark, v = np.array([0.3, -0.4, 1.0]), sensor.landmarks[0], np.zeros(sensor.noises)
    _, H, M = sensor.linear(x, mark)
    assert H == pytest.approx(jacobian(lambda x: sensor.read(x, mark, v)[0], x), abs=1e-7)
    assert M == pytest.approx(jacobian(lambda v: sensor.read(x, mark, v)[0], v), abs=1e-7)


def test_the_youbot_with_heading_drives_the_way_it_faces():
    x, wheels = np.array([0, 0, np.pi / 2]), np.full(4, 10.0)
    assert scenario(robot="youbot-heading").robot.expect(x, wheels)[0] == pytest.approx(
        [0, 0.2375, np.pi / 2]
    )
    assert scenario().robot.expect(x, wheels)[0] == pytest.approx([0.2375, 0, np.pi / 2])


def test_the_planner_never_overrates_a_limited_sensor():
    sensor = {"model": "range-bearing", "landmarks": [[0, 0]]}
    unlimited = scenario(sensors=[sensor]).system
    limited = scenario(sensors=[sensor | {"max_range": 3, "field_of_view": 1.2}]).system
    x = np.random.default_rng(0).uniform(-4, 4, (4000, 3))
    share = limited.information(x)[:, 2, 2] / unlimited.information(x)[:, 2, 2]
    bearing = np.angle(-(x[:, 0] + 1j * x[:, 1]) * np.exp(-1j * x[:, 2]))
    seen = (np.hypot(np.hypot(*x[:, :2].T), 0.2) <= 3) & (np.abs(bearing) <= 0.6)
    assert (
        (limited.sensors[0].read(x, np.zeros(3), np.zeros(2))[1] >= 0).all(axis=1) == seen
    ).all()
    assert share[~seen].max() < 0.003
    assert 0.95 < share[seen].max() <= 1
