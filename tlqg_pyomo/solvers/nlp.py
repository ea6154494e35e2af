"""A Pyomo model as one scaled nonlinear program, in the same form for every solver.

The solver's unknowns are the scaled moves of the free variables away from their present values, so
they start at 0. Each row is scaled too, and shifted so that one of its bounds is 0. A solver's
tolerances then mean the same in millimetres as in UTM coordinates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Member, RecurrenceData, deep_recursion
from tlqg_pyomo.solvers import structure
from tlqg_pyomo.solvers.structure import RowGroup
from tlqg_pyomo.solvers.table import Outcome

CONTRADICTION = Outcome("infeasible", "two bounds contradict each other")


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


def _pair(low: Term, high: Term) -> tuple[float, float]:
    return _number(low, -math.inf), _number(high, math.inf)


def _number(bound: Term, otherwise: float) -> float:
    return otherwise if bound is None else bound if type(bound) is float else pyo.value(bound)


class Nlp:
    """A model's structure: its rows, its variables and their scales, but not its numbers."""

    def __init__(
        self, model: pyo.ConcreteModel, last: "Nlp | None", inputs: list[Member], boxes: bool
    ) -> None:
        """Read the model, but take from `last` the groups of rows that have not changed since.

        `inputs` are those of an external block. With `boxes`, a constraint that only bounds a
        variable becomes that variable's bound. A solver must then report the multipliers of bounds.
        """
        objective = structure.objective_of(model)
        kept, known = (last.objective, last.groups) if last else (None, [])
        with deep_recursion():
            self.objective: RowGroup = structure.read_objective(objective, kept)
            self.groups: list[RowGroup] = structure.read_constraints(model, known, boxes)
            self.recurrences = structure.read_recurrences([self.objective, *self.groups])
        self.active = {id(row) for group in self.groups for row in group.members}
        self.constraints = [group for group in self.groups if group.graphs]
        self._bounding = [group for group in self.groups if not group.graphs]
        self.rows = [row for group in self.constraints for row in group.members]
        pairs = [pair for group in self.constraints for pair in group.bounds]
        self._bounds = np.array([_pair(*pair) for pair in pairs], float).reshape(-1, 2)
        plain = {float, int, type(None)}
        self._mutable = [(i, p) for i, p in enumerate(pairs) if not plain.issuperset(map(type, p))]

        leaves = {id(group.variable): group.variable for group in self._bounding}
        for group in (*self.constraints, *self.recurrences, self.objective):
            for graph in group.graphs:
                leaves.update(zip(map(id, graph.leaves), graph.leaves))
        leaves.update(zip(map(id, inputs), inputs))
        own = [leaf for leaf in leaves.values() if type(leaf) is not RecurrenceData]
        self.parameters = [v for v in own if not v.is_variable_type() or v.fixed]
        self._fixed = [v for v in self.parameters if v.is_variable_type()]
        self.variables = [v for v in own if v.is_variable_type() and not v.fixed]
        self.discrete = [v for v in self.variables if not v.is_continuous()]
        if self.discrete:  # an NL file has those last
            self.variables.sort(key=lambda v: not v.is_continuous())
        self._real = len(self.variables) - len(self.discrete)
        self.recurring = [member for group in self.recurrences for member in group.members]
        laid_out = (*self.variables, *self.recurring, *self.parameters)
        self.place = {id(member): i for i, member in enumerate(laid_out)}

        scaling = model.component("scaling_factor")
        factor = (scaling if isinstance(scaling, pyo.Suffix) else pyo.ComponentMap()).get
        self.scale = np.abs([1 / factor(v, 1.0) for v in self.variables])
        self.scale[self._real :] = 1  # so that an integer's moves are integers
        self.row_scale = np.abs([float(factor(row, 1.0)) for row in self.rows])
        self.cost_scale = abs(float(factor(objective, 1.0))) * objective.sense

    def covers(self, model: pyo.ConcreteModel, active: set[int]) -> bool:
        """Whether the model is still this one, but for values, bounds and rows switched off."""
        return (
            active <= self.active
            and structure.objective_of(model) is self.objective.members[0]
            and self.objective.members[0].sense * self.cost_scale > 0
            and all(v.fixed for v in self._fixed)
            and all(g.is_current() for g in (self.objective, *self.groups, *self.recurrences))
        )

    def instance(self, active: set[int], warm: Multipliers | None) -> Instance:
        """The model's numbers as they stand, with the rows whose ids are `active`."""
        guess = np.array([v.value or 0.0 for v in self.variables], float)
        guess[self._real :] = guess[self._real :].round()
        box = np.array([v.bounds for v in self.variables], float).reshape(-1, 2)
        box, owners = np.where(np.isnan(box), [-np.inf, np.inf], box), {}
        for group in self._bounding:
            if id(row := group.members[0]) in active and not group.variable.fixed:
                i, (low, high) = self.place[id(group.variable)], _pair(*group.bounds[0])
                if low > box[i, 0]:
                    box[i, 0], owners[i, 0] = low, row
                if high < box[i, 1]:
                    box[i, 1], owners[i, 1] = high, row
        box = (box - guess[:, None]) / self.scale[:, None]
        box[[v.fixed for v in self.variables]] = 0

        for i, pair in self._mutable:
            self._bounds[i] = _pair(*pair)
        rows = self._bounds * self.row_scale[:, None]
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
        duals.update((group.members[0], 0.0) for group in self._bounding)
        for (i, is_upper), row in instance.owners.items():
            if (outcome.multipliers.on_bounds[i] > 0) == is_upper:
                duals[row] = float(found.on_bounds[i])
        told = (np.isfinite(low) | np.isfinite(high)) & (low < high) & ~np.isnan(found.on_bounds)
        on_bounds = {id(self.variables[i]): float(found.on_bounds[i]) for i in np.flatnonzero(told)}
        return replace(outcome, multipliers=found, on_bounds=on_bounds)
