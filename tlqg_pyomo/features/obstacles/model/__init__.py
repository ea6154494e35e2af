"""The obstacles in the model: as separating lines, or as the paper's barrier."""

import functools
from collections.abc import Callable, Iterator

from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.obstacles.ending import coasts
from tlqg_pyomo.features.obstacles.model.barrier import Barrier, ellipse_slots
from tlqg_pyomo.features.obstacles.model.ending import SafeStop
from tlqg_pyomo.features.obstacles.model.rows import ENTRIES
from tlqg_pyomo.features.obstacles.model.separation import Separation
from tlqg_pyomo.features.obstacles.risk import ball_spreads
from tlqg_pyomo.features.obstacles.spec import avoidance_in, risk_budget
from tlqg_pyomo.model.part import Part, Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


class RiskBudget(Surrogate):
    """Stands for the budget, which the part `obstacles` keeps. Its row gives way at a price."""

    judges_itself, trust_region = True, ("collision_risk",)


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    scenario = problem.scenario
    if not scenario.obstacles:
        return
    by_lines = avoidance_in(scenario).method != "barrier"
    yield Separation(problem) if by_lines else Barrier(problem, guess)
    if coasts(scenario):
        yield SafeStop(problem)
    if risk_budget(scenario):
        yield RiskBudget(problem, "collision_risk", None if by_lines else "")


def shape(scenario: Scenario) -> object:
    avoidance = avoidance_in(scenario)
    barrier = avoidance.method == "barrier" and (avoidance.barrier, ellipse_slots(scenario))
    return scenario.obstacles is None, risk_budget(scenario) is None, barrier, coasts(scenario)


def leaves(prediction: Prediction) -> Callable[[str, Term], float]:
    """For sensitivities: the value under a prediction of a member of `separation.spread`."""

    @functools.cache
    def spreads() -> Array:
        robot, states = prediction.scenario.robot, prediction.path.states
        return ball_spreads(robot, states, prediction.true_spread)[..., [0, 0, 1], [0, 1, 1]]

    return lambda name, at: spreads()[*at[:2], ENTRIES.index(at[2])] if name == "spread" else 0.0
