"""The functions that IPOPT calls, assembled from a model's templates.

All that a function reads sits in one vector: the free variables, those of any Recurrence, then
fixed variables and parameters, then numbers.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Graph
from tlqg_pyomo.solvers.embedded.templates import Template, entries
from tlqg_pyomo.solvers.nlp import Nlp
from tlqg_pyomo.solvers.structure import RowGroup

_MOST_DENSE = 10_000_000  # entries of a dense Jacobian; with more, one iteration takes too long


class _Copies(NamedTuple):
    """All the places where a model uses one template, such as every step of one equation."""

    template: Template
    inputs: Array  # (copies, inputs): places in the vector
    rows: Array  # (copies, outputs): the rows that they add to


def _gather(vector: ca.MX, places: Array) -> ca.MX:
    """A column of `vector`'s entries for each row of `places`."""
    return ca.reshape(vector.nz[places.ravel().tolist()], places.shape[1], places.shape[0])


def _scatter(
    values: list[ca.MX], rows: Array, columns: Array, weights: Array, *shape: int
) -> ca.MX:
    """The sparse matrix that sums weight * value at each (row, column), without zero weights."""
    kept = np.flatnonzero(weights)
    if not len(kept):
        return ca.MX(*shape)
    places, target = np.unique(columns[kept] * shape[0] + rows[kept], return_inverse=True)
    adding = ca.Sparsity.triplet(len(places), len(weights), target.tolist(), kept.tolist())
    total = ca.DM(adding, weights[kept].tolist()) @ ca.vertcat(*map(ca.vec, values))
    return ca.sparsity_cast(ca.densify(total), ca.Sparsity.nonzeros(*shape, places.tolist()))


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.empty(0, int), *(array.ravel() for array in arrays)])


