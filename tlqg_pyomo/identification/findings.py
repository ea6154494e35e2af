"""A replay in plain words: how good the filter is, and which figure looks wrong."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tlqg_pyomo.errors import joined
from tlqg_pyomo.execution.estimation.consistency import HARMLESS, bounds
from tlqg_pyomo.identification.correlation import correlation_time
from tlqg_pyomo.identification.figures import Reading, nees_of
from tlqg_pyomo.identification.suspects import Suspect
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


def _nees_side(track: Track, share: float = 1.0) -> int:
    """As `_side`, for the NEES of the best `share` of the steps; 0 without true states."""
    known = (by_step := nees_of(track))[~np.isnan(by_step)]
    known = known[known <= np.quantile(known, share)] if len(known) else known
    if not len(known):
        return 0
    return _side(known.mean(), len(known) / correlation_time(known - np.median(known)))


def _is_biased(reading: Reading) -> bool:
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
    if _is_biased(reading):
        faults.append(f"have a bias of {reading.bias:+.2g}")
    if _side(reading.size**2, reading.count):
        faults.append(f"are {reading.size:.2g} times as large as expected")
    if lasts(reading):
        faults.append(f"are correlated ({reading.autocorrelation[0]:.2f} from one to the next)")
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


def _of_suspect(suspect: Suspect, after_a_bias: bool) -> str:
    parameters = suspect.parameters
    names = joined([f"{one.name} = {one.value:g}" for one in parameters])
    shifts, spreads = (
        joined(list(dict.fromkeys(word for one in parameters for word in getattr(one, kind))))
        for kind in ("shifts", "spreads")
    )
    looks = "looks" if len(parameters) == 1 else "together look"
    role = f"the formula of {shifts}" if shifts else f"the noise of {spreads}"
    opening = "With all that set right, in" if after_a_bias and not shifts else "In"
    return f"{opening} {role}, {names} {looks} too {'small' if suspect.too_small else 'large'}."


def conclusion(
    suspects: Sequence[Suspect], readings: Sequence[Reading], track: Track, has_parameters: bool
) -> Iterator[str]:
    """Which figure looks wrong, and which way."""
    for before, suspect in zip([None, *suspects], suspects):
        yield _of_suspect(suspect, bool(before and before.parameters[0].shifts))
    if suspects:
        lowered = any(one.parameters[0].is_noise and not one.too_small for one in suspects)
        if lowered and not track.drive.has_truth and any(map(lasts, readings)):
            yield "If a sensor's errors last, though, a lower noise makes the filter overconfident."
        names = [p.name for one in suspects for p in one.parameters]
        yield f"To find better values, use `tlqg fit` with --parameters {','.join(names)}."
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


def _guess(reading: Reading, track: Track) -> str:
    """The figure that one reading's innovations point to, where no parameter is a suspect.

    A filter that follows its readings too little has correlated innovations.
    """
    side = _side(reading.size**2, reading.count)
    if _is_biased(reading):
        return (
            f"The formula of {reading.name} looks too {'low' if reading.bias > 0 else 'high'}, or "
            "else the motion lacks a drift."
        )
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
