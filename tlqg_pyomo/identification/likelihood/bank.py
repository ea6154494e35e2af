"""A system for many filters that run side by side, each with its own values of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tlqg_pyomo.expressions.tape import Array, tapes_of
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.identification.parameters import Unknowns
from tlqg_pyomo.identification.tracking import standing_still
from tlqg_pyomo.scenario.parametric import constants_with
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.names import value_of
from tlqg_pyomo.system.algebra import unit
from tlqg_pyomo.system.sensor import Reduced, Sensor
from tlqg_pyomo.system.system import System

Heard = tuple[tuple[int, ...], ...]  # for each sensor, the copies that have a reading


@dataclass(frozen=True, eq=False, kw_only=True)
class _PlacedByRun(FormulaSensor):
    """A sensor whose landmarks are formulas of the parameters."""

    def landmarks_at(self, x: Array) -> Array:
        assert self.placing
        return self.placing(x[..., : self.own])[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class LidarByRun(Lidar):
    """A lidar whose scans have been matched already, with the figures of each run."""

    noises: Array  # (runs,)
    floors: Array  # (runs, 3)
    mounts: Array  # (runs, 2)

    def expected(self, x: Array) -> tuple[Array, Array]:
        M = (self.floors[..., None] * np.eye(3)).reshape(-1, *[1] * (x.ndim - 1), 3, 3)
        return x[..., None, self.pose], np.broadcast_to(M, (*x.shape[:-1], 1, 3, 3))

    def when(self, context: Array) -> Self:
        return self

    def remounted(self, match: Reduced, matched_with: Lidar) -> Reduced:
        """For each run, the robot's pose that puts its lidar where this match found it."""
        forward, left = (self.mounts - matched_with.at).T[..., None]
        ahead, poses = unit(match.values[2]), np.tile(match.values, (len(self.mounts), 1))
        poses[:, :2] -= forward * ahead + left * ahead[::-1] * [-1, 1]
        return Reduced(poses, match.weights)


class FilterBank:
    """The system of `unknowns`, for the runs that have these `values` (runs, parameters).

    The scans of its lidars were matched by those of the system `matched_with`.
    """

    def __init__(self, unknowns: Unknowns, values: Array, matched_with: System) -> None:
        self.count, self._matched_with = len(values), matched_with
        self._system, self._systems = unknowns.system, dict[tuple[bool, Heard], System]()
        scenario, symbols = unknowns.scenario, [one.symbol for one in unknowns.parameters]
        # The tapes may have further parameters, which keep the scenario's values.
        by_run = {name: np.full(len(values), v) for name, v in scenario.parameters.items()}
        by_run |= dict(zip(symbols, values.T))
        robot = self._system.robot
        self.robot = replace(robot, **_tapes_for(robot, by_run))
        self._robots = standing_still(robot), self.robot
        self.sensors: list[Sensor] = []
        for sensor, content in zip(self._system.sensors, scenario.content["sensors"]):
            if isinstance(sensor, Lidar):
                each = [
                    constants_with(scenario, dict(zip(symbols, run))) for run in values.tolist()
                ]
                self.sensors.append(_lidar_for(sensor, content, each))
            else:
                assert isinstance(sensor, FormulaSensor)
                self.sensors.append(replace(sensor, **_tapes_for(sensor, by_run)))

    def system(self, moves: bool, heard: Heard) -> System:
        """The system of one update. It has only the copies that were heard, which saves time."""
        if (moves, heard) not in self._systems:
            sensors = tuple(_only(s, list(own)) for s, own in zip(self.sensors, heard) if own)
            self._systems[moves, heard] = System(self._robots[moves], sensors, self._system.dt)
        return self._systems[moves, heard]

    def reading(self, sensor: int, reading: Reduced) -> Reduced:
        """One sensor's reading, as each run is to take it."""
        own, matcher = self.sensors[sensor], self._matched_with.sensors[sensor]
        if isinstance(own, LidarByRun) and isinstance(matcher, Lidar):
            return own.remounted(reading, matcher)
        return Reduced(reading.values[None].repeat(self.count, axis=0))


def _tapes_for(holder: object, by_run: Mapping[str, Array]) -> dict[str, Any]:
    return {name: tape.for_runs(by_run) for name, tape in tapes_of(holder).items()}


def _lidar_for(
    lidar: Lidar, content: Mapping[str, Sequence[object]], each: Sequence[Mapping[str, float]]
) -> LidarByRun:
    """`each` has the constants of each run, and `content` the lidar's figures as formulas."""
    figures = [Entry(one, "lidar") for one in (content["noise"], *content["floor"], *content["at"])]
    values = np.array([[value_of(figure, constants) for figure in figures] for constants in each])
    return LidarByRun(
        **_fields(lidar), noises=values[:, 0], floors=values[:, [1, 1, 2]], mounts=values[:, 3:]
    )


def _fields(sensor: Lidar | FormulaSensor) -> dict[str, Any]:
    return {name: getattr(sensor, name) for name in sensor.__dataclass_fields__}


def _only(sensor: Sensor, copies: list[int]) -> Sensor:
    """The sensor with only some of its landmarks, as far as a filter needs to know."""
    if not isinstance(sensor, FormulaSensor):
        return sensor
    sensor = replace(sensor, landmarks=sensor.landmarks[copies], mapped=sensor.mapped[copies])
    if not sensor.placing or sensor.mapped.size:
        return sensor
    outputs = np.reshape(sensor.placing.outputs, (-1, 3))[copies]
    placing = replace(
        sensor.placing, outputs=tuple(outputs.ravel().tolist()), shapes=(outputs.shape,)
    )
    return _PlacedByRun(**_fields(replace(sensor, placing=placing)))
