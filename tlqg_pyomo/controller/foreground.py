"""Replanning for a run whose task may change: choosing the new plan's length, and its model."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

from tlqg_pyomo.controller.replanning import Declined, Replanner, Reply, lengthened, replan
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

    lead, busy, under_way = 0, False, False  # as for a `Background`, but no step passes meanwhile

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
        """With a plan over the first of several horizons that gives one."""
        reply, horizons = Reply(request.cause, request.elapsed, request.elapsed), None
        try:
            if request.new_task:
                later = self._horizons_for_new_task(request)
                self.lengthen(first := next(later))  # its model is built before the budget begins
                horizons = itertools.chain([first], later)
            return reply._replace(plan=replan(self.scenario, self, request, horizons))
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

    def __call__(self, request: Request) -> Plan:
        self._latest = self._replanner_for(request.steps)(request)
        self.lengthen(request.steps)
        return self._latest

    def _replanner_for(self, steps: int) -> Replanner:
        from tlqg_pyomo.planning.planner import planner_for  # which imports Pyomo

        horizon = max(steps, self.scenario.horizon)
        if horizon not in self._replanners:
            longer = lengthened(self.scenario, horizon)
            self._replanners[horizon] = planner_for(longer, self._latest)
        return self._replanners[horizon]

    def _horizons_for_new_task(self, request: Request) -> Iterator[int]:
        """The numbers of steps to try, rising. The estimate is made only once it is needed."""
        if request.horizon:
            yield request.horizon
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
        first, K = self._first, len(self._first.controls)
        trip = first.scenario.goal.trip(first.states[0])
        if first.scenario.via or rest.via:
            return math.ceil(
                K * min(length(rest.course) / (length(first.scenario.course) or 1), _MOST_PACED)
            )
        if first.scenario.goal.distance(first.states[0]) <= first.scenario.goal.radius:
            return K
        return math.ceil(K * min(rest.goal.trip(rest.mean) / trip, _MOST_PACED))
