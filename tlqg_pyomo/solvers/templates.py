"""One piece of algebra, differentiated once for all the places where the model repeats it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from tlqg_pyomo.solvers.expressions import PYOMO_FUNCTIONS, Flat
from tlqg_pyomo.system.tape import ARITHMETIC, FUNCTIONS, Array, Maths

_ON_CASADI: Maths = {
    **ARITHMETIC,
    **{
        n: getattr(ca, n)
        for n in (*FUNCTIONS, *PYOMO_FUNCTIONS, "fabs", "if_else", "le", "lt", "eq")
    },
    "sum": lambda *terms: sum(terms[1:], terms[0]) if terms else 0.0,
    "max": lambda *terms: functools.reduce(ca.fmax, terms),
    "min": lambda *terms: functools.reduce(ca.fmin, terms),
}


@dataclass(frozen=True, eq=False)
class Template:
    """Functions of one copy's inputs: its leaves, then the constants that differ among copies."""

    value: ca.Function
    jacobian: ca.Function  # gives the non-zeros
    jacobian_entries: tuple[Array, Array]  # their outputs and inputs
    hessian: ca.Function  # of the weighted outputs; gives one triangle's non-zeros
    hessian_entries: tuple[Array, Array]


def differentiate(flat: Flat, constants: Sequence[float | None]) -> Template:
    """The template of `flat`, in which each constant given as None becomes an input."""
    inputs = ca.SX.sym("w", len(flat.leaves) + constants.count(None))
    scalars = inputs.nonzeros()
    spare = iter(scalars[len(flat.leaves) :])
    numbers = [next(spare) if constant is None else constant for constant in constants]
    outputs = ca.cse(ca.densify(ca.vertcat(ca.SX(0, 1), *flat.run(_ON_CASADI, scalars, numbers))))

    kinds = [step for step in flat.code if isinstance(step, str) and step != "constant"]
    varying = np.array([i for i, kind in enumerate(kinds) if kind != "parameter"], int)
    variables = ca.vertcat(ca.SX(0, 1), *(scalars[i] for i in varying))
    weights = ca.SX.sym("weight", outputs.numel())
    jacobian = ca.jacobian(outputs, variables)
    hessian = ca.triu(ca.hessian(ca.dot(weights, outputs), variables)[0])

    def entries(matrix: ca.SX) -> Array:
        return np.array(matrix.sparsity().get_triplet(), int).reshape(2, -1)

    def nonzeros(name: str, arguments: list[ca.SX], matrix: ca.SX) -> ca.Function:
        return ca.Function(
            name, arguments, [ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))]
        )

    rows, columns = entries(jacobian)
    first, second = varying[entries(hessian)]
    return Template(
        ca.Function("value", [inputs], [outputs]),
        nonzeros("jacobian", [inputs], jacobian),
        (rows, varying[columns]),
        nonzeros("hessian", [inputs, weights], hessian),
        (first, second),
    )
