"""T-LQG as a planner of a study, and the same with no care for uncertainty."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tlqg_pyomo.controller.controller import Controller
from tlqg_pyomo.controller.foreground import Foreground
from tlqg_pyomo.controller.replanning import Replanner
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.planning import planner
from tlqg_pyomo.planning.edits.carrying import edited_scenario
from tlqg_pyomo.scenario.changes import long_enough_for
from tlqg_pyomo.scenario.types import Scenario


class TLQG:
    def __init__(self, scenario: Scenario, plan: Plan | None = None) -> None:
        self.plan = plan or planner.plan(scenario)
        self.controls = self.plan.controls
        self.scenario = edited_scenario(long_enough_for(scenario, len(self.controls)), self.plan)

    def replanner(self, plan: Plan) -> Replanner | None:
        """What makes its replans in place of T-LQG's own planner, if anything."""
        return None

    @cached_property
    def _kept(self) -> Foreground:
        """On a copy of the plan, whose model is built afresh, as it is on every worker."""
        plan = self.plan if self.plan.edits else replace(self.plan, planner=None)
        return Foreground(self.scenario, plan, self.replanner(plan))

    def policy(self, rng: np.random.Generator) -> Controller:
        return Controller.for_study(self.scenario, self.plan, self._kept)


class Blind(TLQG):
    """The path of least effort. Its cost is reported by the scenario's own weights."""

    def __init__(self, scenario: Scenario) -> None:
        self._careless = replace(scenario, uncertainty_weights=0 * scenario.uncertainty_weights)
        super().__init__(scenario, replace(planner.plan(self._careless), scenario=scenario))

    def replanner(self, plan: Plan) -> Replanner:
        return planner.planner_for(self._careless, plan)
