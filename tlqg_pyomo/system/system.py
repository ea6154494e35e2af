"""A robot and its sensors: the paper's f and h, and what is derived from them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise, product

import numpy as np

from tlqg_pyomo.display import shortened
from tlqg_pyomo.expressions.tape import (
    CONTEXT,
    Array,
    Tape,
    Term,
    altered,
    shared_property,
    tapes_of,
)
from tlqg_pyomo.system.algebra import cholesky, shortest, solve_lower, turns
from tlqg_pyomo.system.body import Footprint, arms
from tlqg_pyomo.system.sensor import Reduced, Sensor


@dataclass(frozen=True, eq=False)
class Robot:
    """The motion x[t] = f(x[t-1], u[t-1], w), with standard normal noises w, and the body.

    A, B and G are the Jacobians of f in x, u and w, at w = 0.
    """

    states: tuple[str, ...]
    controls: tuple[str, ...]
    noises: int
    angles: Array  # indices of the states that wrap
    position: list[int]  # two states, or none
    heading: int | None
    body: Array  # (balls, 3): forward, left, radius; or the corners of a footprint's parts
    move: Tape  # x, u, noise -> next x
    linear: Tape  # x, u -> next x, A, B, G
    expect: Tape  # x, u -> next x, G
    mapped: int = 0  # how many of the states, at the end, are coordinates of landmarks
    stiffness: Tape | None = None  # x, u -> the Jacobian of dx/dt, for a robot in continuous time
    rates: Tape | None = None  # x, u -> dx/dt without noise, and the values of the `let` formulas
    substeps: int = 1
    footprint: Footprint | None = None

    def __repr__(self) -> str:
        states, controls = (shortened(", ".join(names)) for names in (self.states, self.controls))
        return f"<Robot with states {states} and controls {controls}>"

    @property
    def own_states(self) -> tuple[str, ...]:
        """The states without the coordinates of uncertain landmarks."""
        return self.states[: len(self.states) - self.mapped]

    @property
    def plane(self) -> list[int]:
        """The states in which first guesses draw their routes: the position, if there is one."""
        return self.position or [0, min(1, len(self.own_states) - 1)]

    @property
    def height(self) -> int | None:
        """The state named z, which the pictures show from the side."""
        named = (i for i, name in enumerate(self.states) if name in ("z", "Z"))
        return next((i for i in named if self.position and i not in self.position), None)

    @property
    def pose_states(self) -> list[int | None]:
        """The states that are x, y, z, roll, pitch and yaw, or None for one that it lacks."""
        tilts = (self.states.index(n) if n in self.states else None for n in ("roll", "pitch"))
        return [*(self.position or (None, None)), self.height, *tilts, self.heading]

    @shared_property
    def is_linear(self) -> bool:
        """Whether A, B and G are constants."""
        return max(self.linear.varying, default=0) < len(self.states)

    def when(self, context: Array) -> "Robot":
        """This robot in a context (..., 2): a time, and the width to which kinks are rounded."""
        tapes = {name: tape.when(context) for name, tape in self._contextual_tapes.items()}
        return altered(self, **tapes) if tapes else self

    @shared_property
    def _contextual_tapes(self) -> dict[str, Tape]:
        """The tapes that read the time or have kinks, by their names here."""
        return {name: tape for name, tape in tapes_of(self).items() if tape.contextual}

    def difference(self, a: Array, b: Array) -> Array:
        """a - b, the short way round for angles."""
        return shortest(a - b, self._turns)

    @shared_property
    def _turns(self) -> Array:
        return turns(len(self.states), self.angles)

    def strides(self, states: Array) -> Array:
        """(K,): how far the position moves in each step."""
        return np.linalg.norm(np.diff(states[:, self.plane], axis=0), axis=1)

    @shared_property
    def parts(self) -> Array:
        """(parts, most): the rows of `body` that span each convex part of it.

        Each ball is a part of its own. A part of a footprint is the hull of its corners, which are
        balls of no radius. One with fewer corners than another repeats its last.
        """
        if not self.footprint:
            return np.arange(len(self.body))[:, None]
        sizes = np.array([[len(part)] for part in self.footprint.parts])
        return sizes.cumsum(axis=0) - sizes + np.minimum(np.arange(sizes.max()), sizes - 1)

    @property
    def part_radii(self) -> Array:
        """(parts,): how far each part reaches beyond the hull of its balls' centres."""
        return self.body[self.parts[:, 0], 2]

    @shared_property
    def arm(self) -> float:
        """The most that a ball's centre moves when the heading turns by a radian."""
        return 0.0 if self.heading is None else float(np.hypot(*self.body[:, :2].T).max())

    @shared_property
    def extent(self) -> float:
        """The radius of a circle about the position that holds the body."""
        return float((np.hypot(*self.body[:, :2].T) + self.body[:, 2]).max())

    @property
    def core(self) -> Array:
        """(3,): the largest ball in the body. The body fits through no gap that this does not."""
        return self.footprint.core if self.footprint else self.body[self.body[:, 2].argmax()]

    @property
    def graze(self) -> float:
        """The depth up to which the body has only grazed an obstacle, and not gone through it."""
        return float(self.core[2] if self.footprint else self.body[:, 2].min())

    @property
    def cover(self) -> Array:
        """(balls, 3): balls whose union contains the body."""
        return self.footprint.cover if self.footprint else self.body

    def centres(self, states: Array) -> Array:
        """(..., balls, 2): the centres of the body's balls at states (..., nx)."""
        return self.placed(self.body, states)

    def placed(self, points: Array, states: Array, origin: Term = 0.0) -> Array:
        """(..., count, 2): where `points` (count, 2), forward and left of the robot, are.

        `states` are numbers (..., nx), or one state of symbols. The `origin` (2,) is subtracted
        first, so that large coordinates, such as UTM's, lose no digits.
        """
        return states[..., None, self.plane] - origin + arms(points, self._heading_of(states))

    def placed_jacobians(self, points: Array, states: Array) -> Array:
        """(..., count, 2, nx): the Jacobian of `placed` in the state."""
        turned = arms(points, self._heading_of(states))
        jacobians = np.zeros((*turned.shape, states.shape[-1]), turned.dtype)
        jacobians[..., self.plane] = np.eye(2)
        if self.heading is not None:
            jacobians[..., self.heading] = turned[..., ::-1] * [-1, 1]
        return jacobians

    def _heading_of(self, states: Array) -> Array:
        return np.zeros(states.shape[:-1]) if self.heading is None else states[..., self.heading]


