"""A sensor that is written as formulas, z = h(x, landmark, v), as every bundled one is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import shapely

from tlqg_pyomo.expressions.jacobians import DifferentiatedTape
from tlqg_pyomo.expressions.singularities import bridged
from tlqg_pyomo.expressions.symbols import linearise, parameters_in, record_in, unknowns
from tlqg_pyomo.expressions.tape import (
    CONTEXT,
    Array,
    Tape,
    Term,
    altered,
    shared_property,
    tapes_of,
)
from tlqg_pyomo.features.sensors.formula.gates import Gate
from tlqg_pyomo.system.algebra import cubature_offsets
from tlqg_pyomo.system.sensor import Conditions, PullBack, Sensor, Surrogate, Walls, weighted

_SHORT = 1e-6  # of a ray, left out at its end, since a landmark may be on a wall


# The readings and the gates, as formulas of x, the landmark, v and the context.
Formulas = Callable[[Array, Array, Array, Array], tuple[list[Term], list[Gate]]]


def sensor_tapes(h: Formulas, nx: int, nv: int, mapped: int) -> dict[str, Tape]:
    """A FormulaSensor's four tapes by name.

    H has a column for each of the `nx` states, and then for the landmark's first `mapped`
    coordinates.
    """
    x, landmark, v, context = map(unknowns, (nx, 3, nv, len(CONTEXT)))
    readings, gates = h(x, landmark, v, context)
    place, fixed = np.r_[x, landmark, context[0]], np.r_[v, context[1]]
    noisy = bridged(place, fixed, np.array(readings, object))
    z, H, M = linearise(noisy, [np.r_[x, landmark[:mapped]]], v)
    margins, shares = np.array(gates, object).reshape(-1, 2).T
    faded = H
    for share in linearise(shares, [], v)[0] if len(shares) else ():
        faded = faded * share
    return {
        "read": record_in(context, [x, landmark, v], [noisy, margins]),
        "linear": record_in(context, [x, landmark], [z, H, M]),
        "expect": record_in(context, [x, landmark], [z, M]),
        "planned": record_in(context, [x, landmark], [faded, M]),
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaSensor(Sensor):
    """Its tapes take the robot's own states and one landmark, so they serve for every copy.

    The H of a tape is narrow: it has only the columns that `columns` lists.
    """

    readings: tuple[str, ...]
    angles: tuple[bool, ...]
    has_landmarks: bool = field()  # `field()` keeps the base class's value from being a default
    landmarks: Array = field()
    ids: tuple[str, ...] = field()
    mapped: Array = field()
    blind: tuple[shapely.Geometry, ...] = field()
    own: int  # the number of the robot's own states, which come before any landmark's
    plane: list[int]  # the two states that are the robot's position
    read: Tape  # x, landmark, v -> z, and the margins of its gates
    linear: Tape  # x, landmark -> z, H, M
    expect: Tape  # x, landmark -> z, M
    planned: Tape  # x, landmark -> H, M, with H faded out towards the edges of its gates
    placing: Tape | None = None  # x -> `landmarks`, if they are formulas of symbolic parameters
    # The rest is only for a sensor whose landmarks have a front, or can be hidden by walls.
    facing: Array | None = None  # (copies,): the direction of each one's front; NaN for all round
    occluded: bool = False  # whether walls hide them
    sight: Tape | None = None  # x -> the share of each copy's H that the planner counts on
    seen: Array | None = None  # (..., copies): what `exactly_at` found, in place of those shares
    extra_noise: Array | None = None  # (..., copies * r): from the surrogate, to add to each std

    @property
    def noises(self) -> int:
        return self.expect.shapes[1][1]

    def arguments(self, x: Array) -> tuple[Array, Array]:
        """The tapes' x and landmark at states (..., nx). They broadcast to (..., copies)."""
        return x[..., None, : self.own], self.landmarks_at(x)

    @shared_property
    def columns(self) -> Array:
        """(copies, columns): the state that each column of a narrow H stands for."""
        return np.hstack([np.tile(np.arange(self.own), (len(self.mapped), 1)), self.mapped])

    def _widened(self, H: Array, nx: int) -> Array:
        """A narrow H (..., copies, r, columns), with a column for every state."""
        if nx == self.own:
            return H
        wide = np.zeros((*H.shape[:-1], nx), H.dtype)
        np.put_along_axis(wide, np.broadcast_to(self.columns[:, None], H.shape), H, axis=-1)
        return wide

    def _of_copies(self, tape: Tape, x: Array) -> list[Array]:
        """A tape's outputs (..., copies, ...), at numeric states or at one state of symbols."""
        own, landmarks = self.arguments(x)
        if x.dtype != object:
            return tape(own, landmarks)
        if self.placing and not self.mapped.size:
            landmarks = self.placing(own[0])[0]
        return [np.array(each) for each in zip(*(tape(own[0], one) for one in landmarks))]

    def _planned(self, x: Array) -> tuple[Array, Array]:
        """`sensing`, with a narrow H."""
        H, M = self._of_copies(self.planned, x)
        if self.sight:
            shares = self.sight(x[..., : self.own])[0] if self.seen is None else self.seen
            H = H * shares[..., None, None]
        return H, _noise(M, self.extra_noise)

    def sensing(self, x: Array) -> tuple[Array, Array]:
        H, R = self._planned(x)
        return self._widened(H, x.shape[-1]), R

    def add_information(self, J: Array, x: Array) -> None:
        H, R = self._planned(x)
        _add_blocks(J, self, H, weighted(H, R))

    def slopes(self) -> "_FormulaSlopes | None":
        return None if parameters_in(self) else _FormulaSlopes(self)

    def exactly_at(self, x: Array, walls: Walls | None, time: float) -> Self:
        return altered(self, seen=self.in_sight(x, walls, time)) if self.sight else self

    def expected(self, x: Array) -> tuple[Array, Array]:
        z, M = self.expect(*self.arguments(x))
        return z, M

    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        z, H, M = self._of_copies(self.linear, x)
        return z, self._widened(H, x.shape[-1]), M

    def draw(self, x: Array, rng: np.random.Generator, conditions: Conditions) -> Array:
        size = (*x.shape[:-1], len(self.landmarks), self.noises)
        z, margins = self.read(*self.arguments(x), conditions.noise_scale * rng.normal(size=size))
        arrives = np.asarray((margins >= 0).all(axis=-1))
        if self.sight:
            arrives &= self.in_sight(x, conditions.walls, conditions.time)
        z = np.where(arrives[..., None], z, np.nan)
        return conditions.with_faults(z, lambda: self.expected(x)[1], rng)

    def margins(self, x: Array) -> Array:
        """(..., copies, gates): each gate's margin without noise. Those of `visible` come first."""
        return self.read(*self.arguments(x), np.zeros(self.noises))[1]

    def in_sight(self, x: Array, walls: Walls | None, time: float) -> Array:
        """(..., copies): whether each landmark is really seen from the states (..., nx).

        One is hidden by a wall in between, and from behind unless its `facing` is NaN.
        """
        assert self.facing is not None
        landmarks = self.landmarks_at(x)[..., :2]
        back = x[..., None, self.plane] - landmarks
        seen = ~((back @ [1, 1j] * np.exp(-1j * self.facing)).real <= 0)
        if walls and self.occluded:
            rays = np.stack([landmarks + back, landmarks + _SHORT * back], axis=-2)
            seen &= ~walls.blocks(rays.reshape(-1, 2, 2), time).reshape(seen.shape)
        return seen

    @shared_property
    def _contextual_tapes(self) -> dict[str, Tape]:
        return {name: tape for name, tape in tapes_of(self).items() if tape.contextual}

    @property
    def surrogate(self) -> "_AveragedNoise":  # type: ignore[override]
        return _AveragedNoise(self)

    def when(self, context: Array) -> Self:
        changes: dict[str, object] = {}
        if context.shape[-1] > len(CONTEXT) and self.surrogate.feels_spread:
            changes["extra_noise"] = context[..., len(CONTEXT) :]
        context = context[..., : len(CONTEXT)]
        for name, tape in self._contextual_tapes.items():
            # A batch of steps has one context for all copies, and `sight` is run once for them all.
            per_copy = context.ndim > 1 and name != "sight"
            changes[name] = tape.when(context[..., None, :] if per_copy else context)
        return altered(self, **changes) if changes else self


