"""Counting the gate's rejections in a row, for each sensor and for each of its landmarks.

A *source* is what the gate accepts or rejects as a whole: one landmark's readings from one sensor,
or all readings of a sensor that has no landmarks. A step on which a source is silent neither
lengthens its streak nor ends it.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import Estimate
from tlqg_pyomo.system.system import System

SUSPICIOUS = 3  # rejections in a row, from which the belief may be at fault and not the readings
LOST_AFTER = 10  # rejections in a row of one sensor, after which the filter counts as lost
_MOST_MISSED = 10  # scans in a row that do not come, from which the belief is in doubt
_LONE_REJECTION_STEPS = 10  # for how long one rejection casts doubt, if its sensor then is silent


class GateRecord(NamedTuple):
    """What the gate has done in a run, up to some step. Nothing in it is changed in place."""

    rejected: Counter[str] = Counter()  # how often, for each reading
    recoveries: int = 0
    # The streaks that are under way, by the number of the source and of the sensor:
    sources: Mapping[int, int] = {}  # its length
    sensors: Mapping[int, tuple[int, int]] = {}  # its length, and the steps since it last read
    silences: Mapping[int, int] = {}  # by sensor: the scans that it has missed since its last

    def after(self, system: System, estimate: Estimate) -> "GateRecord":
        """The record once the gate has judged this step.

        A step counts against a sensor if most of its sources were rejected, so one misplaced
        landmark among good ones does not. A tie counts only until a recovery has been tried.
        """
        if not (self.sources or np.count_nonzero(estimate.rejected)):
            return self
        passed, rejected = judged_sources(system, estimate)
        sources = {
            source: length for source, length in self.sources.items() if source not in passed
        }
        sources |= {source: sources.get(source, 0) + 1 for source in rejected}
        sensors = {}
        for sensor, span in enumerate(system.spans):
            own, (length, quiet) = set(system.sources[span]), self.sensors.get(sensor, (0, 0))
            good, bad = len(own & passed), [sources[source] for source in own & rejected]
            if len(bad) > good or (0 < len(bad) == good and min(bad) < SUSPICIOUS):
                sensors[sensor] = length + 1, 0
            elif length and not good:
                sensors[sensor] = length, quiet + 1
        totals = self.rejected + Counter(compress(system.labels, estimate.rejected))
        return self._replace(rejected=totals, sources=sources, sensors=sensors)

    def after_scans(self, system: System, estimate: Estimate) -> "GateRecord":
        """The record with the scans that a step has missed.

        A scan is missed if none came, or it told nothing, where the planner would count on one.
        """
        silences, mean = {}, estimate.mean
        for i, (sensor, span) in enumerate(zip(system.sensors, system.spans)):
            if sensor.scanner and not estimate.used[span].any():
                information = np.zeros((len(mean), len(mean)))
                sensor.exactly_at(mean, None, 0.0).add_information(information, mean)
                silences[i] = self.silences.get(i, 0) + bool(information.any())
        return self._replace(silences=silences) if silences or self.silences else self

    def doubt(self, system: System) -> str:
        """In words, a streak for which the belief cannot be trusted now; empty if there is none."""
        for sensor, (length, quiet) in sorted(self.sensors.items(), key=lambda item: -item[1][0]):
            if length > 1 or quiet < _LONE_REJECTION_STEPS:
                names = ", ".join(system.sensors[sensor].readings)
                when = "when it last read" if length == 1 else f"{length} times in a row"
                return f"execution.gate has rejected sensors[{sensor}] ({names}) {when}"
        for sensor, missed in self.silences.items():
            if missed >= _MOST_MISSED:
                return f"sensors[{sensor}] has told nothing for {missed} scans that were counted on"
        return ""


def judged_sources(system: System, estimate: Estimate) -> tuple[set[int], set[int]]:
    """The numbers of the sources that the gate let in on a step, and of those that it rejected."""
    passed, rejected = system.sources[estimate.used], system.raw_sources[estimate.rejected]
    return set(passed.tolist()), set(rejected.tolist())
