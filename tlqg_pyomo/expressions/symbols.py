"""Recording NumPy code as a Tape, and differentiating it. CasADi does the symbolic work."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.operators import FLOATS, Function, maths_in
from tlqg_pyomo.expressions.tape import Array, Tape, Term, maths_of, tapes_of

CASADI = maths_in(ca)  # on CasADi's own terms; `SYMBOLS` are the same on Symbols and plain numbers
CASADI["least"] = lambda *terms: functools.reduce(ca.fmin, terms)
CASADI["largest"] = lambda *terms: functools.reduce(ca.fmax, terms)


def _binary(operation: Callable[..., Term], reflected: bool = False) -> Callable[..., Term]:
    """A Symbol's method for an operator. Terms that a constant 0 removes are never built."""

    def method(self: "Symbol", other: Term) -> Term:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Symbol):
            other = float(other)
            if other == 0 and operation in (operator.mul, operator.add):
                return 0.0 if operation is operator.mul else self
            if other == 0 and reflected and operation is operator.truediv:
                return 0.0
        a, b = self.term, _term(other)
        return Symbol(operation(b, a) if reflected else operation(a, b))

    return method


class Symbol:
    """A scalar unknown that NumPy broadcasts like a number, as CasADi's own scalars are not."""

    __slots__ = ("term",)

    def __init__(self, term: ca.SX) -> None:
        self.term = term

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, True)

    def __neg__(self) -> "Symbol":
        return Symbol(-self.term)


def _term(value: Term) -> Term:
    return value.term if isinstance(value, Symbol) else float(value)


def _apply(name: str, *operands: Term) -> Term:
    if any(isinstance(operand, Symbol) for operand in operands):
        return Symbol(CASADI[name](*map(_term, operands)))
    return FLOATS[name](*operands)


@functools.lru_cache(maxsize=4096)
def parameter(name: str, value: float) -> Symbol:
    """The Symbol for a scenario's parameter. A tape that reads it keeps its name and `value`."""
    return Symbol(ca.SX.sym(f"{name}={float(value)!r}"))


def nominal(term: Term) -> float:
    """The value of a number, or of a formula of parameters."""
    if isinstance(term, Symbol):
        return float(record([np.empty(0)], [term])(np.empty(0))[0])
    return float(term)


SYMBOLS: dict[str, Function] = {name: functools.partial(_apply, name) for name in CASADI}
SYMBOLS["parameter"] = parameter
SYMBOLS |= {name: FLOATS[name] for name in ("add", "sub", "mul", "div", "neg")}  # a Symbol's own
maths_of.register(Symbol, lambda term: SYMBOLS)

_NAMES = {getattr(ca, f"OP_{name.upper()}", None): name for name in CASADI}
_NAMES[ca.OP_CONSTPOW] = "pow"
# CasADi's shorthands, as an operator and its two operands, of which None is the shorthand's own.
_SHORT = {ca.OP_SQ: ("pow", None, 2), ca.OP_TWICE: ("mul", 2, None), ca.OP_INV: ("div", 1, None)}


def unknowns(*shape: int) -> Array:
    """An array of this shape, filled with new Symbols."""
    terms = ca.SX.sym("s", math.prod(shape)).nonzeros()
    return np.array([Symbol(term) for term in terms], object).reshape(shape)


def column(values: Term) -> ca.SX:
    """Symbols and numbers of any shape, flattened into one CasADi column."""
    return ca.vertcat(ca.SX(0, 1), *map(_term, np.ravel(np.asarray(values, object))))


def _array(matrix: ca.SX) -> Array:
    """A CasADi matrix as an array, of floats where it is constant and else of Symbols."""
    array = np.full(matrix.shape, 0.0, object)
    for i, j, term in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros()):
        array[i, j] = float(term) if term.is_constant() else Symbol(term)
    return array


def linearise(values: Array, variables: Sequence[Array], noises: Array) -> list[Array]:
    """`values`, then its Jacobians in each of `variables` and in `noises`, all at zero noise."""
    vector, noise = column(values), column(noises)
    at_zero = [vector, *(ca.jacobian(vector, v) for v in (*map(column, variables), noise))]
    if noise.numel():
        at_zero = ca.substitute(at_zero, [noise], [ca.SX.zeros(len(noises))])
    return [_array(at_zero[0])[:, 0], *map(_array, at_zero[1:])]


