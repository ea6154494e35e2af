"""Formulas that are smooth as a whole, though not in their parts.

`v*sqrt(v**2)` has a derivative at 0, and `sin(w)/w` a value, but the rules of differentiation and
of arithmetic give NaN for both. A formula that is truly undefined stays so, or gets a derivative
beyond `STEEPEST`.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.operators import ARRAYS, Maths
from tlqg_pyomo.expressions.symbols import CASADI, SYMBOLS, Symbol, record
from tlqg_pyomo.expressions.tape import Array, Tape, Term

_TINY = 1e-60  # under a root: its slope there is beyond STEEPEST, and its curvature still finite
_NODES = (-2, -1, 1, 2)  # where a gap is bridged from, in widths of the gap
_BESIDE = 1e-6  # a function that is smooth on a line has about its mean at this far to either side
_WIDTHS = 10.0 ** np.arange(2, -8, -1)  # to try, since the units are unknown
_AGREEMENT = 1e-6  # of two bridges of different widths, which shows that there is a limit
_MOST_GAPS = 2  # each multiplies the size of a formula by four


def _sign(term: ca.SX, known: dict[int, int]) -> int:
    """2 if `term` is plainly positive, 1 if it is plainly not negative, else 0."""
    if term.is_constant():
        return int(float(term) >= 0) + int(float(term) > 0)
    if (key := term.element_hash()) not in known:
        op, parts = term.op(), (_sign(term.dep(i), known) for i in range(term.n_dep()))
        if op in (ca.OP_SQ, ca.OP_FABS, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW):
            even = op in (ca.OP_SQ, ca.OP_FABS, ca.OP_SQRT)
            known[key] = max(next(parts), int(even))
        elif op in (ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_INV, ca.OP_FMIN):
            known[key] = min(parts)
        elif op == ca.OP_ADD:
            known[key] = max(signs) if min(signs := list(parts)) else 0
        else:
            known[key] = max(parts) if op == ca.OP_FMAX else 2 * (op == ca.OP_EXP)
    return known[key]


def _off_zero(base: Term) -> Term:
    """The base of a root, moved just above 0 so that the root's slope is finite there.

    A factor of 0 then cancels that slope, where 0 times infinity would give NaN.
    """
    try:
        sign = _sign(base.term, {}) if isinstance(base, Symbol) else 2
    except RecursionError:
        sign = 0
    # A norm is held flat at 0, as abs is: else its curvature there would swamp the optimiser.
    return (base + _TINY, SYMBOLS["fmax"](base, _TINY), base)[sign]


def _power(base: Term, exponent: Term) -> Term:
    root = not isinstance(exponent, Symbol) and exponent > 0 and exponent % 1
    return SYMBOLS["pow"](_off_zero(base) if root else base, exponent)


GUARDED: Maths = {**SYMBOLS, "sqrt": lambda a: SYMBOLS["sqrt"](_off_zero(a)), "pow": _power}
# In a motion, the direction of a velocity of 0 is usually multiplied by that velocity.
GUARDED_MOTION: Maths = {**GUARDED, "atan2": lambda y, x: SYMBOLS["atan2"](y, x + _TINY**0.5)}


def with_kinks(maths: Maths, rounding: Term) -> Maths:
    """`maths` with abs, min, max and hypot, which are exact but within `rounding` of their kinks.

    An optimum tends to lie on a kink, where no solver converges. So it is solved with the kinks
    rounded by a cubic, ever more narrowly, until the solution holds for the exact functions.
    """
    width = rounding + _TINY**0.5

    def cubic(gap: Term) -> Term:
        if not isinstance(gap, Symbol):
            return 0.0
        return SYMBOLS["fmax"](1 - SYMBOLS["fabs"](gap) / width, 0.0) ** 3 * width / 3

    return {
        **maths,
        "abs": lambda a: SYMBOLS["fabs"](a) + cubic(a),
        "max": lambda a, b: SYMBOLS["fmax"](a, b) + cubic(a - b) / 2,
        "min": lambda a, b: SYMBOLS["fmin"](a, b) - cubic(a - b) / 2,
        "hypot": lambda a, b: (norm := maths["sqrt"](a**2 + b**2)) + cubic(norm),
    }


def bridged(inputs: Array, noises: Array, values: Array) -> Array:
    """`values`, with each removable singularity of a division, as in sin(w)/w, filled in.

    `values` are symbolic in `inputs` and `noises`. Near such a place the formula as written loses
    all its digits, so a cubic takes over within some width of it. That cubic is called a bridge
    here.
    """
    unknowns = np.concatenate([inputs, noises])
    tape = record([unknowns], [values])
    lines = _denominator_zeros(tape, len(inputs), len(noises))
    tried = ((line, _bridge_width(tape, line, len(noises))) for line in lines)
    gaps = list(islice(((line, width) for line, width in tried if width), _MOST_GAPS))

    def at(point: Array, left: list[tuple[Array, float]]) -> Array:
        if not left:
            return tape(point)[0]
        return _bridge(lambda moved: at(moved, left[1:]), point, *left[0], SYMBOLS)

    return at(unknowns, gaps) if gaps else values


def _denominator_zeros(tape: Tape, count: int, noises: int) -> list[Array]:
    """The affine functions of the inputs that feed a denominator, where a 0/0 may lie.

    Each is (count + 1,): its slopes in the first `count` inputs, and its constant.
    """
    first = count + noises + len(tape.constants)
    below: set[int] = set()  # the slots that a denominator depends on
    for slot, (name, a, b) in reversed(list(enumerate(tape.steps, first))):
        if slot in below or name == "div":
            below |= {a, b} if slot in below else {b}
    if not below:
        return []
    x, feeding = ca.SX.sym("x", count), replace(tape, outputs=tuple(sorted(below - {-1})))
    terms = ca.SX(ca.vertcat(*feeding.run(CASADI, [*x.nonzeros(), *[ca.SX(0)] * noises])))
    affine = terms[np.flatnonzero(~np.array(ca.which_depends(terms, x, 2, True))).tolist(), :]
    forms = ca.Function("forms", [x], [ca.horzcat(ca.jacobian(affine, x), affine)])(0).full()
    lines = [form / form[np.flatnonzero(form)[0]] + 0.0 for form in forms if form[:-1].any()]
    return list({line.round(12).tobytes(): line for line in lines}.values())


def _bridge(
    function: Callable[[Array], Array], point: Array, line: Array, width: float, maths: Maths
) -> Array:
    """`function` at `point`, but interpolated where the affine `line` is within `width` of 0.

    The interpolant is the cubic through the values at one and two widths to either side.
    """
    moved = int(np.flatnonzero(line)[0])  # the input whose slope is 1
    rest = sum((c * v for c, v in zip(line[moved + 1 : -1], point[moved + 1 :]) if c), line[-1])
    across = point[moved] + rest
    share = maths["fmin"](maths["fmax"](across / width, -1.0), 1.0)
    inner = {-1: maths["fmin"](across, -width), 1: maths["fmax"](across, width)}
    total: Term = 0.0
    for node in _NODES:
        weight: Term = 1.0
        for other in set(_NODES) - {node}:
            weight = weight * ((share - other) / (node - other))
        there = point.copy()
        there[moved] = inner.get(node, node * width) - rest
        total = total + function(there) * weight
    return total


def _bridge_width(tape: Tape, line: Array, noises: int) -> float:
    """The best width for a bridge over `line` = 0, found by trying some at a few random points.

    It is 0 if the function is well defined there anyway, or has no finite limit there.
    """
    points = np.random.default_rng(0).uniform(0.3, 1, (len(line) - 1 + noises, 6))
    points[len(line) - 1 :] = 0
    moved = int(np.flatnonzero(line)[0])
    points[moved] -= line[:-1] @ points[: len(line) - 1] + line[-1]

    def function(columns: Array) -> Array:
        return tape(columns.T)[0].T

    def near(offset: float) -> Array:
        return points + offset * np.eye(len(points))[:, [moved]]

    with np.errstate(all="ignore"):
        beside = (function(near(_BESIDE)) + function(near(-_BESIDE))) / 2
        if np.isfinite(beside).all() and np.allclose(function(points), beside, 1e-5, 1e-12):
            return 0.0  # the usual case, which so is spared the search
        errors = []
        for width in _WIDTHS:
            wide, narrow = (
                _bridge(function, near(0.2 * width), line, w, ARRAYS) for w in (width, width / 2)
            )
            size = np.abs(wide).max(axis=1, keepdims=True) + 1e-300
            errors.append(np.nan_to_num(np.abs(wide - narrow) / size, nan=np.inf).max())
        # The widest that is good to 9 digits keeps the derivatives clear of rounding errors.
        best = int(np.argmin(np.maximum(errors, 1e-9)))
        if errors[best] > _AGREEMENT:
            return 0.0
        limit = _bridge(function, points, line, _WIDTHS[best], ARRAYS)
        no_gap = np.allclose(function(points), limit, rtol=1e-3, atol=_AGREEMENT * abs(limit).max())
    return 0.0 if no_gap else float(_WIDTHS[best])
