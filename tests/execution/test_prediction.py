import functools
from types import SimpleNamespace

import numpy as np
import pytest
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.tracking import simulate_batch

LINEAR = {
    "dt": 1,
    "horizon": 4,
    "robot": {
        "states": ["x", "y"],
        "controls": ["a", "b"],
        "noises": ["n", "m"],
        "next": {"x": "x + 0.3*y + a + 0.1*n", "y": "0.8*y + 0.2*a + b + 0.05*n + 0.1*m"},
    },
    "sensors": [
        {"noises": ["v", "w"], "measure": {"p": "x + 0.2*v", "q": "x - y + 0.1*v + 0.3*w"}}
    ],
    "start": {"mean": [0, 0], "covariance": [[0.09, 0.02], [0.02, 0.04]]},
    "goal": {"state": [2, 1], "radius": 0.4},
    "cost": {"uncertainty": 2, "control": 1},
}
A = np.array([[1, 0.3], [0, 0.8]])
B = np.array([[1, 0], [0.2, 1]])
G = np.array([[0.1, 0], [0.05, 0.1]])
H, M = np.array([[1.0, 0], [1, -1]]), np.array([[0.2, 0], [0.1, 0.3]])
KINDS = ["estimation", "state", "control", "observation", "belief"]


@pytest.fixture(scope="module")
def plan():
    return tlqg.plan(scenario(LINEAR))


def unending():
    return scenario(
        LINEAR, disable=["goal"], execution__replanning="off", execution__filter="linearised"
    )


def closed_loop(plan, x0, w, v):
    """The five errors of the product's own Controller, at steps 1 to K (controls: 0 to K - 1)."""
    s = unending()

    def one(x, w, v):
        controller = tlqg.Controller(s, plan)
        for t, nominal in enumerate(plan.states[1:]):
            u = controller.act()
            x = A @ x + B @ u + G @ w[t]
            controller.observe(z := H @ x + M @ v[t])
            yield (
                x - controller.mean,
                x - nominal,
                u - plan.controls[t],
                z - H @ nominal,
                controller.mean - nominal,
            )

    errors = np.array([list(one(*draw)) for draw in zip(x0, w, v)])
    return dict(zip(KINDS, errors.transpose(2, 0, 1, 3)))  # kind: run, step, entry


def batched_loop(plan, x0, w, v):
    """The same errors, from runs that are driven side by side."""
    noises = (noise[:, t] for t in range(4) for noise in (w, v))
    rng = SimpleNamespace(
        normal=lambda size: next(noises).reshape(size), uniform=lambda size: np.zeros(size)
    )
    steps = [(x, u, belief.mean) for x, u, belief in simulate_batch(unending(), plan, x0, rng)]
    (x, u, mean), nominal = np.stack(steps, axis=2), plan.states[1:]
    observation = (x - nominal) @ H.T + v @ M.T
    return dict(zip(KINDS, (x - mean, x - nominal, u - plan.controls, observation, mean - nominal)))


def draws(plan, count):
    rng = np.random.default_rng(0)
    return rng.multivariate_normal([0, 0], plan.covariances[0], count), *rng.normal(
        size=(2, count, 4, 2)
    )


def test_the_batch_has_the_controllers_errors(plan):
    ours, theirs = (loop(plan, *draws(plan, 5)) for loop in (batched_loop, closed_loop))
    for kind in KINDS:
        assert ours[kind] == pytest.approx(theirs[kind], abs=1e-9)


def test_each_prediction_matches_5000_runs(plan):
    errors, prediction = batched_loop(plan, *draws(plan, 5000)), plan.prediction
    for kind in KINDS:
        predicted = getattr(prediction, kind)[-4:]
        variances = predicted.diagonal(axis1=1, axis2=2)
        standard_error = np.sqrt((variances[:, :, None] * variances[:, None] + predicted**2) / 5000)
        observed = np.einsum("rti,rtj->tij", errors[kind], errors[kind]) / 5000
        assert (np.abs(observed - predicted) <= 4 * standard_error + 1e-12).all(), kind
    controls = plan.controls + errors["control"]
    costs = 2 * np.trace(plan.covariances[1:], axis1=1, axis2=2).sum() + (controls**2).sum(
        axis=(1, 2)
    )
    assert prediction.expected_cost == pytest.approx(costs.mean(), abs=4 * costs.std() / 5000**0.5)
    arrived = np.linalg.norm(plan.states[-1] + errors["state"][:, -1] - [2, 1], axis=1) <= 0.4
    assert prediction.goal_probability == pytest.approx(arrived.mean(), abs=0.03)


