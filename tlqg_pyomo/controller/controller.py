"""The paper's Algorithm 1: track the plan, and replan when the belief drifts from it.

The Controller only arranges its parts. A `Mission` has the estimator, the progress past the stops
and the test for arrival. A `ReplanRule` says when to plan again, a replanner in the `Foreground` or
the `Background` does so, and a `Brake` stops a robot that has no plan to track.
"""

import logging
import os
from collections import Counter
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

from tlqg_pyomo.controller.background.replanner import Background
from tlqg_pyomo.controller.brake import Brake
from tlqg_pyomo.controller.foreground import Foreground
from tlqg_pyomo.controller.mission import Mission, NewTask, check_same_robot
from tlqg_pyomo.controller.safety import faults_in, safe_steps
from tlqg_pyomo.controller.triggers import ReplanRule
from tlqg_pyomo.display import shortened
from tlqg_pyomo.errors import MachineError, ScenarioError, counted, in_brief
from tlqg_pyomo.execution.estimation.given import GivenBelief
from tlqg_pyomo.execution.estimation.readings import (
    Report,
    check_arguments,
    complete_vector,
    with_whole_scans,
)
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.tracking import tracking_law
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.logs.recording import Recorder
from tlqg_pyomo.planning.edits.carrying import built_as_planned, edited_scenario
from tlqg_pyomo.planning.loading import load_update
from tlqg_pyomo.scenario.changes import sharing_parts
from tlqg_pyomo.scenario.load import checked
from tlqg_pyomo.scenario.types import Scenario

_SET_THE_TRIP = {"horizon", "goal", "stops"}  # an update of these drops an earlier one's horizon


def _forwarded(path: str, doc: str) -> Any:
    """A property that stands for an attribute of one of the Controller's parts."""
    part, _, name = path.rpartition(".")
    owner = attrgetter(part)
    return property(attrgetter(path), lambda self, new: setattr(owner(self), name, new), doc=doc)


