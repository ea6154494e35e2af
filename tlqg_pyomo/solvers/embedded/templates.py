"""One piece of algebra, differentiated once for all the places where the model repeats it."""

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.symbols import CASADI
from tlqg_pyomo.expressions.tape import STEEPEST, Array, Term
from tlqg_pyomo.model.algebra.expressions import Graph

_MANY = 80  # copies, from which a Hessian on whole rows repays the time that it takes to build


def entries(sparsity: ca.Sparsity) -> Array:
    """(2, non-zeros): the row and the column of each."""
    return np.array(sparsity.get_triplet(), int).reshape(2, -1)


def _nonzeros(arguments: list[ca.SX], matrix: ca.SX) -> tuple[ca.Function, Array]:
    """The function that gives a matrix's non-zeros, and their `entries`."""
    values = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))
    return ca.Function("nonzeros", arguments, [values]), entries(matrix.sparsity())


class Template:
    """One graph as CasADi functions: its `value`, its `jacobian` and its `hessians`.

    Their input is the graph's leaves, followed by each constant that differs between copies, which
    `constants` marks with None. The derivatives return only non-zeros. `jacobian_entries` gives the
    output and input of each, and `hessian_entries` the two inputs, in one triangle.
    """

    def __init__(self, graph: Graph, constants: Sequence[float | None]) -> None:
        self._graph, self._constants = graph, constants
        inputs = ca.SX.sym("w", len(graph.leaves) + constants.count(None))
        scalars = inputs.nonzeros()
        outputs = ca.cse(ca.densify(ca.vertcat(ca.SX(0, 1), *self._outputs(scalars))))
        kinds = [step for step in graph.code if isinstance(step, str) and step != "constant"]
        varying = np.array([i for i, kind in enumerate(kinds) if kind != "parameter"], int)
        variables = ca.vertcat(ca.SX(0, 1), *(scalars[i] for i in varying))
        self.value = ca.Function("value", [inputs], [outputs])
        self.jacobian, (rows, columns) = _nonzeros([inputs], ca.jacobian(outputs, variables))
        self.jacobian_entries = rows, varying[columns]
        self._symbols, self._varying = (inputs, outputs, variables), varying

    @functools.cached_property
    def _curvature(self) -> tuple[ca.Function, Array]:
        inputs, outputs, variables = self._symbols
        weights = ca.SX.sym("weight", outputs.numel())
        hessian = ca.triu(ca.hessian(ca.dot(weights, outputs), variables)[0])
        function, places = _nonzeros([inputs, weights], hessian)
        return function, self._varying[places]

    @property
    def hessian_entries(self) -> Array:
        return self._curvature[1]

    def _outputs(self, inputs: Sequence[Term]) -> list[Term]:
        spare = iter(inputs[len(self._graph.leaves) :])
        constants = [next(spare) if c is None else c for c in self._constants]
        return self._graph.run(CASADI, inputs, constants)

    def hessians(self, inputs: ca.MX, weights: ca.MX) -> ca.MX:
        """(non-zeros, copies): the Hessian of each copy's weighted outputs.

        `inputs` and `weights` have a column for each copy.
        """
        copies = inputs.size2()
        if copies < _MANY:
            return self._curvature[0].map(copies)(inputs, weights)
        return self._hessian_on_rows(copies)(*ca.horzsplit(inputs.T), *ca.horzsplit(weights.T)).T

    def _hessian_on_rows(self, copies: int) -> ca.Function:
        """Each operation acts on all copies at once, which spares CasADi's interpreter."""
        inputs, weights = (ca.MX.sym("row", copies, 1, s.numel()) for s in self._symbols[:2])
        curved = np.unique(self.hessian_entries).tolist()
        variables, zero, one = [inputs[i] for i in curved], ca.MX(copies, 1), ca.MX.ones(copies)
        outputs = [term if isinstance(term, ca.MX) else zero for term in self._outputs(inputs)]
        gradient = ca.reverse(outputs, variables, [weights])[0]
        seeds = [[one if i == j else zero for i in curved] for j in curved]
        second = ca.forward(gradient, variables, seeds)
        values = [second[j][i] for i, j in np.searchsorted(curved, self.hessian_entries).T]
        return ca.Function("hessians", [*inputs, *weights], [ca.densify(ca.horzcat(*values))])


def is_differentiable(graph: Graph, values: Sequence[float]) -> bool:
    """Whether the first derivatives in the graph's leaves are finite at their `values`."""
    if all(isinstance(step, str) or step[0] in ("sum", "mul", "neg") for step in graph.code):
        return True
    slopes = Template(graph, graph.constants).jacobian(values).full()
    return bool((np.abs(slopes) < STEEPEST).all())
