"""Better steps for the stops: moving time from the legs that waste it to those that are rushed."""

import itertools
from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.planning.guesses.ilqr import follow
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.planning.search.multistart import Multistart
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along

_SPEED = 0.95  # the share of the top speed up to which a leg may be hurried


def further_starts(search: Multistart) -> Iterator[tuple[Scenario, Trajectory]]:
    """The best plan so far with other steps for its stops, for as long as that promises a gain.

    A solve cannot do this itself, since it holds each stop at one step.
    """
    boldness = 1.0
    for _ in range(search.settings.retimings):
        solution, scenario = search.best.best, search.best.ended_in
        if not (solution and scenario and len(scenario.places) > 1):
            return
        steps = [*predict(scenario, solution.path).place_steps.values()]
        if not (guess := retimed(scenario, solution.path, steps, boldness)):
            return
        yield scenario, guess
        if search.tried[-1] is not search.best:
            boldness /= 2


def retimed(
    scenario: Scenario, path: Trajectory, steps: list[int], boldness: float
) -> Trajectory | None:
    """A guess along `path` that passes the stops at better steps than `steps`; None if none are.

    A leg of n steps that gets m is taken to need n / m times its effort, and to pay its median
    uncertainty on each step. Steps are moved one by one while that saves cost, and the share
    `boldness` of this change is made.
    """
    ends = np.unique([0, *steps, scenario.horizon])
    counts, legs = np.diff(ends), [slice(a, b) for a, b in itertools.pairwise(ends)]
    efforts = np.einsum("ti,tij,tj->t", path.controls, scenario.control_weights, path.controls)
    doubts = (scenario.uncertainty_weights * path.covariances[1:]).sum(axis=(1, 2))
    strides = np.linalg.norm(np.diff(path.states[:, scenario.robot.plane], axis=0), axis=1)
    effort = counts * [efforts[leg].sum() for leg in legs]
    doubt = np.array([np.median(doubts[leg]) for leg in legs])
    top_speed = _SPEED * step_limits(scenario).distance or np.inf
    fewest = np.clip([strides[leg].sum() / top_speed for leg in legs], 1, counts)

    new, saved = counts.copy(), 0.0
    for _ in range(scenario.horizon):
        gains = effort / (new * (new + 1)) - doubt
        losses = np.where(
            new - 1 >= fewest, effort / np.maximum(new * (new - 1), 1) - doubt, np.inf
        )
        savings = gains[:, None] - losses
        np.fill_diagonal(savings, -np.inf)
        if savings.max() <= 0:
            break
        saved += savings.max()
        new[list(np.unravel_index(savings.argmax(), savings.shape))] += [1, -1]
    moved = np.rint(ends + boldness * (np.r_[0, np.cumsum(new)] - ends))
    worthwhile = scenario.search.worth_retiming * scenario.cost(path.covariances, path.controls)
    if boldness * saved <= worthwhile or (moved == ends).all():
        return None
    clock = np.arange(scenario.horizon + 1)
    at = np.interp(clock, moved, ends)
    states = np.column_stack([np.interp(at, clock, column) for column in path.states.T])
    # No rollout: that would just miss the rims that `path` touches, and get other steps for them.
    guess = along(scenario.system, states, follow(scenario, states), scenario.covariance)
    return guess if guess.finite else None
