"""The lidar in a fit of parameters to a log. Its scans are matched once, by a replay."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from tlqg_pyomo.expressions.symbols import record, unknowns
from tlqg_pyomo.expressions.tape import Array, Tape, Term
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.names import value_of
from tlqg_pyomo.system.algebra import unit
from tlqg_pyomo.system.body import arms
from tlqg_pyomo.system.identifiable import Dependence, Identifiable, for_runs
from tlqg_pyomo.system.kalman import Floor
from tlqg_pyomo.system.sensor import Sensor

_JUDGED_BEAMS = 30  # of each scan
_PARTS = {"at": "mean", "floor": "noise", "noise": "noise"}  # what each figure sets


@dataclass(frozen=True, eq=False, kw_only=True)
class _ParametricLidar(Lidar):
    """Its `at` is the mount with which the scans were matched, and `formulas` give the true one."""

    formulas: Tape  # one number, which only gives the batch its shape -> the figures of `_PARTS`
    runs: int = 1

    @property
    def floor(self) -> Floor | None:  # type: ignore[override]
        """Each run has its own."""
        stds = self.formulas(np.zeros((self.runs, 1)))[1][:, [0, 0, 1]]
        return Floor(self.pose, stds) if self.floor_lasts else None

    def expected(self, x: Array) -> tuple[Array, Array]:
        at, floor, *_ = self.formulas(x[..., :1])
        poses = x[..., None, self.pose]
        poses[..., :2] += arms((at - self.at)[..., None, :], poses[..., 0, 2])
        return poses, floor[..., None, [0, 0, 1], None] * np.eye(3)


class IdentifiableLidar(Identifiable[Lidar]):
    def figures(self) -> dict[str, Json]:
        beams = self.sensor.beams
        return {"noise": beams.noise, "floor": list(beams.floor), "at": self.sensor.at.tolist()}

    def parametric(self, section: Json, constants: Mapping[str, Term]) -> Sensor:
        given = (np.array(section.get(key) or self.figures()[key], object).flat for key in _PARTS)
        outputs = [[value_of(Entry(one, "lidar"), constants) for one in own] for own in given]
        own = {f.name: vars(self.sensor)[f.name] for f in fields(self.sensor)}
        return _ParametricLidar(formulas=record([unknowns(1)], outputs), **own)

    def dependences(self) -> Iterator[Dependence]:
        assert isinstance(self.sensor, _ParametricLidar)
        for output, part in enumerate(_PARTS.values()):
            parameters = frozenset[str]().union(*self.sensor.formulas.parameters_behind(output))
            yield from ((name, part, parameters) for name in self.sensor.readings)

    def for_runs(self, values: Mapping[str, Array], runs: int, replayed: Lidar) -> Sensor:
        return replace(for_runs(self.sensor, values), at=replayed.at, runs=runs)

    def offset_remedy(self, reading: int, offset: float) -> str:
        if not self.sensor.angles[reading]:  # the figure `at` stands for an offset in the position
            return ""
        return f"It may be mounted askew. Add {offset:.2g} to both its `angle_min` and `angle_max`."

    def raw_errors(self, raw: Array, readings: Array) -> Array:
        """The ranges, less the map's from the matched pose."""
        beams, poses = self.sensor.beams, self.sensor.mounted(readings)[0]
        some = slice(None, None, math.ceil(beams.count / _JUDGED_BEAMS))
        ranges, directions = raw[:, some], unit(poses[:, 2:] + beams.angles[some])
        cast, on_wall = self.sensor.walls.cast(poses[:, None, :2], directions, beams.max_range)
        return np.where(on_wall & (ranges > 0) & (ranges < beams.max_range), ranges, np.nan) - cast

    def raw_noise(self, runs: int) -> Array:
        assert isinstance(self.sensor, _ParametricLidar)
        return self.sensor.formulas(np.zeros((runs, 1)))[2][:, 0]
