"""A checked scenario, as the rest of the package sees it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from tlqg_pyomo import registry
from tlqg_pyomo.display import shortened, viewer
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.geometry.world import Shape, World
from tlqg_pyomo.scenario.search import SearchSettings
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.system.algebra import shortest
from tlqg_pyomo.system.system import Robot, System

FILTERS = ("sigma-point", "ekf", "linearised")
Options = Mapping[str, float | str]  # of a solver

RIM = 1.001  # times the radius: a plan is on a place's rim only as exactly as its solver was


@dataclass(frozen=True, eq=False)
class Place:
    """A place to reach: a ball in some states, and a tolerance of its own for each of the others.

    A state is in it just when its `distance` is at most `radius`. If all its states have their own
    tolerance there is no ball, and `radius` is only the unit of `distance`: the widest tolerance.
    """

    index: Array  # which states it speaks of
    state: Array  # their values
    wraps: Array  # which of those are angles
    radius: float
    probability: float | None = None  # with which the true state is to end in it
    within: Mapping[int, float] = field(default_factory=dict)  # state: its own tolerance
    name: str = "goal"  # as in the model, in messages and in `disable`
    key: str = "goal"  # the top-level key that gives it, which `disable` takes too
    number: int = 0  # from 1, among the places that this key lists; 0 if the key is no list

    def __post_init__(self) -> None:
        if not self.in_ball.any():
            object.__setattr__(self, "radius", max(self.within.values()))

    @cached_property
    def in_ball(self) -> Array:
        """Which of its states count in `radius`."""
        return ~np.isin(self.index, list(self.within))

    @cached_property
    def half_widths(self) -> Array:
        """How far each of its states may be from the centre, if the others are there."""
        return np.array([self.within.get(i, self.radius) for i in self.index.tolist()])

    def widest_in(self, states: Array | list[int]) -> float:
        """The furthest that a point in it is from the centre, counting only these states."""
        own = [self.within[i] for i in states if i in self.within]
        return math.hypot(self.radius * (len(own) < len(states)), *own)

    def error(self, states: Array) -> Array:
        return shortest(states.take(self.index, axis=-1) - self.state, self.wraps / (2 * np.pi))

    def size(self, errors: Array) -> Array:
        """The `distance` of states that have these errors (..., len(index))."""
        if not self.within:
            return np.hypot.reduce(errors, axis=-1, initial=0.0)
        own, tolerances = np.abs(errors[..., ~self.in_ball]), self.half_widths[~self.in_ball]
        own = own * (self.radius / tolerances) if self.radius else own - tolerances
        ball = np.hypot.reduce(errors[..., self.in_ball], axis=-1, initial=0.0)
        return np.maximum(ball, own.max(axis=-1))

    def distance(self, states: Array) -> Array:
        """From the centre. A state with its own tolerance counts as `radius` at that tolerance."""
        return self.size(self.error(states))

    def trip(self, state: Array) -> float:
        """How far `state` has to go to the centre: the 2-norm, whatever the tolerances are."""
        return float(np.hypot.reduce(self.error(state), initial=0.0))

    def failure_cause(self, samples: Array, names: Sequence[str]) -> str:
        """In words: the state that does most to keep the `samples` (count, nx) out; if any does."""
        errors = self.error(samples)
        outside = errors[self.size(errors) > self.radius]
        if len(self.index) < 2 or not len(outside):
            return ""
        worst = int(np.bincount(np.abs(outside / self.half_widths).argmax(axis=1)).argmax())
        typical = np.sqrt(np.nanmean(errors[:, worst] ** 2))
        bound = "the radius" if self.in_ball[worst] else "its tolerance in `within`"
        return (
            f"{names[self.index[worst]]} is most in the way: it is typically {typical:.2g} off, "
            f"and {bound} is {self.half_widths[worst]:g}"
        )

    def overlaps(self, other: "Place") -> bool:
        """Whether one state may lie in both places. It errs towards yes."""
        _, ours, theirs = np.intersect1d(self.index, other.index, return_indices=True)
        gaps = shortest(self.state[ours] - other.state[theirs], self.wraps[ours] / (2 * np.pi))
        return bool((np.abs(gaps) <= self.half_widths[ours] + other.half_widths[theirs]).all())

    def nearest(self, state: Array) -> Array:
        """`state` moved to its centre, turning the short way."""
        moved = state.copy()
        moved[self.index] -= self.error(state)
        return moved


@dataclass(frozen=True, eq=False)
class Limits:
    control_norm: float  # infinite if there is none
    controls: Array  # (2, nu): low, high
    states: Array  # (2, nx)
    changes: Array  # (2, nu): the most that each may fall (below 0) and rise in one step

    @cached_property
    def rated(self) -> list[int]:
        """The controls whose rate is limited."""
        return np.flatnonzero(np.isfinite(self.changes).any(axis=0)).tolist()

    @cached_property
    def slowest_changes(self) -> Array:
        """(rated,): the lesser of the fall and the rise in a step, for each control in `rated`."""
        return np.abs(self.changes[:, self.rated]).min(axis=0)

    def spare_change(self, change: Array) -> Array:
        """How far one step's changes (..., nu) are within the rate limits; below 0 if beyond."""
        fall, rise = self.changes
        return np.minimum(change - fall, rise - change)

    def saturate(self, u: Array, before: Array | None = None) -> Array:
        """Controls (..., nu) brought within the limits, and within reach of those `before`.

        If `before` is so far beyond the limits that no control is both, the rates give way.
        """
        low, high = self.controls
        if before is not None and self.rated:
            low, high = (np.clip(before + change, low, high) for change in self.changes)
        u = np.minimum(np.maximum(u, low), high)
        over = np.vecdot(u, u) > self.control_norm**2
        if not np.count_nonzero(over):  # quicker than any(), in the control loop
            return u
        inner = np.clip(0, low, high)  # the box's point nearest to zero
        out = u - inner
        a, b = np.vecdot(out, out), np.vecdot(inner, out)
        c = np.vecdot(inner, inner) - self.control_norm**2
        share = (np.sqrt(np.maximum(b * b - a * c, 0)) - b) / np.where(a > 0, a, 1) * (1 - 1e-15)
        u = np.where(over[..., None], inner + out * share[..., None], u)
        if before is not None and np.count_nonzero(out_of_reach := c > 0):
            u = np.where(out_of_reach[..., None], self.saturate(inner), u)
        return u


