"""A replay in plain words: how good the filter is, and which figure looks wrong."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from tlqg_pyomo.errors import joined
from tlqg_pyomo.execution.estimation.consistency import HARMLESS, bounds
from tlqg_pyomo.identification.correlation import correlation_time
from tlqg_pyomo.identification.figures import Reading, nees_of
from tlqg_pyomo.identification.suspects import Diagnosis, Suspect
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.identification.troubles import needs_gate

_LEAST_BIAS = 0.2  # standard deviations; a smaller one is not worth a word
_FEWEST_STEPS = 20  # to judge a scenario's figures by


def _side(ratio: float, freedom: float) -> int:
    """1 if a mean of squares that should be 1 is clearly above that, -1 if below, and else 0."""
    low, high = bounds(freedom)
    return int(ratio > max(high, HARMLESS[1])) - int(ratio < min(low, HARMLESS[0]))


def lasts(reading: Reading) -> bool:
    return reading.correlation_sign > 0


def correlation_in_words(reading: Reading) -> str:
    """The figure that shows errors to last: that of the next one, or else of the next ten."""
    next_one, next_ten = reading.autocorrelation[0], reading.autocorrelation[:10].mean()
    if next_one > reading.by_chance or next_one > next_ten * 10**0.5:
        return f"{next_one:.2f} from one to the next"
    return f"{next_ten:.2f} on average with the next ten"


def _nees_side(track: Track, share: float = 1.0) -> int:
    """As `_side`, for the NEES of the best `share` of the steps; 0 without true states."""
    known = (by_step := nees_of(track))[~np.isnan(by_step)]
    known = known[known <= np.quantile(known, share)] if len(known) else known
    if not len(known):
        return 0
    return _side(known.mean(), len(known) / correlation_time(known - np.median(known)))


def is_biased(reading: Reading) -> bool:
    return abs(reading.relative_bias) > max(reading.by_chance * reading.size, _LEAST_BIAS)


def headline(track: Track, figures: Mapping[str, float | None]) -> str:
    """How far off the filter is, and whether it knows."""
    if (nees := figures.get("nees_per_state")) is not None:
        rmse = figures.get("position_rmse")
        off = f"{rmse:.3g} off (root mean square), and " if rmse is not None else ""
        sure = ("about as sure as it is right", "overconfident", "too cautious")[_nees_side(track)]
        return f"The filter is {off}{sure}: its NEES per state is {nees:.3g}, where 1 is right."
    if (nis := figures["nis_per_reading"]) is None:
        return "The filter took in no reading, and there are no true states to judge it by."
    size = ("as large as", "larger than", "smaller than")[_side(nis, track.nis[:, 1].sum())]
    return (
        f"The innovations are {size} the filter expects: its NIS per reading is {nis:.3g}, where 1 "
        "is right. Without true states, the log cannot show how far off it is."
    )


def of_reading(reading: Reading) -> str:
    """What is wrong with one reading's innovations; empty if nothing is."""
    faults = []
    if is_biased(reading):
        faults.append(f"have a bias of {reading.bias:+.2g}")
    if _side(reading.size**2, reading.count):
        faults.append(f"are {reading.size:.2g} times as large as expected")
    if lasts(reading):
        faults.append(f"are correlated ({correlation_in_words(reading)})")
    if reading.rejected > 0.02 * reading.count:
        faults.append(f"are rejected {reading.rejected / reading.count:.0%} of the time")
    return f"The innovations of {reading.name} {joined(faults)}." if faults else ""


def allowance(readings: Sequence[Reading]) -> Iterator[str]:
    """For a filter that true states have shown to be right: why its innovations may be small."""
    if names := [one.name for one in readings if lasts(one) and _side(one.size**2, one.count) < 0]:
        yield (
            f"The noise of {joined(names)} is larger than single innovations show, which allows "
            "for errors that last. If those come from a bias, a formula with it would do better."
        )


