"""The figures by which a replay is judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.execution.estimation.consistency import nees_per_state
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.correlation import autocorrelation, by_chance, clear_sign, inliers
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.system import System

LAGS = 20  # of the autocorrelation
_NEAR = 4  # expected standard deviations, within which no innovation is an outlier


@dataclass(frozen=True, eq=False)
class Reading:
    """The innovations of one reading of one sensor, over all its landmarks."""

    name: str
    sensor: int
    columns: slice  # among the system's readings
    count: int
    rejected: int  # by the gate
    outliers: int  # far beyond the others. The figures below leave them out
    bias: float  # the mean, in the reading's units
    relative_bias: float  # in the standard deviations that the filter expects
    size: float  # the root mean square, in those
    autocorrelation: Array  # (LAGS,), over one landmark's readings in turn

    @property
    def by_chance(self) -> float:
        """The autocorrelation or relative bias that independent innovations rarely exceed."""
        return by_chance(self.count - self.outliers)

    @property
    def correlation_sign(self) -> int:
        """1 if they clearly last, -1 if they clearly alternate, and else 0."""
        return clear_sign(self.autocorrelation, self.count - self.outliers)


def reading_names(system: System) -> dict[tuple[int, str], str]:
    """By sensor and reading: its name, with the sensor's number if another has that name too."""
    pairs = [(i, name) for i, sensor in enumerate(system.sensors) for name in sensor.readings]
    names = [name for _, name in pairs]
    return {(i, n): n if names.count(n) == 1 else f"{n} of sensors[{i}]" for i, n in pairs}


def readings_of(tracks: Sequence[Track]) -> list[Reading]:
    """The figures of each reading that these replays of one scenario have."""
    system, found = tracks[0].scenario.system, []
    for (i, own), name in reading_names(system).items():
        span, readings = system.spans[i], system.sensors[i].readings
        columns = slice(span.start + readings.index(own), span.stop, len(readings))
        innovations = np.vstack([track.innovations[:, columns] for track in tracks])
        relative = innovations / np.vstack([track.expected_stds[:, columns] for track in tracks])
        if not (given := np.isfinite(relative)).any():
            continue
        kept = inliers(relative) | (np.abs(relative) < _NEAR)
        found.append(
            Reading(
                name,
                i,
                columns,
                count=int(given.sum()),
                rejected=sum(int(track.rejected[:, columns].sum()) for track in tracks),
                outliers=int((given & ~kept).sum()),
                bias=float(innovations[kept].mean()),
                relative_bias=float(relative[kept].mean()),
                size=float(np.sqrt(np.mean(relative[kept] ** 2))),
                autocorrelation=autocorrelation((r[k] for r, k in zip(relative.T, kept.T)), LAGS),
            )
        )
    return found


def nees_of(track: Track) -> Array:
    """(T + 1,): the NEES per state, over the true states that are known; NaN if none is."""
    nees, known = np.full(len(track.means), np.nan), ~np.isnan(track.errors)
    known[0] = False  # the start is given, and not estimated
    for pattern in np.unique(known[known.any(axis=1)], axis=0):
        steps, states = np.flatnonzero((known == pattern).all(axis=1)), np.flatnonzero(pattern)
        errors, means = (array[np.ix_(steps, states)] for array in (track.errors, track.means))
        nees[steps] = nees_per_state(
            errors, means, track.covariances[np.ix_(steps, states, states)]
        )
    return nees


def distances_of(track: Track) -> Array:
    """(T + 1,): from the estimated position to the true one; NaN where that is not known."""
    position = track.scenario.robot.position
    return np.linalg.norm(track.errors[:, position], axis=1) + (0 if position else np.nan)


def overall(tracks: Sequence[Track], counted: Sequence[Array]) -> dict[str, float | None]:
    """The main figures over the steps that the masks `counted` select, one mask for each replay.

    Those that need true states are left out if there are none.
    """
    pairs = list(zip(tracks, counted))
    nis, readings = np.sum([t.nis[mask[t.drive.steps]].sum(axis=0) for t, mask in pairs], axis=0)
    figures = {"nis_per_reading": float(nis / readings) if readings else None}
    distances, nees = (
        np.concatenate([of(track)[mask] for track, mask in pairs]) for of in (distances_of, nees_of)
    )
    if len(distances := distances[~np.isnan(distances)]) and not np.isnan(nees).all():
        figures["position_rmse"] = float(np.sqrt(np.mean(distances**2)))
        figures["position_worst"] = float(distances.max())
    if not np.isnan(nees).all():
        figures["nees_per_state"] = float(np.nanmean(nees))
    return figures
