"""The whole search of a fit: a start, and then rounds of maximising and replaying."""

import math
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.likelihood import direct_likelihood
from tlqg_pyomo.identification.parameters import Parameter, Unknowns, scenario_with
from tlqg_pyomo.identification.search.lasting import if_errors_last
from tlqg_pyomo.identification.search.scoring import Score, direct_maximum, maximise, scanned
from tlqg_pyomo.identification.search.uncertainty import uncertainty_of
from tlqg_pyomo.identification.tracking import Track

Report = Callable[[str], None]  # is given a line of progress
_MOST_ROUNDS, _MOST_SCANS = 5, 4
_SETTLED = 1.0  # a round that gains less log likelihood is the last


def search(
    unknowns: Unknowns, given: list[Track], counted: Sequence[Array], progress: Report
) -> tuple[Score, Array, list[Track]]:
    """The maximum, its values as they are written down, and the replays with those.

    It starts from the replays with the `given` values, and counts the steps of these masks.
    A likelihood is set up about a replay, so each round replays with its result, for the next.
    """
    parameters, passes = unknowns.parameters, count(1)

    def after_pass(values: Array) -> None:
        listed = ", ".join(f"{one.name} = {value:.4g}" for one, value in zip(parameters, values))
        progress(f"fitting, pass {next(passes)}: {listed}")

    def replayed(values: Array) -> list[Track]:
        changed = scenario_with(given[0].scenario, parameters, values)
        return given if changed is given[0].scenario else [Track(changed, one.log) for one in given]

    direct = direct_maximum(direct_likelihood(unknowns, given, counted))
    tracks = replayed(values := direct.values)
    for number in range(_MOST_ROUNDS):
        likelihood = direct_likelihood(unknowns, tracks, counted).with_filter()
        if not (number or direct.felt.all()):
            values = scanned(likelihood, values, _MOST_SCANS)
        maximum = maximise(likelihood, values, after_pass)
        if not np.isfinite(maximum.loss):
            raise ScenarioError(
                f"{tracks[0].log.name}: the scenario's formulas are undefined somewhere along the "
                "log, or a reading has no noise there; check them with `tlqg replay`"
            )
        is_last = number and maximum.gain + maximum.left < _SETTLED
        if is_last and not all(one.log.has_truth for one in tracks):
            maximum = if_errors_last(likelihood, maximum, after_pass=after_pass)
        if not (number and np.array_equal(maximum.values, values)):
            tracks = replayed(written := _written_down(parameters, maximum))
        if is_last and maximum.left < _SETTLED:
            return maximum, written, tracks
        values = maximum.values
    raise ScenarioError(
        f"{given[0].log.name}: the fit has not settled, so there is no result; check the log with "
        "`tlqg replay`, and then give better first values, or fit fewer parameters"
    )


def _written_down(parameters: list[Parameter], score: Score) -> Array:
    """The values with four digits, or more if they are known that well.

    One that the log says nothing of stays just as it was given. A noise that it only bounds gets
    that bound, since a plan would count on a smaller one.
    """
    known = uncertainty_of(score)
    pairs = zip(known.safe.tolist(), np.minimum(np.abs(known.safe) / 1000, known.stds / 10))
    rounded = [round(v, -math.floor(math.log10(unit))) if unit else v for v, unit in pairs]
    return np.where(score.felt, rounded, [one.value for one in parameters])
