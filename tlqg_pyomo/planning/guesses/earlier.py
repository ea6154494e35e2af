"""An earlier plan as the first guess for another scenario."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.planning.guesses.designs import first_design
from tlqg_pyomo.planning.guesses.first import first_guesses, guess_along
from tlqg_pyomo.scenario.changes import with_parameters
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along


def same_robot(scenario: Scenario, plan: Plan) -> bool:
    ours, theirs = scenario.robot, plan.scenario.robot
    return (ours.states, ours.controls) == (theirs.states, theirs.controls)


def from_plan(scenario: Scenario, plan: Plan) -> tuple[Scenario, Trajectory, Iterator[Trajectory]]:
    """As `first_design`, but the design and the first guess are those of `plan`.

    A plan on which this scenario's formulas are undefined is of no use, and is passed over.
    """
    if not isinstance(plan, Plan):
        raise ScenarioError(f"guess: expected a plan, found {type(plan).__name__}")
    if not same_robot(scenario, plan):
        raise ScenarioError("guess: this plan is for other states or controls; give none")
    values = {**scenario.parameters, **plan.design}
    within = {name: np.clip(values[name], *ends) for name, ends in scenario.design.items()}
    scenario, K = with_parameters(scenario, within), scenario.horizon
    states = resampled(plan.states, K + 1)
    states += np.linspace(1, 0, K + 1)[:, None] * (scenario.mean - states[0])
    if K == len(plan.controls):
        guess = along(scenario.system, states, plan.controls, scenario.covariance)
    else:
        guess = guess_along(scenario, states)
    return (scenario, guess, first_guesses(scenario)) if guess.finite else first_design(scenario)


def stretched(scenario: Scenario, path: Trajectory) -> Trajectory:
    """`path` resampled to the scenario's horizon: no valid plan, but enough to scale a model by."""
    if len(path.controls) == scenario.horizon:
        return path
    states = resampled(path.states, scenario.horizon + 1)
    controls = resampled(path.controls, scenario.horizon)
    return along(scenario.system, states, controls, path.covariances[0])


def resampled(rows: Array, count: int) -> Array:
    """`count` rows at even intervals from the first to the last, linear in between."""
    at = np.linspace(0, len(rows) - 1, count)
    return np.column_stack([np.interp(at, range(len(rows)), column) for column in rows.T])
