"""One robot's filter, with its gate, its recoveries and its memory for readings that come late."""

from collections.abc import Mapping

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.filters import Estimate, Step
from tlqg_pyomo.execution.estimation.readings import Report, merged_readings
from tlqg_pyomo.execution.estimation.recovery import Filtered, recovered
from tlqg_pyomo.execution.estimation.streaks import LOST_AFTER, GateRecord
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import System

MOST_DELAY = 100  # steps by which a reading may be late
_LOOKBACK = 100  # steps that a recovery may go back
_KEPT = MOST_DELAY + _LOOKBACK


class Estimator:
    """Filters a run step by step. The result does not depend on when a reading was handed in.

    With `expects_scans`, it also counts those that do not come.
    """

    def __init__(self, mean: Array, covariance: Array, expects_scans: bool = False) -> None:
        self.mean, self.covariance, self.steps = mean.copy(), covariance.copy(), 0
        self.gate, self._expects_scans = GateRecord(), expects_scans
        # Readings of the last `take` that no gate kept out, but that were too far off to use.
        self.impossible: dict[str, float] = {}
        self._recent: list[Filtered] = []

    @property
    def lost(self) -> bool:
        """Whether the gate has rejected one sensor for so long that the belief must be wrong."""
        return any(length >= LOST_AFTER for length, _ in self.gate.sensors.values())

    @property
    def doubt(self) -> str:
        """In words, why the belief cannot be trusted now; empty if it can."""
        return self.gate.doubt(self._recent[-1].step.system) if self._recent else ""

    def take(self, step: Step, late: Mapping[int, Report] | None = None) -> Estimate:
        """Filter the next step, with the readings that were taken `late[n]` steps before it.

        Nothing changes if the result is not finite, or if `late` is wrong (ScenarioError).
        """
        pending = self._steps_with(step, late) if late else [step]
        before = self.mean, self.covariance, self.gate, self._recent
        kept = len(self._recent) + 1 - len(pending)
        if kept < len(self._recent):
            _, self.mean, self.covariance, self.gate, _ = self._recent[kept]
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
        self.gate, self.impossible, self._recent = GateRecord(*self.gate[:2]), {}, []

    def expect(self, system: System, gate: float | None) -> None:
        """Get ready for steps with this system and gate. No streak outlasts a change of either."""
        if self.gate.sources or self.gate.silences:
            last = self._recent[-1].step
            if (system.labels, gate) != (last.system.labels, last.gate):
                self.gate = GateRecord(*self.gate[:2])

    def _steps_with(self, step: Step, late: Mapping[int, Report]) -> list[Step]:
        """The steps from the earliest that `late` names up to `step`, with its readings added."""
        steps = [*(one.step for one in self._recent[-MOST_DELAY:]), step]
        for delay, given in late.items():
            if not (np.issubdtype(type(delay), np.integer) and 0 <= delay < len(steps)):
                raise ScenarioError(
                    f"observe: late[{delay!r}]: a key is a whole number of steps ago, from 0 to "
                    f"{len(steps) - 1}; leave out readings from before the run or the last "
                    f"`belief`, and those that are more than {MOST_DELAY} steps old"
                )
            old = steps[at := -1 - int(delay)]
            readings = merged_readings(old.readings, given, old.system.labels, f"late[{delay}]")
            steps[at] = old._replace(readings=readings)
        return steps[-1 - int(max(late)) :]

    def _append(self, step: Step) -> Estimate:
        """Filter one step from the belief now, recover if that is called for, and keep the step."""
        self.expect(step.system, step.gate)
        estimate, before = step.take(self.mean, self.covariance), self.gate
        if not (step.gate or any(part.unmatched for part in estimate.parts)):
            for i in estimate.rejected.nonzero()[0]:
                self.impossible[step.system.labels[i]] = step.readings[i]
        self._recent.append(Filtered(step, self.mean, self.covariance, before, estimate))
        self.gate = before.after(step.system, estimate)
        if self.gate.sources and (found := recovered(self._recent[-_LOOKBACK:], self.gate.sources)):
            estimate = found._replace(prior=estimate.prior)
            self._recent[-1] = self._recent[-1]._replace(estimate=estimate)
            # The other streaks were against the old belief.
            afresh = GateRecord(before.rejected, before.recoveries + 1)
            self.gate = afresh.after(step.system, estimate)
        if self._expects_scans:
            self.gate = self.gate.after_scans(step.system, estimate)
        self.mean, self.covariance = estimate.mean, estimate.covariance
        return estimate
