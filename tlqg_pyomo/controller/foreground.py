"""Replanning in this process, for a run whose task may change."""

import itertools
from contextlib import suppress
from dataclasses import replace

from tlqg_pyomo import deadline
from tlqg_pyomo.controller.horizons import to_try
from tlqg_pyomo.controller.outlook import needless_risk
from tlqg_pyomo.controller.replanning import Declined, Replanner, Reply, budget, chosen, lengthened
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.planning.search.horizons import plans_over
from tlqg_pyomo.scenario.types import Scenario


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

    def ask(self, request: Request) -> Reply:
        """A quick replan may exceed a risk budget, and so may a plan that the robot is far off.

        If the one that it would go on with does, the search is made again within the budget.
        """
        if request.new_task:
            return self._reply(request)
        self.prepare()  # before the time budget begins
        with deadline.within(budget(self.scenario)):
            reply = self._reply(request)
            course = (reply.plan, 0) if reply.plan else (request.plan, request.progress)
            if not (risk := needless_risk(self.scenario, request, *course)):
                return reply
            reply = self._reply(replace(request, optional=False, within_budget=True))
        failure = f"{risk}, and no safer plan was found: {reply.failure}"
        return reply if reply.plan else reply._replace(failure=failure, stops=True)

    def _reply(self, request: Request) -> Reply:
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

    def prepare(self, steps: int = 0) -> None:
        """Build and compile the model for a replan of so many steps."""
        with suppress(PlanningError):  # which the request will meet again, and report
            self._replanner_for(steps).prepare()

    def find(self, request: Request) -> Plan:
        """Try one horizon after another, within the time budget. Raises PlanningError."""
        later = to_try(self.scenario, request, self._first)
        self.prepare(first := next(later))  # before the budget begins

        def plan(steps: int) -> Plan:
            self._latest = self._replanner_for(steps)(replace(request, steps=steps))
            self.scenario = lengthened(self.scenario, steps)
            return self._latest

        plans = plans_over(itertools.chain([first], later), plan)
        with deadline.within(seconds := budget(self.scenario, request.new_task)):
            try:
                return chosen(self.scenario, request, plans)
            except PlanningError as error:
                if isinstance(error, Declined) or deadline.left() > deadline.SPARE * seconds:
                    raise
                late = f"none was found in the {seconds:g} s of execution.replan_seconds"
                raise PlanningError(late) from None

    def _replanner_for(self, steps: int) -> Replanner:
        from tlqg_pyomo.planning.planner import planner_for  # which imports Pyomo

        longer = lengthened(self.scenario, steps)
        if longer.horizon not in self._replanners:
            self._replanners[longer.horizon] = planner_for(longer, self._latest)
        return self._replanners[longer.horizon]
