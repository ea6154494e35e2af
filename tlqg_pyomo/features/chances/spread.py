"""The spread of the true state under feedback, as part of the model.

With it, the optimiser sees that a detour to a landmark narrows a margin. P alone would not do: a
reading just before a door lowers P, and raises the spread of the estimate by as much. Only the
gains are held fixed during a solve.
"""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Recurrence
from tlqg_pyomo.model.external import SPREAD
from tlqg_pyomo.model.families import Family, Step, by_step, set_values, symmetric
from tlqg_pyomo.model.part import Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.steps import Sides, define, each_step
from tlqg_pyomo.system.feedback import Feedback, padded, propagated, transition
from tlqg_pyomo.system.kalman import predicted_covariance
from tlqg_pyomo.system.rollout import Trajectory

_EQUATION = "spread[t] = F (spread[t-1] - P[t-1]) F' + A P[t-1] A' + G G', with F = A - B gain"


def add_spread(problem: Problem, path: Trajectory) -> None:
    """Give the model `true_spread`, at its values along `path`, unless it has that already."""
    if not problem.spread:
        problem.parts.insert(0, TrueSpread(problem, path))


class TrueSpread(Surrogate):
    """Declares `model.true_spread` in the way that the formulation declares P."""

    managed = ("feedback_gain",)

    def __init__(self, problem: Problem, path: Trajectory) -> None:
        super().__init__(problem, "true spread", "")
        model, formulation = problem.model, problem.formulation
        index = symmetric(model.all_steps, problem.scenario.loop_names)
        values = problem.predict(path).loop.spread
        kind, declare = pyo.Var if problem.P.is_variable else Recurrence, formulation.declare_spread
        model.true_spread = declare(model, index, values) if declare else kind(index, initialize=0)
        model.true_spread.doc = "covariance of the true state about the plan"
        family = formulation.family(model.true_spread)
        assert family
        if not declare:
            _add_recursion(problem, family)
        problem.families[SPREAD] = family
        family.load(values)
        family.pin(values[0], 0)
        self.approximate(path)

    def approximate(self, path: Trajectory) -> None:
        """Hold the gains that track `path`, which fills the last steps of the horizon."""
        gains, scenario = self.problem.predict(path).loop.gains, self.problem.scenario
        gains = np.concatenate([np.zeros((scenario.horizon - len(gains), *gains.shape[1:])), gains])
        if hold := self.problem.formulation.hold_gains:
            hold(self.model, Feedback(gains, scenario.carried))
        else:
            set_values(self.model.feedback_gain.values(), gains)


def _add_recursion(problem: Problem, spread: Family) -> None:
    model, scenario, x, u, P = problem.model, problem.scenario, problem.x, problem.u, problem.P
    names = scenario.loop_names
    index = model.steps * list(scenario.robot.controls) * names
    doc = "of the tracking LQR, held during a solve"
    model.feedback_gain = pyo.Param(index, initialize=0.0, mutable=True, doc=doc)
    gain, context = by_step(model.feedback_gain, model.step_context)

    def spread_after(t: Step) -> Array:
        _, A, B, G = problem.stated.system.when(*context[t]).robot.linear(x[t - 1], u[t - 1])
        F, prior = transition(A, B, gain[t], scenario.carried), predicted_covariance(A, P[t - 1], G)
        return propagated(F, spread[t - 1] - padded(P[t - 1], len(F)), prior)

    if not spread.is_variable:
        define(spread)(spread_after)
        return

    @model.Constraint(symmetric(model.steps, names), doc=_EQUATION)
    @each_step
    def closed_loop(t: Step) -> Sides:
        return spread[t], spread_after(t)

    (rows,) = by_step(model.closed_loop)
    problem.equations["closed_loop"] = rows
    factors = (1 / problem.scales.of(spread.layout)).tolist()
    for members in (*spread.by_step[1:], *rows.by_step):
        model.scaling_factor.update(zip(members, factors))
