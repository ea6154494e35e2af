"""Warnings for a study in which the runs disagree with the filter or the plan's prediction."""

import numpy as np

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.planners import GAVE_UP
from tlqg_pyomo.evaluation.statistics.promises import broken_promises
from tlqg_pyomo.evaluation.statistics.tally import Tally
from tlqg_pyomo.execution.estimation.consistency import HARMLESS, bounds
from tlqg_pyomo.files import Json


def judge(tally: Tally, figures: dict[str, Json]) -> dict[str, Json]:
    """A planner's `nees_bounds`, `nis_bounds` and `warnings`, for its part of the summary.

    `figures` is the tally's summary. NEES is the squared estimation error over the variance that
    the filter claims, and NIS the same for innovations. Both average 1 in a consistent filter.
    """
    scenario = tally.plan.scenario
    judged = ", with probabilities as under T-LQG's tracker"
    judged *= bool(scenario.has_chances or scenario.risk_budget)
    warnings = [f"Its plan is not valid{judged}: {fault}." for fault in tally.entrant.faults]
    # The errors of one run are correlated, so it counts as one sample. Innovations are independent.
    nees, nis = bounds(tally.finished * len(scenario.mean)), bounds(tally.innovations[1])
    tests = [
        ("NEES", "estimation errors", figures["nees_per_state"], nees),
        ("NIS", "innovations", figures["nis_per_reading"], nis),
    ]
    high = [test for test in tests if test[2] > max(test[3][1], HARMLESS[1])]
    low = [test for test in tests if test[2] < min(test[3][0], HARMLESS[0])]
    for found, fault in ((high, "overconfident"), (low, "too cautious")):
        if found:
            evidence = " and ".join(
                f"its squared {what} are {value:.3g} times what it expects ({name})"
                for name, what, value, _ in found
            )
            why = (
                "The Gaussian prediction does not hold here. The true noise differs from the "
                "model's, or the belief is too wide for the sensors' curvature."
            )
            if found is low and any(sensor.is_local for sensor in scenario.system.sensors):
                why = "A lidar's `floor` allows for errors in the map, which a simulated one lacks."
            warnings.append(f"The filter is {fault}: {evidence}. {why}")
    predicted, observed = (
        figures["spread"]["estimation"][key][1:] for key in ("predicted", "observed")
    )
    seen = np.isfinite(observed) & (predicted > 0)
    ratio = float(np.median((observed[seen] / predicted[seen]) ** 2)) if seen.any() else 1.0
    if not high and ratio > max(2.25, 1.5 * bounds(tally.finished)[1]):
        warnings.append(
            "The plan's prediction is optimistic: estimation errors are typically "
            f"{ratio**0.5:.2g} times those predicted, because the robot does not keep to the "
            "places where it would sense well."
        )
    warnings += broken_promises(tally, figures)
    if count := tally.endings[GAVE_UP]:
        warnings.append(f"In {counted(count, 'run')}, {tally.reasons[GAVE_UP]}")
    if tally.failures:
        first = tally.failures[0]
        warnings.append(
            f"{counted(len(tally.failures), 'run')} failed; "
            f"the first was run {first['run']}: {first['error']}"
        )
    return {"nees_bounds": nees, "nis_bounds": nis, "warnings": warnings}
