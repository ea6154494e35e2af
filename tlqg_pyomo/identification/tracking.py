"""The Controller's own filter, with its gate and its recoveries, run over a log."""

from collections.abc import Callable, Sequence
from dataclasses import replace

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
from tlqg_pyomo.system.sensor import Reduced
from tlqg_pyomo.system.system import Robot

Progress = Callable[[int, int], None]  # is told how much is done, and of how much
_UNMEASURED = 100  # times the belief's variance, from which a matched scan says nothing of a state


class Track:
    """What the filter makes of a log of T steps, without a look at its true states.

    Its readings are the system's nz reduced ones. Raises ScenarioError if the robot's formulas are
    undefined on the way.
    """

    def __init__(self, scenario: Scenario, log: SampledLog, progress: Progress | None = None):
        self.scenario, self.system, self.log = scenario, scenario.system, log
        P, own, count = scenario.covariance, log.truth.shape[1], len(log.times)
        # By step. The covariances are those of the robot's own states.
        self.means, self.stds = np.tile([[log.start], [P.diagonal() ** 0.5]], (1, count, 1))
        self.covariances = np.tile(P[:own, :own], (count, 1, 1))
        self.nis = np.zeros((count, 2))  # the sum over the readings taken in, and their number
        self.lost = np.zeros(count, bool)  # whether the Controller would call itself lost
        self.recovered = np.zeros(count, bool)  # whether the belief was widened, and moved
        # By update. `relative` has the innovations in the standard deviations that were expected.
        self.parts: list[Sequence[Reduced]] = []  # every sensor's readings, or none
        shape = len(log.steps), len(self.system.readings)
        self.readings, self.innovations, self.relative = np.full((3, *shape), np.nan)
        self.rejected = np.zeros(shape, bool)  # by the gate
        with np.errstate(all="ignore"), one_thread(max(shape[1], len(P))):
            self._filter(progress)

    def _filter(self, progress: Progress | None) -> None:
        system, log, execution = self.system, self.log, self.scenario.execution
        systems = replace(system, robot=standing_still(system.robot)), system
        kind, estimator = FILTERS[execution.filter], Estimator(log.start, self.scenario.covariance)
        for i, (t, moves) in enumerate(zip(log.steps.tolist(), log.moves.tolist())):
            now, u = systems[moves].when((t - 1) * system.dt), log.controls[max(t - 1, 0)]
            recoveries = estimator.gate.recoveries
            estimate = estimator.take(Step(now, u, log.readings[i], kind, execution.gate))
            if estimator.steps == i:  # it has refused the step, as the result is not finite
                listed = ", ".join(f"{n} = {v:g}" for n, v in zip(system.robot.controls, u))
                raise ScenarioError(
                    f"{log.name}: {log.moment(t)}, the robot's formulas overflow or give NaN for "
                    f"the control {listed}; check its units, and the formulas at that state"
                )
            P, own = estimate.covariance, log.truth.shape[1]
            self.means[t], self.covariances[t] = estimate.mean, P[:own, :own]
            self.stds[t], self.lost[t] = np.abs(P.diagonal()) ** 0.5, estimator.lost
            self.recovered[t] |= estimator.gate.recoveries > recoveries
            self.parts.append(estimate.parts)
            if estimate.parts:
                self.nis[t] += estimate.nis, np.count_nonzero(estimate.used)
                self._keep_readings(i, estimate)
            if progress:
                progress(t, len(log.controls))
        self.relative[np.isinf(self.relative)] = np.nan
        self.rejected &= ~np.isnan(self.relative)

    def _keep_readings(self, update: int, estimate: Estimate) -> None:
        system, parts, variances = self.system, estimate.parts, estimate.prior.S.diagonal().copy()
        for (_, W, *_), rows in zip(parts, system.spans):
            if W is not None:  # a matched scan has an error of its own, which may be infinite
                error = np.linalg.inv(W.T @ W + np.diag(1e-6 / variances[rows])).diagonal()
                variances[rows] += np.where(error > _UNMEASURED * variances[rows], np.nan, error)
        self.readings[update] = np.concatenate([part.values for part in parts])
        self.innovations[update] = residuals(system, estimate.prior, parts)
        self.relative[update] = self.innovations[update] / variances**0.5
        if estimate.rejected.any():
            self.rejected[update] = np.isin(system.sources, system.raw_sources[estimate.rejected])

    @property
    def truth(self) -> Array:
        """(T + 1, nx): the true states; NaN where those were not measured."""
        landmarks = (0, 0), (0, self.system.robot.mapped)
        return np.pad(self.log.measured_truth, landmarks, constant_values=np.nan)

    @property
    def errors(self) -> Array:
        """(T + 1, nx): the estimates less the true states."""
        return self.system.robot.difference(self.means, self.truth)

    @property
    def distances(self) -> Array:
        """(T + 1,): from the estimated position to the true one; NaN where that is not known."""
        position = self.system.robot.position
        return np.linalg.norm(self.errors[:, position], axis=1) + (0 if position else np.nan)

    @property
    def nees(self) -> Array:
        """(T + 1,): the NEES per state, over the true states that are known; NaN if none is."""
        nees, known = np.full(len(self.means), np.nan), ~np.isnan(errors := self.errors)
        known[0] = False  # the start is given, and not estimated
        for pattern in np.unique(known[known.any(axis=1)], axis=0):
            steps, own = np.flatnonzero((known == pattern).all(axis=1)), np.flatnonzero(pattern)
            P, block = self.covariances[np.ix_(steps, own, own)], np.ix_(steps, own)
            nees[steps] = nees_per_state(errors[block], self.means[block], P)
        return nees


def standing_still(robot: Robot) -> Robot:
    """The robot for an update that follows no move."""
    sizes = len(robot.states), len(robot.controls)
    move, linear, expect = robot_tapes(lambda x, u, w, context: list(x), *sizes, 0)
    return replace(robot, noises=0, move=move, linear=linear, expect=expect)
