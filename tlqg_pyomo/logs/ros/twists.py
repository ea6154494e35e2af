"""How the robot moved, by its twists: in which frame they are, and how long a command lasts.

A velocity in the plane is a complex number here, so that exp(i yaw) turns it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.ros.context import Context
from tlqg_pyomo.logs.ros.messages import (
    TWIST,
    Topic,
    frame_of,
    is_world,
    poses_in,
    read_fields,
    twists_in,
)
from tlqg_pyomo.system.system import Robot

_TIMEOUT = 0.5  # seconds without a command, after which a base usually stops
_MISMATCH = 0.7  # the error of a twist, over the way that it gives, that no noise explains


def read_twists(
    robot: Robot, fields: Sequence[str], topic: Topic, context: Context
) -> tuple[Array, Array]:
    """Times, and the `fields` of `TWIST` from each time on, in the frame that the robot's take."""
    times, twists = _body_twists(topic, context)
    has_unnamed_heading = robot.heading is None and "angular.z" in fields
    if _takes_world_velocities(robot) and not has_unnamed_heading:
        twists = _turned(twists, _headings(topic, times, twists, context))
    return times, twists[:, [TWIST.index(field) for field in fields]]


def odometer(topics: Sequence[Topic], context: Context) -> Callable[[Array], Array]:
    """A function of times (...): the integral (..., 6) of the body's twist, by the first topic."""
    times, twists = _body_twists(topics[0], context) if topics else (np.zeros(1), np.zeros((1, 6)))
    twists = np.nan_to_num(twists, posinf=0, neginf=0)
    sums = np.cumsum(np.vstack([np.zeros(6), np.diff(times)[:, None] * twists[:-1]]), axis=0)

    def until(moments: Array) -> Array:
        last = (np.searchsorted(times, moments, "right") - 1).clip(0)
        return sums[last] + (moments - times[last])[..., None] * twists[last]

    return until


def _body_twists(topic: Topic, context: Context) -> tuple[Array, Array]:
    """Times, and the twist (times, 6) in the body's frame that holds from each time on."""
    times = topic.times
    if (poses := poses_in(topic.messages)) is not None:
        return times, _checked(topic, twists_in(topic.messages), poses, context)
    twists = read_fields(TWIST, topic)
    # A twist that is never sideways is the body's, whatever frame its sender has written.
    if is_world(frame_of(topic.messages[0])) and twists[:, 1].any():
        twists = _turned(twists, -_headings(topic, times, twists, context))
    if topic not in context.controls:
        return times, twists
    gaps = np.diff(times, append=context.log.end)
    timeout = _timeout(times, twists, gaps, context)
    if len(last := np.flatnonzero((gaps > max(timeout, _TIMEOUT)) & twists.any(axis=1))):
        context.log.notes.append(f"The base stops {timeout:.2g} s after commands fall silent.")
    return np.insert(times, last + 1, times[last] + timeout), np.insert(twists, last + 1, 0, axis=0)


def _timeout(times: Array, commands: Array, gaps: Array, context: Context) -> float:
    """How long the base goes on after a command. Each is followed by one of the `gaps`.

    Odometry or true poses show it, best in the longest gaps. Without either it is the usual
    timeout, unless the commands come at a steady rate that is slower than that.
    """
    moving, witnesses = gaps * commands.any(axis=1), [*context.odometry, *context.truth]
    if not witnesses or moving.max() <= _TIMEOUT:
        low, usual = np.quantile(gaps[:-1], [0.25, 0.5]) if len(gaps) > 2 else (0, 0)
        return max(_TIMEOUT, 1.2 * usual if low > 0.9 * usual else 0)
    long, until = moving > moving.max() / 2, odometer(witnesses, context)
    went, commands = until(times[long] + gaps[long]) - until(times[long]), commands[long]
    timeout = max(np.median(np.vecdot(went, commands) / np.vecdot(commands, commands)), 0.01)
    return timeout if timeout < 0.8 * np.median(gaps[long]) else np.inf


def _checked(topic: Topic, twists: Array | None, poses: Array, context: Context) -> Array:
    """The body's twists for messages with poses. Those that have none get their poses' own."""
    times, (x, y, yaw) = topic.times, _filled(topic.times, poses)
    moved, seconds = np.diff(x + 1j * y), np.diff(times)
    facing = np.exp(1j * (yaw[:-1] + yaw[1:]) / 2)
    if twists is None or not twists.any():
        twists, ahead = np.zeros((len(times), 6)), moved / facing
        steps = np.c_[ahead.real, ahead.imag, np.diff(yaw)]
        twists[:-1, [0, 1, 5]] = steps / np.where(seconds > 0, seconds, np.inf)[:, None]
        return twists
    way = seconds * (twists[:-1, 0] + 1j * twists[:-1, 1])
    if not (moved.any() and way.any()):
        return twists
    # Second by second, which averages the noise: the twists' way, and its error in each frame.
    firsts = np.unique(np.floor(times[:-1]), return_index=True)[1]
    far, body, world = np.abs(np.add.reduceat([way, way * facing - moved, way - moved], firsts, 1))
    is_worlds, fast = world.sum() < 0.7 * body.sum(), far > 0.3 * far.max()
    mismatch = np.median((world if is_worlds else body)[fast] / far[fast])
    if mismatch > _MISMATCH and topic in context.controls:
        remedy = "choose another topic, or name fields in full, as in :twist.twist.linear.x"
        raise ScenarioError(f"{topic.place}: its twist does not match its poses; {remedy}")
    if is_worlds:
        context.log.notes.append(f"{topic.place} has its twist in the world's frame, by its poses.")
    return _turned(twists, -yaw) if is_worlds else twists


def _filled(times: Array, poses: Array) -> list[Array]:
    """The x, y and unwrapped yaw of `poses`, where those that were lost lie between the others."""
    seen = np.isfinite(poses).all(axis=1)
    if not seen.any():
        return [np.zeros(len(times))] * 3
    x, y, yaw = poses[seen][:, [0, 1, 5]].T
    return [np.interp(times, times[seen], values) for values in (x, y, np.unwrap(yaw))]


def _headings(topic: Topic, times: Array, twists: Array, context: Context) -> Array:
    """The robot's yaw at `times`, by true poses or else odometry: the first that shows it turn."""
    poses = [(one.times, poses_in(one.messages)) for one in (*context.truth, *context.odometry)]
    yaws = [np.interp(times, own, _filled(own, six)[2]) for own, six in poses if six is not None]
    if not yaws and twists[:, 5].any():
        remedy = "record odometry too or, to take it as it is, name fields as in :.linear.x"
        raise ScenarioError(f"{topic.place}: no poses say which way its twist points; {remedy}")
    return max(yaws, key=lambda yaw: np.ptp(yaw) > 0, default=np.zeros(len(times)))


def _turned(twists: Array, angles: Array) -> Array:
    velocity = (twists[:, 0] + 1j * twists[:, 1]) * np.exp(1j * angles)
    return np.c_[velocity.real, velocity.imag, twists[:, 2:]]


def _takes_world_velocities(robot: Robot) -> bool:
    """Whether the robot's position moves just the same at another heading, if it has one."""
    x = np.full((2, len(robot.states)), 0.5)
    if robot.heading is not None:
        x[1, robot.heading] += 1
    moves = (robot.expect(x, np.full(len(robot.controls), 0.5))[0] - x)[:, robot.position]
    return bool(robot.position) and np.allclose(moves[0], moves[1], rtol=1e-9, atol=0)
