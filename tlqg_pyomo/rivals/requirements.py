"""The goal, state limits, constraints and obstacles in symbols, for a rival to differentiate."""

from itertools import product

import numpy as np
from scipy.special import ndtri

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.obstacles.lines import nearest_lines
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.features.rules.spec import Rule, constraints_of
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.feedback import margin
from tlqg_pyomo.system.rollout import Trajectory

_EXACT_GOAL = 0.02  # of the problem's length: what stands for a radius of 0 in the goal's weight
_NEAREST = 3  # pieces of obstacles that each ball keeps clear of on a move
_REACH = 0.25  # of the problem's length: pieces further off than that are left out
_SIGNS = {"<=": [1.0], ">=": [-1.0], "==": [1.0, -1.0]}


def goal_weight(scenario: Scenario, scales: Scales) -> float:
    """Missing the goal's centre by its radius costs as much as an average step of the guess."""
    radius = float(scenario.goal.half_widths.min()) or _EXACT_GOAL * scales.length
    return 0.0 if scenario.is_off("goal") else scales.cost / scenario.horizon / radius**2


def elapsed(scenario: Scenario) -> int:
    """The step of the run at which the scenario begins, if it is the rest of one."""
    return round(scenario.system.start / scenario.dt)


def schedule(scenario: Scenario, rules: list[Rule | None]) -> Array:
    """(K, rules): the steps at which each applies. None always does."""
    steps = range(elapsed(scenario) + 1, elapsed(scenario) + scenario.horizon + 1)
    spans = [rule.steps_after(steps[0] - 1, steps[-1]) if rule else steps for rule in rules]
    return np.array([[t in span for span in spans] for t in steps], bool)


def excesses(
    scenario: Scenario, time: Term, x: Array, u: Array, P: Array
) -> list[tuple[Term, Rule | None]]:
    """What must be at most 0, each with its rule. A probability is one under the belief."""
    rows: list[tuple[Term, Rule | None]] = []
    for sign, bounds in zip((-1.0, 1.0), scenario.limits.states.tolist()):
        rows += [(sign * (x[i] - end), None) for i, end in enumerate(bounds) if np.isfinite(end)]
    for rule in (one for one in constraints_of(scenario) if not scenario.is_off(one.name)):
        (left, right), wider = rule.values(time, x, u, P), 0.0
        if chance := rule.chance:
            tape = chance.excess.when(np.array([time, 0.0]))
            slope = np.zeros(len(x) + len(u), object)
            slope[chance.reads] = tape(x, u, P[*rule.entries.T])[1]
            wider = margin(float(ndtri(chance.probability)), slope[: len(x)], P)
        rows += [(sign * (left - right) + wider, rule) for sign in _SIGNS[rule.sign]]
    return rows


def line_shape(scenario: Scenario) -> tuple[int, int, int]:
    """Of one step's `lines`."""
    return len(scenario.robot.parts), 2 * _NEAREST if scenario.obstacles else 0, 3


def lines(scenario: Scenario, path: Trajectory, length: float) -> Array:
    """(K, parts, lines, 3): a normal n and an offset d, for n . centre >= d at steps 1 to K.

    A line parts a move from a piece, so both ends of the move keep to it. Spare ones are all 0.
    """
    found, robot = np.zeros((len(path.states), *line_shape(scenario))), scenario.robot
    if world := scenario.obstacles:
        met = encounters(world, robot, path, path.covariances, _REACH * length)
        near = nearest_lines(met, robot.centres(path.states)[:, robot.parts].mean(axis=2), _NEAREST)
        for i, slot, pivot, angle in zip(near.encounter, near.slot, near.pivot, near.angle):
            t, part, n = met.step[i], met.part[i], [np.cos(angle), np.sin(angle)]
            room = robot.part_radii[part] + met.pieces[i].swerve(*path.times[t - 1 : t + 1])
            before, after = pivot @ n + met.thickness[i] + room
            found[t - 1, part, _NEAREST + slot], found[t, part, slot] = (*n, before), (*n, after)
    return found[1:]


def clearances(scenario: Scenario, x: Array, step: Array) -> list[tuple[Term, Term, Array]]:
    """For each line of a `step` and its balls: 1 unless it is spare, the gap, its slope in x."""
    robot, found = scenario.robot, []
    for part, own in zip(robot.parts, step):
        balls = robot.body[np.unique(part)]
        placed = zip(robot.placed(balls, x), robot.placed_jacobians(balls, x))
        for (centre, jacobian), line in product(placed, own):
            n, d = line[:2], line[2]
            found.append((n @ n, n @ centre - d, n @ jacobian))
    return found
