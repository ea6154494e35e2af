"""A fit in plain words: how it does on the part that was held out, and what to doubt."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import counted, joined
from tlqg_pyomo.identification.biases import biases_of
from tlqg_pyomo.identification.correlation import clear_sign
from tlqg_pyomo.identification.figures import Reading, readings_of
from tlqg_pyomo.identification.findings import (
    allowance,
    correlation_in_words,
    guess_at_bias,
    is_biased,
    lasts,
)
from tlqg_pyomo.identification.likelihood.residuals import GATE
from tlqg_pyomo.identification.parameters import Parameter
from tlqg_pyomo.identification.search.scoring import Maximum
from tlqg_pyomo.identification.search.uncertainty import Uncertainty
from tlqg_pyomo.identification.tracking import Track, track
from tlqg_pyomo.identification.troubles import needs_gate, troubles_of
from tlqg_pyomo.logs.drive import Drive

Figures = Mapping[str, float | None]  # from `figures.overall`
LABELS = {
    "position_rmse": "position error (root mean square)",
    "nees_per_state": "NEES per state",
    "nis_per_reading": "NIS per reading",
}
_FAR_FROM_ONE = 2.0  # the factor by which NEES or NIS may miss 1 before a fit is doubted
_WORSE = 1.5  # the factor by which the position error may grow without a warning
_SHORT = 200  # steps


def method(drive: Drive) -> str:
    return "true states" if drive.has_truth else "innovations"


def _test_of(figures: Figures) -> str:
    """The figure that should be 1 after a fit: NEES if there are true states, and else NIS."""
    return "nees_per_state" if "nees_per_state" in figures else "nis_per_reading"


def verdict(
    parameters: Sequence[Parameter], tracks: Sequence[Track], held_out: Mapping[str, Figures]
) -> list[str]:
    by = joined(list(dict.fromkeys(method(one.drive) for one in tracks)))
    logs = counted(len(tracks), "log")
    lines = [f"Fitted {counted(len(parameters), 'parameter')} to the {by} of {logs}."]
    before, after = held_out["before"], held_out["after"]
    changes = [
        f"the {LABELS[key]} goes from {before[key]:.3g} to {after[key]:.3g}"
        for key in ("position_rmse", _test_of(after))
        if before.get(key) is not None and after.get(key) is not None
    ]
    if not changes:
        return [*lines, "The fifth that was held out has nothing to judge the fit by."]
    lines.append(f"On the fifth that was held out, {joined(changes)}, where 1 is right.")
    if judged := [one for one in tracks if one.drive.has_truth]:
        lines += allowance(readings_of(judged))
    else:
        lines.append("Without true states, a sensor's slow drift cannot be told from the robot's.")
    return lines


def doubts_of_values(
    parameters: Sequence[Parameter], maximum: Maximum, known: Uncertainty
) -> Iterator[str]:
    if not maximum.converged:
        yield (
            "The search had not settled, so the values may be off and have no intervals. Check the "
            "log with `tlqg replay`, and then fit again from fitted.yaml or with fewer parameters."
        )
        return
    for tie in known.ties:
        yield (
            f"The log cannot tell {joined([parameters[i].name for i in tie])} apart: a change in "
            "one is undone by a change in another. Leave one out of --parameters, or record a "
            "drive that varies more."
        )
    tied = {i for tie in known.ties for i in tie}
    for i, (parameter, (low, high)) in enumerate(zip(parameters, known.intervals)):
        if i in tied:
            continue
        if np.isinf(high):
            yield (
                f"The log says nothing of {parameter.name}, which stays as it was given. Record a "
                "drive on which it matters."
            )
        elif parameter.is_noise and low == 0:
            yield (
                f"The log says little of {parameter.name}, which may be anything from 0 to "
                f"{high:.2g}. A plan would count on the fitted value, so prefer a larger one."
            )


def doubts_of_filter(
    tracks: Sequence[Track], parts: Mapping[str, Mapping[str, Figures]]
) -> Iterator[str]:
    """`tracks` are the replays with the fitted values, and `parts` has their figures."""
    if blind := [_gated(one) for one in tracks if not one.drive.has_truth]:
        readings = readings_of(blind)
        yield from _doubts_of_correlation(readings)
        yield from (guess_at_bias(one) for one in readings if is_biased(one))
    troubles = [line for one in tracks for line in troubles_of(one, readings_of([one]))]
    troubles += [
        f"In {one.drive.name}, a bias is left, which a fitted noise may have grown to cover. "
        + bias.finding
        for one in tracks
        for bias in biases_of(one)
    ]
    yield from troubles
    for key, words, remedy in (
        ("fitted_to", "that was fitted to", "Fit more parameters, or check the formulas and `dt`"),
        ("held_out", "that was held out", "Record a longer drive, or fit fewer parameters"),
    ):
        figures = parts[key]["after"]
        value = figures[test := _test_of(figures)]
        if value and not 1 / _FAR_FROM_ONE < value < _FAR_FROM_ONE:
            yield (
                f"On the part {words}, the {LABELS[test]} is {value:.3g}, so the fitted filter is "
                f"{'overconfident' if value > 1 else 'too cautious'} there. "
                f"{'See the warnings above' if troubles else remedy}."
            )
            break
    for words, both in (("fitted to", parts["fitted_to"]), ("held out", parts["held_out"])):
        before, after = (both[when].get("position_rmse") for when in ("before", "after"))
        if before and after and after > _WORSE * before:
            yield (
                f"On the part that was {words}, the position error has grown from {before:.3g} to "
                f"{after:.3g}. The formulas may lack a bias, such as a scale on a range, which "
                "noise alone makes up for badly."
            )
            break
    if (steps := sum(len(one.drive.controls) for one in tracks)) < _SHORT:
        yield f"With only {steps} steps, the intervals are rough. Give a longer log, or several."


def _gated(replay: Track) -> Track:
    """The replay with a gate. An outlier that is believed makes the next innovations correlated."""
    scenario = replay.scenario
    if not needs_gate(scenario, readings_of([replay])):
        return replay
    return track(replace(scenario, execution=replace(scenario.execution, gate=GATE)), replay.drive)


def _doubts_of_correlation(readings: Sequence[Reading]) -> Iterator[str]:
    """After a fit to the innovations, those are white if the sensors' errors are independent."""
    risk = (
        "so the filter is overconfident even where its NIS is right. Fit to a log with true states"
    )
    if lasting := [one for one in readings if lasts(one)]:
        listed = joined([f"{one.name} ({correlation_in_words(one)})" for one in lasting])
        yield (
            f"The innovations of {listed} are correlated. Such errors "
            f"are taken for independent ones, {risk} or, failing that, multiply those noises by "
            f"{max(map(_widening, lasting)):.2g} at the very least."
        )
        return
    for sensor in sorted({one.sensor for one in readings}):
        own = [one for one in readings if one.sensor == sensor]
        counts = [one.count for one in own]
        pooled = np.average([one.autocorrelation for one in own], axis=0, weights=counts)
        if clear_sign(pooled, sum(counts)) or any(one.correlation_sign for one in own):
            yield (
                f"The innovations of {joined([one.name for one in own])} are correlated over "
                f"several readings. Errors that last have probably been taken for motion, {risk}, "
                "or leave the motion's noise out of --parameters."
            )


def _widening(reading: Reading) -> float:
    """By how much the mean of many innovations is further off than that of independent ones."""
    positive = np.minimum.accumulate(reading.autocorrelation).clip(0)
    return float(np.sqrt(1 + 2 * positive.sum()))
