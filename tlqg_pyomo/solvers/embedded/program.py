"""A compiled model, with any external block, as one program in the callbacks that cyipopt names.

An output of the block that only the objective reads is "put in": its value is substituted, so that
all such outputs together cost one backward pass. Any other is "tied": it stays a variable, with an
equality row that ties it to the block's value, and costs a backward pass of its own.
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.symbols import call
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.nlp import Instance, Nlp
from tlqg_pyomo.solvers.table import Outcome

Slope = Callable[[float, Array], Array]  # of the objective's weight and the rows' multipliers


def _places(nlp: Nlp, members: list[Member]) -> Array:
    """Where each is among the variables; past their end if it is not one of them."""
    return np.array([nlp.place.get(id(member), len(nlp.variables)) for member in members])


def tied_outputs(compiled: Compiled, block: Recursion, instance: Instance) -> Array:
    """The numbers of the block's outputs that must stay variables in this solve.

    Those are the ones that a constraint reads, and the ones that are fixed or bounded, unless their
    step is already past.
    """
    places, (rows, columns) = _places(compiled.nlp, block.outputs), compiled.jacobian_entries
    read = np.r_[columns[instance.bounded[rows]], [i for i, _ in instance.owners]]
    stays = np.isin(places, read) | [_is_bounded(output) for output in block.outputs]
    return np.flatnonzero(stays & (places < len(instance.box)) & (block.steps > block.first))


def _is_bounded(output: Member) -> bool:
    """Whether an output is fixed, or has a bound that could bind. A variance's 0 cannot."""
    (low, high), index = output.bounds, output.index()
    harmless = low is None or (low <= 0 and isinstance(index, tuple) and index[1] == index[2])
    return output.fixed or high is not None or not harmless


class Program:
    """The objective, constraints and first derivatives of a model that is all algebra."""

    def __init__(self, compiled: Compiled) -> None:
        self.nlp, self._compiled, self._derivatives = compiled.nlp, compiled, compiled.derivatives
        at = [compiled.problem["x"], compiled.problem["p"]]
        self._f, self._g = (ca.Function(name, at, [compiled.problem[name]]) for name in "fg")
        self.shape = len(self.nlp.rows), len(self.nlp.variables)
        self._rows, self._columns = compiled.jacobian_entries

    def begin(self, instance: Instance) -> Instance:
        """Take a solve's numbers. Returns them as the solver is to have them."""
        self._given = instance.given
        return instance

    def finish(self, outcome: Outcome) -> Outcome:
        """A solver's result, as the model is to have it."""
        return outcome

    def algebra(self, function: ca.Function, moves: Array, *more: Array) -> Array:
        """One of the compiled functions at `moves`."""
        return call(function, moves, self._given, *more)

    def objective(self, moves: Array) -> float:
        return float(self.algebra(self._f, moves)[0])

    def cost_sizes(self, moves: Array) -> tuple[float, Array]:
        """The magnitudes of the objective's terms in sum, and of its curvature in each variable."""
        sizes = self.algebra(self._compiled.cost_sizes, moves)
        return sizes[0] or 1.0, sizes[1:]

    def gradient(self, moves: Array) -> Array:
        return self.algebra(self._derivatives["grad_f"], moves)

    def constraints(self, moves: Array) -> Array:
        return self.algebra(self._g, moves)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._rows, self._columns

    def jacobian(self, moves: Array) -> Array:
        return self.algebra(self._derivatives["jac_g"], moves)


