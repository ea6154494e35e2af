"""Whether, and how far, the robot may follow a plan that was made for another scenario."""

from dataclasses import replace

import numpy as np

from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Situation
from tlqg_pyomo.execution.requirement import OPEN_END, Paths, breaches, requirements_of
from tlqg_pyomo.execution.stopping.braking import plan_braking
from tlqg_pyomo.execution.tracking import rehearse, tracking_law
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.changes import same_requirements
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_ROOM = 3  # steps by which to stop short of trouble, so that the new plan has room to turn
_STANDING = 3  # steps at rest that count as part of the braking
_TOLERANCE = 1e-6  # the share by which a violation may grow, and still be the same one


def faults_in(scenario: Scenario, plan: Plan) -> list[str]:
    """What the robot would break of `scenario` by tracking the whole of `plan` from its start."""
    K = len(plan.controls)
    if scenario.horizon != K:
        return [f"horizon: the plan has {K} steps, and not {scenario.horizon}"]
    gap = np.abs(scenario.robot.difference(scenario.mean, plan.states[0]))
    if (gap**2 > np.abs(scenario.covariance.diagonal())).any():
        return ["start: the plan begins more than a standard deviation away"]
    if same_requirements(scenario, plan.scenario) and not gap.any():
        return []
    from tlqg_pyomo.planning.storage import faults_of  # which imports Pyomo

    # Within the plan's own limits, so that a control beyond the scenario's shows as a fault.
    start = Situation(scenario.mean, scenario.covariance, plan.scenario.control, 0)
    path = rehearse(scenario, tracking_law(plan.scenario, plan), start, K)
    if not path.finite:
        return ["the scenario's formulas are undefined along it"]
    return faults_of(replace(plan, scenario=scenario, path=path))


def _open(path: Trajectory, start: Situation, scatter: Array) -> Paths:
    """A path with which the run does not end, if the estimate lies about it with `scatter`."""
    return replace(Paths.of(path, start.elapsed), end=OPEN_END, spreads=path.covariances + scatter)


def safe_steps(scenario: Scenario, mission: Mission) -> int:
    """For how many more steps the robot may track its plan under `scenario`, and still stop safely.

    A step is safe if it keeps the scenario's requirements with their margins, or comes no nearer
    to breaking them than it does in the plan's own scenario.
    """
    if not mission.tracking:
        return 0
    plan, now, left = mission.plan, mission.now, mission.steps_left
    law = tracking_law(plan.scenario, plan, mission.progress)  # as in `faults_in`
    path = rehearse(scenario, law, now, left)
    if not path.finite:
        return 0
    scatter = plan.prediction.belief[mission.progress :]  # of the estimate about that path
    tracked = _open(path, now, scatter)
    accepted = {(type(r), r.name): r.violation(tracked)[0] for r in requirements_of(plan.scenario)}

    def unsafe_on(paths: Paths, rows: slice | int) -> Array:
        """(T,): the steps that are worse than was accepted at these steps of the tracked path."""
        unsafe = np.zeros(len(paths.steps), bool)
        for one in requirements_of(scenario):
            own = accepted.get((type(one), one.name), np.zeros(left + 1))[rows]
            worse = ~(one.violation(paths)[0] <= (1 + _TOLERANCE) * np.maximum(own, 0))
            if worse.any() and not one.soft:
                unsafe |= worse & breaches(one, paths)[0]
            if one.is_risk:
                unsafe |= ~(one.violation(replace(paths, spreads=None))[0] <= 0)
        return unsafe[1:]

    def can_stop_after(steps: int) -> bool:
        braking = plan_braking(scenario, then := now.after(path, steps))
        count = braking.rest_step - then.elapsed + _STANDING
        rest = rehearse(scenario, braking.law(scenario, then.elapsed), then, count)
        return rest.finite and not unsafe_on(_open(rest, then, scatter[steps]), steps).any()

    unsafe = unsafe_on(tracked, slice(None))
    steps, back = int(unsafe.argmax()) - _ROOM if unsafe.any() else left, 1
    while steps > 0:
        if can_stop_after(steps):
            return steps
        steps, back = steps - back, 2 * back
    return 0 if unsafe.any() else left  # if no braking is safe but the plan is, it is the better
