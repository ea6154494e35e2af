"""Which of a scenario's parameters a drive speaks against, and which way.

One wrong figure makes others look wrong too, as a bias does a noise. So all parameters are fitted
together, roughly. A suspect is one that this moves clearly. A bias that is still there after this
fit is one that the scenario has no parameter for.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.biases import Bias, biases_of
from tlqg_pyomo.identification.fitted import scenario_with
from tlqg_pyomo.identification.likelihood import Likelihood
from tlqg_pyomo.identification.likelihood.bank import FilterBank
from tlqg_pyomo.identification.parameters import Parameter, Unknowns
from tlqg_pyomo.identification.search.coordinates import coordinates_of
from tlqg_pyomo.identification.search.scoring import Effort, Maximum, direct_maximum, maximise
from tlqg_pyomo.identification.search.uncertainty import covariance_of, quantile_of, uncertainty_of
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.logs.drive import Drive

_TELLING_UPDATES, _MOST_UPDATES = 500, 2000  # of the part that is filtered
MOST_PARAMETERS = 30  # each takes a run of the filter
_FALSE_ALARMS = 0.01  # the chance that a right scenario has a suspect
_LEAST_FACTOR = 1.2  # by which a noise must be off, to be worth naming
_LEAST_SHIFT = 0.1  # likewise for another parameter: in standard deviations, over all errors


class Suspect(NamedTuple):
    parameters: list[Parameter]  # several, if the log tells only of their joint effect
    too_small: bool


class Diagnosis(NamedTuple):
    suspects: list[Suspect]
    biases: list[Bias]  # that no value of the parameters removes


def diagnosis_of(unknowns: Unknowns, track: Track) -> Diagnosis:
    """Only the first `MOST_PARAMETERS` of the unknowns can be suspects."""
    unknowns = unknowns._replace(parameters=unknowns.parameters[:MOST_PARAMETERS])
    maximum = _rough_fit(unknowns, track) if unknowns.parameters else None
    if not (maximum and np.isfinite(maximum.score.loss) and len(maximum.score.gradients) > 1):
        return Diagnosis([], biases_of(track))
    best = FilterBank(unknowns, maximum.values[None], track.scenario.system)
    return Diagnosis(
        _suspects(unknowns.parameters, maximum), biases_of(track, best.robot, best.sensors)
    )


def _first_steps(drive: Drive) -> int:
    """How many steps to filter, so as to have enough in which the robot is driven and watched."""
    watched = np.logical_or(drive.has_truth, np.isfinite(drive.readings).any(axis=1))
    enough = int(np.searchsorted(np.cumsum(drive.driven[drive.steps] & watched), _TELLING_UPDATES))
    return 1 + int(drive.steps[min(enough, _MOST_UPDATES, len(watched) - 1)])


def _rough_fit(unknowns: Unknowns, track: Track) -> Maximum:
    """It uses a filter only if it has to, and then over the first part of the drive."""
    filtered, has_truth = _first_steps(track.drive), track.drive.has_truth
    counted = track.drive.driven & ((np.arange(len(track.means)) < filtered) | has_truth)
    start = coordinates_of(unknowns.parameters).origin.tolist()  # which has no noise of 0
    track = replace(track, scenario=scenario_with(track.scenario, unknowns.parameters, start))
    direct = direct_maximum(unknowns, [track], [counted])
    if direct.score.felt.all():
        return direct
    effort = Effort(scans=0 if has_truth else 1, passes=8, left_to_gain=1.0)
    likelihood = Likelihood(unknowns, track, counted, filtered)
    return maximise([likelihood], unknowns.parameters, direct.values, effort)


def _suspects(parameters: list[Parameter], maximum: Maximum) -> list[Suspect]:
    """Those that shift a mean come before the noises, and within each kind the clearest first."""
    confidence = 1 - _FALSE_ALARMS / len(parameters)
    known, given = uncertainty_of(maximum, confidence), np.array([p.value for p in parameters])
    moved = (maximum.values - given) / maximum.coordinates.slopes(maximum.z)
    outside = (given < known.intervals[:, 0]) | (given > known.intervals[:, 1])
    groups = [[i] for i in np.flatnonzero(outside).tolist()]
    groups += [
        tie
        for tie in known.ties
        if maximum.coordinates.is_noise[tie].all() and not outside[tie].any()
    ]
    tested = [(_evidence(maximum, moved, group), group) for group in groups]
    found = [
        Suspect(_in_use([parameters[i] for i in group]), too_small=evidence > 0)
        for evidence, group in sorted(tested, key=lambda pair: -abs(pair[0]))
        if abs(evidence) > quantile_of(maximum.score, confidence)
    ]
    return sorted(found, key=lambda one: not one.parameters[0].shifts)


def _in_use(group: list[Parameter]) -> list[Parameter]:
    """A group without the noises that the user has switched off, if another can stand in."""
    return [one for one in group if one.value] or group


def _evidence(maximum: Maximum, moved: Array, group: list[int]) -> float:
    """By how many standard errors a group's joint effect has grown; 0 if by too little to matter.

    `moved` is each value's change, in its coordinate and to first order.
    """
    block, score = np.ix_(group, group), maximum.score
    shares = score.information[block].sum(axis=0) / score.information[block].sum()
    change = float(shares @ moved[group])
    if maximum.coordinates.is_noise[group[0]]:
        matters = not 1 / _LEAST_FACTOR < 1 - change < _LEAST_FACTOR
    else:
        matters = change**2 * score.information[block].sum() > _LEAST_SHIFT**2 * score.errors
    return matters * change / float(shares @ covariance_of(score)[block] @ shares) ** 0.5