def test_the_chance_of_saturating_is_the_normal_tail():
    from scipy.stats import norm

    plan = tlqg.plan(scenario(LINEAR, limits__controls={"a": [-9, 0.5]}))
    margins = (0.5 - plan.controls[1:, 0]) / np.sqrt(plan.prediction.control[1:, 0, 0])
    assert plan.prediction.saturation == pytest.approx([0, *norm.sf(margins)], abs=0.015)


def lemmas(plan, x0, w, v, as_printed=False):
    """The closed forms of Lemmas 1 to 5, which are sums over all the earlier noises."""
    L, steps = plan.gains, range(4)
    K = [P @ H.T @ np.linalg.inv(M @ M.T) for P in plan.covariances[1:]]
    U = [np.eye(2) - gain @ H for gain in K]
    F, D = [u @ A for u in U], [A, *(A - B @ gain for gain in L[1:])]

    def product(factors, first, last):
        return functools.reduce(
            lambda total, factor: factor @ total, factors[first : last + 1], np.eye(2)
        )

    def estimation(t):
        noise = sum(
            product(F, s + 1, t) @ (U[s] @ G @ w[s] - K[s] @ M @ v[s]) for s in range(t + 1)
        )
        return product(F, 0, t) @ x0 + noise

    def state(t):
        driven = sum(product(D, s + 1, t) @ G @ w[s] for s in range(as_printed and t > 0, t + 1))
        misled = sum(product(D, r + 1, t) @ B @ L[r] @ estimation(r - 1) for r in range(1, t + 1))
        return product(D, 0, t) @ x0 + driven + misled

    def control(t):
        return -L[t] @ (state(t - 1) - estimation(t - 1)) if t else np.zeros(2)

    def observation(t):
        return H @ state(t) + M @ v[t]

    def belief(t):
        return sum(
            product(F, s + 1, t) @ (U[s] @ B @ control(s) + K[s] @ observation(s))
            for s in range(t + 1)
        )

    return {
        f.__name__: np.array([f(t) for t in steps])
        for f in (estimation, state, control, observation, belief)
    }


@pytest.mark.parametrize("kind", KINDS)
def test_each_lemmas_closed_form_is_the_recursion(plan, kind):
    noise = draws(plan, 3)
    for draw, errors in zip(zip(*noise), closed_loop(plan, *noise)[kind]):
        assert lemmas(plan, *draw)[kind] == pytest.approx(errors, abs=1e-9)
    # The closed form is linear in the noises, so its columns give the covariance exactly.
    root = np.linalg.cholesky(plan.covariances[0])
    columns = np.array(
        [
            lemmas(plan, root @ e[:2], e[2:10].reshape(4, 2), e[10:].reshape(4, 2))[kind]
            for e in np.eye(18)
        ]
    )
    assert np.einsum("cti,ctj->tij", columns, columns) == pytest.approx(
        getattr(plan.prediction, kind)[-4:], abs=1e-9
    )


def test_lemma_2_as_printed_misses_the_first_process_noise(plan):
    noise = draws(plan, 1)
    printed = lemmas(plan, *(n[0] for n in noise), as_printed=True)["state"]
    assert np.abs(printed - closed_loop(plan, *noise)["state"][0]).max() > 0.005


def realised_cost(s, plan, noise):
    controller, sensor = tlqg.Controller(s, plan), s.system.sensors[0]
    x, cost = s.mean + np.sqrt(s.covariance) @ noise[0, :3], 0
    for row in noise[1:]:
        x = s.robot.move(x, u := controller.act(), row[:2])[0]
        controller.observe(sensor.read(x, sensor.landmarks, row[2:, None])[0].ravel())
        cost += 10 * np.trace(controller.covariance) + u @ u
    return cost


def test_theorem_1_the_cost_gap_falls_faster_than_the_noise():
    def gap(size):
        s = scenario(
            horizon=8,
            robot={
                "model": "unicycle",
                "speed_noise": 0.05 * size,
                "slip": 0,
                "turn_noise": 0.05 * size,
            },
            sensors=[
                {
                    "model": "range",
                    "landmarks": [[1, 2], [3, 0]],
                    "range_noise": 0.05 * size,
                    "range_growth": 0,
                }
            ],
            start__std=0.1 * size,
            goal={"state": {"x": 2, "y": 1}, "radius": 0},
            cost={"uncertainty": 10, "control": 1},
            execution__replanning="off",
        )
        plan = tlqg.plan(s)
        # Each draw is also run mirrored, which removes the sampling error of the first-order term.
        draws = np.random.default_rng(0).normal(size=(20, 9, 4))
        costs = [realised_cost(s, plan, noise) for noise in (*draws, *-draws)]
        return abs(np.mean(costs) - plan.cost)

    sizes = np.array([1, 0.5, 0.25, 0.125])
    assert np.polyfit(np.log(sizes), np.log([gap(size) for size in sizes]), 1)[0] == pytest.approx(
        2, abs=0.2
    )
