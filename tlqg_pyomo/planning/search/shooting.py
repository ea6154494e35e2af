"""A model seen as a small dense program in its controls alone: single shooting.

The objective and the rows are read from the Pyomo model, with whatever the user has changed. The
states and covariances in them are replaced by a rollout, so every iterate is a real trajectory.
An SQP iteration on this costs a small part of one of IPOPT's on the whole model. That makes it the
place to compare many starts. What it finds is only a first guess for the solver.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

from tlqg_pyomo.expressions.symbols import CASADI, column, unknowns
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.formulations.riccati import predicted, updated_factor
from tlqg_pyomo.model.algebra.expressions import Graph, Member, leaf_values
from tlqg_pyomo.model.external import contexts_of
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.slacks import requirement_rows
from tlqg_pyomo.solvers.structure import objective_of

MOST_CONTROLS = 64  # unknown controls; beyond that they are linear between fewer knots
_FEWEST_KNOTS = 8
_FEASIBLE = 5e-3  # the violation, in scaled units, that the solver is trusted to remove
_ITERATIONS = 80
_TOLERANCE = 1e-4  # the share of the objective that a last iteration gains


class Point(NamedTuple):
    """An iterate."""

    unknowns: Array  # the scaled controls at the knots, and then the model's other variables
    objective: float
    violation: float  # the worst, in scaled units

    @property
    def feasible(self) -> bool:
        return self.violation < _FEASIBLE and math.isfinite(self.objective)


class _Row(NamedTuple):
    """One side of a constraint: factor * (body - bound) is 0, or at least that."""

    name: str
    body: Term
    bound: float
    factor: float
    is_equality: bool = False
    is_ball: bool = False  # whether it bounds a squared distance, as the goal's does


class Shooting:
    """The program for a model as it stands now."""

    def __init__(self, problem: Problem) -> None:
        scenario, sizes = problem.scenario, problem.scales.affordable
        K, nu, stated = scenario.horizon, len(sizes), _rows(problem)
        knots = min(K, max(MOST_CONTROLS // nu, _FEWEST_KNOTS))
        at = np.linspace(0, knots - 1, K)
        self._shares = np.column_stack([np.interp(at, range(knots), e) for e in np.eye(knots)])
        self._sizes, self._typical = sizes, problem.scales.cost
        cost, rows, others = _stated(problem, stated)
        self._names = [row.name for row in stated]
        self._equalities = sum(row.is_equality for row in stated)
        scales = np.array([1 / problem.model.scaling_factor.get(one, 1.0) for one in others])
        self._others = np.array([one.value or 0.0 for one in others]) / scales
        ends = np.array([one.bounds for one in others], float).reshape(-1, 2).T / scales
        ends = np.c_[np.tile(scenario.limits.controls / sizes, knots), ends]
        self._box = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)

        z = ca.MX.sym("z", self._box.shape[1])
        at_knots = ca.diag(sizes) @ ca.reshape(z[: knots * nu], nu, knots)
        u, own = at_knots @ ca.sparsify(ca.DM(self._shares.T)), z[knots * nu :, 0] * scales[:, None]
        x, L = _rollout(problem, u)
        f = cost(x, u, L, own)
        g = ca.densify(rows(x, u, L if rows.sparsity_jac(2, 0).nnz() else 0, own))
        slopes = [ca.densify(ca.gradient(f, z)), ca.densify(ca.jacobian(g, z).T)]
        self._values = _Remembered(ca.Function("values", [z], [f, g]))
        self._slopes = _Remembered(ca.Function("slopes", [z], slopes))

    def at(self, controls: Array) -> Point:
        """The point nearest to these controls (K, nu)."""
        at_knots = np.linalg.lstsq(self._shares, controls / self._sizes)[0]
        return self._point(np.clip(np.r_[at_knots.ravel(), self._others], *self._box))

    def controls(self, point: Point) -> Array:
        knots = point.unknowns[: self._shares.shape[1] * len(self._sizes)]
        return self._shares @ knots.reshape(-1, len(self._sizes)) * self._sizes

    def most_violated(self, point: Point) -> str:
        """The name of the requirement that is missed by most; empty if a formula is undefined."""
        if not math.isfinite(point.objective + point.violation):
            return ""
        return self._names[int(self._violations(point.unknowns).argmax())]

    def _violations(self, z: Array) -> Array:
        g = self._values(z)[1]
        return np.r_[np.abs(g[: self._equalities]), -g[self._equalities :]]

    def _point(self, z: Array) -> Point:
        worst = self._violations(z).max(initial=0)
        return Point(z.copy(), float(self._values(z)[0][0]), float(worst))

    def descend(self, start: Point, give_up: Callable[[list[Point]], bool]) -> list[Point]:
        """The iterates of SLSQP from `start`, until it converges or `give_up` says so of them."""
        # It begins with a unit Hessian. The logarithm keeps that apt as the objective falls.
        weight, floor, count = self._shares.shape[1], 1e-3 * self._typical, len(start.unknowns)
        trail = [start]

        def value(z: Array) -> float:
            return weight * math.asinh(self._values(z)[0][0] / floor)

        def gradient(z: Array) -> Array:
            return weight * self._slopes(z)[0] / math.hypot(self._values(z)[0][0], floor)

        def rows(kind: str, some: slice) -> Term:
            return {
                "type": kind,
                "fun": lambda z: self._values(z)[1][some],
                "jac": lambda z: self._slopes(z)[1].reshape(-1, count)[some],
            }

        def watch(z: Array) -> None:
            trail.append(self._point(z))
            if give_up(trail):
                raise StopIteration

        split = self._equalities
        found = minimize(
            value,
            start.unknowns,
            method="SLSQP",
            jac=gradient,
            bounds=self._box.T,
            constraints=[rows("eq", slice(split)), rows("ineq", slice(split, None))],
            callback=watch,
            options={"maxiter": _ITERATIONS, "ftol": _TOLERANCE * weight},
        )
        return [*trail, self._point(found.x)]


class _Remembered:
    """A CasADi function of one vector, on NumPy buffers. SLSQP asks often about the same point."""

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._z = np.full(function.numel_in(0), np.nan)
        self._results = [np.zeros(function.numel_out(i)) for i in range(function.n_out())]
        self._buffer.set_arg(0, self._z.data)
        for i, result in enumerate(self._results):
            if result.size:
                self._buffer.set_res(i, result.data)

    def __call__(self, z: Array) -> list[Array]:
        if (z != self._z).any():
            self._z[:] = z
            self._evaluate()
        return self._results


def _rollout(problem: Problem, u: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The states, and the lower triangles of the covariances, with a column for steps 1 to K."""
    (mean, covariance), contexts = problem.belief(0), contexts_of(problem.model)
    floor = np.array([member.value for member in problem.model.floor.values()])
    n, K, lower = len(mean), len(contexts), np.tril_indices(len(mean))
    before, after, control, context = map(unknowns, (n, n, u.shape[0], contexts.shape[1]))
    P = np.zeros((n, n), object)
    P[lower] = P.T[lower] = unknowns(len(lower[0]))
    system = problem.scenario.system.when(*context)
    L = updated_factor(system, predicted(system, P, before, control, floor), after)

    def repeated(inputs: list[Array], output: Array) -> ca.Function:
        step = ca.Function("step", [*map(column, inputs)], [column(output)], {"cse": True})
        return step.mapaccum(K)

    x = repeated([before, control, context], system.f(before, control))(mean, u, contexts.T)
    riccati = repeated([P[lower], before, control, after, context], (L @ L.T)[lower])
    return x, riccati(covariance[lower], ca.horzcat(ca.DM(mean), x[:, :-1]), u, x, contexts.T)


