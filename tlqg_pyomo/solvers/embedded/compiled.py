"""The functions that IPOPT calls, assembled from a model's templates.

All that a function reads sits in one vector: the free variables, those of any Recurrence, then
fixed variables and parameters, then numbers. IPOPT's own unknowns are the scaled moves of the free
variables away from the first guess.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Graph, Member, RecurrenceData
from tlqg_pyomo.solvers.embedded.templates import Template
from tlqg_pyomo.solvers.structure import RowGroup
from tlqg_pyomo.solvers.supported import check_continuous

_AUXILIARY_SCALE = 6  # a quasi-Newton method expects curvature, and auxiliary variables have little
_MOST_DENSE = 10_000_000  # entries of a dense Jacobian; with more, one iteration takes too long


@dataclass(frozen=True, eq=False)
class _Copies:
    """All the places where a model uses one template, such as every step of one equation."""

    template: Template
    inputs: Array  # (copies, inputs): places in the vector
    rows: Array  # (copies, outputs): the rows that they add to


def _gather(vector: ca.MX, places: Array) -> ca.MX:
    """A column of `vector`'s entries for each row of `places`."""
    return ca.reshape(vector.nz[places.ravel().tolist()], places.shape[1], places.shape[0])


def _scatter(
    values: Sequence[ca.MX], rows: Array, columns: Array, weights: Array, shape: tuple[int, ...]
) -> ca.MX:
    """The sparse matrix that sums weight * value at each (row, column), without zero weights."""
    kept = np.flatnonzero(weights)
    if not len(kept):
        return ca.MX(*shape)
    places, target = np.unique(columns[kept] * shape[0] + rows[kept], return_inverse=True)

    def sparsity(height: int, width: int, row: Array, column: Array) -> ca.Sparsity:
        starts = np.searchsorted(column, np.arange(width + 1))
        return ca.Sparsity(height, width, starts.tolist(), row.tolist())

    adder = ca.DM(sparsity(len(places), len(weights), target, kept), weights[kept].tolist())
    total = ca.densify(ca.mtimes(adder, ca.vertcat(*map(ca.vec, values))))
    return ca.sparsity_cast(
        total, sparsity(shape[0], shape[1], places % shape[0], places // shape[0])
    )


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.empty(0, int), *(array.ravel() for array in arrays)])


