"""The public Controller: the executor, joined to the planner that it replans with."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from tlqg_pyomo.controller.background.executor import BackgroundExecutor
from tlqg_pyomo.controller.executor import NewTask
from tlqg_pyomo.controller.loop import check_same_robot
from tlqg_pyomo.controller.stopping.safety import safe_steps
from tlqg_pyomo.controller.tasks import TaskReplanner
from tlqg_pyomo.display import shortened
from tlqg_pyomo.errors import PlanningError, ScenarioError, counted, in_brief
from tlqg_pyomo.execution.estimation.readings import Report
from tlqg_pyomo.execution.estimation.step import Step
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.tracking import control_for, rehearse
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.logs.recording import Recorder
from tlqg_pyomo.planning.edits.carrying import built_as_planned, edited_scenario
from tlqg_pyomo.planning.loading import load_update
from tlqg_pyomo.scenario.changes import same_requirements, sharing_parts
from tlqg_pyomo.scenario.load import checked
from tlqg_pyomo.scenario.types import Scenario


def _scenario_to_drive(scenario: Scenario, plan: Plan) -> Scenario:
    """`scenario` with the plan's edits, and with the plan's own objects where the two agree."""
    edited = edited_scenario(scenario, plan)
    return edited if scenario is plan.scenario else sharing_parts(edited, plan.scenario)


def _faults_in(scenario: Scenario, plan: Plan) -> list[str]:
    """What the robot would break of `scenario` by tracking a plan that was made for another."""
    K = len(plan.controls)
    if scenario.horizon != K:
        return [f"horizon: the plan has {K} steps, and not {scenario.horizon}"]
    gap = np.abs(scenario.robot.difference(scenario.mean, plan.states[0]))
    if (gap**2 > np.abs(scenario.covariance.diagonal())).any():
        return ["start: the plan begins more than a standard deviation away"]
    if same_requirements(scenario, plan.scenario) and not gap.any():
        return []
    from tlqg_pyomo.planning.storage import faults_of  # which imports Pyomo

    def track(t: int, x: Array, last: Array) -> Array:
        # Within the plan's own limits, so that a control beyond the scenario's shows as a fault.
        return control_for(plan.scenario, plan, t, x, last if t else plan.scenario.control)

    path = rehearse(scenario, track, 0, K, scenario.mean, scenario.covariance, scenario.control)
    if not path.finite:
        return ["the scenario's formulas are undefined along it"]
    return faults_of(replace(plan, scenario=scenario, path=path))


class Controller(BackgroundExecutor):
    """Drives a robot along a plan: call `act`, apply its control, `observe`, until `done`.

    `mean` and `covariance` are the belief, `plan` is the plan in force, `steps` counts the steps
    driven, and `replans` lists each replan with its step, cause and failure. Once `done`, `reached`
    says whether the goal was reached, `reason` says why the run ended, and `act` holds the robot
    still. `stops_passed` counts the stops that it has been sure of. `readings` names what `observe`
    takes, `rejected` counts the readings that the gate kept out, and `lost` says that it has kept
    rejecting one sensor.

    If the plan was made for another scenario and breaks this one, it is never driven: the
    Controller logs why, and plans again first.

    With `background`, another process replans. `close`, or the end of a `with` block, ends it.
    With `record`, the path of a new file, it writes a log of its controls and readings as it goes.
    """

    _replanner: TaskReplanner

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        background: bool = False,
        record: str | os.PathLike[str] | None = None,
    ) -> None:
        if not (isinstance(scenario, Scenario) and isinstance(plan, Plan)):
            raise ScenarioError("expected a scenario from load_scenario, and then its plan")
        scenario = built_as_planned(checked(scenario), plan)  # which may change its `dt`
        check_same_robot(scenario, plan)
        scenario = _scenario_to_drive(scenario, plan)
        super().__init__(scenario, plan, TaskReplanner(scenario, plan))
        if not isinstance(record, str | os.PathLike | None):
            raise ScenarioError("record: expected the path of a new CSV file, as in 'drive.csv'")
        self._recorder = None if record is None else Recorder(Path(record), scenario.system)
        if lost_edits := plan.edits.lost if plan.edits else "":
            logging.getLogger("tlqg_pyomo").warning(lost_edits)
        if faults := _faults_in(scenario, plan):
            self._warn(
                f"the plan was made for another scenario, and breaks this one ({'; '.join(faults)})"
                ", so the robot stays where it is until there is a new plan"
            )
            horizon = None if scenario.chose_horizon else scenario.horizon
            self._change_task(scenario, NewTask("scenario", horizon), 0)
        if background and not lost_edits:
            self._start_worker()
        elif scenario.execution.replan_seconds:
            self._replanner.prepare()  # or the first replan would overrun
        if faults:
            self._replan("scenario")

    def update(self, overrides: Mapping[str, Json]) -> bool:
        """Change the task, during the run or after it, and plan for it from the belief now.

        `overrides` maps dotted keys to values, as for `load_scenario`, and adds to those of earlier
        updates. The plan has as many steps as it needs, unless they give a `horizon`. Returns as
        `replan` does. Until there is a new plan, the robot tracks the old one only as far as that
        is safe in the new scenario, and then stops. While the filter is `lost`, the change is kept
        but no plan is made; call `replan` once its readings pass the gate again.

        A whole new list of `stops` is passed from its first. After any other change, the stops that
        have been passed stay so.

        Raises ScenarioError for a bad change, and then changes nothing.
        """
        belief = self.mean, self.covariance
        update = load_update(self._scenario, overrides, *belief, self._applied)
        scenario, horizon = update.scenario, update.horizon
        if self._new_task and self._new_task.cause == "update":  # which still has no plan
            horizon = (
                horizon
                if {"horizon", "goal", "stops"} & update.sections
                else self._new_task.horizon
            )
        steps = 0
        if self._tracking:
            steps = safe_steps(
                scenario, self.plan, self._progress, self.steps, belief, self._applied
            )
        self._change_task(scenario, NewTask("update", horizon, update.new_stops), steps)
        self._replanner.change_task(scenario)
        return not self.lost and self._replan("update")

    def _record(self, step: Step, late: Mapping[int, Report]) -> None:
        try:
            if self._recorder:
                self._recorder.add(step.system, step.control, step.readings, late)
        except (OSError, ScenarioError) as error:  # a full disk must not stop a moving robot
            self._recorder = None
            self._warn(f"the recording has ended, and the drive goes on: {in_brief(error)}")

    def _find_plan(self, request: Request) -> Plan:
        try:
            return self._replanner.find(request)
        except ScenarioError as error:
            if not request.new_task:
                raise
            raise PlanningError(str(error)) from None  # the new task is in force by now

    def __repr__(self) -> str:
        state = shortened(self.reason) if self.done else "driving"
        replans = counted(len(self.replans), "replan")
        return f"<Controller for {self._scenario.name!r} at step {self.steps}, {replans}: {state}>"

    def __enter__(self) -> "Controller":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
