"""Typical sizes of a problem's quantities, so that nothing depends on its units or its origin."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.families import Layout
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, influence

_CURVATURE = 0.7  # the share of a step's cost that moving it by half the problem's length adds
_RIM = 6  # the pull of a goal is a small part of the cost over the distance to it
_REACH = 0.1  # a state moves at least this share of the way that the controls could take it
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
    affordable: Array  # (nu,): how far each control may stray on all steps, by its limits and price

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


def _affordable(scenario: Scenario, guess: Trajectory, cost: float, size: Array) -> Array:
    """(nu,): half of each control's range, or less if so much on every step would cost over `cost`.

    One with neither a limit nor a price gets what would move a state by its `size` over the plan.
    """
    limits, K = scenario.limits, scenario.horizon
    half = np.ptp(np.clip(limits.controls, -limits.control_norm, limits.control_norm), axis=0) / 2
    prices = scenario.control_weights.mean(axis=0).diagonal()
    with np.errstate(all="ignore"):
        sizes = np.fmin(np.where(half > 0, half, np.nan), np.sqrt((cost or np.nan) / (K * prices)))
    needed = 4 / (K * influence(guess.A, guess.B, np.where(size > 0, size, np.inf) ** -2.0))
    return np.where(np.isfinite(sizes), sizes, np.maximum(needed, abs(guess.controls).max(axis=0)))


def scales_of(scenario: Scenario, guess: Trajectory) -> Scales:
    """The typical sizes, from a guess, its spreads and derivatives, the limits and the prices.

    None of them is 0, and none rests on the trip alone: a robot may have nowhere to go.
    """
    robot, goal, plane = scenario.robot, scenario.goal, scenario.robot.plane
    deviations = np.sqrt(np.abs(guess.covariances[1:].diagonal(axis1=1, axis2=2)))
    size = np.maximum(np.ptp(guess.states, axis=0), deviations.max(axis=0))
    if goal.distance(scenario.mean) > goal.radius:
        size[goal.index] = np.maximum(size[goal.index], abs(goal.error(scenario.mean)))
    paid = scenario.cost(guess.covariances, guess.controls)
    own = sum(cost_range(scenario, guess) for cost_range in scenario.hooks("model", "cost_range"))
    affordable = _affordable(scenario, guess, max(paid, own), size)
    stride = (np.abs(guess.B) @ affordable).mean(axis=0)
    size = np.maximum(size, max(1, _REACH * scenario.horizon) * stride)
    marks = np.linalg.norm(scenario.system.landmarks - scenario.mean[plane], axis=1)
    length = float(max(size[plane].max(), marks.min() / 2 if len(marks) else 0) or goal.radius or 1)
    if is_planar := bool(scenario.world or len(marks) or scenario.via):
        size[plane] = length / 2
    size[robot.angles], size[size == 0] = 1, 1
    control = np.maximum(np.abs(guess.controls).max(axis=0), affordable)

    spread = np.maximum(np.median(deviations, axis=0), 1e-2 * deviations.max(axis=0))
    spread = np.where(spread > 1e-9 * size, spread, 1e-3 * size)
    if is_planar:  # another path turns the position's ellipse another way
        spread[plane] = np.minimum(spread[plane].max(), 100 * spread[plane])
    middle = len(guess.priors) // 2
    _, H, R = scenario.system.when(guess.times[middle]).linear_readings(guess.states[middle + 1])
    readings = np.sqrt((H @ guess.priors[middle] @ H.T + R).diagonal())
    effort = np.einsum("tii,i", scenario.control_weights, control**2).sum()
    cost = max(paid, 1e-3 * effort, own) or 1.0
    return Scales(
        length,
        dict(zip((*robot.states, *robot.controls), (*size.tolist(), *control.tolist()))),
        dict(zip(robot.controls, (_FEEDBACK * control).tolist()))
        | dict(
            zip((*robot.states, *scenario.system.readings), (*spread.tolist(), *readings.tolist()))
        ),
        float(cost),
        affordable,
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
