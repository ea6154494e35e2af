"""A fit in plain words: how it does on the part that was held out, and what to doubt."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tlqg_pyomo.errors import counted, joined
from tlqg_pyomo.identification.correlation import clear_sign
from tlqg_pyomo.identification.faults import biases_of, faults_of, ungated_outliers
from tlqg_pyomo.identification.figures import Figures, Innovations, innovations_of
from tlqg_pyomo.identification.likelihood.filtering import GATE
from tlqg_pyomo.identification.parameters import Parameter
from tlqg_pyomo.identification.replay_verdict import allowance, cause_of, correlation_in_words
from tlqg_pyomo.identification.search.uncertainty import Uncertainty
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.scenario.changes import changed

LABELS = {
    "position_rmse": "position error (root mean square)",
    "nees_per_state": "NEES per state",
    "nis_per_reading": "NIS per reading",
}
UNSETTLED = (
    "The search had not settled, so the values may be off and have no intervals. Check the log "
    "with `tlqg replay`, and then fit again from fitted.yaml or with fewer parameters."
)
_FAR_FROM_ONE = 2.0  # the factor by which NEES or NIS may miss 1 before a fit is doubted
_WORSE = 1.5  # the factor by which the position error may grow without a warning
_SHORT = 200  # steps


def method(replay: Track) -> str:
    return "true states" if replay.log.has_truth else "innovations"


def _test_of(figures: Figures) -> str:
    """The figure that should be 1 after a fit: NEES if there are true states, and else NIS."""
    return "nees_per_state" if "nees_per_state" in figures else "nis_per_reading"


def verdict(count: int, tracks: Sequence[Track], before: Figures, after: Figures) -> Iterator[str]:
    """For so many parameters, from the replays with them and the figures of the held-out part."""
    by = joined(list(dict.fromkeys(map(method, tracks))))
    yield f"Fitted {counted(count, 'parameter')} to the {by} of {counted(len(tracks), 'log')}."
    keys = [key for key in ("position_rmse", _test_of(after)) if before.get(key) and after.get(key)]
    if not keys:
        yield "The fifth that was held out has nothing to judge the fit by."
        return
    changes = [f"the {LABELS[key]} goes from {before[key]:.3g} to {after[key]:.3g}" for key in keys]
    yield f"On the fifth that was held out, {joined(changes)}, where 1 is right."
    if judged := [one for one in tracks if one.log.has_truth]:
        yield from allowance(innovations_of(*judged))
    else:
        yield "Without true states, a sensor's slow drift cannot be told from the robot's."


def doubts_of_values(parameters: Sequence[Parameter], known: Uncertainty) -> Iterator[str]:
    for tie in known.ties:
        yield (
            f"The log cannot tell {joined([parameters[i].name for i in tie])} apart. Leave one out "
            "of --parameters, or record a log that varies more."
        )
    for i in sorted(set(range(len(parameters))).difference(*known.ties)):
        name, (low, high) = parameters[i].name, known.intervals[i]
        if np.isinf(high):
            yield f"The log says nothing of {name}, so it stays as given. Record one that does."
        elif parameters[i].is_noise and low == 0:
            yield (
                f"The log says little of {name}, which may be anything from 0 to {high:.2g}. A "
                "plan would count on the fitted value, so prefer a larger one."
            )


def doubts_of_filter(
    tracks: Sequence[Track], parts: Mapping[str, Mapping[str, Figures]]
) -> Iterator[str]:
    """`tracks` are the replays with the fitted values, and `parts` has their figures."""
    # An outlier that is believed makes the next innovations correlated, so those need a gate.
    blind = [one for one in tracks if not one.log.has_truth]
    if any(map(ungated_outliers, blind)):
        gated = changed(blind[0].scenario, {"execution.gate": GATE})
        blind = [Track(gated, one.log) for one in blind]
    readings = innovations_of(*blind) if blind else []
    yield from _doubts_of_correlation(readings)
    yield from (cause_of(one, has_truth=False) for one in readings if one.is_biased)
    faults = [line for one in tracks for line in faults_of(one)]
    for one in tracks:
        left = f"In {one.log.name}, a bias is left, which a fitted noise may have grown to cover."
        faults += [f"{left} {words}" for _, words in biases_of(one, one.system)]
    yield from faults
    misses, losses = [], []  # of which only the first is told, as the other follows from it
    for part, remedy in (
        ("fitted to", "Fit more parameters, or check the formulas and `dt`"),
        ("held out", "Record a longer log, or fit fewer parameters"),
    ):
        before, after = parts[part.replace(" ", "_")].values()
        value = after[test := _test_of(after)]
        if value and not 1 / _FAR_FROM_ONE < value < _FAR_FROM_ONE:
            way = "overconfident" if value > 1 else "too cautious"
            misses.append(
                f"On the part that was {part}, the {LABELS[test]} is {value:.3g}, so the fitted "
                f"filter is {way} there. {'See the warnings above' if faults else remedy}."
            )
        old, new = before.get("position_rmse"), after.get("position_rmse")
        if old and new and new > _WORSE * old:
            losses.append(
                f"On the part that was {part}, the position error has grown from {old:.3g} to "
                f"{new:.3g}. The formulas may lack a bias, such as a scale on a range."
            )
    yield from misses[:1] + losses[:1]
    if (steps := sum(len(one.log.controls) for one in tracks)) < _SHORT:
        yield f"With only {steps} steps, the intervals are rough. Give a longer log, or several."


def _doubts_of_correlation(readings: Sequence[Innovations]) -> Iterator[str]:
    """After a fit to the innovations, those are white if the sensors' errors are independent."""
    risk = "the filter is overconfident even where its NIS is right. Fit to a log with true states"
    if lasting := [one for one in readings if one.persistence > 0]:
        listed = joined([f"{one.name} ({correlation_in_words(one)})" for one in lasting])
        # The mean of many such innovations is this much further off than that of independent ones.
        sums = [np.minimum.accumulate(one.correlations).clip(0).sum() for one in lasting]
        remedy = f"multiply those noises by {np.sqrt(1 + 2 * max(sums)):.2g} at the very least"
        yield f"The innovations of {listed} are correlated, so {risk} or, failing that, {remedy}."
        return
    for sensor in sorted({one.sensor for one in readings}):
        own = [one for one in readings if one.sensor == sensor]
        counts = [one.count for one in own]
        pooled = np.average([one.correlations for one in own], axis=0, weights=counts)
        if clear_sign(pooled, sum(counts)) or any(one.persistence for one in own):
            yield (
                f"The innovations of {joined([one.name for one in own])} are correlated over "
                "several readings. Errors that last have probably been taken for motion, so "
                f"{risk}, or leave the motion's noise out of --parameters."
            )
