"""A sensor that is written as formulas, z = h(x, landmark, v), as every bundled one is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import casadi as ca
import numpy as np
import shapely

from tlqg_pyomo.expressions.jacobians import DifferentiatedTape
from tlqg_pyomo.expressions.singularities import bridged
from tlqg_pyomo.expressions.symbols import column, linearise, parameters_in, record_in, unknowns
from tlqg_pyomo.expressions.tape import (
    CONTEXT,
    STEEPEST,
    Array,
    Tape,
    Term,
    altered,
    shared_property,
    tapes_of,
)
from tlqg_pyomo.features.sensors.formula.gates import Gate
from tlqg_pyomo.features.sensors.formula.sight import in_sight
from tlqg_pyomo.system.algebra import cubature_offsets
from tlqg_pyomo.system.sensor import Conditions, PullBack, Sensor, Walls

_OUTLIER_SIGMAS = 30  # how far off a simulated outlier is, in standard deviations


def sensor_tapes(
    h: Callable[[Array, Array, Array, Array], tuple[list[Term], list[Gate]]],
    nx: int,
    nv: int,
    mapped: int,
) -> dict[str, Tape]:
    """A FormulaSensor's four tapes by name, from h(x, landmark, v, context) -> readings, gates.

    H has a column for each of the `nx` states, and then for the landmark's first `mapped`
    coordinates.
    """
    x, landmark, v, context = map(unknowns, (nx, 3, nv, len(CONTEXT)))
    readings, gates = h(x, landmark, v, context)
    noisy = bridged(
        np.r_[x, landmark, context[0]], np.r_[v, context[1]], np.array(readings, object)
    )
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
    noises: int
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
    extra_noise: Array | None = None  # (..., copies * r): from `fit`, to add to each reading's std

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

    def sensing(self, x: Array) -> list[tuple[Array, Array]]:
        (own,), landmarks = self.arguments(x)
        if self.placing and not self.mapped.size:
            landmarks = self.placing(own)[0]
        H, M = map(np.array, zip(*(self.planned(own, landmark) for landmark in landmarks)))
        if self.sight:
            H = H * self.sight(own)[0][:, None, None]
        R = _noise(M, self.extra_noise if self.feels_spread else None)
        return list(zip(self._widened(H, len(x)), R))

    def add_information(self, J: Array, x: Array) -> None:
        own, landmarks = self.arguments(x)
        H, M = self.planned(own, landmarks)
        if self.sight:
            shares = self.sight(own)[0][..., 0, :] if self.seen is None else self.seen
            H = H * shares[..., None, None]
        _add_blocks(J, self, H, _weighted(H, _noise(M, self.extra_noise)))

    def slopes(self) -> "_FormulaSlopes | None":
        return None if parameters_in(self) else _FormulaSlopes(self)

    def exactly_at(self, x: Array, walls: Walls | None, time: float) -> Self:
        return altered(self, seen=self.in_sight(x, walls, time)) if self.sight else self

    def expected(self, x: Array) -> tuple[Array, Array]:
        z, M = self.expect(*self.arguments(x))
        return z, M

    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        z, H, M = self.linear(*self.arguments(x))
        return z, self._widened(H, x.shape[-1]), M

    def draw(self, x: Array, rng: np.random.Generator, conditions: Conditions) -> Array:
        copies = (*x.shape[:-1], len(self.landmarks))
        noise = conditions.noise_scale * rng.normal(size=(*copies, self.noises))
        z, margins = self.read(*self.arguments(x), noise)
        arrives = (margins >= 0).all(axis=-1) & (rng.uniform(size=copies) >= conditions.dropout)
        if self.sight:
            arrives &= self.in_sight(x, conditions.walls, conditions.time)
        if conditions.outliers:
            far = _OUTLIER_SIGMAS * np.linalg.norm(self.expected(x)[1], axis=-1)
            sides = rng.choice([-1, 1], z.shape)
            z = z + far * sides * (rng.uniform(size=z.shape) < conditions.outliers)
        return np.where(arrives[..., None], z, np.nan).reshape(*x.shape[:-1], -1)

    def margins(self, x: Array) -> Array:
        """(..., copies, gates): each gate's margin without noise. Those of `visible` come first."""
        return self.read(*self.arguments(x), np.zeros(self.noises))[1]

    def in_sight(self, x: Array, walls: Walls | None, time: float) -> Array:
        """(..., copies): whether each landmark is really seen from the states (..., nx)."""
        assert self.facing is not None
        walls = walls if self.occluded else None
        return in_sight(walls, x[..., self.plane], self.landmarks_at(x)[..., :2], self.facing, time)

    @shared_property
    def _contextual_tapes(self) -> dict[str, Tape]:
        return {name: tape for name, tape in tapes_of(self).items() if tape.contextual}

    @property
    def contextual(self) -> bool:
        return bool(self._contextual_tapes)

    @shared_property
    def coefficients(self) -> int:  # type: ignore[override]
        return len(self.landmarks) * len(self.readings)

    @shared_property
    def feels_spread(self) -> bool:  # type: ignore[override]
        """Whether its noise is not the same everywhere."""
        return max(self.expect.varying, default=0) >= len(self.readings)

    def fit(self, x: Array, spread: Array) -> Array:
        """By how much each reading's std grows, when its variance is averaged over the spread.

        The robot is only somewhere near its plan, where a narrow light is dimmer. The growth of the
        std, unlike that of the variance, stays much the same when a solve moves the plan.
        """
        if not self.feels_spread:
            return super().fit(x, spread)
        n = x.shape[-1] if self.mapped.size else self.own
        offsets = np.moveaxis(cubature_offsets(spread[..., :n, :n]), -2, 0)
        around, there = (
            np.square(self.expected(at)[1]).sum(axis=-1) for at in (x[..., :n] + offsets, x)
        )
        around = np.where(np.isfinite(around), around, there).mean(axis=0)
        extra = np.nan_to_num(around**0.5 - there**0.5)
        return np.maximum(extra, 0).reshape(*x.shape[:-1], -1)

    def when(self, context: Array) -> Self:
        changes: dict[str, object] = {}
        if context.shape[-1] > len(CONTEXT):
            context, changes["extra_noise"] = np.split(context, [len(CONTEXT)], axis=-1)
        if context.ndim > 1:
            context = context[..., None, :]  # the same for every copy
        changes |= {name: tape.when(context) for name, tape in self._contextual_tapes.items()}
        return altered(self, **changes) if changes else self

    @property
    def has_kinks(self) -> bool:
        return any(tape.has_kinks for tape in (self.read, self.planned, self.sight) if tape)

    @property
    def is_linear(self) -> bool:
        x = unknowns(self.mapped.max(initial=self.own - 1) + 1)
        (own,), landmarks = self.arguments(x)
        H = self.linear.when(unknowns(len(CONTEXT)))(own, landmarks[0])[1]
        return not ca.depends_on(column(H), column(x))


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


def _weighted(H: Array, R: Array) -> Array:
    """R^-1 H for batches. NaN where a reading has no noise or no derivative."""
    with np.errstate(all="ignore"):
        H = np.where(np.abs(H) < STEEPEST, H, np.nan)
        variances = R.diagonal(axis1=-2, axis2=-1)
        if np.count_nonzero(R) == np.count_nonzero(variances) == variances.size:  # R is diagonal
            return H / variances[..., None]
        R[~(np.linalg.slogdet(R).sign > 0)] = np.nan
        return np.linalg.solve(R, H)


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
        weights = _weighted(H * shares, _noise(M, extra_noise))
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