@dataclass(frozen=True, eq=False)
class Execution:
    filter: str
    replanning: str
    replan_distance: float | None  # None: chosen from the number of states
    goal_probability: float
    max_steps: int
    state_weights: Array  # (K, nx, nx), of the tracking LQR
    control_weights: Array  # (K, nu, nu)
    gate: float | None  # the chi-square probability beyond which readings are rejected
    replan_seconds: float | None


@dataclass(frozen=True, eq=False)
class Truth:
    """The simulated world, where it differs from the model."""

    system: System
    noise_scale: float
    dropout: float
    pushes: Mapping[int, Array]  # step: change of state
    outliers: float  # the share of readings that are far off
    obstacles: tuple[Shape, ...] = ()  # clutter, which the planner and the filter do not know of


@dataclass(frozen=True, eq=False)
class Map:
    """What the key `map` gives: the world's walls, and then the keep-out masks' unseen shapes."""

    shapes: tuple[Shape, ...] = ()
    area: shapely.Polygon | None = None  # the world's extent, outside which all is blocked
    written: Json = None  # as plain data that needs no other file
    is_ros: bool = False
    grid: Grid | None = None  # the world's cells, if it is a ROS map
    hints: tuple[str, ...] = ()  # about cells that are blocked here, but that Nav2 would drive over

    def explained(self, message: str) -> str:
        """The message about a blocked way, followed by what the map may have to do with it."""
        return ". ".join([message, *(f"See also {hint}" for hint in self.hints)])


