"""Warnings for a study whose runs fail more often than was asked, or than the plan predicts."""

from collections.abc import Iterator, Sequence

from scipy.special import bdtrc

from tlqg_pyomo.evaluation.batches import has_tlqg_loop
from tlqg_pyomo.evaluation.statistics.tally import Tally
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.features.goal.arrival import has_goal_ball
from tlqg_pyomo.files import Json

_FALSE_ALARMS = 0.025  # for each rate, as from one side of a 95% interval
_SAMPLING = 0.005  # the error of the predicted chance of the goal, which is a share of samples
_WHY = "The prediction is to first order, and knows neither saturation nor `truth`."


def broken_promises(tally: Tally, figures: dict[str, Json]) -> Iterator[str]:
    """A warning for each asked or predicted rate that lies beyond the observed interval.

    `figures` is the tally's summary. The prediction is for T-LQG's tracker without replans, so it
    is held only against such runs.
    """
    if not tally.finished:
        return
    runs, asked, predicted = figures["runs"], figures["asked"], figures["predicted"]
    as_predicted = has_tlqg_loop(tally.entrant) and not figures["replans"]

    def collisions(risk: float) -> Rate:
        return Rate("", risk, round(figures["collided"] * runs), runs, is_risk=True)

    def arrivals(chance: float) -> Rate:
        return Rate("", chance, round((1 - figures["in_goal"]) * runs), runs)

    if asked["collided"] and collisions(asked["collided"]).refuted:
        yield (
            f"{100 * figures['collided']:.3g}% of the runs collided, "
            f"which is over the budget of {asked['collided']:g}."
        )
    elif as_predicted and (rate := collisions(predicted["collided"])).refuted:
        yield f"The collision risk is {rate}, above the {rate.asked:.3g} predicted. {_WHY}"

    if asked["in_goal"] and (rate := arrivals(asked["in_goal"])).refuted:
        yield f"The chance of ending in the goal is {rate}, short of the {rate.asked:.12g} asked."
    elif (
        as_predicted
        and has_goal_ball(tally.scenario)
        and (rate := arrivals(predicted["in_goal"] - _SAMPLING)).refuted
    ):
        yield (
            f"The chance of ending in the goal is {rate}, short of the "
            f"{predicted['in_goal']:.3f} predicted. {_WHY}"
        )

    for name, one in figures["constraints"].items():
        if worst := _refuted(name, one, [one["asked"]] * len(one["steps"])):
            yield f"{name} holds with probability {worst}, short of the {worst.asked:.12g} asked."
        elif as_predicted and (worst := _refuted(name, one, one["predicted"])):
            yield (
                f"{name} holds with probability {worst}, short of the "
                f"{worst.digits(worst.asked)} predicted. {_WHY}"
            )


def _refuted(name: str, figures: dict[str, Json], claims: Sequence[float | None]) -> Rate | None:
    """A constraint's rate at the step that most surely refutes the chance claimed for it, if any.

    Among many steps, one would often fall outside its interval by luck. So the steps share the
    chance of a false alarm (Bonferroni's rule), judged by the exact binomial tail.
    """
    runs = figures["runs"]
    rates = [
        Rate(name, claim, round((1 - held) * runs), runs, step)
        for step, held, claim in zip(figures["steps"], figures["held"], claims)
        if claim is not None
    ]

    def by_luck(rate: Rate) -> float:
        return float(bdtrc(rate.failures - 1, runs, rate.allowed))

    worst = min((rate for rate in rates if rate.refuted), key=by_luck, default=None)
    sure = worst and (len(rates) == 1 or by_luck(worst) < _FALSE_ALARMS / len(rates))
    return worst if sure else None
