import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import random_system, scenario

from tlqg_pyomo.system.adjoint import Riccati
from tlqg_pyomo.system.feedback import Feedback
from tlqg_pyomo.system.rollout import along

CAMERA = {"model": "range-bearing", "landmarks": [[4, 3], [-3, 4]], "max_range": 5.5}


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([None, 0, 0.2]))
def test_the_backward_pass_gives_the_finite_differences(seed, landmark_std):
    """Of any sum of covariances and spreads, from a singular start, with state-dependent noise."""
    written = random_system(seed)
    written["sensors"].append({**CAMERA, "landmark_std": landmark_std, "every": 2})
    written["sensors"].append({**CAMERA, "occluded": True, "facing": [2.2, None]})
    written["obstacles"] = [{"circle": {"center": [-1.5, 2], "radius": 0.3}}]
    written["robot"]["next"]["x"] += " + 0.1*sin(time*y)"
    s, rng = scenario(written), np.random.default_rng(seed)
    K, nx, nu = s.horizon, len(s.mean), len(s.robot.controls)
    assert np.linalg.matrix_rank(s.covariance) < nx
    states, controls = s.mean + 0.3 * rng.normal(size=(K + 1, nx)), rng.normal(size=(K, nu))
    seeds, on_spread = rng.normal(size=(2, K, nx, nx)), rng.normal(size=(2, K, nx + 1, nx + 1))
    seeds, on_spread = seeds + seeds.mT, on_spread + on_spread.mT
    feedback = Feedback(0.3 * rng.normal(size=(K, nu, nx + 1)), [1])

    def sums(states, controls):
        path = along(s.system, states, controls, s.covariance)
        spread = feedback.close(path.A, path.B, path.covariances, path.priors).spread
        return (seeds * path.covariances[1:]).sum((1, 2, 3)) + (on_spread * spread[1:]).sum(
            (1, 2, 3)
        )

    riccati, contexts = Riccati(s.system), np.c_[s.times[:-1], np.zeros(K)]
    forward = riccati.forward(states, controls, contexts, s.covariance, feedback)
    by_x, by_u = riccati.backward(forward, seeds.copy(), on_spread.copy())
    for _ in range(3):
        dx, du = 1e-6 * rng.normal(size=states.shape), 1e-6 * rng.normal(size=controls.shape)
        change = (sums(states + dx, controls + du) - sums(states - dx, controls - du)) / 2
        slope = (by_x * dx).sum(axis=(1, 2)) + (by_u * du).sum(axis=(1, 2))
        assert slope == pytest.approx(change, rel=1e-5, abs=1e-14)


def test_the_slopes_count_the_averaged_noise():
    s, rng = scenario(), np.random.default_rng(0)
    K, riccati = s.horizon, Riccati(s.system)
    states, controls = rng.uniform(size=(K + 1, 3)), rng.normal(size=(K, 4))
    contexts = np.c_[np.zeros((K, 2)), rng.uniform(0, 0.2, (K, s.system.coefficients))]

    def total(states):
        return np.einsum(
            "tii->t", riccati.forward(states, controls, contexts, s.covariance).covariances
        )

    forward = riccati.forward(states, controls, contexts, s.covariance)
    by_x, _ = riccati.backward(forward, np.tile(np.eye(3), (1, K, 1, 1)))
    step = 1e-6 * rng.normal(size=states.shape)
    change = (total(states + step) - total(states - step)).sum() / 2
    assert s.system.coefficients and np.vdot(by_x, step) == pytest.approx(change, rel=1e-5)
