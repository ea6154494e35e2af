"""Replanning for a run whose task may change: choosing the new plan's length, and its model."""

import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

from tlqg_pyomo import deadline
from tlqg_pyomo.controller.replanning import (
    Declined,
    Replanner,
    Reply,
    budget,
    chosen,
    horizons,
    lengthened,
)
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import earliest_end
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.horizon import auto_horizon
from tlqg_pyomo.scenario.load import MOST_STEPS
from tlqg_pyomo.scenario.types import Scenario

_FEWEST_STEPS = 3
_LENGTHENINGS = (1, 2, 4)  # times the estimated horizon
_MOST_PACED = 4  # times the first plan's steps, for a robot whose limits give no estimate


class Foreground:
    """Replans in this process, while the caller waits, for a `scenario` that may be replaced.

    It imports Pyomo and builds a model only when it is first prepared or asked. A given `planner`
    takes the place of T-LQG's for this scenario.
    """

    lead, busy = 0, False  # as for a `Background`, but no step passes meanwhile

    def __init__(self, scenario: Scenario, plan: Plan, planner: Replanner | None = None) -> None:
        self._first = self._latest = plan
        self.change_task(scenario)
        if planner:
            self._replanners[scenario.horizon] = planner

    def change_task(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._replanners: dict[int, Replanner] = {}  # by their scenario's horizon

    def lengthen(self, steps: int) -> None:
        """Let the scenario have a horizon of at least `steps` from now on."""
        self.scenario = lengthened(self.scenario, steps)
        self._replanners = {K: r for K, r in self._replanners.items() if self.scenario.horizon <= K}

    def ask(self, request: Request) -> Reply:
        reply = Reply(request.cause, request.elapsed, request.elapsed)
        try:
            return reply._replace(plan=self.find(request))
        except Declined as why:
            return reply._replace(declined=str(why))
        except (PlanningError, ScenarioError) as error:
            if isinstance(error, ScenarioError) and not request.new_task:
                raise  # whereas a new task is in force by now, and the robot needs a verdict
            return reply._replace(failure=str(error))

    def poll(self) -> None:
        """No reply comes later."""

    def close(self) -> None:
        """There is no process to end."""

    def prepare(self) -> None:
        with suppress(PlanningError):  # which the request will meet again, and report
            self._replanner_for(self.scenario.horizon).prepare()

    def find(self, request: Request) -> Plan:
        """Try one horizon after another, within the time budget. Raises PlanningError."""
        later = self._horizons(request)
        self.lengthen(first := next(later))
        self.prepare()  # before the budget begins
        with closing(self._plans(request, itertools.chain([first], later))) as plans:
            return chosen(self.scenario, request, plans)

    def _plans(self, request: Request, lengths: Iterable[int]) -> Generator[Plan, None, None]:
        """The plan of each length that has one, while there is time; PlanningError if none has."""
        failure, found = "", None
        with deadline.within(seconds := budget(self.scenario, request.new_task)):
            for steps in lengths:
                try:
                    self._latest = found = self._replanner_for(steps)(replace(request, steps=steps))
                except PlanningError as error:
                    failure = str(error)
                    if deadline.left() < deadline.SPARE * seconds:
                        failure = f"none was found in the {seconds:g} s of execution.replan_seconds"
                        break
                else:
                    self.lengthen(steps)
                    yield found
        if found is None:
            raise PlanningError(failure)

    def _replanner_for(self, steps: int) -> Replanner:
        from tlqg_pyomo.planning.planner import planner_for  # which imports Pyomo

        horizon = max(steps, self.scenario.horizon)
        if horizon not in self._replanners:
            longer = lengthened(self.scenario, horizon)
            self._replanners[horizon] = planner_for(longer, self._latest)
        return self._replanners[horizon]

    def _horizons(self, request: Request) -> Iterator[int]:
        """The numbers of steps to try, rising. The estimate is made only once it is needed."""
        if request.horizon or not request.new_task:
            yield from [request.horizon] if request.horizon else horizons(self.scenario, request)
            return
        fewest = min(max(earliest_end(self.scenario) - request.elapsed, 1), MOST_STEPS)
        tried = 0
        if request.steps >= fewest:
            yield (tried := request.steps)
        for steps in self._estimates(request, max(fewest, _FEWEST_STEPS)):
            if (steps := min(steps, MOST_STEPS)) > tried:
                yield (tried := steps)

    def _estimates(self, request: Request, fewest: int) -> list[int]:
        """How many steps the trip may need from the request's belief, the likeliest first."""
        belief = request.mean, request.covariance, request.control
        rest = self.scenario.resumed(request.elapsed, fewest, *belief, request.passed)
        usual = self.scenario.horizon
        try:
            estimate = auto_horizon(rest)
        except ScenarioError:  # the controls have no limits, so any number of steps would do
            estimate = max(self._at_first_pace(rest), fewest)
        except PlanningError:  # no route or no guess gets there, so one try has to settle it
            return [max(usual, fewest)]
        # A short trip may still need time to find out where the robot is.
        return [*(factor * max(estimate, request.steps) for factor in _LENGTHENINGS), usual]

    def _at_first_pace(self, rest: Scenario) -> int:
        """The steps to the goal's centre, at the rate at which the first plan neared its own."""
        first, start = self._first.scenario, self._first.states[0]
        if first.via or rest.via:
            share = length(rest.course) / (length(first.course) or 1)
        elif first.goal.distance(start) > first.goal.radius:
            share = rest.goal.trip(rest.mean) / first.goal.trip(start)
        else:
            share = 1.0
        return math.ceil(len(self._first.controls) * min(share, _MOST_PACED))
