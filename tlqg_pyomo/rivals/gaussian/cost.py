"""The cost of one step in belief space, with a penalty for each requirement."""

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.symbols import SYMBOLS, Batched, column, unknowns
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.rules.spec import cost_terms_of
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics
from tlqg_pyomo.rivals.requirements import clearances, excesses, goal_weight, line_shape
from tlqg_pyomo.scenario.types import Scenario

_TOUCHING = 0.3  # standard deviations, below which the obstacle cost goes on as a parabola


def _collision(sigmas: Term) -> Term:
    """-log of the chance of lying within so many standard deviations of the mean, in the plane."""
    exp, log, s = SYMBOLS["exp"], SYMBOLS["log"], _TOUCHING
    below, odds = SYMBOLS["fmin"](sigmas - s, 0.0), 1 / np.expm1(s * s / 2)
    parabola = -s * odds * below + odds * (s * s * (1 + odds) - 1) / 2 * below**2
    return parabola - log(1 - exp(-((sigmas - below) ** 2) / 2))


class StepCost:
    """The cost of y = (b[t + 1], u[t]), compiled once for all plans of a scenario.

    All else that it depends on is given with each call, as a flat record with the fields of
    `layout`. `rules` has the rule of each row, or None for a state limit.
    """

    def __init__(self, scenario: Scenario, dynamics: BeliefDynamics, scales: Scales) -> None:
        self.dynamics, self.scales, self.unit = dynamics, scales, scales.cost / scenario.horizon
        self.on_goal, terms = goal_weight(scenario, scales), cost_terms_of(scenario)
        y, (time,), aimed = unknowns(len(dynamics.sizes)), unknowns(1), scenario.goal.index
        (x, P), u = dynamics.moments(y), y[dynamics.nb :]
        rows = excesses(scenario, time, x, u, P)
        excess, self.rules = np.array([row for row, _ in rows], object), [rule for _, rule in rows]
        given = {
            "time": np.array(time),
            "Wx": unknowns(*P.shape),
            "Wu": unknowns(len(u), len(u)),
            "on_goal": unknowns(),
            "target": unknowns(len(aimed)),
            "weights": unknowns(len(rows)),  # of each row's excess, squared
            "shifts": unknowns(len(rows)),  # added to those
            "on_terms": unknowns(len(terms)),  # whether each of the scenario's cost terms applies
            "on_obstacles": unknowns(),
            "lines": unknowns(*line_shape(scenario)),
        }
        self.layout = np.dtype([(name, float, part.shape) for name, part in given.items()])

        miss, over = x[aimed] - given["target"], excess + given["shifts"]
        cost = (given["Wx"] * P).sum() + u @ given["Wu"] @ u + given["on_goal"] * (miss @ miss)
        cost += sum(w * SYMBOLS["fmax"](c, 0.0) ** 2 for w, c in zip(given["weights"], over))
        cost += sum(w * term.values(time, x, u, P)[0] for w, term in zip(given["on_terms"], terms))
        for used, gap, normal in clearances(scenario, x, given["lines"]):
            sigma = (normal @ P @ normal + (1 - used) ** 2) ** 0.5
            cost += given["on_obstacles"] * used * _collision(gap / sigma)

        total, variables = column(cost), column(y)
        inputs = [variables, ca.vertcat(*map(column, given.values()))]
        curvature, slope = ca.hessian(total, variables)
        slopes = ca.jacobian(column(excess), variables) @ ca.diag(dynamics.sizes)
        self.value = Batched(inputs, total)
        self.derivatives = Batched(inputs, ca.vertcat(slope, ca.vec(curvature)))
        self.rows = Batched(inputs, ca.vertcat(column(excess), ca.sqrt(ca.sum2(slopes**2))))