class _AveragedNoise(Surrogate):
    """By how much each reading's std grows, when its variance is averaged over the spread.

    The robot is only somewhere near its plan, where a narrow light is dimmer. The growth of the
    std, unlike that of the variance, stays much the same when a solve moves the plan.
    """

    sensor: FormulaSensor

    def __init__(self, sensor: FormulaSensor) -> None:
        self.sensor, self.size = sensor, len(sensor.landmarks) * len(sensor.readings)
        self.feels_spread = max(sensor.expect.varying, default=0) >= len(sensor.readings)

    def coefficients(self, x: Array, spread: Array) -> Array:
        if not self.feels_spread:
            return np.zeros((*x.shape[:-1], self.size))
        sensor = self.sensor
        n = x.shape[-1] if sensor.mapped.size else sensor.own
        points = x[..., :n] + np.moveaxis(cubature_offsets(spread[..., :n, :n]), -2, 0)
        around, there = (np.square(sensor.expected(at)[1]).sum(axis=-1) for at in (points, x))
        around = np.where(np.isfinite(around), around, there).mean(axis=0)
        return np.maximum(np.nan_to_num(around**0.5 - there**0.5), 0).reshape(*x.shape[:-1], -1)


def _noise(M: Array, extra: Array | None) -> Array:
    """R = M M' (..., copies, r, r), with `extra` (..., copies * r) added to each std."""
    with np.errstate(all="ignore"):
        R = M @ M.mT
    if extra is not None and extra.size:
        each = np.arange(r := R.shape[-1])
        R = R.astype(np.result_type(R, extra))
        variances, extra = R[..., each, each], extra.reshape(*extra.shape[:-1], -1, r)
        R[..., each, each] = variances + extra * (extra + 2 * variances**0.5)
    return R


