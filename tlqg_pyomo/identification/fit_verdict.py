"""A fit in plain words: how it does on the part that was held out, and what to doubt."""

from collections.abc import Iterator, Sequence

import numpy as np

from tlqg_pyomo.errors import counted, joined
from tlqg_pyomo.identification.faults import biases_of, faults_of
from tlqg_pyomo.identification.figures import Figures, innovations_of
from tlqg_pyomo.identification.parameters import Parameter
from tlqg_pyomo.identification.replay_verdict import allowance, cause_of
from tlqg_pyomo.identification.search.uncertainty import Uncertainty
from tlqg_pyomo.identification.tracking import Track

LABELS = {
    "position_rmse": "position error (root mean square)",
    "nees_per_state": "NEES per state",
    "nis_per_reading": "NIS per reading",
}
_FAR_FROM_ONE = 2.0  # the factor by which NEES or NIS may miss 1 before a fit is doubted


def _test_of(figures: Figures) -> str:
    """The figure that should be 1 after a fit: NEES if there are true states, and else NIS."""
    return "nees_per_state" if "nees_per_state" in figures else "nis_per_reading"


def verdict(count: int, logs: int, before: Figures, after: Figures) -> Iterator[str]:
    """For so many parameters and logs, from the figures of the part that was held out."""
    yield f"Fitted {counted(count, 'parameter')} to {counted(logs, 'log')}."
    keys = [key for key in ("position_rmse", _test_of(after)) if before.get(key) and after.get(key)]
    changes = [f"the {LABELS[key]} goes from {before[key]:.3g} to {after[key]:.3g}" for key in keys]
    found = f"{joined(changes)}, where 1 is right" if keys else "nothing can judge the fit"
    yield f"On the fifth that was held out, {found}."


def doubts_of_values(parameters: Sequence[Parameter], known: Uncertainty) -> Iterator[str]:
    for tie in known.ties:
        names = joined([parameters[i].name for i in tie])
        yield f"The log cannot tell {names} apart. Fit only one, or record a log that varies more."
    for i in sorted(set(range(len(parameters))).difference(*known.ties)):
        name = parameters[i].name
        if np.isinf(known.stds[i]):
            yield f"The log says nothing of {name}, so it stays as given. Record one that does."
        elif known.unsure[i]:
            yield f"The log says little of {name}, so it is set on the safe side."


def doubts_of_filter(tracks: Sequence[Track], held_out: Figures) -> Iterator[str]:
    """From the replays with the fitted values, and their figures on the part that was held out."""
    for one in tracks:
        yield from faults_of(one)
        left = f"In {one.log.name}, a bias is left, which a fitted noise may have grown to cover."
        yield from (f"{left} {words}" for _, words in biases_of(one, one.system))
    readings = innovations_of(*tracks)
    if not (has_truth := "nees_per_state" in held_out):
        odd = (one for one in readings if one.is_biased or one.persistence > 0)
        yield from filter(None, map(cause_of, odd))
    value = held_out[test := _test_of(held_out)]
    least = 1 / _FAR_FROM_ONE if has_truth or not any(allowance(readings)) else 0
    if value and not least < value < _FAR_FROM_ONE:
        yield (
            f"On the part that was held out, the {LABELS[test]} is {value:.3g}, which is far from "
            "1. Check the formulas and `dt`, choose other parameters, or record a longer log."
        )
