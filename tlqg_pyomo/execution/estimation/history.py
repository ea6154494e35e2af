"""The filter's recent steps, which are filtered again when a reading for one of them comes late."""

from collections import Counter
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.filters import IMPOSSIBLE, Estimate, Prior, update
from tlqg_pyomo.execution.estimation.readings import Report, merged_readings
from tlqg_pyomo.execution.estimation.recovery import Filtered, recovered
from tlqg_pyomo.execution.estimation.step import Step
from tlqg_pyomo.execution.estimation.streaks import Streaks
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import System

MOST_DELAY = 100  # steps by which a reading may be late
_LOOKBACK = 100  # steps that a recovery may go back


class GateRecord(NamedTuple):
    """What the gate has done in a run, up to some step."""

    streaks: Streaks = Streaks()
    rejected: Counter[str] = Counter()  # for each reading; replaced, and never changed in place
    recoveries: int = 0


class Outcome(NamedTuple):
    """What came of taking in one step."""

    prior: Prior
    estimate: Estimate
    impossible: dict[str, float]  # readings that no gate kept out, but that are too far off to use


class History:
    """Filters a run step by step. The result does not depend on when a reading was handed in."""

    def __init__(self) -> None:
        self._steps: list[Filtered] = []
        self._records: list[GateRecord] = []  # after each of those steps
        self._at_restart: GateRecord | None = None

    @property
    def gate(self) -> GateRecord:
        return self._records[-1] if self._records else self._at_restart or GateRecord()

    def restart(self) -> None:
        """Forget the steps so far, as the belief has been replaced. The gate keeps its totals."""
        self._at_restart = self.gate._replace(streaks=Streaks())
        self._steps, self._records = [], []

    def streaks_under(self, system: System, gate: float | None) -> Streaks:
        """The streaks that are under way. None outlasts a change of sensors, or the gate's end."""
        streaks = self.gate.streaks
        if any(streaks) and not (gate and system.labels == self._steps[-1].step.system.labels):
            return Streaks()
        return streaks

    def take(
        self, step: Step, mean: Array, covariance: Array, late: Mapping[int, Report]
    ) -> Outcome:
        """Filter `step` from this belief, with the readings that were taken `late[n]` steps before.

        Nothing is kept if the result is not finite, or if `late` is wrong (ScenarioError).
        """
        pending = self._steps_with(step, late) if late else [step]
        kept = len(self._steps) + 1 - len(pending)
        replaced = self._steps[kept:], self._records[kept:]
        if replaced[0]:
            _, mean, covariance, _ = replaced[0][0]
            del self._steps[kept:], self._records[kept:]
        impossible: dict[str, float] = {}
        for one in pending:
            prior = one.predict(mean, covariance)
            estimate = self._append(one, mean, covariance, prior, impossible)
            if not estimate.is_finite:
                self._steps[kept:], self._records[kept:] = replaced
                break
            mean, covariance = estimate.mean, estimate.covariance
        if len(self._steps) > MOST_DELAY + _LOOKBACK:
            del self._steps[0], self._records[0]
        return Outcome(prior, estimate, impossible)

    def _steps_with(self, step: Step, late: Mapping[int, Report]) -> list[Step]:
        """The steps from the earliest that `late` names up to `step`, with its readings added."""
        most = min(MOST_DELAY, len(self._steps))
        for delay in late:
            if isinstance(delay, bool) or not isinstance(delay, int | np.integer) or delay < 0:
                raise ScenarioError(
                    f"observe: late[{delay!r}]: a key is a whole number of steps ago, such as 2"
                )
            if delay > most:
                why = "is no longer kept" if most == MOST_DELAY else "is before the run's first"
                if self._at_restart and most < MOST_DELAY:
                    why = "has been overruled by a `belief`"
                raise ScenarioError(
                    f"observe: late[{delay}]: that step {why}; leave out readings that are more "
                    f"than {most} steps old"
                )
        steps = [*(one.step for one in self._steps[len(self._steps) - int(max(late)) :]), step]
        for delay, given in late.items():
            old = steps[at := -1 - int(delay)]
            readings = merged_readings(old.readings, given, old.system.labels, f"late[{delay}]")
            steps[at] = old._replace(readings=readings)
        return steps

    def _append(
        self, step: Step, mean: Array, covariance: Array, prior: Prior, impossible: dict[str, float]
    ) -> Estimate:
        """Filter one step and keep it. Readings that are too far off go into `impossible`."""
        estimate, record = step.correct(prior), self.gate
        if not (step.gate or estimate.nis < IMPOSSIBLE):
            estimate = update(step.system, prior, step.readings, gate=1.0)
            impossible.update(compress(zip(step.system.labels, step.readings), estimate.rejected))
            step = step._replace(readings=np.where(estimate.rejected, np.nan, step.readings))
        if any(record.streaks):
            record = record._replace(streaks=self.streaks_under(step.system, step.gate))
        filtered = Filtered(step, mean, covariance, estimate)
        if step.gate:
            filtered, record = self._judged(filtered, record)
        self._steps.append(filtered)
        self._records.append(record)
        return filtered.estimate

    def _judged(self, filtered: Filtered, record: GateRecord) -> tuple[Filtered, GateRecord]:
        """A gated step, with a recovered belief if one is called for, and the record after it."""
        step, estimate = filtered.step, filtered.estimate
        streaks, rejected, recoveries = record
        streaks = streaks.after(step, estimate)
        if streaks.sources and (found := recovered([*self._steps[-_LOOKBACK:], filtered], streaks)):
            estimate, recoveries = found, recoveries + 1
            streaks = Streaks().after(step, estimate)  # the others were against the old belief
        if estimate.rejected.any():
            rejected = rejected + Counter(compress(step.system.labels, estimate.rejected))
        return filtered._replace(estimate=estimate), GateRecord(streaks, rejected, recoveries)