class BlockProgram(Program):
    """A program with an external block. Its own rows are followed by one for each `tied` output."""

    def __init__(self, compiled: Compiled, block: Recursion, tied: Array) -> None:
        super().__init__(compiled)
        self.block, self.tied, self._scale = block, tied, compiled.nlp.scale
        self._own, n = self.shape
        self.shape = self._own + len(tied), n

        inputs, outputs = _places(compiled.nlp, block.inputs), _places(compiled.nlp, block.outputs)
        self._free, self._inputs = inputs < n, inputs[inputs < n]
        self._put_in = np.setdiff1d(np.flatnonzero(outputs < n), tied)
        self._tied_at, self._put_in_at = outputs[tied], outputs[self._put_in]
        self._depends = block.depends(tied)[:, self._free]
        (rows, columns), (down, across) = compiled.jacobian_entries, np.nonzero(self._depends)
        self._rows = np.r_[rows, self._own + np.r_[down, np.arange(len(tied))]].astype(int)
        self._columns = np.r_[columns, self._inputs[across], self._tied_at].astype(int)

    def begin(self, instance: Instance) -> Instance:
        """Take a solve's numbers. Returns them with the tied rows, and the put-in outputs fixed."""
        self._given, self._point = instance.given, np.empty(0)
        self._values = np.array([variable.value for variable in self.block.inputs], float)
        self.infeasibility: list[float] = []
        box, rows = instance.box.copy(), np.pad(instance.rows, [(0, len(self.tied)), (0, 0)])
        box[self._put_in_at] = 0
        return replace(instance, box=box, rows=rows)

    def finish(self, outcome: Outcome) -> Outcome:
        """A solver's result with the outputs put in. The block's outputs are loaded there."""
        assert outcome.moves is not None
        if np.isfinite(moves := self.whole(outcome.moves)).all():
            self.block.load_outputs()
        return replace(outcome, moves=moves)

    def intermediate(self, inf_pr: float, **_: float) -> bool:
        self.infeasibility.append(inf_pr)
        return True

    def whole(self, moves: Array) -> Array:
        """`moves` with the block's outputs put in. Each point gets one forward pass."""
        if not np.array_equal(self._point, moves):
            scale, guess, at = self._scale, self._given[: len(moves)], self._put_in_at
            self._point, self._whole = moves.copy(), np.array(moves, float)
            self._slope: Slope | None = None
            self._values[self._free] = (guess + scale * moves)[self._inputs]
            self.block.run_forward(self._values)
            self._outputs = self.block.evaluate_outputs()
            self._whole[at] = (self._outputs[self._put_in] - guess[at]) / scale[at]
        return self._whole

    def algebra(self, function: ca.Function, moves: Array, *more: Array) -> Array:
        """One of the compiled functions, at `moves` with the block's outputs put in."""
        return call(function, self.whole(moves), self._given, *more)

    def gradient(self, moves: Array) -> Array:
        gradient = super().gradient(moves)
        gradient[self._put_in_at] = 0
        return gradient + self.slope(moves)(1.0, np.zeros(self.shape[0]))

    def slope(self, moves: Array) -> Slope:
        """The block's part of the Lagrangian's gradient at `moves`, as a function of multipliers.

        That function stays valid after other points are evaluated, as a secant update needs.
        """
        self.whole(moves)
        if self._slope is None:
            scale, forward, at = self._scale, self.block.forward, self._put_in_at

            def pulled(outputs: Array, places: Array, weights: Array) -> Array:
                seeds, slope = np.zeros((1, len(self.block.outputs))), np.zeros(len(moves))
                seeds[0, outputs] = weights / scale[places]
                if seeds.any():
                    slope[self._inputs] = self.block.pull_back(seeds, forward)[0, self._free]
                return slope * scale

            of_cost = pulled(self._put_in, at, super().gradient(moves)[at])
            self._slope = lambda weight, multipliers: (
                weight * of_cost + pulled(self.tied, self._tied_at, multipliers[self._own :])
            )
        return self._slope

    def constraints(self, moves: Array) -> Array:
        rows, at = super().constraints(moves), self._tied_at
        tied = (self._outputs[self.tied] - self._given[at]) / self._scale[at] - moves[at]
        return np.r_[rows, tied]

    def jacobian(self, moves: Array) -> Array:
        rows = super().jacobian(moves)
        seeds = np.zeros((len(self.tied), len(self.block.outputs)))
        seeds[np.arange(len(seeds)), self.tied] = 1 / self._scale[self._tied_at]
        tied = self.block.pull_back(seeds)[:, self._free] * self._scale[self._inputs]
        return np.r_[rows, tied[self._depends], -np.ones(len(seeds))]