class Compiled:
    """A model's structure as CasADi functions. Values and bounds are read afresh for each solve."""

    def __init__(
        self,
        objective: RowGroup,
        constraints: Sequence[RowGroup],
        recurrences: Sequence[RowGroup],
        scaling: Mapping[Member, float],
        templates: dict[object, Template],
        external: Sequence[Member] = (),
        curved: bool = True,
    ) -> None:
        """Compile these groups of rows, with the model's `scaling` factors.

        `templates` is a cache of differentiated algebra, which this adds to. `external` are the
        inputs of an external block. Unless `curved`, the Hessian is left 0 for a quasi-Newton
        method.
        """
        self._external, self.curved = external, curved
        self.objective, self.constraints, self.recurrences = objective, constraints, recurrences
        self.rows = [m for b in constraints if b.variable is None for m in b.members]
        self._templates = templates
        self._lay_out()
        self.scale = np.array([1 / scaling.get(v, 1.0) for v in self.variables])
        if not curved:
            inputs = set(map(id, external))
            self.scale[[id(v) not in inputs for v in self.variables]] *= _AUXILIARY_SCALE
        self.row_scale = np.array([scaling.get(row, 1.0) for row in self.rows])
        self.cost_scale = scaling.get(objective.members[0], 1.0) * objective.members[0].sense
        self._assemble()

    def _lay_out(self) -> None:
        """Sort the leaves into free variables and parameters, and give each its `place`."""
        leaves = {id(b.variable): b.variable for b in self.constraints if b.variable is not None}
        for group in (*self.constraints, *self.recurrences, self.objective):
            for graph in group.graphs:
                leaves.update(zip(map(id, graph.leaves), graph.leaves))
        leaves.update((id(v), v) for v in self._external if not v.fixed)
        plain = [leaf for leaf in leaves.values() if type(leaf) is not RecurrenceData]
        self.variables = [v for v in plain if v.is_variable_type() and not v.fixed]
        self.parameters = [v for v in plain if not v.is_variable_type() or v.fixed]
        check_continuous(self.variables, "IPOPT")
        recurring = [member for group in self.recurrences for member in group.members]
        if len(recurring) * len(self.variables) > _MOST_DENSE:
            raise ScenarioError(
                f"formulation: {len(recurring):,} chained expressions of {len(self.variables):,} "
                "variables give dense derivatives that are too large; shorten `horizon`, or use "
                "the `simultaneous` formulation"
            )
        self.place = {
            id(v): i for i, v in enumerate((*self.variables, *recurring, *self.parameters))
        }
        self._unknowns = len(self.variables) + len(recurring)
        self._numbers: list[Array] = []

    def _copies(self, row_groups: Sequence[RowGroup]) -> list[_Copies]:
        """The graphs of `row_groups`, gathered by template: one for each distinct algebra.

        A constant that is the same in all copies is built into the template. Others become inputs.
        """
        groups: dict[object, list[tuple[Graph, int]]] = {}
        row = 0
        for group in row_groups:
            for graph in group.graphs:
                groups.setdefault((graph.code, graph.outputs), []).append((graph, row))
            row += len(group.members) if group.variable is None else 0
        copies, place = [], self.place
        for algebra, alike in groups.items():
            first = alike[0][0]
            constants = np.array([graph.constants for graph, _ in alike], float)
            differs = (constants != constants[0]).any(axis=0)
            shared = tuple(
                None if d else c for d, c in zip(differs.tolist(), constants[0].tolist())
            )
            if (key := (algebra, shared)) not in self._templates:
                self._templates[key] = Template(first, shared)
            start = len(place) + sum(map(len, self._numbers))
            self._numbers.append(constants[:, differs].ravel())
            numbers = start + np.arange(len(self._numbers[-1])).reshape(len(alike), -1)
            leaves = np.array(
                [[place[id(leaf)] for leaf in graph.leaves] for graph, _ in alike], int
            )
            rows = np.array([row for _, row in alike])[:, None] + np.arange(len(first.outputs))
            copies.append(_Copies(self._templates[key], np.hstack([leaves, numbers]), rows))
        return copies

    def _assemble(self) -> None:
        """Make `problem` and `derivatives`, in the form that CasADi's `nlpsol` takes."""
        n, m = len(self.variables), len(self.rows)
        cost, rows, recurrences = map(
            self._copies, ([self.objective], self.constraints, self.recurrences)
        )
        moves = ca.MX.sym("moves", n)
        given = ca.MX.sym("given", n + len(self.parameters) + m)
        guess, parameters, shift = ca.vertsplit(given, [0, n, given.numel() - m, given.numel()])
        free = guess + ca.DM(self.scale) * moves
        rest = ca.vertcat(parameters, ca.DM(_joined(self._numbers).astype(float)))
        self._vector = ca.vertcat(free, *self._recurrences(recurrences, free, rest), rest)
        # Columns past the unknowns get the weight 0, which drops their derivatives.
        self._weight = np.zeros(self._vector.numel())
        self._weight[: self._unknowns] = np.r_[self.scale, np.ones(self._unknowns - n)]

        cost_scale = np.array([self.cost_scale], float)
        f, g = self._values(cost, cost_scale), self._values(rows, self.row_scale) - shift
        df, dg = self._jacobian(cost, cost_scale), self._jacobian(rows, self.row_scale)
        sigma, lam = ca.MX.sym("sigma"), ca.MX.sym("lambda", m)
        weighted = [(cost, sigma * self.cost_scale), (rows, lam * ca.DM(self.row_scale))]
        if not self.curved:
            hessian = ca.MX(n, n)
        elif recurrences:
            # y = phi(moves, y) is eliminated: dy = Z dmoves, with adjoints for the Hessian.
            dphi = self._jacobian(recurrences, np.ones(self._unknowns - n))
            lower = ca.DM.eye(self._unknowns - n) - dphi[:, n:]
            used = sorted(set(dphi[:, :n].sparsity().get_col()))
            Z = ca.solve(lower, ca.densify(dphi[:, used])) @ ca.DM.eye(n)[used, :]
            total = ca.vertcat(ca.DM.eye(n), Z)
            adjoint = ca.solve(lower.T, ca.densify(df[:, n:].T * sigma + dg[:, n:].T @ lam))
            full = ca.triu2symm(self._hessian([*weighted, (recurrences, ca.densify(adjoint))]))
            df, dg, hessian = df @ total, dg @ total, ca.triu(total.T @ (full @ total))
        else:
            hessian = self._hessian(weighted)

        self.jacobian_entries = np.array(dg.sparsity().get_triplet(), int).reshape(2, -1)
        self.problem = {"x": moves, "p": given, "f": f, "g": g}
        self.derivatives = {  # the values that CasADi wants beside the derivatives go unused
            "grad_f": ca.Function("grad_f", [moves, given], [ca.MX(0), ca.densify(df.T)]),
            "jac_g": ca.Function("jac_g", [moves, given], [ca.MX.zeros(m), dg]),
            "hess_lag": ca.Function("hess_lag", [moves, given, sigma, lam], [hessian]),
        }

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

    def _values(self, groups: Sequence[_Copies], scale: Array) -> ca.MX:
        values = [self._mapped(c.template.value, c) for c in groups]
        rows = _joined([c.rows for c in groups])
        return ca.densify(_scatter(values, rows, 0 * rows, scale[rows], (len(scale), 1)))

    def _jacobian(self, groups: Sequence[_Copies], scale: Array) -> ca.MX:
        groups = [c for c in groups if len(c.template.jacobian_entries[0])]
        values = [self._mapped(c.template.jacobian, c) for c in groups]
        rows = _joined([c.rows[:, c.template.jacobian_entries[0]] for c in groups])
        columns = _joined([c.inputs[:, c.template.jacobian_entries[1]] for c in groups])
        weights = scale[rows] * self._weight[columns]
        return _scatter(values, rows, columns, weights, (len(scale), self._unknowns))

    def _hessian(self, weighted: Sequence[tuple[Sequence[_Copies], ca.MX]]) -> ca.MX:
        curved = [
            (c, w) for groups, w in weighted for c in groups if len(c.template.hessian_entries[0])
        ]
        values = [
            c.template.hessians(_gather(self._vector, c.inputs), _gather(w, c.rows))
            for c, w in curved
        ]
        a, b = (
            _joined([c.inputs[:, c.template.hessian_entries[i]] for c, _ in curved]) for i in (0, 1)
        )
        weights = self._weight[a] * self._weight[b]
        return _scatter(values, np.minimum(a, b), np.maximum(a, b), weights, (self._unknowns,) * 2)
