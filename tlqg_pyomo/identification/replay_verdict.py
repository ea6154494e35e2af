"""A replay in plain words: how good the filter is, and which figure looks wrong."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tlqg_pyomo.errors import joined
from tlqg_pyomo.identification.correlation import correlation_time
from tlqg_pyomo.identification.faults import ungated_outliers
from tlqg_pyomo.identification.figures import Figures, Innovations, side_of_one
from tlqg_pyomo.identification.suspects import Suspect
from tlqg_pyomo.identification.tracking import Track

FEWEST_STEPS = 20  # to judge a scenario's figures by


def _nees_side(track: Track, share: float = 1.0) -> int:
    """`side_of_one` for the NEES of the best `share` of the steps; 0 without true states."""
    if np.isnan(nees := track.nees).all():
        return 0
    known = nees[nees <= np.nanquantile(nees, share)]
    return side_of_one(known.mean(), len(known) / correlation_time(known - np.median(known)))


def headline(track: Track, figures: Figures) -> str:
    """How far off the filter is, and whether it knows."""
    if (nees := figures.get("nees_per_state")) is not None:
        rmse = figures.get("position_rmse")
        off = f"{rmse:.3g} off (root mean square), and " if rmse is not None else ""
        sure = ("about as sure as it is right", "overconfident", "too cautious")[_nees_side(track)]
        return f"The filter is {off}{sure}: its NEES per state is {nees:.3g}, where 1 is right."
    if (nis := figures["nis_per_reading"]) is None:
        return "The filter took in no reading, and there are no true states to judge it by."
    size = ("as large as", "larger than", "smaller than")[side_of_one(nis, track.nis[:, 1].sum())]
    return (
        f"The innovations are {size} the filter expects: its NIS per reading is {nis:.3g}, where 1 "
        "is right. Without true states, the log cannot show how far off it is."
    )


def correlation_in_words(reading: Innovations) -> str:
    """The figure that shows errors to last: that of the next one, or else of the next ten."""
    next_one, next_ten = reading.correlations[0], reading.correlations[:10].mean()
    if next_one > reading.by_chance or next_one > next_ten * 10**0.5:
        return f"{next_one:.2f} from one to the next"
    return f"{next_ten:.2f} on average with the next ten"


def of_reading(reading: Innovations) -> str:
    """What is wrong with one reading's innovations; empty if nothing is."""
    rejected = reading.rejected / reading.count
    symptoms = {
        f"have a bias of {reading.bias:+.2g}": reading.is_biased,
        f"are {reading.size:.2g} times as large as expected": reading.excess,
        f"are correlated ({correlation_in_words(reading)})": reading.persistence > 0,
        f"are rejected {rejected:.0%} of the time": rejected > 0.02,
    }
    found = [words for words, holds in symptoms.items() if holds]
    return f"The innovations of {reading.name} {joined(found)}." if found else ""


def allowance(readings: Sequence[Innovations]) -> Iterator[str]:
    """For a filter that true states have shown to be right: why its innovations may be small."""
    if names := [one.name for one in readings if one.persistence > 0 and one.excess < 0]:
        yield (
            f"The noise of {joined(names)} is larger than single innovations show, which allows "
            "for errors that last. If those come from a bias, a formula with it would do better."
        )


def cause_of(reading: Innovations, has_truth: bool) -> str:
    """The figure that one reading's innovations point to, if any.

    A bias may be the sensor's or the motion's. A filter that follows its readings too little has
    innovations that last, and one that follows them too much has some that alternate.
    """
    name, excess, persistence = reading.name, reading.excess, reading.persistence
    if reading.is_biased:
        way = "low" if reading.bias > 0 else "high"
        return f"The formula of {name} looks too {way}, or else the motion lacks a drift."
    if excess > 0 and persistence > 0:
        return f"The motion's noise looks too small, or else the errors of {name} last."
    if excess < 0 and persistence < 0:
        return "The motion's noise looks too large."
    # With true states, a noise that is larger than the innovations may allow for errors that last.
    if excess and not (has_truth and persistence > 0):
        return f"The noise of {name} looks too {'small' if excess > 0 else 'large'}."
    return ""


def of_suspects(
    suspects: list[Suspect], biases: Mapping[str, str], readings: list[Innovations], has_truth: bool
) -> Iterator[str]:
    """`biases` has what each finding of a bias is about. They make other figures look wrong."""
    yield from biases
    parameters = [one for group, _ in suspects for one in group]
    if not (has_truth or any(one.shifts for one in parameters)):
        yield from (cause_of(one, has_truth) for one in readings if one.is_biased)
    shifts = list[str]()
    for group, way in suspects:
        before, shifts = shifts, list(dict.fromkeys(word for one in group for word in one.shifts))
        spreads = list(dict.fromkeys(word for one in group for word in one.spreads))
        opening = "With all that set right, in" if before and not shifts else "In"
        role = f"the formula of {joined(shifts)}" if shifts else f"the noise of {joined(spreads)}"
        names = joined([f"{one.name} = {one.value:g}" for one in group])
        looks = "looks" if len(group) == 1 else "together look"
        if way == "too small" and not shifts and set(spreads) & set(biases.values()):
            way += ", though that bias may be the cause"
        yield f"{opening} {role}, {names} {looks} {way}."
    lowered = any(group[0].is_noise and way == "too large" for group, way in suspects)
    if lowered and not has_truth and any(one.persistence > 0 for one in readings):
        yield "If a sensor's errors last, though, a lower noise makes the filter overconfident."
    if names := ",".join(one.name for one in parameters):
        yield f"To find better values, use `tlqg fit` with --parameters {names}."


def without_suspects(track: Track, readings: list[Innovations], named: bool) -> Iterator[str]:
    """The conclusion where no parameter looks wrong. `named` is whether the scenario has any."""
    log = track.log
    if ungated_outliers(track):
        yield "Apart from the outliers, which need a gate, no parameter looks wrong."
    elif any(causes := [cause_of(one, log.has_truth) for one in readings]):
        yield from filter(None, dict.fromkeys(causes))
        if named:
            yield "The log does not single out one parameter for that. A longer one may."
        else:
            yield "To fit such a figure, give it a name under `parameters`."
    elif len(log.controls) < FEWEST_STEPS or not (readings or log.has_truth):
        yield "The log has too little in it to judge the scenario's figures by."
    elif (side := _nees_side(track)) > 0 and _nees_side(track, share=0.95) <= 0:
        worst = log.moment(int(np.nanargmax(track.nees)))
        yield f"A few steps account for that NEES. Check the log {worst}, where it is worst."
    elif side:
        yield f"The noises as a whole look too {'small' if side > 0 else 'large'}, but none alone."
    else:
        yield from allowance(readings)
        yield "No figure of the scenario looks wrong."
