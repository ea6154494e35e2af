"""Warnings for a study whose runs disagree with the filter, the prediction or what was asked."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.planners import GAVE_UP
from tlqg_pyomo.evaluation.statistics.records import constraints_in
from tlqg_pyomo.evaluation.statistics.tally import Tally
from tlqg_pyomo.execution.estimation.consistency import HARMLESS, bounds
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.features.goal.arrival import has_goal_ball
from tlqg_pyomo.files import Json

_FALSE_ALARMS = 0.025  # for each rate, as from one side of a 95% interval
_SAMPLING = 0.005  # the error of the predicted chance of the goal, which is a share of samples
_WHY_WRONG = "The prediction is to first order, and knows neither saturation nor `truth`."


def judged(tally: Tally) -> dict[str, Json]:
    """A planner's part of the summary: the tally's figures, with their bounds and `warnings`."""
    figures = tally.summary()
    # The errors of one run are correlated, so it counts as one sample. Innovations are independent.
    figures["nees_bounds"] = bounds(tally.finished * len(tally.scenario.mean))
    figures["nis_bounds"] = bounds(tally.sums["readings"])
    invalid = "Its plan is not valid"
    if any(one.probability for one in requirements_of(tally.plan.scenario)):
        invalid += ", with probabilities as under T-LQG's tracker"
    warnings = [f"{invalid}: {fault}." for fault in tally.entrant.faults]
    if tally.finished:
        warnings += [*_inconsistencies(tally, figures), *_broken_promises(tally, figures)]
    if count := tally.endings[GAVE_UP]:
        warnings.append(f"In {counted(count, 'run')}, {tally.reasons[GAVE_UP]}")
    if tally.failures:
        first = "the first was run {run}: {error}".format(**tally.failures[0])
        warnings.append(f"{counted(len(tally.failures), 'run')} failed; {first}")
    return figures | {"warnings": warnings}


def _inconsistencies(tally: Tally, figures: dict[str, Json]) -> Iterator[str]:
    """NEES is the squared estimation error over the variance that the filter claims.

    NIS is the same for innovations. Both average 1 in a consistent filter.
    """
    high, low = list[str](), list[str]()
    for name, what, value, (least, most) in (
        ("NEES", "estimation errors", figures["nees_per_state"], figures["nees_bounds"]),
        ("NIS", "innovations", figures["nis_per_reading"], figures["nis_bounds"]),
    ):
        if value > max(most, HARMLESS[1]) or value < min(least, HARMLESS[0]):
            evidence = f"its squared {what} are {value:.3g} times what it expects ({name})"
            (high if value > 1 else low).append(evidence)
    why = (
        "The Gaussian prediction does not hold here. The true noise differs from the model's, or "
        "the belief is too wide for the sensors' curvature."
    )
    if high:
        yield f"The filter is overconfident: {' and '.join(high)}. {why}"
    if any(sensor.needs_surrogate for sensor in tally.scenario.system.sensors):
        why = "A lidar's `floor` allows for errors in the map, which a simulated one lacks."
    if low:
        yield f"The filter is too cautious: {' and '.join(low)}. {why}"

    predicted, observed = (spread[1:] for spread in figures["spread"]["estimation"].values())
    seen = np.isfinite(observed) & (predicted > 0)
    ratio = float(np.median((observed[seen] / predicted[seen]) ** 2)) if seen.any() else 1.0
    if not high and ratio > max(2.25, 1.5 * bounds(tally.finished)[1]):
        yield (
            "The plan's prediction is optimistic: estimation errors are typically "
            f"{ratio**0.5:.2g} times those predicted, because the robot does not keep to the "
            "places where it would sense well."
        )


class _Promise(NamedTuple):
    """A rate, as it was observed and as it was claimed. The step None stands for the whole run."""

    subject: str  # how a sentence about it begins
    runs: int
    observed: Mapping[int | None, float]  # by step
    asked: float | None
    predicted: list[float | None]  # for each of those steps
    is_risk: bool = False  # whether these are the shares of runs that fail
    error: float = 0.0  # by how much the prediction may be too high, by its own sampling

    def refuted(self, claims: list[float | None], error: float = 0.0) -> Rate | None:
        """The rate at the step that most surely refutes the chance claimed for it, if any.

        Among many steps, one would often fall outside its interval by luck. So the steps share the
        chance of a false alarm (Bonferroni's rule), judged by the exact binomial tail.
        """
        runs, rates = self.runs, []
        for (step, share), claim in zip(self.observed.items(), claims):
            if claim is not None:
                failures = round(runs * (share if self.is_risk else 1 - share))
                rates.append(Rate("", claim - error, failures, runs, step, self.is_risk))
        by_luck = {one: bdtrc(one.failures - 1, runs, one.allowed) for one in rates if one.refuted}
        worst = min(by_luck, key=by_luck.__getitem__, default=None)
        sure = worst and (len(rates) == 1 or by_luck[worst] < _FALSE_ALARMS / len(rates))
        return worst if sure else None


def _promises(tally: Tally, figures: dict[str, Json]) -> Iterator[_Promise]:
    def whole(subject: str, key: str) -> _Promise:
        asked, predicted = figures["asked"][key], figures["predicted"][key]
        return _Promise(subject, figures["runs"], {None: figures[key]}, asked, [predicted])

    yield whole("The collision risk is", "collided")._replace(is_risk=True)
    if has_goal_ball(tally.scenario):
        yield whole("The chance of ending in the goal is", "in_goal")._replace(error=_SAMPLING)
    for one in constraints_in(tally.scenario):
        if one.probability and (own := figures["constraints"].get(one.name)):
            held, predicted = dict(zip(own["steps"], own["held"])), own["predicted"]
            if one.joint:  # a chance that is not known is NaN, which no rate refutes
                held = {None: own["held_throughout"]}
                predicted = [one.chance(tally.plan.prediction)]
            subject = f"{one.name} holds with probability"
            yield _Promise(subject, tally.finished, held, one.probability, predicted)


def _broken_promises(tally: Tally, figures: dict[str, Json]) -> Iterator[str]:
    """A warning for each asked or predicted rate that lies beyond the observed interval.

    The prediction is for T-LQG's tracker without replans, so it is held only against such runs.
    """
    as_predicted = tally.entrant.is_tracked and not figures["replans"]
    for promise in _promises(tally, figures):
        side = "over" if promise.is_risk else "short of"
        if rate := promise.refuted([promise.asked] * len(promise.observed)):
            yield f"{promise.subject} {rate}, {side} the {rate.asked:.12g} asked."
        elif as_predicted and (rate := promise.refuted(promise.predicted, promise.error)):
            claim = rate.digits(rate.asked + promise.error)
            yield f"{promise.subject} {rate}, {side} the {claim} predicted. {_WHY_WRONG}"
