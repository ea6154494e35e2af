"""The closed loop: a feedback law and a model of the robot, taking turns.

`closed_loop` is the only simulator. Its uses differ in the model: `noise_free`, `linearised` about
a path, or `noisy`. Every array may have a leading axis of runs, and steps t are counted from 0.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import smooth_root, square_root
from tlqg_pyomo.system.feedback import lifted, padded
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.sensor import Conditions
from tlqg_pyomo.system.system import System

Law = Callable[[int, Array, Array], Array]  # t, state, last control -> control
Model = Callable[[int, Array, Array], Array]  # t, state, control -> next state
_MOST_DRAWS = 50  # of a start that is ruled out


def closed_loop(
    law: Law, model: Model, state: Array, control: Array, steps: int | None = None
) -> Iterator[tuple[Array, Array]]:
    """The state after each step, and the control that led there; without `steps`, for ever.

    It begins at `state`, after `control`. A step is taken only when it is asked for, so the caller
    may update an estimate that the law reads in between.
    """
    for t in itertools.islice(itertools.count(), steps):
        control = law(t, state, control)
        state = model(t, state, control)
        yield state, control


def unrolled(
    law: Law, model: Model, state: Array, control: Array, steps: int
) -> tuple[Array, Array]:
    """A whole `closed_loop`: its states (steps + 1, ..., nx) and controls (steps, ..., nu).

    They hold NaN from the step on which a formula is undefined.
    """
    with np.errstate(all="ignore"):
        states, controls = zip((state, control), *closed_loop(law, model, state, control, steps))
    return np.array(states), np.reshape(controls[1:], (steps, *np.shape(controls[-1])))


def noise_free(system: System) -> Model:
    """The robot's motion without noise, from the time at which `system` starts."""
    no_noise = np.zeros(system.robot.noises)
    return lambda t, x, u: system.when(system.start + t * system.dt).robot.move(x, u, no_noise)[0]


def linearised(
    path: Trajectory, carried: list[int], points: Array, rng: np.random.Generator
) -> Model:
    """Samples of the estimate's error from `path`, followed by those of the `carried` controls.

    What each step's readings add to it is made of the standard normal `points` (samples, nx), in a
    new order, so that it has exactly the right mean and covariance.
    """
    nx = points.shape[-1]
    A, B = padded(path.A, nx + len(carried)), lifted(path.B, carried)
    learnt = smooth_root(path.priors - path.covariances[1:])

    def model(t: int, errors: Array, u: Array) -> Array:
        errors = errors @ A[t].T + (u - path.controls[t]) @ B[t].T
        errors[:, :nx] += rng.permutation(points) @ learnt[t].T
        return errors

    return model


def noisy(scenario: Scenario, rng: np.random.Generator) -> Model:
    """The true robot of `scenario.truth`, with its noise and its pushes, from a run's start."""
    truth = scenario.truth

    def model(t: int, x: Array, u: Array) -> Array:
        robot = truth.system.when(t * scenario.dt).robot
        noise = truth.noise_scale * rng.normal(size=(*x.shape[:-1], robot.noises))
        return robot.move(x, u, noise)[0] + truth.pushes.get(t + 1, 0)

    return model


def readings_at(scenario: Scenario, step: int, x: Array, rng: np.random.Generator) -> Array:
    """The flat raw readings after `step` steps, at true states (..., nx); NaN if none arrives."""
    truth, dt = scenario.truth, scenario.dt
    faults = truth.noise_scale, truth.dropout, truth.outliers
    conditions = Conditions(scenario.true_world, step * dt, *faults)
    drawn = (s.draw(x, rng, conditions) for s in truth.system.when((step - 1) * dt).sensors)
    return np.concatenate([np.empty((*x.shape[:-1], 0)), *drawn], axis=-1)


def true_starts(scenario: Scenario, rng: np.random.Generator, *batch: int) -> Array:
    """(*batch, nx): true states, drawn from the scenario's start."""
    root, nx = square_root(scenario.covariance), len(scenario.mean)
    starts = possible_starts(scenario, lambda: rng.normal(size=(*(batch or [1]), nx)) @ root.T)
    return starts.reshape(*batch, nx)


def possible_starts(scenario: Scenario, draw: Callable[[], Array]) -> Array:
    """(count, nx): the start's mean plus errors from `draw`.

    Those that a feature's `ruled_out` names, as it does a start in a wall, are drawn again.
    """
    starts = scenario.mean + draw()
    for ruled_out in scenario.hooks("check", "ruled_out"):
        for _ in range(_MOST_DRAWS):
            if not (again := ruled_out(scenario, starts)).any():
                break
            starts[again] = scenario.mean + draw()[again]
    return starts
