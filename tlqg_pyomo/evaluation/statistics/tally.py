"""Running totals over closed-loop runs, in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict

import numpy as np
from scipy.special import stdtrit

from tlqg_pyomo.evaluation.planners import Entrant
from tlqg_pyomo.evaluation.statistics.constraints import BreachCounts
from tlqg_pyomo.evaluation.statistics.records import Record
from tlqg_pyomo.execution.rates import wilson_interval
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.types import Scenario

RATES = ("in_goal", "collided", "reached")
PAIRED = ("final_error", "cost", "whole_cost", "steps")
MEANS = (*PAIRED, "replans", "failed_replans", "declined_replans", "nees_per_state", "rejected")
_PATHS = 60  # true paths that are kept for the picture


class _Mean:
    """A running mean with its confidence interval, by Welford's update."""

    def __init__(self) -> None:
        self._count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, value: float) -> None:
        self._count += 1
        gap = value - self._mean
        self._mean += gap / self._count
        self._squares += gap * (value - self._mean)

    @property
    def value(self) -> float:
        return self._mean if self._count else math.nan

    @property
    def interval(self) -> list[float]:
        """The 95% confidence interval of the mean, from Student's t distribution."""
        count = self._count
        error = math.sqrt(self._squares / (count - 1) / count) if count > 1 else math.nan
        return [self.value + side * stdtrit(count - 1, 0.975) * error for side in (-1, 1)]


class Tally:
    """The running totals of one planner's runs."""

    def __init__(self, scenario: Scenario, entrant: Entrant) -> None:
        self.scenario, self.entrant, self.finished = scenario, entrant, 0
        self.plan = plan = entrant.plan
        self._breaches = BreachCounts(scenario, plan)
        self.failures: list[dict[str, Json]] = []
        self.paths: list[tuple[Array, bool]] = []  # and whether the run went well
        self.endings: Counter[str] = Counter()
        self.reasons: dict[str, str] = {}  # the first of each kind of ending
        self._replan_failure = ""
        self.innovations = np.zeros(2)
        self._sums, self._means = dict.fromkeys(RATES, 0.0), {name: _Mean() for name in MEANS}
        if scenario.stops:
            self._means["stops_passed"] = _Mean()
        self._differences: defaultdict[str, _Mean] = defaultdict(_Mean)
        self._errors, self._counts = np.zeros((2, *plan.states.shape)), np.zeros(len(plan.states))

    def add(self, number: int, record: Record | str, pair: Record | str | None) -> None:
        """Count run `number`, given as its record or as the message of the error that ended it.

        `pair` is the first planner's run on the same noise, for the paired differences.
        """
        if isinstance(record, str):
            self.failures.append({"run": number, "error": record})
            return
        self.finished += 1
        for name in RATES:
            self._sums[name] += record.figures[name]
        for name, mean in self._means.items():
            mean.add(record.figures[name])
        if isinstance(pair, Record):
            for name in PAIRED:
                self._differences[name].add(record.figures[name] - pair.figures[name])
        self.innovations += record.innovations
        self.endings[kind := record.ending.kind] += 1
        self.reasons.setdefault(kind, record.ending.reason)
        if record.ending.replan_failures and not self._replan_failure:
            self._replan_failure = record.ending.replan_failures[0]
        self._breaches.add(record.breaches)
        self._errors[:, : record.squares.shape[1]] += record.squares
        self._counts[: record.squares.shape[1]] += 1
        if len(self.paths) < _PATHS:
            well = record.figures["in_goal"] or not self.plan.scenario.goal.radius
            self.paths.append((record.path.copy(), bool(well and not record.figures["collided"])))

    def spreads(self) -> dict[str, dict[str, Array]]:
        """Predicted and observed standard deviations (K + 1, nx); NaN where few runs got so far."""
        enough = np.where(self._counts >= max(1, self.finished / 4), self._counts, np.nan)
        observed, prediction = np.sqrt(self._errors / enough[:, None]), self.plan.prediction
        return {
            kind: {"predicted": np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2))), "observed": seen}
            for kind, P, seen in zip(
                ("state", "estimation"), (prediction.true_spread, prediction.estimation), observed
            )
        }

    def summary(self) -> dict[str, Json]:
        """This planner's figures in `summary.json`.

        A run that ended in an error counts in every rate, as one that did not reach the goal.
        """
        runs = self.finished + len(self.failures)
        figures: dict[str, Json] = {
            "runs": runs,
            "plan_cost": self.plan.cost,
            "plan_seconds": self.entrant.seconds,
        }
        intervals: dict[str, Json] = {}
        for name, count in self._sums.items():
            figures[name] = count / runs if runs else math.nan
            intervals[name] = wilson_interval(count, runs) if runs else (math.nan, math.nan)
        for name, mean in self._means.items():
            figures[name], intervals[name] = mean.value, mean.interval
        total, readings = self.innovations
        scenario, prediction = self.scenario, self.plan.prediction
        goal_is_off = "goal" in scenario.disabled or scenario.is_off("goal_probability")
        return figures | {
            "nis_per_reading": total / readings if readings else math.nan,
            "intervals": intervals,
            "paired": {
                name: {"difference": mean.value, "interval": mean.interval}
                for name, mean in self._differences.items()
            },
            "endings": dict(self.endings),
            "first_replan_failure": self._replan_failure or None,
            "failed_runs": self.failures,
            "constraints": self._breaches.summary(self.finished),
            "asked": {
                "in_goal": None if goal_is_off else scenario.goal.probability,
                "collided": scenario.risk_budget,
            },
            "predicted": {
                "cost": self.plan.cost,
                "expected_cost": prediction.expected_cost,
                "in_goal": prediction.goal_probability,
                "collided": prediction.collision_risk,
                "saturation": prediction.saturation.max(),
            },
            "spread": self.spreads(),
        }
