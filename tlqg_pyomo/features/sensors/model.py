"""What the model's sensors count on at each step: the coefficients of `System.surrogates`.

The true robot is only somewhere near its plan, so it misses the very centre of a narrow light, and
the very edge of a lidar's sight. Where the optimiser could exploit those, the model's sensors are
averaged over the spread of the true state. Its P is then somewhat larger than the paper's. A plan's
covariances and cost come from the rollout, and so are the paper's.
"""

import math
from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.features.sensors.lidar.surrogate import limit_to_floors
from tlqg_pyomo.model.part import Part, Surrogate
from tlqg_pyomo.model.problem import Problem, coefficients_of, load, set_coefficients
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.planning.search.trust_region import TrustRegion
from tlqg_pyomo.system.rollout import Trajectory, along


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    system = problem.scenario.system
    if system.needs_surrogate:
        yield LocalSensing(problem)
    elif coefficients_of(problem).size and system.feels_spread:
        yield Sensing(problem, "surrogates of the sensors", "")


class Sensing(Surrogate):
    """Averages the sensors over the spread about the last path, once the margins are variable."""

    def begin(self, stage: Stage) -> None:
        self.stage, self._averages, self._spread = stage, stage.averaged_noise, np.zeros(())

    @property
    def _is_needed(self) -> bool:
        return self.problem.spread is not None

    def approximate(self, path: Trajectory) -> None:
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
            load(problem, path := prediction.averaged.path, prediction.averaged.loop.spread)
        system = problem.scenario.system.when(path.times[:-1])
        self._coefficients, self._spread = system.surrogates(path.states[1:], spread), spread
        limit_to_floors(system, self._coefficients, path)
        set_coefficients(problem, self._coefficients)

    def relax(self, status: str) -> bool:
        """A bound on P that the paper's P can meet may be out of reach with the averaged noise."""
        was_on, self._averages = self._averages and self._is_needed, False
        return was_on


class LocalSensing(Sensing):
    """For a sensor such as a lidar, which the model always has as a surrogate about the last path.

    It keeps the next path as near as those surrogates are good. That distance shrinks from round to
    round, and fast when a solution senses less than the model had it.
    """

    judges_itself, _is_needed, trust_region = True, True, ("sensing_nearby",)
    managed = ("sensing_nearby", "scenario_data.sensing_nearby")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "surrogates of the sensors", "")
        doc = "one round's path stays where the surrogates of its sensors hold"
        self._region = TrustRegion(problem, "sensing_nearby", doc)

    def begin(self, stage: Stage) -> None:
        super().begin(stage)
        sensors = self.problem.scenario.system.sensors
        self._full_reach = min(s.surrogate.reach for s in sensors if s.surrogate)
        self._widened, self._objective = False, math.inf
        self._violations: list[float] = []  # of each round's solution
        # Wider margins do not move the path far.
        self._reach = self._full_reach / (2 if stage.widening else 1)

    def approximate(self, path: Trajectory) -> None:
        super().approximate(path)
        self._path = path
        self._region.place(path, self._reach)

    def review(self, solution: Solution, settled: bool) -> Review:
        path, system = solution.path, self.problem.system_from(self.stage.first)
        plane, settings = system.robot.plane, self.problem.scenario.search
        start = path.covariances[0]
        modelled = along(system, path.states, path.controls, start, self._coefficients)
        actual = self.problem.predict(path).averaged.path if self._averages else path
        true, claimed = (p.covariances[1:, plane, plane].sum(axis=1) for p in (actual, modelled))
        surprise = max(true.sum() / claimed.sum(), true[-1] / claimed[-1])
        moved = np.abs(path.states - self._path.states)[:, plane].max()
        least = settings.least_reach * self._full_reach
        if surprise > settings.tolerable_surprise and moved > least:
            self._reach = min(self._reach, moved) / 2
            return Review(Next.BACK)
        self._violations.append(solution.violation if solution.faults else 0.0)
        if len(self._violations) > 2 and min(self._violations) > 0.6 * self._violations[-3] > 0:
            return Review(Next.GIVE_UP)  # this route does not lead to what it needs to see

        gain, self._objective = self._objective - solution.objective, solution.objective
        as_modelled = surprise < settings.slight_surprise
        if not min(self._violations):  # until a solution has been valid, it may have far to go
            self._reach *= 0.8 if gain > 0 and as_modelled and not solution.faults else 0.4
        gains_much = abs(gain) > settings.lidar_settled * abs(solution.objective)
        worth_it = gains_much and self._reach > least
        # Wider margins are there for safety, and further rounds would only cut the cost.
        enough = as_modelled if self.stage.widening else not (worth_it and self.stage.thorough)
        return Review(Next.CONTENT if enough else Next.ONWARD, enough=enough)

    def relax(self, status: str) -> bool:
        """A first guess may be further from any plan than one round's reach."""
        was_tight, self._widened = not self._widened, True
        self._reach = max(4 * self._reach, 0.2 * self.problem.scales.length)
        return was_tight or super().relax(status)
