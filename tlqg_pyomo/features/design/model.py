"""What a designed `dt` adds to the model: the price of time, and care among moving obstacles."""

from collections.abc import Iterator

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.parameters import free_parameters
from tlqg_pyomo.model.part import Part, Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    world = problem.scenario.obstacles
    if problem.parametric and world and world.moving:
        yield StepNearby(problem, "dt_nearby", "")
    if problem.scenario.time_price:
        yield TimeCost(problem)


def shape(scenario: Scenario) -> object:
    return scenario.time_price > 0, scenario.design


class TimeCost(Part):
    """`cost.time`: the price of the K dt seconds that the plan takes. It has no rows."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "cost.time", "")
        self.model.scenario_data.time_price = pyo.Param(initialize=0.0, mutable=True)
        self.take_numbers()

    def take_numbers(self) -> None:
        self.model.scenario_data.time_price.value = self.problem.scenario.time_price

    def cost(self) -> list[Term]:
        model = self.model
        return [model.scenario_data.time_price * len(model.steps) * model.parameter["dt"]]


class StepNearby(Surrogate):
    """Among moving obstacles, one round may change a free `dt` only a little.

    The model has each obstacle where it is at the last round's times, and so does not see that
    another `dt` meets it elsewhere.
    """

    judges_itself, trust_region = True, ("dt_nearby",)
    managed = ("dt_nearby", "scenario_data.dt_nearby")

    def begin(self, stage: Stage) -> None:
        self._share, self._last_change = self.problem.scenario.search.dt_reach, 0.0
        self._path: Trajectory | None = None

    def approximate(self, path: Trajectory) -> None:
        model, self._dt = self.model, self.problem.scenario.dt
        if path is self._path:  # the last solution was of no use
            self._share /= 2
        self._path, free = path, "dt" in free_parameters(self.problem)
        if free and model.component("dt_nearby") is None:
            ends = model.scenario_data.dt_nearby = pyo.Param([0, 1], initialize=0.0, mutable=True)
            model.dt_nearby = pyo.Constraint(
                expr=(ends[0], model.parameter["dt"], ends[1]),
                doc="one round keeps near the times at which moving obstacles were placed",
            )
        if model.component("dt_nearby") is not None:
            for side, end in model.scenario_data.dt_nearby.items():
                end.value = self._dt * (1 + self._share * (2 * side - 1))

    def review(self, solution: Solution, settled: bool) -> Review:
        change = self.problem.scenario.dt / self._dt - 1
        if change * self._last_change < 0:  # it swings about its best value
            self._share /= 2
        self._last_change = change
        return Review(Next.ONWARD if abs(change) > 1e-3 and not settled else Next.CONTENT)
