"""One robot's run, however it is steered: its belief, how far it has got, and the verdict on it."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.controller.replanning import Replan, lengthened
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.estimator import Estimator
from tlqg_pyomo.execution.estimation.filters import FILTERS, Estimate, Nominal, Step
from tlqg_pyomo.execution.estimation.given import GivenBelief, belief_from, has_jumped
from tlqg_pyomo.execution.estimation.readings import Report, vector_from
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Situation
from tlqg_pyomo.execution.stopping.braking import Braking
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.arrival import Arrival
from tlqg_pyomo.features.stops.itinerary import Itinerary
from tlqg_pyomo.features.stops.passing import stops_behind, stops_due
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.system import System

_log = logging.getLogger("tlqg_pyomo")


class NewTask(NamedTuple):
    """A task that has no plan yet, as the current plan was made for another scenario."""

    cause: str  # as in `Replan`
    horizon: int | None  # None: as many steps as it needs
    new_stops: bool = False  # whether all its stops are still to be passed


def check_same_robot(scenario: Scenario, plan: Plan) -> None:
    """Raises ScenarioError if the plan's arrays mean nothing to the scenario's robot."""
    ours, theirs = scenario.robot, plan.scenario.robot
    same = (ours.states, ours.controls) == (theirs.states, theirs.controls)
    if not same or scenario.dt != plan.scenario.dt:
        raise ScenarioError("the plan is for other states, controls or `dt`; plan again")


class Mission:
    """An estimator, an itinerary and a test for arrival, which `observe` keeps in step.

    It chooses no controls and makes no plans. `quiet` keeps its warnings out of the log.
    """

    def __init__(self, scenario: Scenario, plan: Plan, quiet: bool = False) -> None:
        check_same_robot(scenario, plan)
        self.scenario, self.plan, self._quiet = scenario, plan, quiet
        self.estimator = Estimator(scenario.mean, scenario.covariance, expects_scans=True)
        self.itinerary, self.arrival = Itinerary(scenario), Arrival(scenario, plan)
        self.progress = 0  # steps taken along `plan`
        self.leaves_at = len(plan.controls)  # the step of the plan at which the robot leaves it
        self.uncounted = 0  # steps that `max_steps` leaves out: of earlier tasks, or spent waiting
        self.new_task: NewTask | None = None
        self.braking: Braking | None = None  # under way, until the plan, task or belief is another
        self.replans: list[Replan] = []
        self.reached, self.lost, self.reason = False, False, ""  # a run with a reason has ended
        # Of the last step:
        self.control = scenario.control
        self._readings = np.full(len(scenario.system.labels), np.nan)
        self._estimate: Estimate | None = None  # unless the belief was given
        self.review()

    @property
    def steps(self) -> int:
        return self.estimator.steps

    @property
    def belief(self) -> tuple[Array, Array]:
        return self.estimator.mean, self.estimator.covariance

    @property
    def now(self) -> Situation:
        return Situation(*self.belief, self.control, self.steps)

    @property
    def accepted(self) -> Array:
        """The last step's readings, with NaN for those that did not arrive or pass the gate."""
        return np.where(self._estimate.rejected if self._estimate else True, np.nan, self._readings)

    @property
    def innovation(self) -> tuple[float, int]:
        """The last step's NIS, and the number of readings that it is over."""
        return (self._estimate.nis, int(self._estimate.used.sum())) if self._estimate else (0.0, 0)

    @property
    def steps_left(self) -> int:
        """Of the plan; below 0 after its end."""
        return len(self.plan.controls) - self.progress

    @property
    def tracking(self) -> bool:
        """Whether the next step is one of the plan's."""
        return self.progress < self.leaves_at and not self.reason

    def observe(
        self,
        control: Array,
        readings: Report | None,
        late: Mapping[int, Report] | None = None,
        belief: GivenBelief | None = None,
    ) -> Step | None:
        """Take in a step, as `Controller.observe` does, and judge the run.

        Returns what the filter was given. If the formulas are undefined for it, the run ends
        without the step, and it returns None.
        """
        scenario, estimator, rules = self.scenario, self.estimator, self.scenario.execution
        steps, recoveries = estimator.steps, estimator.gate.recoveries
        system = scenario.system.when(steps * scenario.dt)
        z = vector_from({} if readings is None else readings, system.labels, "reading")
        with np.errstate(all="ignore"), one_thread(max(len(z), len(estimator.mean))):
            kind, nominal = FILTERS[rules.filter], self._nominal(system)
            step = Step(system, control, z, kind, rules.gate, nominal)
            if belief is None:
                estimate = estimator.take(step, late)
                jumped = estimator.gate.recoveries > recoveries
            else:
                estimate, belief = None, belief_from(belief, scenario.robot, *self.belief)
                jumped = has_jumped(scenario.robot, step.predict(*self.belief), *belief)
                estimator.overrule(*belief)
        if estimator.steps == steps:
            values = ", ".join(f"{n} = {v:g}" for n, v in zip(scenario.robot.controls, control))
            self.end(
                "the robot's formulas are undefined at the belief: they overflow or give NaN for "
                f"the control {values}. Check it, or keep the robot from there with `limits`"
            )
            return None
        self.control, self._readings, self._estimate = control, z, estimate
        self.progress += 1
        if impossible := estimator.impossible:
            name = max(impossible, key=lambda name: abs(impossible[name]))
            self.end(
                f"a reading is too far from the expected one to be real: {name} is "
                f"{impossible[name]:g}, and was left out. Check that sensor, pass NaN for a "
                "reading that failed, or switch execution.gate on to reject it and go on",
                warn=True,
            )
        if jumped:  # hold the robot where it really is, and not where it was believed to be
            self.braking = None
        if jumped and estimate:
            self.warn(
                "execution.gate kept rejecting readings that agree with each other, so the belief "
                "was widened and has moved to them"
            )
        self.review()
        return step

    def _nominal(self, system: System) -> Nominal:
        """Where the paper's filter takes this step; None off the plan, or for another."""
        if self.scenario.execution.filter != "linearised" or not self.tracking:
            return None
        (x, following), u = self.plan.states[self.progress :][:2], self.plan.controls[self.progress]
        as_planned = self.plan.scenario.system is self.scenario.system
        return x, u, following if as_planned else system.f(x, u)

    def review(self) -> None:
        """Count the stops that the belief is sure of, and end the run if it is over."""
        rules, itinerary, estimator = self.scenario.execution, self.itinerary, self.estimator
        if estimator.lost and not self.lost:
            self.lost = True
            self.end(
                f"the filter is lost: {estimator.doubt}, and no wider belief explains all "
                "readings. Check that sensor and its model, or start again from a wider belief",
                warn=True,
            )
        if not (self.reason or itinerary.finished or estimator.doubt):
            itinerary.advance(*self.belief, None if self.new_task else self.plan, self.progress)
        if self.reason or self.new_task:  # the old plan's end is no arrival
            return
        if estimator.steps - self.uncounted >= rules.max_steps:
            self.judge(f"max_steps ({rules.max_steps})")
        elif rules.replanning == "off" and self.steps_left <= 0:
            self.judge("the plan's end")
        elif itinerary.finished and self.arrival.holds(estimator.steps, *self.belief):
            self.judge()

    def judge(self, where: str = "") -> None:
        """End the run if it has arrived. If `where` names a place, it ends there in any case."""
        state = self.steps, *self.belief, self.estimator.doubt, self.itinerary.unpassed
        self.reached, self.reason = self.arrival.verdict(*state, where)

    def end(self, reason: str, warn: bool = False) -> None:
        """End the run, unless it has ended already."""
        self.reason = self.reason or reason
        if warn:
            self.warn(reason)

    def warn(self, message: str) -> None:
        if not self._quiet:
            _log.warning("step %d: %s", self.steps, message)

    def reopen(self) -> None:
        """Take back the verdict on a run that has a new task, unless the filter is still lost."""
        self.reached, self.lost, self.reason = False, False, ""
        self.review()

    def change_task(self, scenario: Scenario, task: NewTask, safe_steps: int) -> None:
        """Work on `scenario` from now on, and track the old plan for at most `safe_steps` more."""
        self.scenario, self.new_task, self.leaves_at = scenario, task, self.progress + safe_steps
        self.braking = None
        self.itinerary = Itinerary(scenario, None if task.new_stops else self.itinerary)
        self.estimator.expect(scenario.system, scenario.execution.gate)
        self.reopen()

    def adopt(self, plan: Plan, begins: int) -> None:
        """Track `plan` from now on, as one that began at this step of the run."""
        # An excursion that a replan makes only to get surer of the goal may be cut short.
        excursions = self.new_task is not None or self.steps < self.arrival.returns
        if self.new_task:
            self.scenario = lengthened(self.scenario, len(plan.controls))
            self.new_task, self.uncounted = None, begins
        self.plan, self.progress, self.leaves_at = plan, self.steps - begins, len(plan.controls)
        self.arrival, self.braking = Arrival(self.scenario, plan, begins, excursions), None


def endings(scenario: Scenario, plan: Plan, means: Array, P: Array) -> tuple[Array, Array]:
    """For runs that track `plan` with no replan or doubt: each last step, and which arrive.

    Their beliefs at all steps are `means` (runs, T + 1, nx) and P.
    """
    (runs, steps, _), arrival = means.shape, Arrival(scenario, plan)
    ends, reached, behind = np.full(runs, steps - 1), np.zeros(runs, bool), np.zeros(runs, int)
    for t in range(steps):
        behind = stops_behind(scenario, behind, means[:, t], P[:, t], stops_due(scenario, plan, t))
        going = np.flatnonzero(~reached & (behind == len(scenario.via)))
        there = going[arrival.holds(t, means[going, t], P[going, t])]
        ends[there], reached[there] = t, True
    return ends, reached
