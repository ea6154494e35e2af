"""Which of a scenario's parameters a log speaks against, and which way.

One wrong figure makes others look wrong too, as a bias does a noise. So all parameters are fitted
together, roughly. A suspect is one that this moves clearly.
"""

import numpy as np

from tlqg_pyomo.expressions.tape import altered
from tlqg_pyomo.identification.figures import innovations_of
from tlqg_pyomo.identification.likelihood import direct_likelihood
from tlqg_pyomo.identification.parameters import Parameter, Unknowns, scenario_with
from tlqg_pyomo.identification.search.lasting import if_errors_last
from tlqg_pyomo.identification.search.scoring import (
    Score,
    direct_maximum,
    maximise,
    origin_of,
    scanned,
)
from tlqg_pyomo.identification.search.uncertainty import uncertainty_of
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.system import System

_TELLING_UPDATES, _MOST_UPDATES = 500, 2000  # of the part that is filtered
MOST_PARAMETERS = 30  # each takes a run of the filter
_FALSE_ALARMS = 0.01  # the chance that a right scenario has a suspect
_LEAST_FACTOR = 1.2  # by which a noise must be off, to be worth naming
_LEAST_SHIFT = 0.1  # likewise for another parameter: in standard deviations, over all errors

# Parameters, several if the log tells only of their joint effect, and "too small" or "too large".
Suspect = tuple[list[Parameter], str]


def suspects_of(unknowns: Unknowns, track: Track) -> tuple[list[Suspect], System]:
    """Among the first `MOST_PARAMETERS`. Also returns the system with the likeliest values."""
    unknowns = unknowns._replace(parameters=unknowns.parameters[:MOST_PARAMETERS])
    score, system = _rough_fit(unknowns, track) if unknowns.parameters else None, track.system
    if not (score and np.isfinite(score.loss) and len(score.gradients) > 1):
        return [], system
    return _suspects(unknowns.parameters, score), unknowns.for_runs(score.values[None], system)


def _rough_fit(unknowns: Unknowns, track: Track) -> Score:
    """It uses a filter only if it has to, and then until enough steps had motion and data."""
    log, parameters = track.log, unknowns.parameters
    watched = np.logical_or(log.has_truth, np.isfinite(log.readings).any(axis=1))
    enough = int(np.searchsorted(np.cumsum(log.moving[log.steps] & watched), _TELLING_UPDATES))
    end = 1 + log.steps[min(enough, _MOST_UPDATES, len(watched) - 1)]
    counted = log.moving & ((np.arange(len(log.times)) < end) | log.has_truth)
    noisy = scenario_with(track.scenario, parameters, origin_of(parameters))
    direct = direct_likelihood(unknowns, [altered(track, system=noisy.system)], [counted])
    if (score := direct_maximum(direct)).felt.all():
        return score
    likelihood = direct.with_filter(end)
    start = scanned(likelihood, score.values, 0 if log.has_truth else 1)
    score = maximise(likelihood, start, tolerance=1.0, passes=8)
    if log.has_truth or not any(one.persistence > 0 for one in innovations_of(track)):
        return score
    return if_errors_last(likelihood, score, tolerance=1.0, passes=8)


def _suspects(parameters: list[Parameter], score: Score) -> list[Suspect]:
    """Those that shift a mean come before the noises, and within each kind the clearest first."""
    known = uncertainty_of(score, 1 - _FALSE_ALARMS / len(parameters))
    given = np.array([one.value for one in parameters])
    moved = (score.values - given) / score.slopes  # in their coordinates, to first order

    def evidence(group: list[int]) -> float:
        """By how many standard errors their joint effect has grown; 0 if too little to matter."""
        information = score.information[block := np.ix_(group, group)]
        shares = information.sum(axis=0) / information.sum()
        change = float(shares @ moved[group])
        if score.is_noise[group[0]]:
            matters = not 1 / _LEAST_FACTOR < 1 - change < _LEAST_FACTOR
        else:
            matters = change**2 * information.sum() > _LEAST_SHIFT**2 * score.errors
        return change / float(shares @ known.covariance[block] @ shares) ** 0.5 if matters else 0.0

    outside = (given < known.intervals[:, 0]) | (given > known.intervals[:, 1])
    groups = [[i] for i in np.flatnonzero(outside).tolist()]
    groups += [tie for tie in known.ties if (score.is_noise & ~outside)[tie].all()]
    groups = [group for group in groups if abs(evidence(group)) > known.quantile]
    groups.sort(key=lambda group: (not parameters[group[0]].shifts, -abs(evidence(group))))
    # A noise that the user has switched off is not named, if another can stand in for it.
    named = [[parameters[i] for i in one if given[i] or not given[one].any()] for one in groups]
    return list(zip(named, ("too small" if evidence(one) > 0 else "too large" for one in groups)))
