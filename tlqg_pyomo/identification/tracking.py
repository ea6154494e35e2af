"""The Controller's own filter, with its gate and its recoveries, run over a log."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.consistency import nees_per_state
from tlqg_pyomo.execution.estimation.estimator import Estimator
from tlqg_pyomo.execution.estimation.filters import FILTERS, Estimate, Step, residuals
from tlqg_pyomo.expressions.jacobians import robot_tapes
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.sampling import SampledLog
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.identifiable import identifiable
from tlqg_pyomo.system.sensor import Reduced
from tlqg_pyomo.system.system import Robot, System

Progress = Callable[[int, int], None]  # is told how much is done, and of how much
MANY_UNMATCHED = 0.1  # the share of scans from which a filter may be lost
_UNMEASURED = 100  # times the belief's variance, from which a matched scan says nothing of a state


@dataclass(frozen=True, eq=False)
class Track:
    """What the filter made of a log of T steps. Its readings are the system's nz reduced ones."""

    scenario: Scenario
    log: SampledLog
    means: Array  # (T + 1, nx)
    stds: Array  # (T + 1, nx)
    covariances: Array  # (T + 1, n, n), of the robot's own n states
    nis: Array  # (T + 1, 2): the sum over the readings that it took in, and their number
    lost: Array  # (T + 1,): whether the Controller would call itself lost
    recoveries: list[int]  # the steps at which the belief was widened, and moved
    parts: list[Sequence[Reduced]]  # for each update, every sensor's readings, or none
    readings: Array  # (updates, nz): the values of those, with NaN for none
    innovations: Array  # (updates, nz): the readings less the expected ones
    relative: Array  # (updates, nz): the same, in the standard deviations that the filter expected
    rejected: Array  # (updates, nz): which of them the gate left out

    @property
    def system(self) -> System:
        return self.scenario.system

    @functools.cached_property
    def truth(self) -> Array:
        """(T + 1, nx): the true states; NaN where those were not measured."""
        landmarks = (0, 0), (0, self.system.robot.mapped)
        return np.pad(self.log.measured_truth, landmarks, constant_values=np.nan)

    @functools.cached_property
    def errors(self) -> Array:
        """(T + 1, nx): the estimates less the true states."""
        return self.system.robot.difference(self.means, self.truth)

    @property
    def distances(self) -> Array:
        """(T + 1,): from the estimated position to the true one; NaN where that is not known."""
        position = self.system.robot.position
        return np.linalg.norm(self.errors[:, position], axis=1) + (0 if position else np.nan)

    @functools.cached_property
    def nees(self) -> Array:
        """(T + 1,): the NEES per state, over the true states that are known; NaN if none is."""
        nees, known = np.full(len(self.means), np.nan), ~np.isnan(self.errors)
        known[0] = False  # the start is given, and not estimated
        for pattern in np.unique(known[known.any(axis=1)], axis=0):
            steps, own = np.flatnonzero((known == pattern).all(axis=1)), np.flatnonzero(pattern)
            P, block = self.covariances[np.ix_(steps, own, own)], np.ix_(steps, own)
            nees[steps] = nees_per_state(self.errors[block], self.means[block], P)
        return nees

    @property
    def unmatched_share(self) -> float:
        """The share of scans, or other raw readings, that should have been reduced but were not."""
        missed = list[bool]()
        for sensor, raw, span in zip(self.system.sensors, self.system.raw_spans, self.system.spans):
            expected = identifiable(sensor).is_reducible(self.log.readings[:, raw])
            missed += np.isnan(self.readings[expected, span]).all(axis=1).tolist()
        return sum(missed) / max(len(missed), 1)


def standing_still(robot: Robot) -> Robot:
    """The robot for an update that follows no move."""
    sizes = len(robot.states), len(robot.controls)
    move, linear, expect = robot_tapes(lambda x, u, w, context: list(x), *sizes, 0)
    return replace(robot, noises=0, move=move, linear=linear, expect=expect)


def track(scenario: Scenario, log: SampledLog, progress: Progress = lambda *_: None) -> Track:
    """Filter a log, without a look at its true states.

    Raises ScenarioError if the robot's formulas are undefined on the way.
    """
    system, own, count = scenario.system, len(scenario.robot.own_states), len(log.times)
    systems = replace(system, robot=standing_still(system.robot)), system
    kind, estimator = FILTERS[scenario.execution.filter], Estimator(log.start, scenario.covariance)
    beliefs = log.start, scenario.covariance.diagonal() ** 0.5, scenario.covariance[:own, :own]
    means, stds, covariances = (np.repeat(start[None], count, axis=0) for start in beliefs)
    nis, lost, recoveries, parts = np.zeros((count, 2)), np.zeros(count, bool), list[int](), []
    by_update = np.full((3, len(log.steps), len(system.readings)), np.nan)
    rejected = np.zeros(by_update.shape[1:], bool)
    with np.errstate(all="ignore"), one_thread(max(len(system.readings), len(log.start))):
        for i, (t, moves) in enumerate(zip(log.steps.tolist(), log.moves.tolist())):
            now, u = systems[moves].when((t - 1) * system.dt), log.controls[max(t - 1, 0)]
            estimate = estimator.take(Step(now, u, log.readings[i], kind, scenario.execution.gate))
            if not estimate.is_finite:
                listed = ", ".join(f"{n} = {v:g}" for n, v in zip(system.robot.controls, u))
                raise ScenarioError(
                    f"{log.name}: {log.moment(t)}, the robot's formulas overflow or give NaN for "
                    f"the control {listed}; check its units, and the formulas at that state"
                )
            means[t], covariances[t] = estimate.mean, estimate.covariance[:own, :own]
            stds[t], lost[t] = np.abs(estimate.covariance.diagonal()) ** 0.5, estimator.lost
            recoveries += [t] * (estimator.gate.recoveries - len(recoveries))
            parts.append(estimate.parts)
            if estimate.parts:
                nis[t] += estimate.nis, np.count_nonzero(estimate.used)
                by_update[:, i] = _innovations(now, estimate)
            if estimate.rejected.any():
                rejected[i] = np.isin(now.sources, now.raw_sources[estimate.rejected])
            progress(t, count - 1)
    by_update[1:, ~np.isfinite(by_update[2])] = np.nan
    by_step, rejected = (means, stds, covariances, nis, lost), rejected & ~np.isnan(by_update[2])
    return Track(scenario, log, *by_step, recoveries, parts, *by_update, rejected)


def _innovations(system: System, estimate: Estimate) -> tuple[Array, Array, Array]:
    """One row of a Track's `readings`, `innovations` and `relative`."""
    prior, parts = estimate.prior, estimate.parts
    innovations, variances = residuals(system, prior, parts), prior.S.diagonal().copy()
    for part, rows in zip(parts, system.spans):
        if part.weights is not None:  # a reduction has an error of its own, which may be infinite
            vague = np.diag(1e-6 / variances[rows])
            error = np.linalg.inv(part.weights.T @ part.weights + vague).diagonal()
            variances[rows] += np.where(error > _UNMEASURED * variances[rows], np.nan, error)
    return (
        np.concatenate([part.values for part in parts]),
        innovations,
        innovations / variances**0.5,
    )
