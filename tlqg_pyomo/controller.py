"""The executor, joined to the planner that it replans with."""

import logging
from dataclasses import replace

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.controller import Executor, Request
from tlqg_pyomo.planning.plan import Plan
from tlqg_pyomo.scenario.types import Scenario


class LazyReplanner:
    """Imports Pyomo and the solver only when the first replan is needed."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        if not (isinstance(scenario, Scenario) and isinstance(plan, Plan)):
            raise ScenarioError("expected a scenario from load_scenario, and then its plan")
        if plan._edited and plan._model is None:
            logging.getLogger("tlqg_pyomo").warning(
                "this plan came from a model edited in Python; its file holds no added "
                "constraints, fixed values or weights, so replans will not keep those"
            )
        if plan._changes:
            changed = replace(scenario, **plan._changes)
            scenario = replace(changed, disabled=changed.disabled | scenario.disabled)
        self.scenario, self.plan = scenario, plan

    def __call__(self, request: Request) -> Plan:
        from tlqg_pyomo.planning.replanner import Replanner

        if not hasattr(self, "_replanner"):
            self._replanner = Replanner(self.scenario, self.plan)
        return self._replanner(request)


class Controller(Executor):
    """Drives a robot along a plan: call `act`, apply its control, `observe`, until `done`.

    `mean` and `covariance` are the belief, `plan` is the plan in force, `steps` counts the steps
    driven, and `replans` lists each replan with its step, cause and failure. Once `done`, `reached`
    says whether the goal was reached and `reason` says why the run ended.
    """

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        replanner = LazyReplanner(scenario, plan)
        super().__init__(replanner.scenario, plan, replanner)
