"""The former names of the simulator's parts, until their users have left them."""

import numpy as np

from tlqg_pyomo.execution.simulator import noisy, readings_at, true_starts
from tlqg_pyomo.execution.tracking import simulate_batch as drive_batch
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario

__all__ = ["drive_batch", "moved", "readings_at", "true_starts"]


def moved(scenario: Scenario, step: int, x: Array, u: Array, rng: np.random.Generator) -> Array:
    return noisy(scenario, rng)(step - 1, x, u)
