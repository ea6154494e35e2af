"""A replay in plain words: how good the filter is, and which figure looks wrong."""

from collections.abc import Collection, Iterator

import numpy as np

from tlqg_pyomo.errors import joined
from tlqg_pyomo.identification.correlation import correlation_time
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


def allowance(readings: list[Innovations]) -> Iterator[str]:
    """Why NIS may be well below 1 in a filter that is right."""
    if names := [one.name for one in readings if one.persistence > 0 and one.excess < 0]:
        yield f"The errors of {joined(names)} last. The noise allows for that, so NIS is below 1."


def cause_of(reading: Innovations) -> str:
    """The figure that one reading's innovations point to, if any.

    A bias may be the sensor's or the motion's. A filter that follows its readings too little has
    innovations that last, and one that follows them too much has some that alternate.
    """
    name, excess, persistence = reading.name, reading.excess, reading.persistence
    if reading.is_biased:
        way = "low" if reading.bias > 0 else "high"
        return f"The formula of {name} looks too {way}, or else the motion lacks a drift."
    if persistence > 0:  # a noise that is larger than such innovations allows for that
        cause = "its errors last, or the motion's noise is too small"
        return f"The innovations of {name} are correlated: {cause}." if excess >= 0 else ""
    if excess < 0 and persistence < 0:
        return "The motion's noise looks too large."
    return f"The noise of {name} looks too {'small' if excess > 0 else 'large'}." if excess else ""


def of_suspects(suspects: list[Suspect], biased: Collection[str]) -> Iterator[str]:
    """`biased` has the readings, and perhaps the motion, whose bias no parameter accounts for."""
    for group, way in suspects:
        shifts = list(dict.fromkeys(word for one in group for word in one.shifts))
        spreads = list(dict.fromkeys(word for one in group for word in one.spreads))
        role = f"the formula of {joined(shifts)}" if shifts else f"the noise of {joined(spreads)}"
        names = joined([f"{one.name} = {one.value:g}" for one in group])
        if way == "too small" and not shifts and set(spreads).intersection(biased):
            way += ", though that bias may be the cause"
        yield f"In {role}, {names} {'looks' if len(group) == 1 else 'together look'} {way}."
    if names := ",".join(one.name for group, _ in suspects for one in group):
        yield f"To find better values, use `tlqg fit` with --parameters {names}."


def without_suspects(track: Track, readings: list[Innovations]) -> list[str]:
    """The conclusion where no parameter looks wrong."""
    log, side = track.log, _nees_side(track)
    if causes := list(dict.fromkeys(filter(None, map(cause_of, readings)))):
        return [*causes, "No parameter stands out for that. Name one, or record a longer log."]
    if len(log.controls) < FEWEST_STEPS or not (readings or log.has_truth):
        return ["The log has too little in it to judge the scenario's figures by."]
    if side > 0 >= _nees_side(track, share=0.95):
        worst = log.moment(int(np.nanargmax(track.nees)))
        return [f"A few steps account for that NEES. Check the log {worst}, where it is worst."]
    if side:
        return [f"The noises look too {'small' if side > 0 else 'large'} together, but none alone."]
    return [*allowance(readings), "No figure of the scenario looks wrong."]
