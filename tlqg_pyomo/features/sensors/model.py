"""What the model's sensors count on at each step: the coefficients of `System.fit`.

The true robot is only somewhere near its plan, so it misses the very centre of a narrow light, and
the very edge of a lidar's sight. Where the optimiser could exploit those, the model's sensors are
fitted to the spread of the true state. Its P is then somewhat larger than the paper's. A plan's
covariances and cost come from the rollout, and so are the paper's.
"""

import math

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.problem import Problem, load, set_fits
from tlqg_pyomo.model.requirement import Answer, Next, Requirement, Review, Stage
from tlqg_pyomo.system.rollout import Trajectory, along


class Sensing(Requirement):
    """Fits the sensors to the spread about the last path, once the margins follow the model's."""

    name, component_name = "fits of the sensors", ""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model)
        self.problem = problem
        self.begin(Stage())

    def begin(self, stage: Stage) -> None:
        self._stage, self._averages, self._spread = stage, stage.averaged_noise, np.zeros(())

    @property
    def _is_needed(self) -> bool:
        return self.problem.spread is not None

    def refit(self, path: Trajectory) -> None:
        """The spread is narrow after a visit to a light, which tempts a solve to put that off.

        So from round to round it may widen at once, but narrows only half way.
        """
        if not self._is_needed:
            return
        problem, spread = self.problem, 0 * path.priors
        if self._averages:
            prediction, plane = problem.predict(path), problem.scenario.robot.plane
            spread = prediction.true_spread[1:]
            narrower = (spread - self._spread)[:, plane, plane].sum(axis=1) < 0
            spread = np.where(narrower[:, None, None], (spread + self._spread) / 2, spread)
            load(problem, prediction.averaged.path, prediction.averaged.loop.spread)
        self._fits = problem.scenario.system.when(path.times[:-1]).fit(path.states[1:], spread)
        self._spread = spread
        set_fits(problem, self._fits)

    def give_way(self, status: str) -> bool:
        """A bound on P that the paper's P can meet may be out of reach with the averaged noise."""
        was_on, self._averages = self._averages and self._is_needed, False
        return was_on


class LocalSensing(Sensing):
    """For a sensor such as a lidar, which the model always has as a fit about the last path.

    It keeps the next path as near as those fits are good. That distance shrinks from round to
    round, and fast when an answer senses less than the model had it.
    """

    judges_itself, _is_needed = True, True
    fitted = ("sensing_nearby", "scenario_data.sensing_region")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        model, robot = problem.model, problem.scenario.robot
        position = [robot.states[i] for i in robot.plane]
        ends = pyo.Param(model.steps, position, ("low", "high"), initialize=0.0, mutable=True)
        model.scenario_data.sensing_region = ends
        model.sensing_nearby = pyo.Constraint(
            model.steps,
            position,
            rule={
                key: (ends[*key, "low"], model.x[key], ends[*key, "high"])
                for key in model.steps * position
            },
            doc="one round's path stays where the fits of its sensors hold",
        )
        model.scaling_factor.update(
            (row, 2 / problem.scales.length) for row in model.sensing_nearby.values()
        )

    def begin(self, stage: Stage) -> None:
        super().begin(stage)
        self._widened, self._objective = False, math.inf
        self._violations: list[float] = []  # of each round's answer
        self._full_reach = min(sensor.fit_reach for sensor in self.problem.scenario.system.sensors)
        self._reach = self._full_reach / (2 if stage.caution else 1)  # a mend has not far to go

    def set_aside(self) -> list[Component]:
        return [self.model.sensing_nearby]

    def refit(self, path: Trajectory) -> None:
        system, states = self.problem.scenario.system, path.states[1:]
        super().refit(path)
        self._path = path
        region = np.full((len(self.model.steps), 2, 2), [-np.inf, np.inf])
        region[self._stage.first :] = states[:, system.robot.plane, None] + [
            -self._reach,
            self._reach,
        ]
        set_values(self.model.scenario_data.sensing_region.values(), region)

    def review(self, answer: Answer, settled: bool) -> Review:
        path, system = answer.path, self.problem.system_from(self._stage.first)
        plane, settings = system.robot.plane, self.problem.scenario.search
        modelled = along(system, path.states, path.controls, path.covariances[0], self._fits)
        actual = self.problem.predict(path).averaged.path if self._averages else path
        true, claimed = (p.covariances[1:, plane, plane].sum(axis=1) for p in (actual, modelled))
        surprise = max(true.sum() / claimed.sum(), true[-1] / claimed[-1])
        moved = np.abs(path.states - self._path.states)[:, plane].max()
        least = settings.least_reach * self._full_reach
        if surprise > settings.tolerable_surprise and moved > least:
            self._reach = min(self._reach, moved) / 2
            return Review(Next.BACK)
        self._violations.append(answer.violation if answer.faults else 0.0)
        if len(self._violations) > 2 and min(self._violations) > 0.6 * self._violations[-3] > 0:
            return Review(Next.GIVE_UP)  # this route does not lead to what it needs to see

        gain, self._objective = self._objective - answer.objective, answer.objective
        as_modelled = surprise < settings.slight_surprise
        if not min(self._violations):  # until an answer has been valid, it may have far to go
            self._reach *= 0.8 if gain > 0 and as_modelled and not answer.faults else 0.4
        worth_it = (
            abs(gain) > settings.lidar_settled * abs(answer.objective) and self._reach > least
        )
        # A mend is there to be safer, and further rounds would only make it cheaper.
        enough = as_modelled if self._stage.caution else not (worth_it and self._stage.thorough)
        return Review(Next.CONTENT if enough else Next.ONWARD, enough=enough)

    def give_way(self, status: str) -> bool:
        """A first guess may be further from any plan than one round's reach."""
        was_tight, self._widened = not self._widened, True
        self._reach = max(4 * self._reach, 0.2 * self.problem.scales.length)
        return was_tight or super().give_way(status)
