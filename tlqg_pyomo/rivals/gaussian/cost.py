"""The cost of one step in belief space, with a penalty for each requirement."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.symbols import SYMBOLS, Batched, column, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Term
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.rivals import requirements
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics
from tlqg_pyomo.scenario.types import Scenario

_TOUCHING = 0.3  # standard deviations, below which the obstacle cost goes on as a parabola


def _collision(sigmas: Term) -> Term:
    """-log of the chance of lying within so many standard deviations of the mean, in the plane."""
    exp, log, s = SYMBOLS["exp"], SYMBOLS["log"], _TOUCHING
    below, odds = SYMBOLS["fmin"](sigmas - s, 0.0), 1 / np.expm1(s * s / 2)
    parabola = -s * odds * below + odds * (s * s * (1 + odds) - 1) / 2 * below**2
    return parabola - log(1 - exp(-((sigmas - below) ** 2) / 2))


class Given(NamedTuple):
    """What the cost of a step depends on, beside its belief and control."""

    context: Array
    Wx: Array
    Wu: Array
    on_goal: Array
    target: Array
    weights: Array  # of each row's excess, squared
    shifts: Array  # added to those
    own: Array  # whether each of the scenario's own cost terms applies
    on_obstacles: Array
    lines: Array


class StepCost:
    """The cost of y = (b[t + 1], u[t]), compiled once for all plans of a scenario."""

    def __init__(self, scenario: Scenario, dynamics: BeliefDynamics, scales: Scales) -> None:
        self.dynamics, self.scales, self.unit = dynamics, scales, scales.cost / scenario.horizon
        self.on_goal = requirements.goal_weight(scenario, scales)
        y, context, goal = unknowns(len(dynamics.sizes)), unknowns(len(CONTEXT)), scenario.goal
        (x, P), u = dynamics.moments(y), y[dynamics.nb :]
        rows = requirements.excesses(scenario, x, u, P, context)
        excess, self.rules = np.array([row for row, _ in rows], object), [rule for _, rule in rows]
        Wx, Wu, target = unknowns(*P.shape), unknowns(len(u), len(u)), unknowns(len(goal.index))
        (on_goal, on_obstacles), (weights, shifts) = unknowns(2), unknowns(2, len(rows))
        own, lines = (
            unknowns(len(scenario.cost_terms)),
            unknowns(*requirements.line_shape(scenario)),
        )
        given = Given(context, Wx, Wu, on_goal, target, weights, shifts, own, on_obstacles, lines)

        miss = x[goal.index] - target
        cost = (Wx * P).sum() + u @ Wu @ u + on_goal * (miss @ miss)
        cost += sum(w * SYMBOLS["fmax"](c, 0.0) ** 2 for w, c in zip(weights, excess + shifts))
        for w, rule in zip(own, scenario.cost_terms):
            cost += w * requirements.sides(rule, x, u, P, context)[0]
        for used, gap, variance in requirements.clearances(scenario, x, P, lines):
            cost += on_obstacles * used * _collision(gap / (variance + (1 - used) ** 2) ** 0.5)

        total, variables = column(cost), column(y)
        inputs = [variables, ca.vertcat(*map(column, given))]
        curvature, slope = ca.hessian(total, variables)
        slopes = ca.jacobian(column(excess), variables) @ ca.diag(dynamics.sizes)
        lengths = ca.sqrt(ca.sum2(slopes**2))
        self.value = Batched(inputs, total)
        self.derivatives = Batched(inputs, ca.vertcat(slope, ca.vec(curvature)))
        self.rows = Batched([variables, column(context)], ca.vertcat(column(excess), lengths))
