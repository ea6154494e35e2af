"""Running totals over closed-loop runs, in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict

import numpy as np
from scipy.special import stdtrit

from tlqg_pyomo.evaluation.planners import Entrant
from tlqg_pyomo.evaluation.statistics.records import PAIRED, RATES, Record, constraints_in
from tlqg_pyomo.execution.rates import wilson_interval
from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.features.obstacles.spec import risk_budget
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.types import Scenario

REPLANS = ("replans", "failed_replans", "declined_replans")
MEANS = (*PAIRED, *REPLANS, "nees_per_state", "rejected", "stops_passed")
_PATHS = 60  # true paths that are kept for the picture


class _Mean:
    """A running mean, by Welford's update."""

    count, value, _squares = 0, math.nan, 0.0

    def add(self, sample: float) -> None:
        before, self.count = self.value if self.count else 0.0, self.count + 1
        self.value = before + (sample - before) / self.count
        self._squares += (sample - before) * (sample - self.value)

    @property
    def interval(self) -> list[float]:
        """The 95% confidence interval of the mean, from Student's t distribution."""
        count = self.count
        error = math.sqrt(self._squares / (count - 1) / count) if count > 1 else math.nan
        return [self.value + side * stdtrit(count - 1, 0.975) * error for side in (-1, 1)]


class Tally:
    """The running totals of one planner's runs."""

    def __init__(self, scenario: Scenario, entrant: Entrant) -> None:
        self.scenario, self.entrant, self.plan, self.finished = scenario, entrant, entrant.plan, 0
        self.failures: list[dict[str, Json]] = []
        self.paths: list[tuple[Array, bool]] = []  # and whether the run went well
        self.endings = Counter[str]()
        self.reasons: dict[str, str] = {}  # the first of each kind of ending
        self._replan_failure: str | None = None
        self.sums: dict[str, Json] = dict.fromkeys((*RATES, "nis", "readings"), 0)
        self._means = {name: _Mean() for name in MEANS if name != "stops_passed" or scenario.via}
        self._differences = defaultdict[str, _Mean](_Mean)
        # The runs that broke each constraint, by step. The step None stands for any.
        self.broken = defaultdict[str, Counter[int | None]](Counter)
        shape = self.plan.states.shape
        self._squares, self._counts = np.zeros((2, *shape)), np.zeros(shape[0])

    @property
    def runs(self) -> int:
        return self.finished + len(self.failures)

    def add(self, number: int, record: Record | str, pair: Record | str | None) -> None:
        """Count run `number`, given as its record or as the message of the error that ended it.

        `pair` is the first planner's run on the same noise, for the paired differences.
        """
        if isinstance(record, str):
            self.failures.append({"run": number, "error": record})
            return
        self.finished, figures = self.finished + 1, record.figures
        for name in self.sums:
            self.sums[name] += figures[name]
        for name, mean in self._means.items():
            mean.add(figures[name])
        if isinstance(pair, Record):
            for name in PAIRED:
                self._differences[name].add(figures[name] - pair.figures[name])
        reason = "reached" if figures["reached"] else record.reason
        kind = reason.split(" (")[0].split(" with ")[0].split(":")[0]  # without the details
        self.endings[kind] += 1
        self.reasons.setdefault(kind, reason)
        self._replan_failure = self._replan_failure or record.replan_failure
        for name, steps in record.breaches.items():
            self.broken[name].update([*steps, None])
        self._squares[:, : record.squares.shape[1]] += record.squares
        self._counts[: record.squares.shape[1]] += 1
        if len(self.paths) < _PATHS:
            well = figures["in_goal"] or not self.scenario.goal.radius
            self.paths.append((record.path.copy(), bool(well and not figures["collided"])))

    def spreads(self) -> dict[str, dict[str, Array]]:
        """Predicted and observed standard deviations (K + 1, nx); NaN where few runs got so far."""
        enough = np.where(self._counts >= max(1, self.finished / 4), self._counts, np.nan)
        observed, prediction = np.sqrt(self._squares / enough[:, None]), self.plan.prediction
        predicted = {"state": prediction.true_spread, "estimation": prediction.estimation}
        return {
            kind: {"predicted": np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2))), "observed": seen}
            for (kind, P), seen in zip(predicted.items(), observed)
        }

    def summary(self) -> dict[str, Json]:
        """This planner's figures in `summary.json`.

        A run that ended in an error counts in every rate, as one that did not reach the goal.
        """
        runs, prediction = self.runs, self.plan.prediction
        intervals: dict[str, Json] = {
            name: wilson_interval(self.sums[name], runs) if runs else (None, None) for name in RATES
        }
        judged = filter(self.steps_of, constraints_in(self.scenario) if self.finished else ())
        return {
            "runs": runs,
            "plan_cost": self.plan.cost,
            "plan_seconds": self.entrant.seconds,
            **{name: self.sums[name] / (runs or math.nan) for name in RATES},
            **{name: mean.value for name, mean in self._means.items()},
            "nis_per_reading": self.sums["nis"] / (self.sums["readings"] or math.nan),
            "intervals": intervals | {name: mean.interval for name, mean in self._means.items()},
            "paired": {
                name: {"difference": mean.value, "interval": mean.interval}
                for name, mean in self._differences.items()
            },
            "endings": dict(self.endings),
            "first_replan_failure": self._replan_failure,
            "failed_runs": self.failures,
            "constraints": {one.name: self._rates_of(one) for one in judged},
            "asked": {
                "in_goal": asked_of_goal(self.scenario),
                "collided": risk_budget(self.scenario),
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

    def steps_of(self, constraint: Requirement) -> list[int]:
        """Those at which it applies to the plan, or at which a run broke it."""
        applies = np.flatnonzero(constraint.violation(Paths.of(self.plan.path))[0] != -np.inf)
        return sorted(
            t for t in {*applies.tolist(), *self.broken[constraint.name]} if t is not None
        )

    def _rates_of(self, constraint: Requirement) -> dict[str, Json]:
        runs, steps, broken = self.finished, self.steps_of(constraint), self.broken[constraint.name]
        return {
            "asked": constraint.probability,
            "runs": runs,
            "steps": steps,
            "held": [(runs - broken[t]) / runs for t in steps],
            "intervals": [wilson_interval(runs - broken[t], runs) for t in steps],
            "predicted": list(map(constraint.chances(self.plan.prediction).get, steps)),
            "worst_step": max(steps, key=broken.__getitem__),
            "held_throughout": 1 - broken[None] / runs,
        }
