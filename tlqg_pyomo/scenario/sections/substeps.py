"""The number of substeps of a robot in continuous time: choosing it, and refusing too few.

Where a scenario gives none, it gets as many as follow the robot's modes at the start and the goal.
A plan may then show that more are needed, and is made again with those.
"""

import numpy as np

from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.sections.robot import in_formulas
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.integration import (
    MOST_SUBSTEPS,
    singularity,
    substeps_for_modes,
    substeps_for_path,
)
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import Robot


class TooFewSubsteps(ScenarioError):
    """The robot's integration is unstable or inaccurate, and more substeps would mend that."""

    enough = 0


def are_left_open(scenario: Scenario) -> bool:
    """Whether its robot is in continuous time, and has no number of substeps written down."""
    return bool(scenario.robot.rates) and not scenario.source["robot"].get("substeps").given


def first_choice(scenario: Scenario) -> int:
    """As many as follow the modes of its robot, and of the simulated one, at the start and goal."""
    x, u, times = _ends(scenario)
    robots = (system.when(times).robot for system in (scenario.system, scenario.truth.system))
    jacobians = np.array([_jacobians(robot, x, u) for robot in robots])
    count = substeps_for_modes(jacobians, scenario.dt, 1, closely=True)
    return count if count <= MOST_SUBSTEPS else 1  # for the checks to refuse, with no long wait


def check_stable(scenario: Scenario, path: Trajectory | None = None) -> None:
    """Refuse an integration that would blow up along `path`, or else at the start or the goal."""
    if not scenario.robot.rates or are_left_open(scenario):
        return
    x, u, times = (path.states[:-1], path.controls, path.times[:-1]) if path else _ends(scenario)
    jacobians = _jacobians(scenario.system.when(times).robot, x, u)
    enough = substeps_for_modes(jacobians, scenario.dt, scenario.robot.substeps, closely=False)
    if enough > MOST_SUBSTEPS:
        t = int(np.abs(np.nan_to_num(jacobians, posinf=0, neginf=0)).max(axis=(1, 2)).argmax())
        _check_regular(scenario.system.when(times[t]).robot, scenario.source["robot"], x[t], u[t])
    _check_enough(scenario, enough, "unstable")


def check_accurate(scenario: Scenario, path: Trajectory) -> None:
    """Refuse an integration whose error along a plan's `path` rivals the noise."""
    if scenario.robot.rates:
        check_stable(scenario, path)
        enough = substeps_for_path(scenario.system, path)
        _check_enough(scenario, enough, "inaccurate enough to bias the belief")


def _ends(scenario: Scenario) -> tuple[Array, Array, Array]:
    """The states, controls and times of a robot that is left alone at the start and at the goal."""
    rest = scenario.declared_limits.saturate(scenario.control)
    states = np.array([scenario.mean, scenario.goal.nearest(scenario.mean)])
    return states, np.array([rest, rest]), scenario.times[[0, -1]]


def _jacobians(robot: Robot, x: Array, u: Array) -> Array:
    assert robot.stiffness
    return robot.stiffness(x[:, : len(robot.own_states)], u)[0]


def _check_enough(scenario: Scenario, enough: int, fault: str) -> None:
    entry, now = scenario.source["robot"], counted(scenario.robot.substeps, "substep")
    cause = f"the integration of `rates` is {fault} at dt = {scenario.dt:g} with {now}"
    if enough > MOST_SUBSTEPS:
        too_few = f"even {MOST_SUBSTEPS} substeps are too few"
        entry.fail(f"{cause}; {too_few}, so shorten dt, or drop the fast states")
    if enough > scenario.robot.substeps:
        error = TooFewSubsteps(entry.located(f"{cause}; set robot.substeps to {enough} or more"))
        error.enough = enough
        raise error


def _check_regular(robot: Robot, entry: Entry, x: Array, u: Array) -> None:
    """Refuse a place at which a formula of the robot is singular, since no shorter step helps."""
    names = robot.own_states
    if found := singularity(robot, x[: len(names)], u):
        (states, formula), section = found, in_formulas(entry)
        lets, rates = section.get("let").mapping().values(), section.get("rates").named(names)
        place = ", ".join(f"{names[i]} = {x[i]:.3g}" for i in states)
        [*lets, *(rates[i] for i in range(len(names)))][formula].fail(
            f"this formula is singular at {place}: its slope grows without bound there, so no "
            "step of `rates` is stable. Start away from there and keep away with `limits`, or give "
            "the formula a floor, as in sqrt(v**2 + 0.01) for v"
        )
