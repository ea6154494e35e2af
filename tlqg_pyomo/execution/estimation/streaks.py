"""Counting the gate's rejections in a row, for each sensor and for each of its landmarks.

A *source* is what the gate accepts or rejects as a whole: one landmark's readings from one sensor,
or all readings of a sensor that has no landmarks. A step on which a source is silent neither
lengthens its streak nor ends it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import Estimate, Step
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import System

SUSPICIOUS = 3  # rejections in a row, from which the belief may be at fault and not the readings
LOST_AFTER = 10  # rejections in a row of one sensor, after which the filter counts as lost
_LONE_REJECTION_STEPS = 10  # for how long one rejection casts doubt, if its sensor then is silent


class Streak(NamedTuple):
    length: int = 0
    steps: tuple[int, ...] = ()  # the numbers of the latest steps in it, at most `LOST_AFTER`

    def extended(self, step: int) -> "Streak":
        return Streak(self.length + 1, (*self.steps, step)[-LOST_AFTER:])


class Streaks(NamedTuple):
    """The streaks that are under way, by the number of the source and of the sensor."""

    sources: Mapping[int, Streak] = {}
    sensors: Mapping[int, Streak] = {}

    def after(self, step: Step, estimate: Estimate) -> "Streaks":
        """The streaks once the gate has judged this step.

        A step counts against a sensor if most of its sources were rejected, so one misplaced
        landmark among good ones does not. A tie counts only until a recovery has been tried.
        """
        if not (self.sources or self.sensors or estimate.rejected.any()):
            return self
        passed, rejected = judged_sources(step.system, estimate)
        sources = {source: s for source, s in self.sources.items() if source not in passed}
        for source in rejected:
            sources[source] = sources.get(source, Streak()).extended(step.number)

        sensors, owner = dict(self.sensors), _sensor_of_sources(step.system)
        for sensor in {int(owner[source]) for source in passed | rejected}:
            good = sum(owner[source] == sensor for source in passed)
            bad = [sources[source].length for source in rejected if owner[source] == sensor]
            if len(bad) > good or (len(bad) == good and min(bad) < SUSPICIOUS):
                sensors[sensor] = sensors.get(sensor, Streak()).extended(step.number)
            else:
                sensors.pop(sensor, None)
        return Streaks(sources, sensors)

    def doubting_sensor(self, now: int) -> int | None:
        """The sensor with the longest streak that casts doubt on the belief at step `now`."""
        lengths = {
            sensor: streak.length
            for sensor, streak in self.sensors.items()
            if streak.length > 1 or now - streak.steps[-1] < _LONE_REJECTION_STEPS
        }
        return max(lengths, key=lengths.__getitem__, default=None)


def judged_sources(system: System, estimate: Estimate) -> tuple[set[int], set[int]]:
    """The numbers of the sources that the gate let in on a step, and of those that it rejected."""
    passed, rejected = system.sources[estimate.used], system.raw_sources[estimate.rejected]
    return set(passed.tolist()), set(rejected.tolist())


def _sensor_of_sources(system: System) -> Array:
    counts = [len(sensor.landmarks) for sensor in system.sensors]
    return np.repeat(np.arange(len(counts)), counts)
