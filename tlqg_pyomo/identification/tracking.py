"""The Controller's own filter, with its gate and its recoveries, run over a recorded drive."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.filters import FILTERS, Estimate, Filter, Prior, residuals
from tlqg_pyomo.execution.estimation.history import History
from tlqg_pyomo.execution.estimation.step import Step
from tlqg_pyomo.execution.estimation.streaks import LOST_AFTER
from tlqg_pyomo.expressions.jacobians import robot_tapes
from tlqg_pyomo.expressions.tape import Array, Tape
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.logs.drive import Drive
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread, symmetric
from tlqg_pyomo.system.sensor import Reduced
from tlqg_pyomo.system.system import Robot, System

Progress = Callable[[int, int], None]  # is told how much is done, and of how much
MANY_UNMATCHED = 0.1  # the share of scans from which a filter may be lost
_UNMEASURED = 100  # times the belief's variance, from which a matched scan says nothing of a state


@dataclass(frozen=True, eq=False)
class Track:
    """What the filter made of a drive of T steps. Its readings are the system's nz reduced ones."""

    scenario: Scenario
    drive: Drive
    means: Array  # (T + 1, nx)
    stds: Array  # (T + 1, nx)
    covariances: Array  # (T + 1, n, n), of the robot's own n states
    innovations: Array  # (updates, nz): the readings less the expected ones, with NaN for none
    expected_stds: Array  # (updates, nz): how large the filter expected those to be
    rejected: Array  # (updates, nz): which of them it left out
    nis: Array  # (updates, 2): over the readings that it took in, and their number
    matches: dict[int, dict[int, Reduced]]  # by a lidar's number, and then by update
    lost: Array  # (T + 1,): whether the Controller would call itself lost
    recoveries: list[int]  # the steps at which the belief was widened, and moved

    @functools.cached_property
    def errors(self) -> Array:
        """(T + 1, n): the estimates less the true states; NaN where those were not measured."""
        truth, robot = self.drive.measured_truth, self.scenario.robot
        errors = robot.difference(self.means, np.pad(truth, ((0, 0), (0, robot.mapped))))
        return errors[:, : truth.shape[1]]

    @property
    def unmatched_share(self) -> float:
        """The share of the lidars' scans that matched the map nowhere, of those that see much."""
        system, missed = self.scenario.system, list[bool]()
        for i, (sensor, span) in enumerate(zip(system.sensors, system.raw_spans)):
            if isinstance(sensor, Lidar):
                ranges = self.drive.readings[:, span]
                full = ((ranges > 0) & (ranges < sensor.beams.max_range)).mean(axis=1) > 0.2
                missed += [update not in self.matches.get(i, {}) for update in np.flatnonzero(full)]
        return sum(missed) / max(len(missed), 1)


def filter_for(scenario: Scenario) -> Filter:
    """The scenario's filter. With no plan to linearise on, the paper's is the EKF."""
    name = scenario.execution.filter
    return FILTERS["ekf" if name == "linearised" else name]


def standing_still(robot: Robot) -> Robot:
    """The robot for an update that follows no move."""
    move, linear, expect = _still_tapes(len(robot.states), len(robot.controls))
    return replace(robot, noises=0, move=move, linear=linear, expect=expect)


@functools.cache
def _still_tapes(states: int, controls: int) -> tuple[Tape, Tape, Tape]:
    return robot_tapes(lambda x, u, w, context: list(x), states, controls, 0)


class _SilentStep(Step):
    """A step without readings, which most steps of a log are. It spares the sensors' formulas."""

    def predict(self, mean: Array, covariance: Array) -> Prior:
        deaf = System(self.system.robot, (), self.system.dt)
        return self.kind(deaf, mean, covariance, self.control, self.nominal)

    def correct(self, prior: Prior) -> Estimate:
        used, rejected = (np.zeros(len(a), bool) for a in (self.system.readings, self.readings))
        return Estimate(prior.mean, symmetric(prior.covariance), 0.0, used, rejected)