class Inputs(NamedTuple):
    """What one part of a scenario was read with, and the warnings that this gave."""

    keys: set[str]  # top-level ones
    parts: set[str]
    cautions: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A robot, its task and its settings. `changes.changed` gives one with other entries."""

    # Its input.
    source: Fields  # the entries as they were written, which know where they came from
    written: Mapping[str, Json]  # for a key that names files or models: what those hold
    folder: Path  # which the paths in `source` are relative to
    features: tuple[str, ...]  # as in `registry.FEATURES`, when it was read
    inputs: Mapping[str, Inputs]  # of each part
    # Its parts, each of which has one function that reads it.
    name: str
    dt: float
    horizon: int
    parameters: Mapping[str, float]  # the top-level ones, and `dt`
    design: Mapping[str, tuple[float, float]]  # those that the planner chooses, with their ranges
    map: Map
    world: World | None
    system: System
    mean: Array
    covariance: Array
    control: Array  # the one before the first, from which a rate limit counts
    goal: Place
    declared_via: tuple[Place, ...]  # the places to pass before the goal, in order
    declared_limits: Limits
    uncertainty_weights: Array  # (K, nx, nx): row t - 1 weighs P_t
    control_weights: Array  # (K, nu, nu)
    time_price: float  # what a second costs
    starts: int | None
    waypoints: Array  # (count, 2)
    execution: Execution
    truth: Truth
    specs: Mapping[str, Any]  # the parts that are the features' own, by name
    # How it came about, and how it is searched.
    file: Path | None = None  # from which it was read, before any overrides
    chose_horizon: bool = False  # whether it was given as `auto`
    chose_substeps: bool = False  # whether robot.substeps was left out, and so may still be raised
    under_way: bool = False  # whether it is a run's, whose steps go on beyond any one horizon
    lacks: tuple[str, ...] = ()  # the keys that only a planner needs, for which it has placeholders
    leg: int = 0  # above 0, it stands only for the part of a trip that begins at this many places
    search: SearchSettings = SearchSettings()
    # Names from the layers above, which `planning.loading` checks and fills in.
    disabled: frozenset[str] = frozenset()
    formulation: str | None = None  # None: chosen by the size of the problem
    solver: str = "ipopt"
    solver_options: Options = field(default_factory=dict)

    @cached_property
    def content(self) -> Mapping[str, Json]:
        """The scenario as plain data that needs no other file."""
        keys = (key for key in {**self.source, **self.written} if key not in self.lacks)
        return {k: self.written[k] if k in self.written else self.source[k].plain() for k in keys}

    @property
    def cautions(self) -> list[str]:
        """What was read, but may not be what was meant."""
        return list(dict.fromkeys(one for read in self.inputs.values() for one in read.cautions))

    def hooks(self, role: str, name: str) -> list[Any]:
        """As `registry.hooks`, for its own features. A worker process may know of no others."""
        return registry.hooks(role, name, self.features)

    def part(self, name: str) -> Any:
        return self.specs[name] if name in self.specs else getattr(self, name)

    def restated(self, entries: Mapping[str, Json], **parts: Any) -> "Scenario":
        """With other entries at these dotted keys, for a caller who has made their parts already.

        Nothing is read or checked. The keys must not be among those in `written`.
        """
        known = {*self.source, *(key.split(".")[0] for key in entries)}
        source = self.entries_with(entries.items()).fields([], [*known])
        return replace(self, source=source, **parts)

    def entries_with(self, changes: Iterable[tuple[str, Json]]) -> Entry:
        """Its entries, with a value or an entry at each of these dotted keys."""
        root = self.source.section
        for key, value in changes:
            if not isinstance(value, Entry):
                value = document.from_python(value, self.source[key.split(".")[0]].place, 10**9)
            root = document.override(root, key, value)
        return root

    @property
    def switches(self) -> dict[str, Json]:
        """The name of each requirement, as `disable` takes it, and the data that states it."""
        found: dict[str, Json] = {}
        for feature in self.features:
            spec: Any = registry.module_of(feature, "spec")
            if hasattr(spec, "switches"):
                found |= spec.switches(self)
            elif hasattr(spec, "read"):
                found |= {key: self.content.get(key) for key in spec.KEYS}
        return found

    def is_off(self, name: str) -> bool:
        """Whether a built-in requirement is switched off, and not an own one of the same name."""
        if name not in self.disabled:
            return False
        return not any(name in names(self) for names in self.hooks("spec", "own_names"))

    @property
    def robot(self) -> Robot:
        return self.system.robot

    @property
    def ends(self) -> Array:
        """(2, 2): the positions of the start and of the goal."""
        return np.array([self.mean, self.goal.nearest(self.mean)])[:, self.robot.plane]

    @cached_property
    def via(self) -> tuple[Place, ...]:
        """The places before the goal, and their probabilities, as far as they are switched on."""
        return tuple(
            replace(place, probability=None) if self.is_off(f"{place.name}_probability") else place
            for place in self.declared_via
            if not (self.is_off(place.key) or self.is_off(place.name))
        )

    @property
    def places(self) -> tuple[Place, ...]:
        """All that are to be passed, in order. The last is the goal."""
        return (*self.via, self.goal)

    def leg_to(self, number: int, start: Array) -> "Scenario":
        """The part of the trip from the state `start` to `places[number]`."""
        disabled = self.disabled - {self.goal.name} if number < len(self.via) else self.disabled
        goal = self.places[number]
        return replace(self, mean=start, goal=goal, declared_via=(), leg=number, disabled=disabled)

    def without_obstacles(self) -> "Scenario":
        return replace(self, disabled=self.disabled | {"obstacles"})

    @property
    def course(self) -> Array:
        """(places + 1, 2): the positions of the start and of each place."""
        states = [self.mean]
        for place in self.places:
            states.append(place.nearest(states[-1]))
        return np.array(states)[:, self.robot.plane]

    @property
    def times(self) -> Array:
        """(K + 1,)"""
        return self.system.times(self.horizon)

    @property
    def at_start(self) -> System:
        return self.system.when(self.system.start)

    @property
    def throughout(self) -> System:
        """The system for a batch of all K steps."""
        return self.system.when(self.times[:-1])

    @cached_property
    def carried(self) -> list[int]:
        """The controls whose last value the tracker or a requirement's probability reads."""
        read = (i for carried in self.hooks("spec", "carried") for i in carried(self))
        return sorted({*self.declared_limits.rated, *read})

    @property
    def loop_names(self) -> list[str]:
        """Of the closed loop's state."""
        return [*self.robot.states, *(self.robot.controls[i] for i in self.carried)]

    def lasting(self, steps: int) -> "Scenario":
        """With another horizon. The weights keep their last steps, or repeat their first."""
        rows = np.maximum(np.arange(self.horizon - steps, self.horizon), 0)
        Wx, Wu = self.uncertainty_weights[rows], self.control_weights[rows]
        Q, R = self.execution.state_weights[rows], self.execution.control_weights[rows]
        tracking = replace(self.execution, state_weights=Q, control_weights=R)
        return replace(
            self, horizon=steps, uncertainty_weights=Wx, control_weights=Wu, execution=tracking
        )

    def resumed(
        self,
        elapsed: int,
        steps: int,
        mean: Array,
        covariance: Array,
        control: Array,
        behind: int = 0,
    ) -> "Scenario":
        """Likewise, from the belief and last control of a run that has so many places `behind`."""
        rest = replace(self.lasting(steps), mean=mean, covariance=covariance, control=control)
        system = self.system.starting(elapsed * self.dt)
        return replace(
            rest, system=system, waypoints=np.empty((0, 2)), declared_via=self.via[behind:]
        )

    @cached_property
    def limits(self) -> Limits:
        """The limits that are switched on."""
        [in_force] = self.hooks("spec", "limits_in_force")
        return in_force(self)

    @property
    def obstacles(self) -> World | None:
        """The world, unless avoiding it is switched off."""
        return None if "obstacles" in self.disabled else self.world

    @cached_property
    def true_world(self) -> World | None:
        """What a simulated robot meets: the world, and the clutter of `truth.obstacles`."""
        if not self.truth.obstacles:
            return self.world
        known = self.world or World((), None)
        return World((*known.shapes, *self.truth.obstacles), known.area)

    def cost(self, covariances: Array, controls: Array) -> float:
        """The sum of tr(Wx P_t) + u' Wu u, and the price of the time."""
        return sum(self.cost_parts(covariances, controls))

    def cost_parts(self, covariances: Array, controls: Array) -> tuple[float, float, float]:
        """The cost of uncertainty, effort and time. Fewer than K steps count as the last ones."""
        Wx, Wu = self.uncertainty_weights[-len(controls) :], self.control_weights[-len(controls) :]
        effort = float(np.einsum("ti,tij,tj", controls, Wu, controls))
        uncertainty = float((Wx * covariances[1:]).sum())
        return uncertainty, effort, self.time_price * len(controls) * self.dt

    def __repr__(self) -> str:
        states = shortened(", ".join(self.robot.states))
        return f"<Scenario {self.name!r}: {self.horizon} steps of {states}>"

    def _repr_html_(self) -> str:
        return viewer().scenario_html(self)

    def __deepcopy__(self, memo: object) -> "Scenario":
        return self
