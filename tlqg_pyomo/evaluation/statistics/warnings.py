"""Warnings for a study whose runs disagree with the filter, the prediction or what was asked."""

from collections.abc import Iterable, Iterator

from scipy.special import bdtrc

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.planners import GAVE_UP
from tlqg_pyomo.evaluation.statistics.records import constraints_in
from tlqg_pyomo.evaluation.statistics.tally import Tally
from tlqg_pyomo.execution.estimation.consistency import HARMLESS, bounds
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.features.goal.arrival import has_goal_ball
from tlqg_pyomo.files import Json

_FALSE_ALARMS = 0.025  # for each rate, as from one side of a 95% interval
# The predicted chance of the goal is itself a share of samples, and may be too high by this much.
_SAMPLING = {"asked": 0.0, "predicted": 0.005}
_WHY_WRONG = "The prediction is to first order, and knows neither saturation nor `truth`."


def judged(tally: Tally) -> dict[str, Json]:
    """A planner's part of the summary: the tally's figures, with their bounds and `warnings`."""
    figures = tally.summary()
    # The errors of one run are correlated, so it counts as one sample. Innovations are independent.
    figures["nees_bounds"] = bounds(tally.finished * len(tally.scenario.mean))
    figures["nis_bounds"] = bounds(tally.sums["readings"])
    invalid = "Its plan is not valid, with any probabilities as under T-LQG's tracker"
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
    for name, what, value, (least, most) in (
        ("NEES", "estimation errors", figures["nees_per_state"], figures["nees_bounds"]),
        ("NIS", "innovations", figures["nis_per_reading"], figures["nis_bounds"]),
    ):
        evidence = f"its squared {what} are {value:.3g} times what it expects ({name})"
        if value > max(most, HARMLESS[1]):
            cause = "The true noise is larger, or the belief too wide for the sensors' curvature."
            yield f"The filter is overconfident: {evidence}. {cause}"
        elif value < min(least, HARMLESS[0]):
            cause = "It allows for errors that the simulation lacks, as by a lidar's `floor`."
            yield f"The filter is too cautious: {evidence}. {cause}"


def _claims(tally: Tally, figures: dict[str, Json], source: str) -> Iterator[list[Rate]]:
    """Each chance that is "asked" or "predicted", with what was observed at each of its steps.

    A rate's name is how a sentence about it begins.
    """
    claimed, runs = figures[source], tally.runs
    if (risk := claimed["collided"]) is not None:
        yield [Rate("The collision risk is", risk, tally.sums["collided"], runs, is_risk=True)]
    if claimed["in_goal"] and has_goal_ball(tally.scenario):
        chance, misses = claimed["in_goal"] - _SAMPLING[source], runs - tally.sums["in_goal"]
        yield [Rate("The chance of ending in the goal is", chance, misses, runs)]
    for one in constraints_in(tally.scenario):
        if one.probability:
            prediction, broken = tally.plan.prediction, tally.broken[one.name]
            chances: Json = {None: one.chance(prediction)} if one.joint else one.chances(prediction)
            if source == "asked":
                chances = dict.fromkeys(
                    [None] if one.joint else tally.steps_of(one), one.probability
                )
            name = f"{one.name} holds with probability"
            yield [Rate(name, p, broken[t], tally.finished, t) for t, p in chances.items()]


def _refuted(rates: list[Rate]) -> Rate | None:
    """The rate at the step that most surely refutes the chance claimed for it, if any.

    Among many steps, one would often fall outside its interval by luck. So the steps share the
    chance of a false alarm (Bonferroni's rule), judged by the exact binomial tail.
    """
    by_luck = {one: bdtrc(one.failures - 1, one.runs, one.allowed) for one in rates if one.refuted}
    worst = min(by_luck, key=by_luck.__getitem__, default=None)
    sure = worst and (len(rates) == 1 or by_luck[worst] < _FALSE_ALARMS / len(rates))
    return worst if sure else None


def _broken_promises(tally: Tally, figures: dict[str, Json]) -> Iterable[str]:
    """A warning for each asked rate, or else predicted one, that lies beyond the observed interval.

    The prediction is for T-LQG's tracker without replans, so it is held only against such runs.
    """
    found, is_as_predicted = {}, tally.entrant.is_tracked and not figures["replans"]
    for source in ["predicted", "asked"] if is_as_predicted else ["asked"]:
        for rate in filter(None, map(_refuted, _claims(tally, figures, source))):
            claim = f"{rate.asked:.12g} asked."
            if source == "predicted":
                claim = f"{rate.digits(rate.asked)} predicted. {_WHY_WRONG}"
            side = "over" if rate.is_risk else "short of"
            found[rate.name] = f"{rate.name} {rate}, {side} the {claim}"
    return found.values()
