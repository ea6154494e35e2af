"""A compiled model and its external block as one program, in the callbacks that cyipopt names.

An output of the block that only the objective reads is "put in": its value is substituted, so that
all such outputs together cost one backward pass. Any other is "tied": it stays a variable, with an
equality row that ties it to the block's value, and costs a backward pass of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.solvers.embedded.compiled import Compiled

Slope = Callable[[float, Array], Array]  # of the objective's weight and the rows' multipliers


@dataclass(frozen=True, eq=False)
class Bounds:
    """The bounds of one solve. Its unknowns are scaled moves from the guess, so they start at 0."""

    box: Array  # (variables, 2)
    rows: Array  # (rows, 2)
    multipliers: tuple[Array, ...] = ()  # of both, for a warm start


@dataclass(frozen=True, eq=False)
class Answer:
    """What an in-process solver returns, still in scaled units."""

    moves: Array
    on_box: Array  # multipliers, which are positive at an upper bound
    on_rows: Array
    message: str  # IPOPT's name for how it ended
    iterations: int
    infeasibility: list[float]
    counts: dict[str, int]  # see `solvers.counts`


def direct(function: ca.Function, output: int = 0) -> Callable[..., Array]:
    """A quick way to call `function` on NumPy arrays, which returns one output's non-zeros.

    It uses CasADi's buffers, since converting to and from its own matrices is slow.
    """
    buffer, evaluate = function.buffer()
    results = [np.zeros(max(function.nnz_out(i), 1)) for i in range(function.n_out())]
    for i, result in enumerate(results):
        buffer.set_res(i, memoryview(result))  # type: ignore[arg-type]

    def call(*arguments: Array) -> Array:
        for i, argument in enumerate(arguments):
            buffer.set_arg(i, memoryview(argument))  # type: ignore[arg-type]
        evaluate()
        return results[output][: function.nnz_out(output)].copy()

    return call


def tied_outputs(compiled: Compiled, block: Recursion, read: Array) -> Array:
    """The numbers of the block's outputs that must stay variables in this solve.

    `read` are the places of the variables that some constraint reads. An output that is one of them
    stays, and so does one that is fixed or bounded, unless its step is already past.
    """
    places = np.array([compiled.place.get(id(v), len(compiled.variables)) for v in block.outputs])
    stays = np.isin(places, read) | [_is_bounded(block, output) for output in block.outputs]
    return np.flatnonzero(stays & (places < len(compiled.variables)) & (block.steps > block.first))


def _is_bounded(block: Recursion, output: Member) -> bool:
    """Whether an output is fixed, or has a bound that could bind. A variance's 0 cannot."""
    low, high = output.bounds
    harmless = low is None or (low <= 0 and block.is_variance(output))
    return output.fixed or high is not None or not harmless


class Program:
    """The objective, constraints and first derivatives of a model with an external block.

    Its variables are those of `compiled`. So are its rows, followed by one for each `tied` output.
    """

    def __init__(self, compiled: Compiled, block: Recursion, tied: Array) -> None:
        self.compiled, self.block, self.tied, problem = compiled, block, tied, compiled.problem
        self._point: Array | None = None
        self._slope: Slope | None = None
        self._f, self._g = (
            direct(ca.Function(name, [problem["x"], problem["p"]], [ca.densify(problem[name])]))
            for name in "fg"
        )
        self._df, self._dg = (direct(compiled.derivatives[n], 1) for n in ("grad_f", "jac_g"))

        n, (rows, columns) = len(compiled.variables), compiled.jacobian_entries
        places = np.array([compiled.place.get(id(v), n) for v in block.inputs])
        self._free, self._inputs = places < n, places[places < n]
        places = np.array([compiled.place.get(id(v), n) for v in block.outputs])
        self._put_in = np.setdiff1d(np.flatnonzero(places < n), tied)
        self._tied_at, self.put_in_at = places[tied], places[self._put_in]
        self._depends = block.depends(tied)[:, self._free]
        down, across = np.nonzero(self._depends)
        self.shape = len(compiled.rows) + len(tied), n
        self._structure = (
            np.r_[rows, len(compiled.rows) + np.r_[down, np.arange(len(tied))]].astype(int),
            np.r_[columns, self._inputs[across], self._tied_at].astype(int),
        )

    def start(self, given: Array) -> None:
        """Begin a solve with these parameters."""
        self.given, self._point = np.ascontiguousarray(given, float), None
        self._values = np.array([variable.value for variable in self.block.inputs], float)

    def whole(self, moves: Array) -> Array:
        """`moves` with the block's outputs put in. Each point gets one forward pass."""
        if self._point is None or not np.array_equal(self._point, moves):
            scale, guess = self.compiled.scale, self.given[: len(moves)]
            self._point, self._whole, self._slope = moves.copy(), np.array(moves, float), None
            self._values[self._free] = (guess + scale * moves)[self._inputs]
            self.block.run_forward(self._values)
            self._outputs = outputs = self.block.evaluate_outputs()
            at = self.put_in_at
            self._whole[at] = (outputs[self._put_in] - guess[at]) / scale[at]
        return self._whole

    def objective(self, moves: Array) -> float:
        return float(self._f(self.whole(moves), self.given)[0])

    def gradient(self, moves: Array) -> Array:
        gradient = self._df(self.whole(moves), self.given)
        through_block = self.slope(moves)(1.0, np.zeros(self.shape[0]))
        gradient[self.put_in_at] = 0
        return gradient + through_block

    def slope(self, moves: Array) -> Slope:
        """The block's part of the Lagrangian's gradient at `moves`, as a function of multipliers.

        That function stays valid after other points are evaluated, as a secant update needs.
        """
        whole, scale = self.whole(moves), self.compiled.scale
        if self._slope is None:
            by_outputs, forward = self._df(whole, self.given)[self.put_in_at], self.block.forward

            def pulled(outputs: Array, places: Array, weights: Array) -> Array:
                seeds, slope = np.zeros((1, len(self.block.outputs))), np.zeros(len(moves))
                seeds[0, outputs] = weights / scale[places]
                if seeds.any():
                    slope[self._inputs] = self.block.pull_back(seeds, forward)[0, self._free]
                return slope * scale

            of_cost, own = pulled(self._put_in, self.put_in_at, by_outputs), len(self.compiled.rows)
            self._slope = lambda weight, multipliers: (
                weight * of_cost + pulled(self.tied, self._tied_at, multipliers[own:])
            )
        return self._slope

    def constraints(self, moves: Array) -> Array:
        rows, at = self._g(self.whole(moves), self.given), self._tied_at
        tied = (self._outputs[self.tied] - self.given[at]) / self.compiled.scale[at] - moves[at]
        return np.r_[rows, tied]

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._structure

    def jacobian(self, moves: Array) -> Array:
        rows, scale = self._dg(self.whole(moves), self.given), self.compiled.scale
        seeds = np.zeros((len(self.tied), len(self.block.outputs)))
        seeds[np.arange(len(seeds)), self.tied] = 1 / scale[self._tied_at]
        tied = self.block.pull_back(seeds)[:, self._free] * scale[self._inputs]
        return np.r_[rows, tied[self._depends], -np.ones(len(seeds))]
