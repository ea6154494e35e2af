"""Controls whose rollout follows a sketch, by iterated LQR on the noise-free robot."""

import numpy as np

from tlqg_pyomo.execution.simulator import noise_free, unrolled
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.planning.guesses.sketches import controls_for, obeys_dynamics, tracking_weights
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.lqr import improvement
from tlqg_pyomo.system.rollout import influence

# Mean squared distances of a rollout from its sketch, in units of the route's size.
_LOST = 1.0  # beyond this, start again with other weights
_NEAR = 0.01  # within this, stop trying others


def follow(scenario: Scenario, reference: Array) -> Array:
    """(K, nu): controls within the limits whose rollout stays near `reference` (K + 1, nx).

    An unstable robot, such as a quadrotor, can tumble on the first try. The search then starts
    again from zero controls, with a far greater weight on effort.
    """
    settings, controls = scenario.search.guesses, controls_for(scenario, reference, 2)
    if obeys_dynamics(scenario, reference, controls):
        return controls
    Q, idle = tracking_weights(scenario, reference), scenario.limits.saturate(0 * controls)
    _, A, B, _ = map(np.nan_to_num, scenario.throughout.robot.linear(reference[:-1], controls))
    R = settings.following_effort * influence(A, B, Q[0]) ** 2
    strayed, controls = _iterated(scenario, reference, controls, Q, R)
    for factor in settings.effort_factors_if_lost if strayed > _LOST else ():
        again = _iterated(scenario, reference, idle, Q, factor * R)
        strayed, controls = min((strayed, controls), again, key=lambda pair: pair[0])
        if strayed < _NEAR:
            break
    return controls


def _iterated(
    scenario: Scenario, reference: Array, controls: Array, Q: Array, R: Array
) -> tuple[float, Array]:
    """Improve `controls`, for diagonal weights Q (K, nx) and R (nu,).

    Returns the rollout's mean weighted squared distance from `reference`, and the controls. The
    distance is infinite if every rollout met an undefined formula.
    """
    states, best, weights = reference, np.inf, (Q[..., None] * np.eye(Q.shape[1]), np.diag(R))
    for _ in range(25):
        moved, A, B, _ = map(np.nan_to_num, scenario.throughout.robot.linear(states[:-1], controls))
        errors = moved - states[1:], (states - reference)[1:], controls
        steps, gains = improvement(A, B, *errors, *weights, scenario.limits.controls)
        for share in (1, 0.5, 0.2, 0.05):
            X, U = tracked(scenario, states, controls + share * steps, gains)
            with np.errstate(all="ignore"):
                cost = (Q * (X - reference)[1:] ** 2).sum() + (R * U**2).sum()
            if cost < best:
                break
        else:
            break
        settled = cost > (1 - scenario.search.guesses.following_tolerance) * best
        states, controls, best = X, U, cost
        if settled:
            break
    strayed = (Q * (states - reference)[1:] ** 2).sum() / len(Q) if best < np.inf else np.inf
    return float(strayed), controls


def tracked(
    scenario: Scenario, states: Array, controls: Array, gains: Array
) -> tuple[Array, Array]:
    """The noise-free robot from the start, under u = controls[t] - gains[t] (x - states[t]).

    Returns its states (K + 1, nx), and its controls (K, nu), which are cut to their limits.
    """

    def law(t: int, x: Array, last: Array) -> Array:
        return scenario.limits.saturate(controls[t] - gains[t] @ (x - states[t]))

    return unrolled(
        law, noise_free(scenario.system), scenario.mean, scenario.control, len(controls)
    )
