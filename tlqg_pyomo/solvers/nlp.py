"""A Pyomo model as one scaled nonlinear program, in the same form for every solver.

The solver's unknowns are the scaled moves of the free variables away from their present values, so
they start at 0. Each row is scaled too, and shifted so that one of its bounds is 0. A solver's
tolerances then mean the same in millimetres as in UTM coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Member, RecurrenceData
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.solvers.structure import Structure
from tlqg_pyomo.solvers.table import Outcome


@dataclass(frozen=True, eq=False)
class Instance:
    """The numbers of one solve. All but the guess and the parameters are scaled."""

    given: Array  # the variables' guess, then the parameters, then the rows' shifts
    box: Array  # (variables, 2): the bounds of the moves
    rows: Array  # (rows, 2): their bounds, which are infinite for a row that is switched off
    owners: dict[tuple[int, int], Member]  # the constraint behind an entry of `box`, if any
    multipliers: Multipliers | None  # in IPOPT's sign: positive at an upper bound

    @property
    def is_contradictory(self) -> bool:
        return any((bounds[:, 0] > bounds[:, 1]).any() for bounds in (self.box, self.rows))

    @property
    def bounded(self) -> Array:
        """(rows,): whether each row has a bound."""
        return np.isfinite(self.rows).any(axis=1)

    @property
    def warm(self) -> Multipliers | None:
        """The multipliers for a warm start, if they are of a problem of this size."""
        if not self.multipliers or len(self.multipliers.on_rows) != len(self.rows):
            return None
        return replace(self.multipliers, on_rows=self.multipliers.on_rows * self.bounded)


def _numbers(bounds: Sequence[tuple[Term, Term]]) -> Array:
    """(bounds, 2): the values of low and high bounds, which are infinite where there are none."""
    values = [b if b is None or type(b) is float else pyo.value(b) for b in chain(*bounds)]
    numbers = np.array(values, float).reshape(-1, 2)
    return np.where(np.isnan(numbers), [-np.inf, np.inf], numbers)


class Nlp(Structure):
    """A model's rows, its variables and their scales, but not its numbers."""

    def __init__(self, model: pyo.ConcreteModel, block: Recursion | None, boxed: bool) -> None:
        """`block` is the model's external one. If `boxed`, a solver reports bounds' multipliers."""
        super().__init__(model, boxed)
        self.block, self._outputs = block, len(block.outputs) if block else 0
        self.rows = [row for group in self.constraints for row in group.members]

        leaves = [variable for _, variable, _ in self.boxes]
        for group in (*self.constraints, *self.recurrences, self.objective):
            leaves += [leaf for graph in group.graphs for leaf in graph.leaves]
        leaves += block.inputs if block else []
        own = [
            v for v in dict(zip(map(id, leaves), leaves)).values() if type(v) is not RecurrenceData
        ]
        self.parameters = [v for v in own if not v.is_variable_type() or v.fixed]
        self._fixed = [v for v in self.parameters if v.is_variable_type()]
        self.variables = [v for v in own if v.is_variable_type() and not v.fixed]
        self.variables.sort(key=lambda v: not v.is_continuous())  # an NL file has integers last
        self.discrete = np.array([not v.is_continuous() for v in self.variables], bool)
        self.recurring = [member for group in self.recurrences for member in group.members]
        laid_out = (*self.variables, *self.recurring, *self.parameters)
        self.place = {id(member): i for i, member in enumerate(laid_out)}

        scaling = model.component("scaling_factor")
        factor = (scaling if isinstance(scaling, pyo.Suffix) else pyo.ComponentMap()).get
        self.scale = np.abs([1 / factor(v, 1.0) for v in self.variables])
        self.scale[self.discrete] = 1  # so that an integer's moves are integers
        self.row_scale = np.abs([float(factor(row, 1.0)) for row in self.rows])
        [objective] = self.objective.members
        self.cost_scale = abs(float(factor(objective, 1.0))) * objective.sense

    def covers(self, model: pyo.ConcreteModel, active: set[int]) -> bool:
        return (
            super().covers(model, active)
            and self.objective.members[0].sense * self.cost_scale > 0
            and all(v.fixed for v in self._fixed)
            and (not self.block or len(self.block.outputs) == self._outputs)
        )

    def instance(self, active: set[int], warm: Multipliers | None) -> Instance:
        """The model's numbers as they stand, with the rows whose ids are `active`."""
        guess = np.array([v.value or 0.0 for v in self.variables], float)
        guess[self.discrete] = guess[self.discrete].round()
        box, owners = _numbers([v.bounds for v in self.variables]), {}
        limits = _numbers([bounds for _, _, bounds in self.boxes]).tolist()
        for (row, variable, _), (low, high) in zip(self.boxes, limits):
            if id(row) in active and not variable.fixed:
                i = self.place[id(variable)]
                if low > box[i, 0]:
                    box[i, 0], owners[i, 0] = low, row
                if high < box[i, 1]:
                    box[i, 1], owners[i, 1] = high, row
        box = (box - guess[:, None]) / self.scale[:, None]
        box[[v.fixed for v in self.variables]] = 0

        rows = _numbers(self.bounds) * self.row_scale[:, None]
        rows[[id(row) not in active for row in self.rows]] = -np.inf, np.inf
        shift = np.select(np.isfinite(rows).T, rows.T)
        given = np.r_[guess, np.array([p.value for p in self.parameters], float), shift]
        alike = warm and len(warm.on_bounds) == len(box) and len(warm.on_rows) >= len(rows)
        scaled = self._rescaled(warm, np.multiply) if warm and alike else None
        return Instance(given, box, rows - shift[:, None], owners, scaled)

    def _rescaled(self, found: Multipliers, by: np.ufunc) -> Multipliers:
        """Pyomo's multipliers, the objective's slopes in the bounds, times factors are IPOPT's.

        Any rows beyond the model's own are an external block's, and stay as they are.
        """
        factors = np.ones(len(found.on_rows))
        factors[: len(self.rows)] = -self.cost_scale / self.row_scale
        on_bounds = by(found.on_bounds, -self.cost_scale * self.scale)
        return Multipliers(on_bounds, by(found.on_rows, factors), found.curvature)

    def load(self, model: pyo.ConcreteModel, instance: Instance, outcome: Outcome) -> Outcome:
        """Put a solver's result into the model. Returns it with multipliers in Pyomo's terms."""
        if outcome.moves is not None and np.isfinite(outcome.moves).all():
            values = instance.given[: len(self.variables)] + self.scale * outcome.moves
            for variable, value in zip(self.variables, values.tolist()):
                variable.set_value(value, True)
        duals = model.component("dual")
        if not (isinstance(duals, pyo.Suffix) and duals.import_enabled()):
            duals = pyo.ComponentMap()
        duals.clear()
        if outcome.multipliers is None:
            return outcome
        found, (low, high) = self._rescaled(outcome.multipliers, np.divide), instance.box.T
        duals.update(zip(self.rows, found.on_rows.tolist()))
        duals.update((row, 0.0) for row, _, _ in self.boxes)
        for (i, is_upper), row in instance.owners.items():
            if (outcome.multipliers.on_bounds[i] > 0) == is_upper:
                duals[row] = float(found.on_bounds[i])
        told = (np.isfinite(low) | np.isfinite(high)) & (low < high)
        on_bounds = {id(self.variables[i]): float(found.on_bounds[i]) for i in np.flatnonzero(told)}
        return replace(outcome, multipliers=found, on_bounds=on_bounds)
