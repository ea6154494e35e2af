"""A scenario's goal, state limits, own constraints and obstacles, as the rivals take them."""

from itertools import product

import numpy as np
from scipy.special import ndtri

from tlqg_pyomo.expressions.singularities import GUARDED
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.obstacles.model.base import ball_centre
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.rollout import Trajectory

_EXACT_GOAL = 0.02  # of the problem's length: what stands for a radius of 0 in the goal's weight
_NEAREST = 3  # pieces of obstacles that each ball keeps clear of on a move
_REACH = 0.25  # of the problem's length: pieces further off than that are left out


def goal_weight(scenario: Scenario, scales: Scales) -> float:
    """Missing the goal's centre by its radius costs as much as an average step of the guess."""
    radius = float(scenario.goal.half_widths.min()) or _EXACT_GOAL * scales.length
    return scales.cost / scenario.horizon / radius**2 * ("goal" not in scenario.disabled)


def wanted_probability(scenario: Scenario) -> float | None:
    return None if {"goal", "goal_probability"} & scenario.disabled else scenario.goal.probability


def contexts(scenario: Scenario) -> Array:
    """(K, 2): when each step begins, and no rounding of kinks."""
    return np.c_[scenario.times[:-1], np.zeros(scenario.horizon)]


def schedule(scenario: Scenario, rules: list[Rule | None]) -> Array:
    """(K, rules): where each applies. `scenario` may be the rest of a run, and None is always."""
    elapsed, K = round(scenario.system.start / scenario.dt), scenario.horizon
    steps = range(elapsed + 1, elapsed + K + 1)
    spans = [rule.steps_after(elapsed, elapsed + K) if rule else steps for rule in rules]
    return np.array([[t in span for span in spans] for t in steps], bool)


def sides(rule: Rule, x: Array, u: Array, P: Array, context: Array) -> Array:
    return rule.sides.when(context)(x, u, P[*rule.entries.T])[0]


def excesses(
    scenario: Scenario, x: Array, u: Array, P: Array, context: Array
) -> list[tuple[Term, Rule | None]]:
    """What must be at most 0, each with its rule. A probability is one under the belief."""
    rows: list[tuple[Term, Rule | None]] = []
    for sign, bounds in zip((-1.0, 1.0), scenario.limits.states.tolist()):
        rows += [(sign * (x[i] - end), None) for i, end in enumerate(bounds) if np.isfinite(end)]
    for rule in (rule for rule in scenario.constraints if rule.name not in scenario.disabled):
        left, right = sides(rule, x, u, P, context)
        margin = 0.0
        if chance := rule.chance:
            slope = np.zeros(len(x) + len(u), object)
            slope[chance.reads] = chance.excess.when(context)(x, u, P[*rule.entries.T])[1]
            variance = slope[: len(x)] @ P @ slope[: len(x)]
            margin = float(ndtri(chance.probability)) * GUARDED["sqrt"](variance)
        signs = {"<=": [1.0], ">=": [-1.0], "==": [1.0, -1.0]}[rule.sign]
        rows += [(sign * (left - right) + margin, rule) for sign in signs]
    return rows


def line_shape(scenario: Scenario) -> tuple[int, int, int]:
    """Of one step's `lines`."""
    return len(scenario.robot.parts), 2 * _NEAREST * bool(scenario.obstacles), 3


def lines(scenario: Scenario, path: Trajectory, length: float) -> Array:
    """(K, parts, lines, 3): a normal n and an offset d, for n . centre >= d at steps 1 to K.

    A line parts a move from a piece, so both ends of the move keep to it. Spare ones are all 0.
    """
    found = np.zeros((len(path.states), *line_shape(scenario)))
    if world := scenario.obstacles:
        met = encounters(world, scenario.robot, path, path.covariances, _REACH * length)
        taken = np.zeros(found.shape[:2], int)
        for i in np.flatnonzero(~met.hidden):
            t, part, piece = met.step[i], met.part[i], met.pieces[i]
            if (slot := taken[t, part]) == _NEAREST:
                continue
            taken[t, part] += 1
            n = np.array([np.cos(met.angle[i]), np.sin(met.angle[i])])
            times = path.times[t - 1 : t + 1]
            d = (piece.corners @ n).max() + piece.radius + scenario.robot.part_radii[part]
            before, after = d + piece.swerve(*times) + piece.offset(times) @ n
            found[t - 1, part, _NEAREST + slot], found[t, part, slot] = (*n, before), (*n, after)
    return found[1:]


def clearances(scenario: Scenario, x: Array, P: Array, step: Array) -> list[tuple[Term, ...]]:
    """For each line of a `step` and its balls: 1 unless it is spare, the gap, and its variance."""
    robot, found = scenario.robot, []
    for part, own in zip(robot.parts, step):
        for ball, (*normal, d) in product(robot.body[np.unique(part)], own):
            centre, n, slope = ball_centre(robot, x, ball, np.zeros(2)), np.array(normal), 0 * x
            slope[robot.plane] = n
            if robot.heading is not None and ball[:2].any():
                arm = centre - x[robot.plane]
                slope[robot.heading] = n[1] * arm[0] - n[0] * arm[1]
            found.append((n @ n, n @ centre - d, slope @ P @ slope))
    return found
