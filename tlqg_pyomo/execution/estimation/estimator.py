"""One robot's filter, with its gate, its recoveries and its memory for readings that come late."""

from collections import Counter
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.filters import IMPOSSIBLE, Estimate, Step
from tlqg_pyomo.execution.estimation.readings import Report, merged_readings
from tlqg_pyomo.execution.estimation.recovery import Filtered, recovered
from tlqg_pyomo.execution.estimation.streaks import LOST_AFTER, Streaks
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import System

MOST_DELAY = 100  # steps by which a reading may be late
_LOOKBACK = 100  # steps that a recovery may go back
_KEPT = MOST_DELAY + _LOOKBACK


class GateRecord(NamedTuple):
    """What the gate has done in a run, up to some step."""

    streaks: Streaks = Streaks()
    rejected: Counter[str] = Counter()  # for each reading; replaced, and never changed in place
    recoveries: int = 0


class Estimator:
    """Filters a run step by step. The result does not depend on when a reading was handed in."""

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.mean, self.covariance, self.steps = mean.copy(), covariance.copy(), 0
        self.gate = GateRecord()
        # Readings of the last `take` that no gate kept out, but that were too far off to use.
        self.impossible: dict[str, float] = {}
        self._recent: list[tuple[Filtered, GateRecord]] = []  # each with the record before it

    @property
    def lost(self) -> bool:
        """Whether the gate has rejected one sensor for so long that the belief must be wrong."""
        return any(streak.length >= LOST_AFTER for streak in self.gate.streaks.sensors.values())

    @property
    def doubt(self) -> str:
        """In words, the rejections for which the belief cannot be trusted now; empty if none."""
        streaks = self.gate.streaks
        if not streaks.sensors or (sensor := streaks.doubting_sensor(self.steps)) is None:
            return ""
        length = streaks.sensors[sensor].length
        names = ", ".join(self._recent[-1][0].step.system.sensors[sensor].readings)
        when = "when it last read" if length == 1 else f"{length} times in a row"
        return f"execution.gate has rejected sensors[{sensor}] ({names}) {when}"

    def take(self, step: Step, late: Mapping[int, Report] | None = None) -> Estimate:
        """Filter the next step, with the readings that were taken `late[n]` steps before it.

        Nothing changes if the result is not finite, or if `late` is wrong (ScenarioError).
        """
        step = Step(*step[:-1], self.steps + 1)
        pending = self._steps_with(step, late) if late else [step]
        before = self.mean, self.covariance, self.gate, self._recent
        kept = len(self._recent) + 1 - len(pending)
        if kept < len(self._recent):
            (_, self.mean, self.covariance, _), self.gate = self._recent[kept]
        self._recent, self.impossible = self._recent[max(kept - _KEPT, 0) : kept], {}
        for one in pending:
            if not (estimate := self._append(one)).is_finite:
                self.mean, self.covariance, self.gate, self._recent = before
                return estimate
        self.steps += 1
        return estimate

    def overrule(self, mean: Array, covariance: Array) -> None:
        """Take another estimator's belief as that of the next step. The gate keeps its totals."""
        self.mean, self.covariance, self.steps = mean, covariance, self.steps + 1
        self.gate, self.impossible, self._recent = self.gate._replace(streaks=Streaks()), {}, []

    def expect(self, system: System, gate: float | None) -> None:
        """Get ready for steps with this system and gate. No streak outlasts a change of sensors."""
        if any(self.gate.streaks) and not (
            gate and system.labels == self._recent[-1][0].step.system.labels
        ):
            self.gate = self.gate._replace(streaks=Streaks())

    def _steps_with(self, step: Step, late: Mapping[int, Report]) -> list[Step]:
        """The steps from the earliest that `late` names up to `step`, with its readings added."""
        most = min(MOST_DELAY, len(self._recent))
        for delay in late:
            if isinstance(delay, bool) or not isinstance(delay, int | np.integer) or delay < 0:
                raise ScenarioError(
                    f"observe: late[{delay!r}]: a key is a whole number of steps ago, such as 2"
                )
            if delay > most:
                why = "is no longer kept" if most == MOST_DELAY else "is before the run's first"
                if most < min(MOST_DELAY, self.steps):
                    why = "has been overruled by a `belief`"
                raise ScenarioError(
                    f"observe: late[{delay}]: that step {why}; leave out readings that are more "
                    f"than {most} steps old"
                )
        steps = [one.step for one, _ in self._recent[len(self._recent) - int(max(late)) :]] + [step]
        for delay, given in late.items():
            old = steps[at := -1 - int(delay)]
            readings = merged_readings(old.readings, given, old.system.labels, f"late[{delay}]")
            steps[at] = old._replace(readings=readings)
        return steps

    def _append(self, step: Step) -> Estimate:
        """Filter one step from the belief now, and keep it."""
        self.expect(step.system, step.gate)
        estimate = step.take(self.mean, self.covariance)
        if not (step.gate or estimate.nis < IMPOSSIBLE):
            estimate = step._replace(gate=1.0).take(self.mean, self.covariance)
            self.impossible |= compress(zip(step.system.labels, step.readings), estimate.rejected)
            step = step._replace(readings=np.where(estimate.rejected, np.nan, step.readings))
        filtered, record = Filtered(step, self.mean, self.covariance, estimate), self.gate
        if step.gate:
            filtered = self._judged(filtered)
        self._recent.append((filtered, record))
        self.mean, self.covariance = filtered.estimate.mean, filtered.estimate.covariance
        return filtered.estimate

    def _judged(self, filtered: Filtered) -> Filtered:
        """Enter a gated step in the record, and recover its belief if that is called for."""
        step, estimate = filtered.step, filtered.estimate
        streaks, rejected, recoveries = self.gate
        streaks = streaks.after(step, estimate)
        if streaks.sources:
            window = [one for one, _ in self._recent[-_LOOKBACK:]] + [filtered]
            if found := recovered(window, streaks):
                estimate, recoveries = found._replace(prior=estimate.prior), recoveries + 1
                streaks = Streaks().after(step, estimate)  # the others were against the old belief
        if estimate.rejected.any():
            rejected = rejected + Counter(compress(step.system.labels, estimate.rejected))
        self.gate = GateRecord(streaks, rejected, recoveries)
        return filtered._replace(estimate=estimate)
