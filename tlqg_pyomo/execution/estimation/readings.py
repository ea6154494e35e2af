"""Checking what is passed to `observe`: readings, the control that was applied, or a state."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array, Term

Report = ArrayLike | Mapping[str, float | None]


def check_arguments(readings: object, late: object, belief: object) -> None:
    """Raises ScenarioError if these do not go together in one call of `observe`."""
    if not (late is None or isinstance(late, Mapping)):
        raise ScenarioError("observe: late: expected steps ago: readings, as in {2: readings}")
    if belief is None and readings is None:
        raise ScenarioError(
            "observe: expected readings, but got none; give the readings, or {} if none "
            "arrived, or belief=(mean, covariance)"
        )
    if belief is not None and (readings is not None or late):
        raise ScenarioError(
            f"observe: `belief` replaces the filter's, so `{'late' if late else 'readings'}` "
            "would go unused; give one or the other"
        )


def _spelt_out(given: Mapping[str, Term], names: Sequence[str], place: str) -> dict[str, Term]:
    """`given`, with a sequence under a name such as `scan` spread over `scan[0]` and so on.

    Where sensors share a name, `scan[1]` stands for `scan[1.0]` and so on: all of sensor 1's.
    """
    spelt: dict[str, Term] = {}
    known = set(names)
    for key, value in given.items():
        prefix = f"{key[:-1]}." if str(key).endswith("]") else f"{key}["
        parts = [] if key in known else [name for name in names if name.startswith(prefix)]
        if not parts or not np.iterable(value):
            new = {} if parts and value is None else {key: value}
        elif len(values := list(value)) == len(parts):
            new = dict(zip(parts, values))
        else:
            raise ScenarioError(
                f"{place}: {key}: expected {len(parts)} values, found {len(values)}; give one for "
                "each, with NaN for a gap, or correct the scenario's sensor"
            )
        if twice := new.keys() & spelt.keys():
            raise ScenarioError(f"{place}: {min(twice)} is given twice; give it under one name")
        spelt |= new
    return spelt


def _vector(
    given: Report, names: Sequence[str], kind: str, remedy: str, place: str = "observe"
) -> Array:
    """One number for each of `names`, from a flat vector or a mapping. A name left out is NaN.

    `place`, `kind` and `remedy` go into the ScenarioError for an unknown name or a wrong size.
    """
    if isinstance(given, Mapping):
        given = _spelt_out(given, names, place)
        if strange := given.keys() - set(names):
            raise ScenarioError(f"{place}: {unknown(kind, min(strange, key=str), names)}")
        given = [given.get(name) for name in names]  # type: ignore[assignment]  # None gives NaN
    try:
        vector = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        message = f"{place}: expected a flat vector of numbers, or name: number"
        raise ScenarioError(message) from None
    if vector.shape != (len(names),):
        raise ScenarioError(
            f"{place}: expected {len(names)} {kind}s ({', '.join(names[:12])}), found shape "
            f"{vector.shape}; {remedy}"
        )
    return vector


def readings_from(given: Report, names: Sequence[str], place: str = "observe") -> Array:
    """The readings (nz,) in the order of `names`, with NaN for each that did not arrive."""
    return _vector(given, names, "reading", "pass NaN for one that did not arrive", place)


def merged_readings(had: Array, given: Report, names: Sequence[str], argument: str) -> Array:
    """The readings that a step `had`, with those `given` in this argument of `observe` added."""
    new = readings_from(given, names, place := f"observe: {argument}")
    if (clashes := ~np.isnan(had) & ~np.isnan(new) & (had != new)).any():
        raise ScenarioError(
            f"{place}: that step already has another value of {names[int(clashes.argmax())]}; "
            "give only the readings that were missing"
        )
    return np.where(np.isnan(new), had, new)


def _complete(vector: Array, names: Sequence[str], what: str, remedy: str) -> Array:
    if not (finite := np.isfinite(vector)).all():
        raise ScenarioError(f"{what} has no finite value for {names[finite.argmin()]}; {remedy}")
    return vector


def state_from(given: Report, names: Sequence[str]) -> Array:
    """The mean of a belief, in the order of `names`. Every entry must be given, and be finite."""
    place = "observe: belief"
    state = _vector(given, names, "state", "give one for each row of the covariance", place)
    remedy = "give every state, or call observe({}) for a step on which the estimator has none"
    return _complete(state, names, f"{place}: the mean", remedy)


def control_from(given: Report, names: Sequence[str]) -> Array:
    """The control (nu,) in the order of `names`. Every entry must be given, and be finite."""
    control = _vector(given, names, "control", "give all of them in `applied`")
    return _complete(control, names, "observe: `applied`", "give every control")
