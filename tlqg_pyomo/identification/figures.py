"""The statistics by which a replay is judged."""

from collections.abc import Sequence

import numpy as np

from tlqg_pyomo.execution.estimation.consistency import HARMLESS, bounds
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.correlation import autocorrelation, by_chance, clear_sign, inliers
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.system import System

Figures = dict[str, float | None]  # from `overall`
LAGS = 20  # of the autocorrelation
_NEAR = 4  # expected standard deviations, within which no innovation is an outlier
_LEAST_BIAS = 0.2  # standard deviations; a smaller one is not worth a word


def side_of_one(ratio: float, freedom: float) -> int:
    """1 if a mean of squares that should be 1 is clearly above that, -1 if below, and else 0."""
    low, high = bounds(freedom)
    return int(ratio > max(high, HARMLESS[1])) - int(ratio < min(low, HARMLESS[0]))


class Innovations:
    """The statistics of one reading of one sensor, over its landmarks and over some replays.

    `columns` are that reading's among the system's. There must be at least one innovation.
    """

    def __init__(self, tracks: Sequence[Track], name: str, columns: slice) -> None:
        self.name, self.columns = name, columns
        relative = np.vstack([track.relative[:, columns] for track in tracks])
        self.count = int(np.isfinite(relative).sum())
        self.rejected = sum(int(track.rejected[:, columns].sum()) for track in tracks)
        # Outliers lie far beyond the others. All that follows leaves them out.
        kept = inliers(relative) | (np.abs(relative) < _NEAR)
        self.outliers = self.count - int(kept.sum())
        # The mean in the reading's units, and the root mean square in expected standard deviations.
        self.bias = np.vstack([track.innovations[:, columns] for track in tracks])[kept].mean()
        self.size = _rms(relative[kept])
        # (LAGS,): over one landmark's readings in turn.
        self.correlations = autocorrelation((r[k] for r, k in zip(relative.T, kept.T)), LAGS)
        # The autocorrelation or relative bias that independent innovations rarely exceed.
        self.by_chance = by_chance(int(kept.sum()))
        self.is_biased = abs(relative[kept].mean()) > max(self.by_chance * self.size, _LEAST_BIAS)
        # 1 if they clearly last, -1 if they clearly alternate, and else 0.
        self.persistence = clear_sign(self.correlations, int(kept.sum()))
        # 1 if they are clearly larger than the filter expects, -1 if smaller, and else 0.
        self.excess = side_of_one(self.size**2, self.count)
        keys = "count", "rejected", "bias", "size"
        self.summary = {k: vars(self)[k] for k in keys} | {"autocorrelation": self.correlations[0]}


def reading_name(system: System, sensor: int, name: str) -> str:
    """With the sensor's number, if another has a reading of that name too."""
    is_shared = sum(name in one.readings for one in system.sensors) > 1
    return f"{name} of sensors[{sensor}]" if is_shared else name


def columns_of(system: System) -> dict[str, slice]:
    """By name, where a sensor's reading of all its landmarks lies among the system's readings."""
    return {
        reading_name(system, i, name): slice(span.start + j, span.stop, len(sensor.readings))
        for i, (sensor, span) in enumerate(zip(system.sensors, system.spans))
        for j, name in enumerate(sensor.readings)
    }


def innovations_of(*tracks: Track) -> list[Innovations]:
    """The statistics of each reading that these replays of one scenario have."""
    is_read = np.any([np.isfinite(track.relative).any(axis=0) for track in tracks], axis=0)
    named = columns_of(tracks[0].system).items()
    return [Innovations(tracks, name, columns) for name, columns in named if is_read[columns].any()]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def overall(tracks: Sequence[Track], counted: Sequence[Array]) -> Figures:
    """The main figures over the steps that the masks `counted` select, one mask for each replay.

    Those that need true states are left out if there are none.
    """
    by_step = [np.c_[t.nis, t.nees, t.distances][mask] for t, mask in zip(tracks, counted)]
    nis, readings, nees, distances = (own[~np.isnan(own)] for own in np.vstack(by_step).T)
    figures: Figures = {"nis_per_reading": nis.sum() / readings.sum() if readings.any() else None}
    if len(distances) and len(nees):
        figures |= {"position_rmse": _rms(distances), "position_worst": distances.max()}
    if len(nees):
        figures["nees_per_state"] = nees.mean()
    return figures
