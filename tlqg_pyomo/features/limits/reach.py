"""State limits that a robot is already bound to break, which must not fail its replan."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.scenario.types import Scenario

_AUTHORITY = 0.7  # the share of the controls' range that one state may count on
_MOST_STEPS = 12


def beyond_reach(scenario: Scenario, request: Request) -> Iterator[tuple[int, str]]:
    """The (step, state name) of each state limit that no controls can keep from this belief.

    Steps count from the request's belief. The range of each state is estimated by linearising about
    the path with zero control, over the first few steps only.
    """
    limits, x = scenario.limits, request.mean
    box = np.clip(limits.controls, -min(limits.control_norm, 1e30), min(limits.control_norm, 1e30))
    u = limits.saturate(np.zeros(len(request.control)))
    effects, ranges = np.empty((len(x), 0)), np.empty((2, 0))
    for t in range(1, min(request.steps, _MOST_STEPS) + 1):
        robot = scenario.system.when((request.elapsed + t - 1) * scenario.dt).robot
        x, A, B, _ = robot.linear(x, u)
        within = np.clip(request.control + t * limits.changes, *box)
        effects, ranges = np.c_[A @ effects, B], np.c_[ranges, _AUTHORITY * (within - u)]
        moves = effects * ranges[:, None]
        lowest, highest = x + moves.min(axis=0).sum(axis=1), x + moves.max(axis=0).sum(axis=1)
        lost = (lowest > limits.states[1]) | (highest < limits.states[0])
        if t > 2 and not lost.any():
            return
        yield from ((t, scenario.robot.states[i]) for i in np.flatnonzero(lost))
