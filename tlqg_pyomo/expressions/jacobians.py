"""Derivatives of recorded functions: a robot's Jacobians, and the reverse derivative of a tape."""

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.singularities import bridged
from tlqg_pyomo.expressions.symbols import (
    SYMBOLS,
    Batched,
    column,
    linearise,
    record,
    record_in,
    unknowns,
)
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Tape, Term


def robot_tapes(
    f: Callable[[Array, Array, Array, Array], list[Term]], nx: int, nu: int, nw: int
) -> tuple[Tape, Tape, Tape]:
    """A Robot's `move`, `linear` and `expect`, from f(x, u, w, context) with `nw` noises w."""
    x, u, w, context = map(unknowns, (nx, nu, nw, len(CONTEXT)))
    written = np.array(f(x, u, w, context), object)
    noisy = bridged(np.r_[x, u, context[0]], np.r_[w, context[1]], written)
    moved, A, B, G = linearise(noisy, [x, u], w)
    return (
        record_in(context, [x, u, w], [noisy]),
        record_in(context, [x, u], [moved, A, B, G]),
        record_in(context, [x, u], [moved, G]),
    )


class DifferentiatedTape:
    """A tape on batches of flat inputs, with its reverse derivative.

    The first `skipped` of its output arrays are left out. Only the inputs that it reads and the
    outputs that vary are worked on, since of a large Jacobian these are few.
    """

    def __init__(self, tape: Tape, skipped: int = 0) -> None:
        first = sum(map(math.prod, tape.shapes[:skipped]))
        self._tape = tape = replace(
            tape, outputs=tape.outputs[first:], shapes=tape.shapes[skipped:]
        )
        inputs, self._varying = unknowns(tape.inputs), np.array(tape.varying, int)
        outputs = np.array(tape.run(SYMBOLS, inputs.tolist()), object)[tape.varying]
        values, seeds = column(outputs), ca.SX.sym("seed", len(outputs))
        self.reads = np.array(sorted(record([inputs], [outputs]).reads), int)  # indices of inputs
        read = column(inputs[self.reads])
        self._values = Batched([read], values)
        self._pulled = Batched([read, seeds], ca.gradient(ca.dot(seeds, values), read))

    def __call__(self, inputs: Array) -> list[Array]:
        """The output arrays for flat inputs (..., inputs)."""
        flat = np.empty((*inputs.shape[:-1], len(self._tape.outputs)))
        flat[...] = self._tape.fixed
        flat[..., self._varying] = self._values(inputs[..., self.reads])
        return self._tape.split(flat)

    def pull_back(self, inputs: Array, *by_outputs: Array) -> Array:
        """The derivatives (m, ..., inputs) of m functions, from those in each output array."""
        batch = by_outputs[0].shape[: inputs.ndim]
        flat = [by.reshape(*batch, math.prod(by.shape[len(batch) :])) for by in by_outputs]
        pulled = np.zeros((*batch, inputs.shape[-1]))
        seeds = np.concatenate(flat, axis=-1)[..., self._varying]
        pulled[..., self.reads] = self._pulled(inputs[..., self.reads], seeds)
        return pulled