def _rows(problem: Problem) -> list[_Row]:
    """All that constrains the model but its dynamics and its obstacles; the equalities first."""
    model, found = problem.model, []

    def add(member: Member, body: Term, low: Term, high: Term, is_ball: bool = False) -> None:
        name, factor = problem.label(member), model.scaling_factor.get(member, 1.0)
        if low is not None:
            found.append(_Row(name, body, low, factor, is_equality=low == high))
        if high is not None and high != low:
            found.append(_Row(name, body, high, -factor, is_ball=is_ball and high > 0))

    for row in requirement_rows(problem):
        owner, (low, body, high) = problem.owner(row), row.to_bounded_expression(True)
        on_controls = owner and owner.always_possible
        if not (on_controls and body.is_variable_type()):  # those are bounds on the unknowns
            add(row, body, low, high, bool(owner and owner.squared and not on_controls))
    for family in filter(lambda one: one.is_variable, (problem.u, problem.x, problem.P)):
        idle = (None, None), (0 if family is problem.P else None, None)  # a variance's is implied
        for (t, *_), member in family.component.items():
            bounds = (member.value, member.value) if member.fixed else member.bounds
            if (t or family is problem.u) and bounds not in idle:
                add(member, member, *bounds)
    return sorted(found, key=lambda row: not row.is_equality)