def record(inputs: Sequence[Array], outputs: Sequence[Term]) -> Tape:
    """The tape that computes `outputs` from the unknowns `inputs`, each shared term once."""
    arrays = [np.asarray(output, object) for output in outputs]
    source = column(np.concatenate([np.ravel(a) for a in inputs]))
    flat = np.concatenate([a.ravel() for a in arrays])
    symbolic = [i for i, value in enumerate(flat) if isinstance(value, Symbol)]
    result = ca.densify(column(flat[symbolic]))
    function = ca.Function("tape", [source], [result], {"cse": True, "allow_free": True})
    free = function.free_sx()  # the parameters that are read and are no inputs
    if free:
        function = ca.Function("tape", [ca.vertcat(source, *free)], [result], {"cse": True})
    named = [symbol.name().split("=") for symbol in free]

    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    loaded = {k: function.instruction_constant(k) for k, c in enumerate(codes) if c == ca.OP_CONST}
    plain = {i: float(value) for i, value in enumerate(flat) if not isinstance(value, Symbol)}
    numbers = dict.fromkeys([*plain.values(), *loaded.values(), 1.0, 2.0])
    slot_of = {number: slot for slot, number in enumerate(numbers, function.nnz_in(0))}
    results = [slot_of[plain[i]] if i in plain else 0 for i in range(len(flat))]
    steps: list[tuple[str, int, int]] = []
    held: dict[int, int] = {}  # the slot that each of CasADi's registers stands for by now
    first = function.nnz_in(0) + len(numbers)
    for k, code in enumerate(codes):
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            results[symbolic[writes[1]]] = held[reads[0]]
        elif code in (ca.OP_INPUT, ca.OP_CONST):
            held[writes[0]] = slot_of[loaded[k]] if k in loaded else reads[1]
        else:
            a, b = held[reads[0]], held[reads[1]] if len(reads) > 1 else -1
            name, *sides = _SHORT.get(code) or [_NAMES[code]]
            if sides:
                a, b = (a if side is None else slot_of[side] for side in sides)
            held[writes[0]] = first + len(steps)
            steps.append((name, a, b))
    constants = (*(float(value) for _, value in named), *numbers)
    shapes, names = tuple(a.shape for a in arrays), tuple(name for name, _ in named)
    return Tape(source.numel(), constants, tuple(steps), tuple(results), shapes, parameters=names)


def parameters_in(*holders: object) -> dict[str, float]:
    """The parameters that the tapes among these objects' attributes read, with their values."""
    tapes = (tape for holder in holders for tape in tapes_of(holder).values())
    return {name: value for t in tapes for name, value in zip(t.parameters, t.constants)}


def record_in(context: Array, inputs: Sequence[Array], outputs: Sequence[Term]) -> Tape:
    """Like `record`, with `context` as the last inputs if any output depends on it."""
    flat = [v for output in outputs for v in np.ravel(output) if isinstance(v, Symbol)]
    if not ca.depends_on(column(flat), column(context)):
        return record(inputs, outputs)
    return replace(record([*inputs, context], outputs), contextual=True)


def call(function: ca.Function, *arguments: Array) -> Array:
    """The non-zeros of a CasADi function's last output.

    It goes through CasADi's buffers, since converting to and from its own matrices is slow.
    """
    (buffer, evaluate), last = function.buffer(), function.n_out() - 1
    kept = [np.ascontiguousarray(argument, float) for argument in arguments]
    for i, argument in enumerate(kept):
        if argument.size:
            buffer.set_arg(i, memoryview(argument))  # type: ignore[arg-type]
    result = np.zeros(function.nnz_out(last))
    if result.size:
        buffer.set_res(last, memoryview(result))  # type: ignore[arg-type]
        evaluate()
    return result


class Batched:
    """A CasADi function on arrays with a row for each call. Their leading axes broadcast."""

    def __init__(self, inputs: list[ca.SX], output: ca.SX) -> None:
        self._function = ca.Function("batched", inputs, [ca.densify(output)], {"cse": True})
        self._size = output.numel()
        self._mapped: dict[int, ca.Function] = {}

    def __call__(self, *arguments: Array) -> Array:
        batch = arguments[0].shape[:-1]
        if any(argument.shape[:-1] != batch for argument in arguments):
            batch = np.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
            arguments = tuple(np.broadcast_to(a, (*batch, a.shape[-1])) for a in arguments)
        if not (count := math.prod(batch)):
            return np.zeros((*batch, self._size))
        if count not in self._mapped:
            self._mapped[count] = self._function.map(count)
        return call(self._mapped[count], *arguments).reshape(*batch, self._size)
