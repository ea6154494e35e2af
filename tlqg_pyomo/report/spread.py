"""The spread of the true state, and the chances, that a plan's summary and pictures may show.

The prediction leaves out saturation. A plan that saturates often is therefore simulated, and if
the runs spread otherwise than predicted, it is their spread that is shown.
"""

import functools
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.display import deviations
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.validation import Validation, affordable_runs
from tlqg_pyomo.expressions.tape import Array

_OFTEN = 0.1  # the chance of saturation at the worst step, from which a plan is simulated
_RUNS = 500
_HARMLESS = 1.25  # a ratio of standard deviations that misleads nobody
_BY_LUCK = 4.5  # standard errors; the worst of many steps and states stays within these
_UNSEEN = 0.02  # of a state's widest spread: less than this does not show in a picture


class Spread(NamedTuple):
    covariances: Array  # (K + 1, nx, nx): the mean squares of the true state about the plan
    validation: Validation | None = None  # the runs that they come from; None if predicted
    worst: str = ""  # in words, where the runs differ most from the prediction


@functools.lru_cache(maxsize=1)  # the summary, the table and the picture each ask
def shown_spread(plan: Plan) -> Spread:
    """The predicted spread, or the simulated one if saturation makes that clearly different."""
    robot, predicted = plan.scenario.robot, Spread(plan.prediction.true_spread)
    if plan.prediction.saturation.max() < _OFTEN:
        return predicted
    validation = Validation(plan, min(_RUNS, affordable_runs(plan.scenario)))
    gaps = robot.difference(validation.paths.states, plan.states)
    gaps = gaps[np.isfinite(gaps).all(axis=(1, 2))]
    if not len(gaps):
        return predicted
    simulated = gaps.transpose(1, 2, 0) @ gaps.transpose(1, 0, 2) / len(gaps)
    n = len(robot.own_states)
    both = deviations(np.array([simulated, predicted.covariances]))[..., :n]
    rounding = 1e-9 * np.abs(plan.states[:, :n]).max(axis=0) + 1e-150
    ratios = np.divide(*np.maximum(both, _UNSEEN * both.max(axis=(0, 1)) + rounding))
    t, i = np.unravel_index(np.abs(np.log(ratios)).argmax(), ratios.shape)
    ratio = float(ratios[t, i])
    if max(ratio, 1 / ratio) <= max(_HARMLESS, 1 + _BY_LUCK / np.sqrt(2 * len(gaps))):
        return predicted
    worst = f"{robot.states[i]} at step {t} has {ratio:.2g} times the predicted standard deviation"
    return Spread(simulated, validation, worst)


def outcomes(plan: Plan) -> list[str]:
    """In words, the chances that go with `shown_spread`, such as that of ending in the goal.

    A simulated one comes from the planner's own validation if it made one, which has more runs.
    """
    validation, phrases = shown_spread(plan).validation, []
    validated = {r.name: r.driven for r in plan.driven if validation and r.step is None}
    for listed in plan.scenario.hooks("words", "outcomes"):
        for requirement, phrase in listed(plan.scenario):
            held = requirement.chance(plan.prediction)
            if validation:
                held = (validation.violation(requirement) <= 0).all(axis=1).mean()
            share = validated.get(requirement.name, 1 - held if requirement.is_risk else held)
            phrases.append(phrase.format(share))
    return phrases
