"""The spread of the true state that a plan's summary and pictures may show.

The prediction leaves out saturation. Where a plan saturates often, a few robots drive it, and if
they spread otherwise than predicted, it is their spread that is shown.
"""

import functools
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.trial import Trial
from tlqg_pyomo.execution.validation import affordable_runs
from tlqg_pyomo.expressions.tape import Array

_OFTEN = 0.1  # the chance of saturation at the worst step, from which a plan is driven
_RUNS = 500
_HARMLESS = 1.25  # a ratio of standard deviations that misleads nobody
_BY_LUCK = 4.5  # standard errors; the worst of many steps and states stays within these
_UNSEEN = 0.02  # of a state's widest spread: less than this does not show in a picture


class Spread(NamedTuple):
    covariances: Array  # (K + 1, nx, nx): the mean squares of the true state about the plan
    trial: Trial | None = None  # the runs that they come from; None if they are the predicted ones
    ratio: float = 1.0  # the driven standard deviation over the predicted, where they differ most
    where: str = ""  # the state and the step of that


@functools.lru_cache(maxsize=1)  # the summary, the table and the picture each ask
def shown_spread(plan: Plan) -> Spread:
    """The predicted spread, or the driven one if saturation makes that clearly different."""
    scenario, predicted = plan.scenario, Spread(plan.prediction.true_spread)
    if plan.prediction.saturation.max() < _OFTEN:
        return predicted
    trial = Trial(plan, min(_RUNS, affordable_runs(scenario)))
    gaps = scenario.robot.difference(trial.states, plan.states)
    gaps = gaps[np.isfinite(gaps).all(axis=(1, 2))]
    if not len(gaps):
        return predicted
    driven = gaps.transpose(1, 2, 0) @ gaps.transpose(1, 0, 2) / len(gaps)
    names = scenario.robot.own_states
    both = np.sqrt(np.abs(np.diagonal([driven, predicted.covariances], 0, -2, -1)))[
        ..., : len(names)
    ]
    rounding = 1e-9 * np.abs(plan.states[:, : len(names)]).max(axis=0) + 1e-150
    ratios = np.divide(*np.maximum(both, _UNSEEN * both.max(axis=(0, 1)) + rounding))
    t, i = np.unravel_index(np.abs(np.log(ratios)).argmax(), ratios.shape)
    ratio = float(ratios[t, i])
    if max(ratio, 1 / ratio) <= max(_HARMLESS, 1 + _BY_LUCK / np.sqrt(2 * len(gaps))):
        return predicted
    return Spread(driven, trial, ratio, f"{names[i]} at step {t}")


def shown_chances(plan: Plan) -> tuple[float, float]:
    """The chances of ending in the goal and of a collision that go with `shown_spread`.

    Driven ones come from the planner's own check where it made one, which has more runs.
    """
    if not (trial := shown_spread(plan).trial):
        return plan.prediction.goal_probability, plan.prediction.collision_risk
    checked = {rate.name: rate.driven for rate in plan.driven if rate.step is None}
    in_goal = float(np.mean(trial.misses <= plan.scenario.goal.radius))
    collided = float(trial.collided.mean()) if plan.scenario.world else 0.0
    return checked.get("goal_probability", in_goal), checked.get("collision_risk", collided)
