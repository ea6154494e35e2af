"""Tapes: functions stored as flat lists of operations, to be run on any kind of value.

A formula is recorded once. Replaying it with another table of operations, a `Maths`, gives floats,
NumPy batches, CasADi symbols or Pyomo expressions, so that all of them use the same equations.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any, TypeVar

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.operators import ARRAYS, FLOATS, Maths

Array = np.ndarray
Term = Any  # whatever arithmetic works on: a number, an array, or a CasADi or Pyomo expression
_Frozen = TypeVar("_Frozen")
_Value = TypeVar("_Value")

CONTEXT = ("time", "rounding")  # when a step begins, and how wide its kinks are rounded
STEEPEST = 1e20  # a derivative beyond this stands for an infinite one; see `singularities`


def tapes_of(holder: object) -> dict[str, "Tape"]:
    """The tapes among an object's attributes, by their names there."""
    return {name: value for name, value in vars(holder).items() if isinstance(value, Tape)}


def altered(frozen: _Frozen, **changes: object) -> _Frozen:
    """A copy of a frozen dataclass with some fields changed, quicker than `dataclasses.replace`.

    It keeps the original's cached properties, so the changes must leave those true.
    """
    twin = object.__new__(type(frozen))
    vars(twin).update({"_original": frozen, **vars(frozen), **changes})
    return twin