class Controller:
    """Drives a robot along a plan: call `act`, apply its control, `observe`, until `done`.

    If the plan was made for another scenario and breaks this one, it is never tracked: the
    Controller logs why, and plans again first.

    With `background`, another process replans. `close`, or the end of a `with` block, ends it.
    With `record`, the path of a new file, it writes a log of its controls and readings as it goes.
    """

    _replanner: Foreground | Background

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        background: bool = False,
        record: str | os.PathLike[str] | None = None,
    ) -> None:
        if not (isinstance(scenario, Scenario) and isinstance(plan, Plan)):
            raise ScenarioError("expected a scenario from load_scenario, and then its plan")
        if not isinstance(record, str | os.PathLike | None):
            raise ScenarioError("record: expected the path of a new CSV file, as in 'drive.csv'")
        given = built_as_planned(checked(scenario), plan)  # which may change its `dt`
        check_same_robot(given, plan)
        scenario = edited_scenario(given, plan)
        if given is not plan.scenario:
            scenario = sharing_parts(scenario, plan.scenario)
        self._arrange(Mission(scenario, plan), Foreground(scenario, plan))
        self._recorder = None if record is None else Recorder(Path(record), scenario.system)
        if lost_edits := plan.edits.lost if plan.edits else "":
            logging.getLogger("tlqg_pyomo").warning(lost_edits)
        if faults := faults_in(scenario, plan):
            self.mission.warn(
                f"the plan was made for another scenario, and breaks this one ({'; '.join(faults)})"
                ", so the robot stays where it is until there is a new plan"
            )
            horizon = None if scenario.chose_horizon else scenario.horizon
            self.mission.change_task(scenario, NewTask("scenario", horizon), 0)
        if background and not lost_edits:
            self._replanner = Background(self.mission, self._brake)
        elif scenario.execution.replan_seconds:
            self._foreground.prepare()  # or the first replan would overrun
        if faults:
            self._replan("scenario")

    @classmethod
    def for_study(cls, scenario: Scenario, plan: Plan, replanner: Foreground) -> Self:
        """One that trusts its plan, logs nothing, and shares its replanner with other runs."""
        controller = cls.__new__(cls)
        cls._arrange(controller, Mission(scenario, plan, quiet=True), replanner)
        return controller

    def _arrange(self, mission: Mission, foreground: Foreground) -> None:
        self.mission, self._brake, self._foreground = mission, Brake(mission), foreground
        self._rule = ReplanRule(mission, self._brake)
        self._replanner = foreground
        self._control: Array | None = None  # what `act` has returned since the last `observe`
        self._recorder = None

    mean = _forwarded("mission.estimator.mean", "(nx,): of the belief.")
    covariance = _forwarded("mission.estimator.covariance", "(nx, nx): of the belief.")
    steps = _forwarded("mission.estimator.steps", "How many have been observed.")
    plan = _forwarded("mission.plan", "The current plan.")
    replans = _forwarded("mission.replans", "Each `Replan`, with its step, cause and failure.")
    innovation = _forwarded("mission.innovation", "The last NIS, and its number of readings.")
    lost = _forwarded("mission.lost", "Whether the gate has kept rejecting one sensor.")
    reached = _forwarded("mission.reached", "Whether the run has ended in its goal.")
    reason = _forwarded("mission.reason", "Why the run has ended; empty until it has.")

    @property
    def done(self) -> bool:
        """Whether the run has ended. `act` then holds the robot still, and no verdict changes."""
        return bool(self.mission.reason)

    @property
    def readings(self) -> list[str]:
        """The names of what `observe` takes."""
        return list(self.mission.scenario.system.labels)

    @property
    def rejected(self) -> Counter[str]:
        """How often the gate has kept out each reading, by its name."""
        return self.mission.estimator.gate.rejected.copy()

    @property
    def stops_passed(self) -> int:
        """How many of the stops the robot has been sure enough of being in, in their order."""
        return self.mission.itinerary.behind - len(self.mission.itinerary.missed)

    @property
    def replanning(self) -> bool:
        """Whether a replan is under way, or waits for the worker to be free."""
        queued = self._replanner is not self._foreground and self._rule.owed()
        return bool(queued) or self._replanner.busy

    def act(self) -> Array:
        """The control (nu,) to apply now, within the limits."""
        mission = self.mission
        if mission.tracking:
            law = tracking_law(mission.scenario, mission.plan)
            self._control = law(mission.progress, mission.estimator.mean, mission.control)
        else:
            self._control = self._brake.control()
        return self._control.copy()

    def observe(
        self,
        readings: Report | None = None,
        applied: Report | None = None,
        late: Mapping[int, Report] | None = None,
        *,
        belief: GivenBelief | None = None,
    ) -> None:
        """Take in the readings after a step: by name, or as a flat vector with NaN for a gap.

        `applied` is the control that the robot really got, if that is not the one from `act`.
        `late[n]` holds readings that were taken n steps before these, so that `late[1]` belongs to
        the previous call. The belief is then the same as if they had come on time.

        In place of any readings, `belief` is the (mean, covariance) after the step, from an
        estimator of your own. It replaces the filter's.

        Raises ScenarioError for bad input, and then changes nothing.
        """
        mission, u = self.mission, self._control
        check_arguments(readings, late, belief)
        if applied is not None:
            u = complete_vector(applied, mission.scenario.robot.controls, "control", "applied")
        if u is None:
            raise ScenarioError("observe: no control has been applied; call act() before it")
        system = mission.scenario.system
        readings = None if readings is None else with_whole_scans(readings, system)
        late = late and {ago: with_whole_scans(one, system) for ago, one in late.items()}
        if not (step := mission.observe(u, readings, late, belief)):
            return
        self._control = None
        try:
            if self._recorder:
                self._recorder.add(step.system, step.control, step.readings, late or {})
        except (OSError, ScenarioError, MachineError) as error:  # a full disk must not stop a robot
            self._recorder = None
            mission.warn(f"the recording has ended, and the drive goes on: {in_brief(error)}")
        self._rule.leave_stale_plan()
        if reply := self._replanner.poll():
            self._rule.settle(reply)
        if not self._replanner.busy and (cause := self._rule.cause(self._replanner.lead)):
            self._replan(cause)

    def replan(self) -> bool:
        """Plan again from the belief now. If that fails, keep `plan`, log why and return False."""
        if self.mission.new_task:
            self.mission.reopen()  # a run that has ended for want of a plan gets another chance
            if self.mission.lost:
                return False
        self._rule.asked = True
        return self._replan("asked")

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
        mission, waiting = self.mission, self.mission.new_task
        update = load_update(mission.scenario, overrides, *mission.belief, mission.control)
        task = NewTask("update", update.horizon, update.new_stops)
        if waiting and waiting.cause == "update" and not update.sections & _SET_THE_TRIP:
            task = task._replace(horizon=waiting.horizon)
        mission.change_task(update.scenario, task, safe_steps(update.scenario, mission))
        self._rule = ReplanRule(mission, self._brake)
        self._foreground.change_task(update.scenario)  # which takes over after `close`
        self._replanner.change_task(update.scenario)
        return not mission.lost and self._replan("update")

    def _replan(self, cause: str) -> bool:
        """Whether there is a new plan, or one is under way."""
        if reply := self._replanner.ask(self._rule.request(cause)):
            self._rule.settle(reply)
        return bool(reply and reply.plan) or self.replanning

    def close(self) -> None:
        """End the worker, if there is one. Any later replan is made in this process."""
        self._replanner.close()
        self._replanner = self._foreground

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = shortened(self.reason) if self.done else "driving"
        name, replans = self.mission.scenario.name, counted(len(self.replans), "replan")
        return f"<Controller for {name!r} at step {self.steps}, {replans}: {state}>"
