"""The sensors in a fit of parameters to a log."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.features.sensors.lidar.identify import IdentifiableLidar
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.system.identifiable import Dependence, Identifiable, dependences_of, for_runs
from tlqg_pyomo.system.sensor import Sensor


def identifiable(sensor: Sensor) -> Identifiable[Any] | None:
    if isinstance(sensor, Lidar):
        return IdentifiableLidar(sensor)
    return _IdentifiableFormulas(sensor) if isinstance(sensor, FormulaSensor) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class _PlacedByRun(FormulaSensor):
    """A sensor whose landmarks lie elsewhere in each run."""

    places: Array  # (runs, copies, 3)

    def landmarks_at(self, x: Array) -> Array:
        return np.expand_dims(self.places, tuple(range(1, x.ndim - 1)))


class _IdentifiableFormulas(Identifiable[FormulaSensor]):
    def fixed(self, section: Json) -> list[Json]:
        return []

    def dependences(self) -> Iterator[Dependence]:
        sensor = self.sensor
        placing = sensor.placing.parameters if sensor.placing and not sensor.mapped.size else ()
        for of, part, parameters in dependences_of(sensor.expect, sensor.readings):
            yield of, part, parameters.union(placing)  # a noise may grow with the range

    def placed_by(self, parameters: set[str]) -> list[int]:
        coordinates = self.sensor.placing.parameters_behind(0) if self.sensor.placing else []
        return sorted({i // 3 for i, names in enumerate(coordinates) if names & parameters})

    def for_runs(self, values: Mapping[str, Array], runs: int, replayed: FormulaSensor) -> Sensor:
        sensor = for_runs(self.sensor, values)
        if not sensor.placing or sensor.mapped.size:
            return sensor
        (places,) = sensor.placing(np.zeros((runs, sensor.own)))
        return _PlacedByRun(places=places, **{f.name: vars(sensor)[f.name] for f in fields(sensor)})

    def only(self, copies: Sequence[int]) -> Sensor:
        sensor, kept = self.sensor, list(copies)
        if isinstance(sensor, _PlacedByRun):
            sensor = replace(sensor, places=sensor.places[:, kept])
        return replace(sensor, landmarks=sensor.landmarks[kept], mapped=sensor.mapped[kept])