class shared_property(cached_property[_Value]):
    """A cached property that is computed once for an object and all that are `altered` from it.

    Such twins are made at every control step, and each would otherwise compute it afresh.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if original := getattr(instance, "_original", None):
            return getattr(original, str(self.attrname))
        return super().__get__(instance, owner)


@singledispatch
def maths_of(term: Term) -> Maths | None:
    """The operations on this kind of symbolic term. Each kind registers its own."""
    return None


@dataclass(frozen=True, eq=False)
class Tape:
    """A recorded function, from flat inputs to one or more arrays.

    Every value has a numbered slot: first the inputs, then the constants, and then the result of
    each step in turn.
    """

    inputs: int
    constants: tuple[float, ...]
    steps: tuple[tuple[str, int, int], ...]  # operation, operand slots; -1 for no second operand
    outputs: tuple[int, ...]  # the slot of each flat output
    shapes: tuple[tuple[int, ...], ...]  # how the outputs divide into arrays
    contextual: bool = False  # whether its last inputs are a context, which `when` supplies
    context: Array | None = None
    # The names of the first constants, if those are parameters. On numbers they keep their values.
    # A `Maths` with the operation "parameter" puts terms of its own in their place.
    parameters: tuple[str, ...] = ()
    by_run: Mapping[str, Array] | None = None  # (runs,) for each parameter; see `for_runs`

    def for_runs(self, values: Mapping[str, Array]) -> "Tape":
        """This function for batches whose first axis is of runs, each with its own parameters."""
        return replace(self, by_run=values) if self.parameters else self

    def parameters_behind(self, output: int) -> list[frozenset[str]]:
        """For each flat entry of one output array, the parameters that it depends on."""
        nothing = frozenset[str]()
        slots = [nothing] * self.inputs + [frozenset([name]) for name in self.parameters]
        slots += [nothing] * (len(self.constants) - len(self.parameters))
        for _, a, b in self.steps:
            slots.append(slots[a] if b < 0 else slots[a] | slots[b])
        return [slots[slot] for slot in self.outputs[self._spans[output]]]

    def when(self, context: Array) -> "Tape":
        """This function in a context (..., 2): a time, and the width to which kinks are rounded."""
        return altered(self, context=context) if self.contextual else self

    @property
    def has_kinks(self) -> bool:
        """Whether it uses abs, min, max or hypot, whose kinks the context can round."""
        return self.contextual and self.inputs - 1 in self.reads

    def run(self, maths: Maths, inputs: Sequence[Term]) -> list[Term]:
        """The flat outputs for the flat inputs."""
        slots = [*inputs, *self.constants]
        if self.parameters and "parameter" in maths:
            for slot, name in enumerate(self.parameters, len(inputs)):
                slots[slot] = maths["parameter"](name, slots[slot])
        add = slots.append
        for name, a, b in self.steps:
            add(maths[name](slots[a]) if b < 0 else maths[name](slots[a], slots[b]))
        return [slots[i] for i in self.outputs]

    @shared_property
    def reads(self) -> frozenset[int]:
        """The indices of the inputs that the outputs depend on."""
        used = {*self.outputs, *(slot for _, a, b in self.steps for slot in (a, b))}
        return frozenset(slot for slot in used if 0 <= slot < self.inputs)

    @shared_property
    def varying(self) -> list[int]:
        """The indices of the flat outputs that are not constants. A large Jacobian has few."""
        first = self.inputs + (len(self.parameters) if self.by_run else 0)
        constant = range(first, self.inputs + len(self.constants))
        return [i for i, slot in enumerate(self.outputs) if slot not in constant]

    @shared_property
    def fixed(self) -> Array:
        """The flat outputs, with 0 for those that vary."""
        known = dict(enumerate(self.constants, self.inputs))
        return np.array([known.get(slot, 0.0) for slot in self.outputs])

    @shared_property
    def _spans(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return [slice(first, last) for first, last in zip(ends, ends[1:])]

    def __call__(self, *arguments: Array) -> list[Array]:
        """The output arrays for arguments that are vectors, of numbers or of symbols.

        Leading axes of numeric arguments are batches, and broadcast.
        A value outside a formula's domain gives NaN or infinity, never an exception.
        """
        arguments = self._with_context(arguments)
        batched = False
        for argument in arguments:
            if argument.dtype.hasobject:
                inputs = np.concatenate(arguments).tolist()
                maths = next(filter(None, map(maths_of, inputs)), FLOATS)
                return self.split(np.array(self.run(maths, inputs), object))
            batched = batched or argument.ndim != 1
        if batched:
            return self.split(self._on_batches(arguments))
        return self.split(np.array(self._on_floats(np.concatenate(arguments).tolist())))

    def iterate(self, start: Array, *arguments: Array) -> Array:
        """(K + 1, n): the sequence x[0] = `start`, x[t + 1] = self(x[t], row t of each argument).

        The arguments are (K, ...), and the context may have a row for each step too.
        """
        steps, sequence = len(arguments[0]), [start.tolist()]
        rows = [np.broadcast_to(a, (steps, a.shape[-1])) for a in self._with_context(arguments)]
        for row in np.hstack(rows, dtype=float).tolist():
            sequence.append(self._on_floats(sequence[-1] + row))
        return np.array(sequence)

    def _with_context(self, arguments: tuple[Array, ...]) -> tuple[Array, ...]:
        if not self.contextual:
            return arguments
        if self.context is None and self.inputs - len(CONTEXT) in self.reads:
            raise ScenarioError(
                "formulation: this scenario depends on the time, through `time` or `every`, "
                "and the formulation does not pass it on; use a built-in one, or call "
                "system.when(...) in yours"
            )
        return (*arguments, np.zeros(len(CONTEXT)) if self.context is None else self.context)

    def split(self, flat: Array) -> list[Array]:
        """The arrays that flat outputs (..., outputs) stand for."""
        batch = flat.shape[:-1]
        return [flat[..., s].reshape(batch + shape) for s, shape in zip(self._spans, self.shapes)]

    def _on_floats(self, inputs: list[float]) -> list[float]:
        """On one point, Python's floats are ten times quicker than NumPy."""
        try:
            return self.run(FLOATS, inputs)
        except (ArithmeticError, ValueError):  # NumPy gives NaN or infinity instead
            return self._on_batches([np.array(inputs)]).tolist()

    def _on_batches(self, arguments: Sequence[Array]) -> Array:
        batch = np.broadcast(*[a[..., 0] for a in arguments if a.shape[-1]]).shape
        places, reads = [(a, i) for a in arguments for i in range(a.shape[-1])], self.reads
        columns = [a[..., i] if n in reads else None for n, (a, i) in enumerate(places)]
        flat = np.empty((*batch, len(self.outputs)))
        if len(self.varying) < len(self.outputs):
            flat[...] = self.fixed
        maths, by_run, along_runs = ARRAYS, self.by_run, (-1, *[1] * (len(batch) - 1))
        if by_run:
            maths = {**ARRAYS, "parameter": lambda name, _: by_run[name].reshape(along_runs)}
        with np.errstate(all="ignore"):
            outputs = self.run(maths, columns)
        for i in self.varying:
            flat[..., i] = outputs[i]
        return flat