@dataclass(frozen=True)
class Origin:
    """What the readers of the sensors have noted for the scenario."""

    means: list[float] = field(default_factory=list)  # of the landmarks that are states
    variances: list[float] = field(default_factory=list)
    held: dict[str, str] = field(default_factory=dict)  # why each parameter cannot be a variable
    tabulated: dict[str, str] = field(default_factory=dict)  # the key that each gives a number to


@dataclass(frozen=True, eq=False)
class System:
    """A robot with its sensors.

    The flat vector of all readings runs over the sensors, then their landmarks, then the readings
    of each. So does that of the raw readings; `system.sensor` says how the two differ.
    """

    robot: Robot
    sensors: tuple[Sensor, ...]
    dt: float
    start: float = 0.0  # the time at which a path begins, which in a replan is not 0
    rounding: float = 0.0  # the width to which kinks are rounded; 0 for the exact functions
    origin: Origin = field(default_factory=Origin)

    def __repr__(self) -> str:
        return f"<System of {len(self.robot.states)} states and {len(self.readings)} readings>"

    def times(self, steps: int) -> Array:
        """(steps + 1,): the time of each state of a path with so many steps."""
        return self.start + self.dt * np.arange(steps + 1)

    def starting(self, time: float) -> "System":
        """The same system, for paths that begin at `time`."""
        return altered(self, start=time)

    @property
    def has_kinks(self) -> bool:
        """Whether a formula uses abs, min, max or hypot, which a solver needs rounded."""
        tapes = (tape for sensor in self.sensors for tape in tapes_of(sensor).values())
        return any(tape.has_kinks for tape in (self.robot.move, *tapes))

    @shared_property
    def _contextual(self) -> bool:
        now = np.zeros(len(CONTEXT))
        parts: list[Robot | Sensor] = [self.robot, *self.sensors]
        return any(part.when(now) is not part for part in parts)

    def when(self, time: Term, rounding: Term = None, *coefficients: Term) -> "System":
        """The system for the step that begins at `time`: its motion, and the readings at its end.

        `rounding` overrides the system's own, and `coefficients` are those of `surrogates`. Each
        may be a number, a symbol, or an array that goes with a batch of states.
        """
        if not (self._contextual or coefficients):
            return self
        values = (time, self.rounding if rounding is None else rounding, *coefficients)
        if any(isinstance(value, np.ndarray | Sequence) for value in values):
            context = np.stack(np.broadcast_arrays(*values), axis=-1)
        else:
            context = np.array(values)
        sensors = tuple(s.when(own) for s, own in zip(self.sensors, self.sensor_contexts(context)))
        return altered(self, robot=self.robot.when(context[..., : len(CONTEXT)]), sensors=sensors)

    @shared_property
    def _surrogate_sizes(self) -> list[int]:
        return [sensor.surrogate.size if sensor.surrogate else 0 for sensor in self.sensors]

    @property
    def coefficients(self) -> int:
        """How many numbers `surrogates` gives for a state."""
        return sum(self._surrogate_sizes)

    @property
    def needs_surrogate(self) -> bool:
        """Whether a model has some sensor's information only as a surrogate about a path."""
        return any(sensor.needs_surrogate for sensor in self.sensors)

    @property
    def feels_spread(self) -> bool:
        """Whether a robot that is off its plan senses less, on average, than one that is on it."""
        return any(s.surrogate and s.surrogate.feels_spread for s in self.sensors)

    def surrogates(self, x: Array, spread: Array) -> Array:
        """(..., coefficients): the sensors' `Surrogate.coefficients`, side by side."""
        found = [s.surrogate.coefficients(x, spread) for s in self.sensors if s.surrogate]
        return np.concatenate([np.empty((*x.shape[:-1], 0)), *found], axis=-1)

    def sensor_contexts(self, context: Array) -> list[Array]:
        """Each sensor's part of a context: the time, the rounding and its own coefficients."""
        if context.shape[-1] == len(CONTEXT):
            return [context] * len(self.sensors)
        common, own = np.split(context, [len(CONTEXT)], axis=-1)
        return [np.concatenate([common, own[..., s]], -1) for s in _spans(self._surrogate_sizes)]

    def only(self, sensors: Iterable[Sensor]) -> "System":
        """The same robot with these sensors."""
        return replace(self, sensors=tuple(sensors))

    def for_batches(self) -> "System":
        """A like system whose sensors draw and reduce many runs at once; `self` if they do."""
        makers = [sensor.scanner and sensor.scanner.for_batches for sensor in self.sensors]
        sensors = tuple(make() if make else own for make, own in zip(makers, self.sensors))
        return replace(self, sensors=sensors) if any(makers) else self

    @shared_property
    def readings(self) -> tuple[str, ...]:
        """The names of the flat readings in the Pyomo model, such as `range[0.2]`."""
        return tuple(
            f"{name}[{i}.{j}]" if sensor.has_landmarks else f"{name}[{i}]"
            for i, sensor in enumerate(self.sensors)
            for j in range(len(sensor.landmarks))
            for name in sensor.readings
        )

    @shared_property
    def labels(self) -> tuple[str, ...]:
        """The names of the flat raw readings, as `observe` takes them, such as `range[door]`.

        They are as short as will tell them apart, and use the landmarks' own ids.
        """
        stems = ({name.partition("[")[0] for name in _raw_names(s)} for s in self.sensors)
        uses, labels = Counter(stem for own in stems for stem in own), []
        for i, sensor in enumerate(self.sensors):
            for j, name in product(range(len(sensor.landmarks)), _raw_names(sensor)):
                stem, *parts = name.removesuffix("]").split("[")  # as in a lidar's `scan[17]`
                if uses[stem] > 1:
                    parts.insert(0, str(i))
                if sensor.has_landmarks:
                    parts.append(sensor.ids[j] if sensor.ids else str(j))
                labels.append(f"{stem}[{'.'.join(parts)}]" if parts else stem)
        return tuple(labels)

    @shared_property
    def sources(self) -> Array:
        """For each reading, the number of the copy that it comes from, counted over all sensors."""
        sizes = [len(s.readings) for s in self.sensors for _ in s.landmarks]
        return np.repeat(np.arange(len(sizes)), sizes)

    @shared_property
    def raw_sources(self) -> Array:
        """For each raw reading, the number of the copy that it comes from, as in `sources`."""
        sizes = [len(_raw_names(s)) for s in self.sensors for _ in s.landmarks]
        return np.repeat(np.arange(len(sizes)), sizes)

    @shared_property
    def spans(self) -> list[slice]:
        """Where each sensor's readings lie in the flat vector."""
        return _spans([len(s.landmarks) * len(s.readings) for s in self.sensors])

    @shared_property
    def raw_spans(self) -> list[slice]:
        """Where each sensor's raw readings lie in the flat vector of those."""
        return _spans([len(s.landmarks) * len(_raw_names(s)) for s in self.sensors])

    @shared_property
    def reading_turns(self) -> Array:
        """The mask of the readings that are angles, for `algebra.shortest`."""
        wraps = [a for s in self.sensors for a in s.angles * len(s.landmarks)]
        return turns(len(wraps), np.flatnonzero(wraps))

    @shared_property
    def floored_readings(self) -> Array:
        """The mask of the readings whose sensor has a `floor`."""
        return np.array([bool(s.floor) for s in self.sensors for _ in s.landmarks])[self.sources]

    @shared_property
    def landmarks(self) -> Array:
        """(count, 2): the distinct positions of all landmarks, if the robot has a position."""
        rows = [s.landmarks[:, :2] for s in self.sensors if s.has_landmarks and self.robot.position]
        return np.unique(np.vstack([np.empty((0, 2)), *rows]), axis=0)

    def f(self, x: Array, u: Array) -> Array:
        """The next state, without noise."""
        return self.robot.expect(x, u)[0]

    def sensing(self, x: Array) -> list[tuple[Array, Array]]:
        """H and R at one state as the planner counts on them, for each sensor and landmark."""
        return [pair for sensor in self.sensors for pair in zip(*sensor.sensing(x))]

    def information(self, x: Array) -> Array:
        """J = H' R^-1 H over all sensors, at one symbolic state or at numeric states (..., nx)."""
        J = np.zeros((*x.shape, x.shape[-1]), x.dtype if x.dtype == object else float)
        if x.dtype == object:
            rows = (solve_lower(cholesky(R), H) for H, R in self.sensing(x))
            return sum((whitened.T @ whitened for whitened in rows), J)
        for sensor in self.sensors:
            sensor.add_information(J, x)
        return J

    def reduce(self, raw: Array, mean: Array, covariance: Array) -> list[Reduced]:
        """Each sensor's readings for the filter, from the flat raw ones and the belief so far."""
        parts = ((s.scanner, raw[..., span]) for s, span in zip(self.sensors, self.raw_spans))
        return [s.reduce(own, mean, covariance) if s else Reduced(own) for s, own in parts]

    def stacked(self, blocks: Sequence[Array], batch: tuple[int, ...] = ()) -> Array:
        """The block-diagonal matrix of all readings, from (..., copies, r, r) for each sensor."""
        if not blocks:
            return np.zeros((*batch, 0, 0))
        batch, count = blocks[0].shape[:-3], len(self.readings)
        R = np.zeros((*batch, count, count), blocks[0].dtype)
        entries = [block.reshape(*batch, -1) for block in blocks]
        R[..., *self._block_entries] = np.concatenate(entries, axis=-1)
        return R

    @shared_property
    def _block_entries(self) -> tuple[Array, ...]:
        return np.nonzero(self.sources[:, None] == self.sources)

    def linear_readings(self, x: Array) -> tuple[Array, Array, Array]:
        """The noise-free readings z at numeric states (..., nx), flat, with their H and R."""
        parts, (*batch, nx) = [sensor.linearised(x) for sensor in self.sensors], x.shape
        z = [np.empty((*batch, 0)), *(z.reshape(*batch, -1) for z, _, _ in parts)]
        H = [np.empty((*batch, 0, nx)), *(H.reshape(*batch, -1, nx) for _, H, _ in parts)]
        R = self.stacked([M @ M.mT for _, _, M in parts], x.shape[:-1])
        return np.concatenate(z, axis=-1), np.concatenate(H, axis=-2), R


def _raw_names(sensor: Sensor) -> tuple[str, ...]:
    return sensor.scanner.names if sensor.scanner else sensor.readings


def _spans(sizes: list[int]) -> list[slice]:
    """The slices that cut a vector into consecutive parts of these sizes."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