def _stated(problem: Problem, rows: list[_Row]) -> tuple[ca.Function, ca.Function, list[Member]]:
    """The objective and the rows as functions of (x, u, P, the other variables), and those others.

    Variables that follow from the path, such as the spread, keep their values.
    """
    model, scenario = problem.model, problem.scenario
    objective, K, n = objective_of(model), scenario.horizon, len(scenario.mean)
    lower, triangle = np.tril_indices(n), np.zeros((n, n), int)
    triangle[lower] = triangle.T[lower] = range(len(lower[0]))
    x, u, P = (ca.SX.sym("s", count, K) for count in (n, len(scenario.control), len(lower[0])))
    states, controls = scenario.robot.states.index, scenario.robot.controls.index
    others: list[tuple[Member, ca.SX]] = []

    def symbol(leaf: Member, value: float) -> Term:
        match leaf.parent_component().name, leaf.index():
            case "u", (t, name):
                return u[controls(name), t]
            case "x", (t, name) if t:
                return x[states(name), t - 1]
            case "P", (t, row, col) if t:
                return P[triangle[states(row), states(col)], t - 1]
            case "uncertainty", t:
                Wx = scenario.uncertainty_weights[t - 1]
                return ca.dot(P[:, t - 1], np.bincount(triangle.ravel(), Wx.ravel()))
            case name, _ if leaf.ctype is pyo.Var and not leaf.fixed:
                if name not in ("parameter", *problem.families):
                    others.append((leaf, ca.SX.sym("other")))
                    return others[-1][1]
        return 0.0 if leaf is model.obstacle_cost else value

    roots = [objective.expr, *(row.body for row in rows)]
    ends = {id(model.obstacle_cost), id(problem.x.component), id(problem.P.component)}
    graph = Graph(roots, stop=lambda named: id(named.parent_component()) in ends)
    leaves = [
        symbol(leaf, value) if leaf.is_potentially_variable() else value
        for leaf, value in zip(graph.leaves, leaf_values(graph, {}))
    ]
    cost, *bodies = graph.run(CASADI, leaves, graph.constants)
    sides = [
        # A ball is stated as a distance, which is all but linear from afar.
        10 * (math.sqrt(1.1 * row.bound) - ca.sqrt(body + 0.1 * row.bound)) / problem.scales.length
        if row.is_ball
        else row.factor * (body - row.bound)
        for row, body in zip(rows, bodies)
    ]
    inputs = [x, u, P, ca.vertcat(ca.SX(0, 1), *(unknown for _, unknown in others))]
    return (
        ca.Function("cost", inputs, [ca.SX(objective.sense * cost)]),
        ca.Function("rows", inputs, [ca.vertcat(ca.SX(0, 1), *sides)]),
        [member for member, _ in others],
    )
