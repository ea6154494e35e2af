"""A former name, until the studies have left it."""

from tlqg_pyomo.controller.controller import Controller
from tlqg_pyomo.controller.foreground import Foreground
from tlqg_pyomo.controller.replanning import Replanner
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.types import Scenario


def Executor(scenario: Scenario, plan: Plan, planner: Replanner, quiet: bool) -> Controller:  # noqa: N802
    return Controller.for_study(scenario, plan, Foreground(scenario, plan, planner))
