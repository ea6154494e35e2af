"""Running totals over closed-loop runs, in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from tlqg_pyomo.evaluation.planners import Entrant
from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.files import Json
from tlqg_pyomo.system.tape import Array

RATES = ("in_goal", "collided", "reached")
PAIRED = ("final_error", "cost", "whole_cost", "steps")
MEANS = (*PAIRED, "replans", "failed_replans", "nees_per_state", "rejected")
_PATHS = 60  # true paths that are kept for the picture
_Z = 1.959964  # the normal quantile of a 95% interval


@dataclass(frozen=True, eq=False)
class Record:
    """What a study keeps of one run, which is small enough for a worker to send back."""

    figures: dict[str, float]
    innovations: Array  # the sum of NIS, and its degrees of freedom
    squares: Array  # (2, steps, nx): the state's error about the first plan, and about the estimate
    path: Array  # the true states, without landmarks
    ending: str  # the kind of ending: `reason` without its numbers and details
    reason: str  # why the run ended
    replan_failure: str  # why the first replan to fail did so; empty if none did

    @staticmethod
    def of(run: Run, plan: Plan) -> "Record":
        failed = sum(bool(replan.failure) for replan in run.replans)
        nees = run.nees.mean() if len(run.nees) else 1.0
        values = [run.in_goal, run.collided, run.reached, run.final_error, run.cost, run.whole_cost]
        values += [len(run.controls), len(run.replans) - failed, failed, nees, run.rejected]
        steps = min(len(run.states), len(plan.states))
        apart = run.scenario.robot.difference(run.states[:steps], plan.states[:steps])
        return Record(
            dict(zip((*RATES, *MEANS), map(float, values))),
            run.innovations.sum(axis=0),
            np.array([apart, run.errors[:steps]]) ** 2,
            run.states[:, : len(run.scenario.robot.own_states)],
            "reached"
            if run.reached
            else run.reason.split(" (")[0].split(" with ")[0].split(":")[0],
            run.reason,
            next(filter(None, (replan.failure for replan in run.replans)), ""),
        )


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

    def __init__(self, entrant: Entrant) -> None:
        self.entrant, self.finished = entrant, 0
        self.plan = plan = entrant.plan
        self.failures: list[dict[str, Json]] = []
        self.paths: list[tuple[Array, bool]] = []  # and whether the run went well
        self.endings: Counter[str] = Counter()
        self.reasons: dict[str, str] = {}  # the first of each kind of ending
        self._replan_failure = ""
        self.innovations = np.zeros(2)
        self._sums, self._means = dict.fromkeys(RATES, 0.0), {name: _Mean() for name in MEANS}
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
        self.endings[record.ending] += 1
        self.reasons.setdefault(record.ending, record.reason)
        self._replan_failure = self._replan_failure or record.replan_failure
        self._errors[:, : record.squares.shape[1]] += record.squares
        self._counts[: record.squares.shape[1]] += 1
        if len(self.paths) < _PATHS:
            well = record.figures["in_goal"] or not self.plan.scenario.goal.radius
            self.paths.append((record.path, bool(well and not record.figures["collided"])))

    def spreads(self) -> dict[str, dict[str, Array]]:
        """Predicted and observed standard deviations (K + 1, nx); NaN where few runs got so far."""
        enough = np.where(self._counts >= max(1, self.finished / 4), self._counts, np.nan)
        observed, prediction = np.sqrt(self._errors / enough[:, None]), self.plan.prediction
        return {
            kind: {"predicted": np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2))), "observed": seen}
            for kind, P, seen in zip(
                ("state", "estimation"), (prediction.state, prediction.estimation), observed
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
        intervals = {}
        for name in RATES:  # Wilson's interval
            figures[name] = share = self._sums[name] / runs if runs else math.nan
            middle = (self._sums[name] + _Z**2 / 2) / (runs + _Z**2)
            half = _Z * math.sqrt(runs * share * (1 - share) + _Z**2 / 4) / (runs + _Z**2)
            intervals[name] = [np.clip(middle - half, 0, 1), np.clip(middle + half, 0, 1)]
        for name, mean in self._means.items():
            figures[name], intervals[name] = mean.value, mean.interval
        total, readings = self.innovations
        prediction = self.plan.prediction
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
            "predicted": {
                "cost": self.plan.cost,
                "expected_cost": prediction.expected_cost,
                "in_goal": prediction.goal_probability,
                "collided": prediction.collision_risk,
                "saturation": prediction.saturation.max(),
            },
            "spread": self.spreads(),
        }
