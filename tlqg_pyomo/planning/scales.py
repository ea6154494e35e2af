"""Typical sizes of a problem's quantities, so that nothing depends on its units or its origin."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.planning.following import influence
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.expressions import Flat, deep_recursion, leaf_values
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Array


@dataclass(frozen=True, eq=False)
class Scales:
    length: float
    size: dict[str, float]  # of a change in each state and control
    spread: dict[str, float]  # of the standard deviation of each state and reading
    cost: float

    def of(self, layout: Any) -> Array:
        """The size of each stored entry of a family."""
        if layout.form == "vector":
            return np.array([self.size[name] for (name,) in layout.keys])
        a, b = layout.units
        return np.array(
            [self.spread[row] ** a * self.spread[column] ** b for row, column in layout.keys]
        )


def scales_of(scenario: Scenario, guess: Trajectory) -> Scales:
    robot, limits = scenario.robot, scenario.limits
    deviations = np.sqrt(np.abs(guess.covariances[1:].diagonal(axis1=1, axis2=2)))
    size = np.maximum(np.ptp(guess.states, axis=0), deviations.max(axis=0))
    size[scenario.goal.index] = np.maximum(
        size[scenario.goal.index], abs(scenario.goal.error(scenario.mean))
    )
    marks = np.linalg.norm(scenario.system.landmarks - scenario.mean[:2], axis=1)
    length = float(
        max(size[:2].max(), 0.5 * marks.min() if len(marks) else 0) or scenario.goal.radius or 1
    )
    size[:2], size[robot.angles] = length / 2, 1

    weights = np.zeros(len(size))
    weights[[0, 1, *robot.angles]] = size[[0, 1, *robot.angles]] ** -2.0
    needed = 4 / (influence(guess.A, guess.B, weights) * scenario.horizon)
    allowed = np.minimum(np.abs(limits.controls).max(axis=0), limits.control_norm)
    control = np.maximum(np.abs(guess.controls).max(axis=0), np.minimum(needed, allowed))
    control[control == 0] = 1
    others = weights == 0
    size[others] = np.maximum(size, (np.abs(guess.B) @ control).mean(axis=0))[others]
    size[size == 0] = 1

    spread = np.maximum(np.median(deviations, axis=0), 1e-2 * deviations.max(axis=0))
    spread = np.where(spread > 1e-9 * size, spread, 1e-3 * size)
    # Another path turns the position's ellipse another way, so its two axes are sized alike.
    spread[:2] = np.minimum(spread[:2].max(), 100 * spread[:2])
    middle = len(guess.priors) // 2
    _, H, R = scenario.system.linear_readings(guess.states[middle + 1])
    readings = np.sqrt((H @ guess.priors[middle] @ H.T + R).diagonal())
    effort = np.einsum("tii,i", scenario.control_weights, control**2).sum()
    cost = max(scenario.cost(guess.covariances, guess.controls), 1e-3 * effort) or 1.0
    return Scales(
        length,
        dict(zip((*robot.states, *robot.controls), (*size.tolist(), *control.tolist()))),
        dict(
            zip((*robot.states, *scenario.system.readings), (*spread.tolist(), *readings.tolist()))
        ),
        float(cost),
    )


def leaf_sizes(model: pyo.ConcreteModel) -> dict[int, float]:
    """The size of each member of x, u and P, by its id."""
    return {
        id(member): size
        for family in (model.x, model.u, model.P)
        for sizes in [model.setting.scales.of(family.layout).tolist()]
        for members in family.by_step
        for member, size in zip(members, sizes)
    }


def sensitivity(
    model: pyo.ConcreteModel,
    body: Any,
    share: float,
    sizes: dict[int, float],
    given: dict[int, float],
) -> float:
    """How much `body` changes, in all, when each of its variables moves by `share` of its size."""
    with deep_recursion():
        flat = Flat([body])
    values = leaf_values(flat, given)
    here, total = flat.at(values)[0], 0.0
    for i, leaf in enumerate(flat.leaves):
        if leaf.is_potentially_variable():
            size = sizes.get(id(leaf)) or 1 / model.scaling_factor.get(leaf, 1.0)
            change = abs(
                flat.at([*values[:i], values[i] + share * size, *values[i + 1 :]])[0] - here
            )
            total += change if np.isfinite(change) else 0
    return total
