"""Typical sizes of a problem's quantities, so that nothing depends on its units or its origin."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.families import Layout
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, influence

_CURVATURE = 0.7  # the share of a step's cost that moving it by half the problem's length adds
_RIM = 6  # the pull of a goal is a small part of the cost over the distance to it
_FEEDBACK = 0.1  # a typical feedback correction, as a share of the control's size
_FLAT = 12  # other states, and unweighted controls, move this many times their size for that cost


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical sizes, by which the model's variables, rows and objective are scaled.

    `length` is that of the trip, and `cost` that of the objective.
    """

    length: float
    size: dict[str, float]  # of a change in each state and control
    spread: dict[str, float]  # of the standard deviation of each state, control and reading
    cost: float

    def of(self, layout: Layout, units: tuple[int, int] = (1, 1)) -> Array:
        """(entries,): the typical size of each entry of a family with this layout.

        A vector's entry has its `size`. A matrix's has spread[row] ** units[0] * spread[column] **
        units[1], so `units` is (1, 1) for a covariance, (1, 0) for its factor and (1, -1) for a
        gain.
        """
        if layout.places.ndim == 1:
            return np.array([self.size.get(str(name), 1.0) for (name,) in layout.keys])
        spreads = [[self.spread.get(str(name), 1.0) for name in key] for key in layout.keys]
        return np.array([row ** units[0] * column ** units[1] for row, column in spreads])


def scales_of(scenario: Scenario, guess: Trajectory) -> Scales:
    """Estimate the typical sizes from a first guess, the goal and the limits. None of them is 0."""
    robot, limits, plane = scenario.robot, scenario.limits, scenario.robot.plane
    deviations = np.sqrt(np.abs(guess.covariances[1:].diagonal(axis1=1, axis2=2)))
    size = np.maximum(np.ptp(guess.states, axis=0), deviations.max(axis=0))
    size[scenario.goal.index] = np.maximum(
        size[scenario.goal.index], abs(scenario.goal.error(scenario.mean))
    )
    marks = np.linalg.norm(scenario.system.landmarks - scenario.mean[plane], axis=1)
    length = float(
        max(size[plane].max(), 0.5 * marks.min() if len(marks) else 0) or scenario.goal.radius or 1
    )
    size[plane], size[robot.angles] = length / 2, 1

    weights = np.zeros(len(size))
    weights[[*plane, *robot.angles]] = size[[*plane, *robot.angles]] ** -2.0
    needed = 4 / (influence(guess.A, guess.B, weights) * scenario.horizon)
    allowed = np.minimum(np.abs(limits.controls).max(axis=0), limits.control_norm)
    prices = scenario.control_weights.mean(axis=0).diagonal()
    if paid := scenario.cost(guess.covariances, guess.controls):  # one step cannot cost far more
        allowed[prices > 0] = np.minimum(allowed[prices > 0], np.sqrt(paid / prices[prices > 0]))
    control = np.maximum(np.abs(guess.controls).max(axis=0), np.minimum(needed, allowed))
    control[control == 0] = 1
    others = weights == 0
    size[others] = np.maximum(size, (np.abs(guess.B) @ control).mean(axis=0))[others]
    size[size == 0] = 1

    spread = np.maximum(np.median(deviations, axis=0), 1e-2 * deviations.max(axis=0))
    spread = np.where(spread > 1e-9 * size, spread, 1e-3 * size)
    # Another path turns the position's ellipse another way, so its two axes are sized alike.
    spread[plane] = np.minimum(spread[plane].max(), 100 * spread[plane])
    middle = len(guess.priors) // 2
    _, H, R = scenario.system.when(guess.times[middle]).linear_readings(guess.states[middle + 1])
    readings = np.sqrt((H @ guess.priors[middle] @ H.T + R).diagonal())
    effort = np.einsum("tii,i", scenario.control_weights, control**2).sum()
    own = sum(cost_range(scenario, guess) for cost_range in scenario.hooks("model", "cost_range"))
    cost = max(paid, 1e-3 * effort, own) or 1.0
    return Scales(
        length,
        dict(zip((*robot.states, *robot.controls), (*size.tolist(), *control.tolist()))),
        dict(zip(robot.controls, (_FEEDBACK * control).tolist()))
        | dict(
            zip((*robot.states, *scenario.system.readings), (*spread.tolist(), *readings.tolist()))
        ),
        float(cost),
    )


def by_curvature(scenario: Scenario, scales: Scales) -> dict[str, float]:
    """A scale for each state and control, such that the cost is about equally curved in all.

    A quasi-Newton method starts by assuming that, and takes a third of the iterations if it holds.
    """
    robot, per_step = scenario.robot, _CURVATURE * scales.cost / scenario.horizon
    sizes = {name: _FLAT * scales.size[name] for name in robot.states}
    sizes |= {name: scales.size[name] for name in (robot.states[i] for i in robot.plane)}
    for name, weight in zip(robot.controls, scenario.control_weights.mean(axis=0).diagonal()):
        sizes[name] = (2 * float(weight) / per_step + (_FLAT * scales.size[name]) ** -2) ** -0.5
    return sizes


def by_goal(scenario: Scenario, scales: Scales) -> float:
    """As `by_curvature`, for the goal's states at the last step, where its rim adds curvature."""
    radius = scenario.goal.radius or scales.length
    far = max(scenario.goal.trip(scenario.mean), scales.length)
    return (_RIM * radius * far / scenario.horizon) ** 0.5
