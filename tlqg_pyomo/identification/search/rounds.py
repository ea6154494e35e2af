"""The whole search of a fit: a start, and then rounds of maximising and replaying."""

import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.fitted import scenario_with
from tlqg_pyomo.identification.likelihood import Likelihood
from tlqg_pyomo.identification.parameters import MOTION, Parameter, Unknowns
from tlqg_pyomo.identification.search.scoring import Effort, Maximum, direct_maximum, maximise
from tlqg_pyomo.identification.search.uncertainty import uncertainty_of
from tlqg_pyomo.identification.tracking import MANY_UNMATCHED, Track, track

Report = Callable[[str], None]  # is given a line of progress
_MOST_ROUNDS = 5
_SETTLED = 1.0  # a round that gains less log likelihood is the last
_WIDENING, _MOST_WIDENINGS = 4.0, 3  # of the motion's noises, while scans match nowhere


class Found(NamedTuple):
    maximum: Maximum
    values: list[float]  # those of the maximum, as they are written down
    tracks: list[Track]  # the replays with these values


def search(
    unknowns: Unknowns, given: list[Track], counted: Sequence[Array], progress: Report
) -> Found:
    """From the replays with the `given` values, for the steps that the masks `counted` select.

    A likelihood is set up about a replay, so each round replays with its result, for the next.
    """
    parameters, passes = unknowns.parameters, count(1)

    def after_pass(values: Array) -> None:
        listed = ", ".join(f"{one.name} = {value:.4g}" for one, value in zip(parameters, values))
        progress(f"fitting, pass {next(passes)}: {listed}")

    direct = direct_maximum(unknowns, given, counted)
    values, tracks = _with_scans_matched(parameters, direct.values, given)
    effort = Effort(scans=0) if direct.score.felt.all() else Effort()
    for number in range(_MOST_ROUNDS):
        likelihoods = [Likelihood(unknowns, *pair) for pair in zip(tracks, counted)]
        maximum = maximise(likelihoods, parameters, values, effort, after_pass)
        if not np.isfinite(maximum.score.loss):
            raise ScenarioError(
                f"{tracks[0].drive.name}: the scenario's formulas are undefined somewhere along "
                "the log, or a reading has no noise there; check them with `tlqg replay`"
            )
        if not number or maximum.gain:
            written = _written_down(parameters, maximum)
            tracks = _replayed(parameters, written, given)
        if number and maximum.gain < _SETTLED:
            break
        values, effort = maximum.values, Effort(scans=0)
    return Found(maximum, written, tracks)


def _replayed(parameters: list[Parameter], values: list[float], given: list[Track]) -> list[Track]:
    changed = scenario_with(given[0].scenario, parameters, values)
    return given if changed is given[0].scenario else [track(changed, one.drive) for one in given]


def _with_scans_matched(
    parameters: list[Parameter], values: Array, given: list[Track]
) -> tuple[Array, list[Track]]:
    """Values to start from, and their replays.

    A scan is matched only near the belief. So while many match nowhere, the motion's noise grows.
    """
    tracks = _replayed(parameters, values.tolist(), given)
    of_motion = [one.is_noise and MOTION in one.spreads for one in parameters]
    for _ in range(_MOST_WIDENINGS if any(of_motion) else 0):
        if all(one.unmatched_share <= MANY_UNMATCHED for one in tracks):
            break
        values = values * np.where(of_motion, _WIDENING, 1)
        tracks = _replayed(parameters, values.tolist(), given)
    return values, tracks


def _written_down(parameters: list[Parameter], maximum: Maximum) -> list[float]:
    """The values with four digits, or more if they are known that well.

    One that the log says nothing of stays just as it was given.
    """
    values, stds = maximum.values.tolist(), uncertainty_of(maximum).stds
    for i, (parameter, value) in enumerate(zip(parameters, values)):
        if not maximum.score.felt[i]:
            values[i] = parameter.value
        elif finest := min(abs(value) / 1000, stds[i] / 10):
            values[i] = round(value, -math.floor(math.log10(finest)))
    return values