def _add_blocks(J: Array, sensor: FormulaSensor, H: Array, weights: Array) -> None:
    """Add each copy's H' R^-1 H to J (..., nx, nx), from its narrow H and `weights` = R^-1 H."""
    n, marks = sensor.own, sensor.mapped
    with np.errstate(all="ignore"):
        rows = (*H.shape[:-3], -1, n)
        J[..., :n, :n] += H[..., :n].reshape(rows).mT @ weights[..., :n].reshape(rows)
        if marks.size:  # no two copies share a landmark's states
            blocks = H[..., n:].mT @ weights
            J[..., marks[:, :, None], sensor.columns[:, None]] += blocks
            J[..., :n, marks] += np.moveaxis(blocks[..., :n], -1, -3)


class _FormulaSlopes:
    """`Slopes` that differentiate one copy, so that many landmarks take no longer to set up."""

    def __init__(self, sensor: FormulaSensor) -> None:
        self._sensor, self._planned = sensor, DifferentiatedTape(sensor.planned)
        self._sight = DifferentiatedTape(sensor.sight) if sensor.sight else None
        columns = self._planned.reads[self._planned.reads < sensor.columns.shape[1]]
        self.reads = np.union1d(sensor.columns[:, columns], sensor.plane if sensor.sight else [])
        self.reads = self.reads.astype(int)

    def add_information(self, J: Array, states: Array, contexts: Array) -> PullBack:
        sensor, planned, sight, n = self._sensor, self._planned, self._sight, self._sensor.own
        own, landmarks = sensor.arguments(states)
        contexts, extra_noise = np.split(contexts, [len(CONTEXT)], axis=-1)
        inputs = np.empty((len(states), len(sensor.landmarks), n + 3 + len(CONTEXT)))
        inputs[..., :n], inputs[..., n : n + 3] = own, landmarks
        inputs[..., n + 3 :] = contexts[:, None]
        H, M = planned(inputs)
        viewpoints = np.hstack([own[:, 0], contexts])
        shares = sight(viewpoints)[0][..., None, None] if sight else np.ones((1, 1))
        weights = weighted(H * shares, _noise(M, extra_noise))
        _add_blocks(J, sensor, H * shares, weights)

        def pull_back(by_J: Array, by_x: Array) -> None:
            columns = sensor.columns
            if sensor.mapped.size:
                by_block = by_J[..., columns[:, :, None], columns[:, None]]
            else:
                by_block = by_J[:, :, None, :n, :n]
            by_faded_H = 2 * (weights @ by_block)
            by_R = -by_faded_H @ weights.mT  # twice the derivative
            by_M = by_R @ M
            if extra_noise.any():
                growth = extra_noise.reshape(M.shape[:-1]) / np.linalg.norm(M, axis=-1)
                by_M += (by_R.diagonal(axis1=-2, axis2=-1) * growth)[..., None] * M
            pulled = planned.pull_back(inputs, by_faded_H * shares, by_M)
            by_x[..., :n] += pulled[..., :n].sum(axis=2)
            by_x[..., sensor.mapped] += pulled[..., n : columns.shape[1]]
            if sight:
                by_share = (by_faded_H * H).sum(axis=(-2, -1))
                by_x[..., :n] += sight.pull_back(viewpoints, by_share)[..., :n]

        return pull_back