class Compiled:
    """A program's `problem` and `derivatives`, in the form that CasADi's `nlpsol` takes."""

    def __init__(self, nlp: Nlp, template: Callable[..., Template], curved: bool) -> None:
        """`template` makes a `Template`, or finds it among those that were made before.

        Unless `curved`, the Hessian is left 0 for a quasi-Newton method.
        """
        n, m, chained = len(nlp.variables), len(nlp.rows), len(nlp.recurring)
        if chained * n > _MOST_DENSE:
            raise ScenarioError(
                f"formulation: {chained:,} chained expressions of {n:,} variables give dense "
                "derivatives that are too large; shorten `horizon`, or use the `simultaneous` "
                "formulation"
            )
        self.nlp, self._template, self._unknowns = nlp, template, n + chained
        self._numbers: list[float] = []
        self._cost = cost = self._copies([nlp.objective])
        rows = self._copies(nlp.constraints)
        recurrences = self._copies(nlp.recurrences)
        moves, given = ca.MX.sym("moves", n), ca.MX.sym("given", n + len(nlp.parameters) + m)
        guess, parameters, shift = ca.vertsplit(given, [0, n, given.numel() - m, given.numel()])
        free, rest = guess + ca.DM(nlp.scale) * moves, ca.vertcat(parameters, ca.DM(self._numbers))
        self._vector = ca.vertcat(free, *self._recurrences(recurrences, free, rest), rest)
        # Columns past the unknowns get the weight 0, which drops their derivatives.
        self._weight = np.r_[nlp.scale, np.ones(chained), np.zeros(rest.numel())]

        f, df = self._linearised(cost, np.array([nlp.cost_scale]))
        g, dg = self._linearised(rows, nlp.row_scale)
        sigma, lam = ca.MX.sym("sigma"), ca.MX.sym("lambda", m)
        weighted = [(cost, sigma * nlp.cost_scale), (rows, lam * ca.DM(nlp.row_scale))]
        hessian = self._hessian(weighted) if curved and not recurrences else ca.MX(n, n)
        if recurrences:
            # y = phi(moves, y) is eliminated: dy = Z dmoves, with adjoints for the Hessian.
            dphi = self._linearised(recurrences, np.ones(chained))[1]
            lower = ca.DM.eye(chained) - dphi[:, n:]
            used = sorted(set(dphi[:, :n].sparsity().get_col()))
            Z = ca.solve(lower, ca.densify(dphi[:, used])) @ ca.DM.eye(n)[used, :]
            total = ca.vertcat(ca.DM.eye(n), Z)
            if curved:
                adjoint = ca.solve(lower.T, ca.densify(df[:, n:].T * sigma + dg[:, n:].T @ lam))
                full = ca.triu2symm(self._hessian([*weighted, (recurrences, ca.densify(adjoint))]))
                hessian = ca.triu(total.T @ (full @ total))
            df, dg = df @ total, dg @ total

        self.jacobian_entries = entries(dg.sparsity())
        self.problem = {"x": moves, "p": given, "f": f, "g": g - shift}
        self.derivatives = {  # the values that CasADi wants beside the derivatives go unused
            "grad_f": ca.Function("grad_f", [moves, given], [ca.MX(0), ca.densify(df.T)]),
            "jac_g": ca.Function("jac_g", [moves, given], [ca.MX.zeros(m), dg]),
            "hess_lag": ca.Function("hess_lag", [moves, given, sigma, lam], [hessian]),
        }

    @cached_property
    def cost_sizes(self) -> ca.Function:
        """The magnitudes of the objective's terms in sum, and then of its Hessian's diagonal."""
        total = sum(ca.norm_1(self._mapped(c.template.value, c)) for c in self._cost)
        curvature = ca.diag(self._hessian([(self._cost, ca.MX(1))]))[: len(self.nlp.variables), :]
        sizes = ca.fabs(self.nlp.cost_scale * ca.densify(ca.vertcat(total, curvature)))
        return ca.Function("sizes", [self.problem["x"], self.problem["p"]], [sizes])

    def _copies(self, groups: Sequence[RowGroup]) -> list[_Copies]:
        """The graphs of `groups`, gathered by template: one for each distinct algebra.

        A constant that is the same in all copies is built into the template. Others become inputs.
        """
        gathered: dict[Graph, list[tuple[Graph, int]]] = {}
        row, copies, place = 0, [], self.nlp.place
        for group in groups:
            for graph in group.graphs:
                gathered.setdefault(graph, []).append((graph, row))
            row += len(group.members)
        for algebra, alike in gathered.items():
            graphs, firsts = zip(*alike)
            constants = np.array([graph.constants for graph in graphs], float)
            differs = (constants != constants[0]).any(axis=0)
            shared = tuple(None if d else c for d, c in zip(differs, constants[0].tolist()))
            own, start = constants[:, differs], len(place) + len(self._numbers)
            self._numbers += own.ravel().tolist()
            leaves = np.array([[place[id(leaf)] for leaf in graph.leaves] for graph in graphs], int)
            inputs = np.hstack([leaves, start + np.arange(own.size).reshape(own.shape)])
            rows = np.add.outer(firsts, np.arange(len(algebra.outputs)))
            copies.append(_Copies(self._template(algebra, shared), inputs, rows))
        return copies

    def _recurrences(self, recurrences: Sequence[_Copies], free: ca.MX, rest: ca.MX) -> list[ca.MX]:
        """The value of each entry of a recurrence, computed in order."""
        if not recurrences:
            return []
        calls = {rows[0]: (c.template, w) for c in recurrences for w, rows in zip(c.inputs, c.rows)}
        before, after = ca.vertsplit(free), ca.vertsplit(rest)
        known = dict(enumerate(before)) | dict(enumerate(after, self._unknowns))
        for row in sorted(calls):
            template, inputs = calls[row]
            values = template.value(ca.vertcat(*(known[i] for i in inputs)))
            known.update(enumerate(ca.vertsplit(values), len(before) + row))
        return [known[i] for i in range(len(before), self._unknowns)]

    def _mapped(self, function: ca.Function, copies: _Copies) -> ca.MX:
        return function.map(len(copies.rows))(_gather(self._vector, copies.inputs))

    def _linearised(self, groups: Sequence[_Copies], scale: Array) -> tuple[ca.MX, ca.MX]:
        """The scaled rows that `groups` add up to, and their Jacobian in the unknowns."""
        values = [self._mapped(c.template.value, c) for c in groups]
        rows = _joined([c.rows for c in groups])
        total = ca.densify(_scatter(values, rows, 0 * rows, scale[rows], len(scale), 1))
        groups = [c for c in groups if len(c.template.jacobian_entries[0])]
        slopes = [self._mapped(c.template.jacobian, c) for c in groups]
        rows = _joined([c.rows[:, c.template.jacobian_entries[0]] for c in groups])
        columns = _joined([c.inputs[:, c.template.jacobian_entries[1]] for c in groups])
        weights = scale[rows] * self._weight[columns]
        return total, _scatter(slopes, rows, columns, weights, len(scale), self._unknowns)

    def _hessian(self, weighted: Sequence[tuple[Sequence[_Copies], ca.MX]]) -> ca.MX:
        """The upper triangle, for the rows of each list of copies times their multipliers."""
        values, pairs, size = [], [], self._unknowns
        for groups, multipliers in weighted:
            for template, inputs, rows in groups:
                if template.hessian_entries.size:
                    at = _gather(self._vector, inputs)
                    values.append(template.hessians(at, _gather(multipliers, rows)))
                    pairs.append(np.sort(inputs[:, template.hessian_entries], axis=1))
        a, b = (_joined([pair[:, i] for pair in pairs]) for i in (0, 1))
        return _scatter(values, a, b, self._weight[a] * self._weight[b], size, size)