def track(scenario: Scenario, drive: Drive, progress: Progress = lambda done, total: None) -> Track:
    """Filter a drive, without a look at its true states.

    Raises ScenarioError if the robot's formulas are undefined on the way.
    """
    system, own, last = scenario.system, len(scenario.robot.own_states), len(drive.controls)
    systems = replace(system, robot=standing_still(system.robot)), system
    mean, covariance, history = drive.start, scenario.covariance, History()
    by_update = len(drive.steps), len(system.readings)
    result = Track(
        scenario,
        drive,
        means=np.tile(mean, (last + 1, 1)),
        stds=np.tile(covariance.diagonal() ** 0.5, (last + 1, 1)),
        covariances=np.tile(covariance[:own, :own], (last + 1, 1, 1)),
        innovations=np.full(by_update, np.nan),
        expected_stds=np.full(by_update, np.nan),
        rejected=np.zeros(by_update, bool),
        nis=np.zeros((len(drive.steps), 2)),
        matches={},
        lost=np.zeros(last + 1, bool),
        recoveries=[],
    )
    kind, gate = filter_for(scenario), scenario.execution.gate
    step_types = [_SilentStep if silent else Step for silent in np.isnan(drive.readings).all(1)]
    updates = zip(drive.steps.tolist(), drive.moves.tolist(), drive.readings)
    with np.errstate(all="ignore"), one_thread(max(len(system.readings), len(mean))):
        for i, (t, moves, readings) in enumerate(updates):
            now, u = systems[moves].when((t - 1) * system.dt), drive.controls[max(t - 1, 0)]
            step = step_types[i](i + 1, now, u, (mean, u, mean), readings, kind, gate)
            prior, estimate, _ = history.take(step, mean, covariance, {})
            if not estimate.is_finite:
                raise _undefined(scenario, drive, t)
            mean, covariance = estimate.mean, estimate.covariance
            result.means[t], result.covariances[t] = mean, covariance[:own, :own]
            result.stds[t] = np.abs(covariance.diagonal()) ** 0.5
            result.nis[i] = estimate.nis, np.count_nonzero(estimate.used)
            if estimate.parts:
                _keep_innovations(result, i, now, prior, estimate.parts)
            if estimate.rejected.any():
                result.rejected[i] = np.isin(now.sources, now.raw_sources[estimate.rejected])
            streaks, _, recoveries = history.gate
            result.lost[t] = any(one.length >= LOST_AFTER for one in streaks.sensors.values())
            result.recoveries.extend([t] * (recoveries - len(result.recoveries)))
            progress(t, last)
    result.rejected[:] &= np.isfinite(result.innovations)
    return result


def _keep_innovations(
    result: Track, update: int, system: System, prior: Prior, parts: Sequence[Reduced]
) -> None:
    innovations, variances = residuals(system, prior, parts), prior.S.diagonal().copy()
    for sensor, (part, rows) in enumerate(zip(parts, system.spans)):
        if part.weights is not None:  # the match has an error of its own, which may be infinite
            result.matches.setdefault(sensor, {})[update] = part
            vague = np.diag(1e-6 / variances[rows])
            error = np.linalg.inv(part.weights.T @ part.weights + vague).diagonal()
            innovations[rows][error > _UNMEASURED * variances[rows]] = np.nan
            variances[rows] += error
    result.innovations[update] = np.where(np.isfinite(innovations + variances), innovations, np.nan)
    result.expected_stds[update] = variances**0.5


def _undefined(scenario: Scenario, drive: Drive, step: int) -> ScenarioError:
    pairs = zip(scenario.robot.controls, drive.controls[max(step - 1, 0)])
    return ScenarioError(
        f"{drive.name}: {drive.moment(step)}, the robot's formulas overflow or give "
        f"NaN for the control {', '.join(f'{name} = {value:g}' for name, value in pairs)}; "
        "check the units of the controls, and the formulas at that state"
    )