def _of_suspect(suspect: Suspect, after_a_shift: bool, biased: Collection[str]) -> str:
    """`biased` has the readings, and perhaps the motion, with a bias that no parameter removes."""
    parameters = suspect.parameters
    names = joined([f"{one.name} = {one.value:g}" for one in parameters])
    shifts = list(dict.fromkeys(word for one in parameters for word in one.shifts))
    spreads = list(dict.fromkeys(word for one in parameters for word in one.spreads))
    opening = "With all that set right, in" if after_a_shift and not shifts else "In"
    role = f"the formula of {joined(shifts)}" if shifts else f"the noise of {joined(spreads)}"
    looks = "looks" if len(parameters) == 1 else "together look"
    way = "small" if suspect.too_small else "large"
    hides_a_bias = suspect.too_small and not shifts and any(word in biased for word in spreads)
    doubt = ", though that bias may be the cause" if hides_a_bias else ""
    return f"{opening} {role}, {names} {looks} too {way}{doubt}."


def _of_diagnosis(diagnosis: Diagnosis, readings: Sequence[Reading], track: Track) -> Iterator[str]:
    """The biases come first, since they make other figures look wrong."""
    suspects, biases = diagnosis
    yield from (bias.finding for bias in biases)
    parameters = [parameter for one in suspects for parameter in one.parameters]
    if not (track.drive.has_truth or any(one.shifts for one in parameters)):
        yield from (guess_at_bias(one) for one in readings if is_biased(one))
    for before, suspect in zip([None, *suspects], suspects):
        after_a_shift = bool(before and before.parameters[0].shifts)
        yield _of_suspect(suspect, after_a_shift, [bias.of for bias in biases])
    lowered = any(one.parameters[0].is_noise and not one.too_small for one in suspects)
    if lowered and not track.drive.has_truth and any(map(lasts, readings)):
        yield "If a sensor's errors last, though, a lower noise makes the filter overconfident."
    if parameters:
        names = ",".join(one.name for one in parameters)
        yield f"To find better values, use `tlqg fit` with --parameters {names}."


def conclusion(
    diagnosis: Diagnosis, readings: Sequence[Reading], track: Track, has_parameters: bool
) -> Iterator[str]:
    """Which figure looks wrong, and which way."""
    if diagnosis.suspects or diagnosis.biases:
        yield from _of_diagnosis(diagnosis, readings, track)
    elif needs_gate(track.scenario, readings):
        yield "Apart from the outliers, which need a gate, no parameter looks wrong."
    elif guesses := [line for one in readings if (line := _guess(one, track))]:
        yield from dict.fromkeys(guesses)
        yield (
            "The log does not single out one parameter for that. A longer one may."
            if has_parameters
            else "To fit such a figure, give it a name under `parameters`."
        )
    elif len(track.drive.controls) < _FEWEST_STEPS or not (readings or track.drive.has_truth):
        yield "The log has too little in it to judge the scenario's figures by."
    elif _nees_side(track) > 0 and _nees_side(track, share=0.95) <= 0:
        worst = track.drive.moment(int(np.nanargmax(nees_of(track))))
        yield f"A few steps account for that NEES. Check the log {worst}, where it is worst."
    elif side := _nees_side(track):
        yield (
            f"The noises as a whole look too {'small' if side > 0 else 'large'}, though the log "
            "singles out no parameter."
        )
    else:
        yield from allowance(readings)
        yield "No figure of the scenario looks wrong."


def guess_at_bias(reading: Reading) -> str:
    """Where a bias of the innovations comes from. They cannot tell the sensor from the motion."""
    way = "low" if reading.bias > 0 else "high"
    return f"The formula of {reading.name} looks too {way}, or else the motion lacks a drift."


def _guess(reading: Reading, track: Track) -> str:
    """The figure that one reading's innovations point to, where no parameter is a suspect.

    A filter that follows its readings too little has correlated innovations.
    """
    side = _side(reading.size**2, reading.count)
    if is_biased(reading):
        return guess_at_bias(reading)
    if side > 0 and lasts(reading):
        return f"The motion's noise looks too small, or else the errors of {reading.name} last."
    if side > 0:
        return f"The noise of {reading.name} looks too small."
    if side < 0 and reading.correlation_sign < 0:
        return "The motion's noise looks too large."
    # With true states, a noise that is larger than the innovations may allow for errors that last.
    if side < 0 and not (track.drive.has_truth and lasts(reading)):
        return f"The noise of {reading.name} looks too large."
    return ""
