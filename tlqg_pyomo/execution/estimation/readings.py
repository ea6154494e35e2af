"""Checking what is passed to `observe`: readings, the control that was applied, or a state."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.system.system import System

Report = ArrayLike | Mapping[str, Any]  # by name: a number, a sequence of them, or None


def check_arguments(readings: object, late: object, belief: object) -> None:
    """Raises ScenarioError if these do not go together in one call of `observe`."""
    if not (late is None or isinstance(late, Mapping)):
        raise ScenarioError("observe: late: expected steps ago: readings, as in {2: readings}")
    if (belief is None) == (readings is None) or (belief is not None and late):
        raise ScenarioError(
            "observe: expected either readings, with any `late` ones, or belief=(mean, covariance)"
            "; give the readings as {} if none arrived"
        )


def with_whole_scans(given: Report, system: System) -> Report:
    """`given`, with each named scan that is a few beams short or over at its sensor's length."""
    for sensor, span in zip(system.sensors, system.raw_spans):
        if sensor.scanner and sensor.scanner.resampled and isinstance(given, Mapping):
            name = system.labels[span.start].removesuffix("[0]").replace(".0]", "]")
            with suppress(KeyError, TypeError, ValueError):  # `vector_from` says what is wrong
                given = {**given, name: sensor.scanner.resampled(np.fromiter(given[name], float))}
    return given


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


def vector_from(given: Report, names: Sequence[str], kind: str, place: str = "observe") -> Array:
    """One number for each of `names`, from a flat vector or a mapping. A name left out is NaN.

    `place` and `kind` go into the ScenarioError for an unknown name or a wrong size.
    """
    if isinstance(given, Mapping):
        given = _spelt_out(given, names, place)
        if strange := given.keys() - set(names):
            raise ScenarioError(f"{place}: {unknown(kind, min(strange, key=str), names)}")
        given = [given.get(name) for name in names]  # type: ignore[assignment]  # None gives NaN
    try:
        if (vector := np.array(given, float)).shape == (len(names),):
            return vector
        found = f"shape {vector.shape}"
    except (TypeError, ValueError, OverflowError):
        found = "something else"
    raise ScenarioError(
        f"{place}: expected {len(names)} {kind}s ({', '.join(names[:12])}), found {found}; give "
        "a flat vector of numbers, with NaN for a reading that did not arrive, or name: number"
    )


def merged_readings(had: Array, given: Report, names: Sequence[str], argument: str) -> Array:
    """The readings that a step `had`, with those `given` in this argument of `observe` added."""
    new = vector_from(given, names, "reading", place := f"observe: {argument}")
    if (clashes := ~np.isnan(had) & ~np.isnan(new) & (had != new)).any():
        raise ScenarioError(
            f"{place}: that step already has another value of {names[int(clashes.argmax())]}; "
            "give only the readings that were missing"
        )
    return np.where(np.isnan(new), had, new)


def complete_vector(given: Report, names: Sequence[str], kind: str, argument: str) -> Array:
    """As `vector_from`, for an argument of `observe` whose every entry must be given and finite."""
    vector = vector_from(given, names, kind, place := f"observe: {argument}")
    if not (finite := np.isfinite(vector)).all():
        missing = names[finite.argmin()]
        raise ScenarioError(f"{place}: there is no finite value for {missing}; give every {kind}")
    return vector
