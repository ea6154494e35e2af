"""The executor, joined to the planner that it replans with."""

import logging
from dataclasses import replace
from functools import cached_property

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution import replanning
from tlqg_pyomo.execution.background.executor import BackgroundExecutor
from tlqg_pyomo.execution.plan import Plan, edited_scenario
from tlqg_pyomo.execution.replanning import Request
from tlqg_pyomo.scenario.types import Scenario


class LazyReplanner:
    """Imports Pyomo and the solver only when the first replan is needed."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        if not (isinstance(scenario, Scenario) and isinstance(plan, Plan)):
            raise ScenarioError("expected a scenario from load_scenario, and then its plan")
        self.scenario, self.plan = edited_scenario(scenario, plan), plan

    def prepare(self) -> None:
        self._replanner.prepare()

    def __call__(self, request: Request) -> Plan:
        return self._replanner(request)

    @cached_property
    def _replanner(self) -> replanning.Replanner:
        from tlqg_pyomo.planning.replanning.replanner import Replanner

        return Replanner(self.scenario, self.plan)


class Controller(BackgroundExecutor):
    """Drives a robot along a plan: call `act`, apply its control, `observe`, until `done`.

    `mean` and `covariance` are the belief, `plan` is the plan in force, `steps` counts the steps
    driven, and `replans` lists each replan with its step, cause and failure. Once `done`, `reached`
    says whether the goal was reached and `reason` says why the run ended. `readings` names what
    `observe` takes, `rejected` counts what the gate kept out, and `lost` says that it lets none in.

    With `background`, another process replans. `close`, or the end of a `with` block, ends it.
    """

    def __init__(self, scenario: Scenario, plan: Plan, background: bool = False) -> None:
        replanner = LazyReplanner(scenario, plan)
        if plan.edits and plan.edits.lost:
            logging.getLogger("tlqg_pyomo").warning(plan.edits.lost)
        super().__init__(replanner.scenario, plan, replanner)
        if background and not (plan.edits and plan.edits.lost):
            self._start()
        elif scenario.execution.replan_seconds:
            replanner.prepare()  # or the first replan would overrun

    def __enter__(self) -> "Controller":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
