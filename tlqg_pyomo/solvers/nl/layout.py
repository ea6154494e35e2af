"""How a model's variables and rows lie in an NL file, and so how to read the solver's answer."""

from dataclasses import dataclass
from typing import TextIO

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.asl_sol_reader import ASLSolFileData
from pyomo.repn.plugins.nl_writer import NLWriter

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Member


@dataclass(frozen=True, eq=False)
class Layout:
    """The file's variable i is `(variables[i] - origins[i]) * variable_factors[i]`.

    Its rows and its objective are the model's, times their factors.
    """

    variables: list[Member]
    origins: Array
    variable_factors: Array
    rows: list[Member]
    row_factors: Array
    cost_factor: float
    warm: bool = False  # whether the file holds multipliers to start from

    def load(self, model: pyo.ConcreteModel, answer: ASLSolFileData) -> dict[int, float]:
        """Put the answer's values and its rows' multipliers, if it has any, into the model.

        Returns the multipliers of the variables' bounds, by id, if they are reported as IPOPT does.
        """
        if answer.primals:
            values = self.origins + np.array(answer.primals) / self.variable_factors
            for variable, value in zip(self.variables, values.tolist()):
                variable.set_value(value, True)
        if isinstance(duals := model.component("dual"), pyo.Suffix):
            duals.clear()
            if answer.duals:
                found = np.array(answer.duals) * self.row_factors / self.cost_factor
                duals.update(zip(self.rows, found.tolist()))
        on_bounds: dict[int, float] = {}
        for suffix in ("ipopt_zL_out", "ipopt_zU_out"):
            for i, value in answer.var_suffixes.get(suffix, {}).items():
                key, factor = id(self.variables[i]), self.variable_factors[i] / self.cost_factor
                on_bounds[key] = on_bounds.get(key, 0.0) + float(value * factor)
        return on_bounds


def write_with_pyomo(model: pyo.ConcreteModel, file: TextIO) -> Layout:
    """Write any model with Pyomo's own writer. Raises InfeasibleConstraintException."""
    written = NLWriter().write(model, file, scale_model=True, linear_presolve=False)
    n, m, scaling = len(written.variables), len(written.constraints), written.scaling
    return Layout(
        written.variables,
        np.zeros(n),
        np.array(scaling.variables, float) if scaling else np.ones(n),
        written.constraints,
        np.array(scaling.constraints, float) if scaling else np.ones(m),
        scaling.objectives[0] if scaling else 1.0,
    )
