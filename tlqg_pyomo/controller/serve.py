"""What the worker process of a background Controller does: it answers requests for replans."""

import pickle
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tlqg_pyomo.controller.background.worker import Answer, Codec, Question, Task
from tlqg_pyomo.controller.replanning import Declined, Request
from tlqg_pyomo.controller.stopping.stop import plan_stop
from tlqg_pyomo.controller.tasks import TaskReplanner
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.tracking import control_for, rehearse
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.stops.passing import next_stop
from tlqg_pyomo.scenario.changes import sharing_parts
from tlqg_pyomo.scenario.types import Scenario

_CATCHING_UP = 3  # steps in which the tracker makes up for a gap


def _room(scenario: Scenario, plan: Plan) -> Array:
    """(K + 1,): the body's least clearance over the steps that it takes to join the plan there."""
    if not (world := scenario.obstacles):
        return np.full(len(plan.states), np.inf)
    robot = scenario.robot
    enough = float(robot.strides(plan.states).sum() + robot.cover[:, 2].max())
    gaps = [
        (world.clearance(centres, enough, time) - robot.cover[:, 2]).min()
        for centres, time in zip(robot.placed(robot.cover, plan.states), plan.path.times)
    ]
    return np.array([min(gaps[t : t + _CATCHING_UP + 1]) for t in range(len(gaps))])


def _foreseen(scenario: Scenario, question: Question) -> Request:
    """The request as it will stand when the new plan begins, if there is no noise until then."""
    request, stop = question.request, question.stop

    def steer(t: int, x: Array, last: Array) -> Array:
        nonlocal stop
        if t < question.tracked:
            return control_for(scenario, request.plan, request.progress + t, x, last)
        come_back = not request.new_task  # the same task's plan is left only at its end
        stop = stop or plan_stop(
            scenario, request.elapsed + t, x, request.covariance, last, come_back
        )
        return stop.control(scenario, request.elapsed + t, x, last)[0]

    lead, belief = question.lead, (request.mean, request.covariance)
    path = rehearse(scenario, steer, request.elapsed, lead, *belief, request.control)
    scatter = None
    if request.optional and 0 < lead < question.tracked:
        plan, ahead = request.plan, slice(request.progress, request.progress + lead)
        gains = plan.gains[ahead], plan.prediction.rate_gains[ahead]
        scatter = Prediction(scenario, path, *gains).belief[-1]
    behind = request.passed
    for t in range(1, lead + 1) if scenario.stops and not request.back_to_stop else ():
        due = request.plan.is_due(request.progress + t)
        due = [False] * len(scenario.stops) if request.new_task else due
        behind = next_stop(scenario, behind, path.states[t], path.covariances[t], due)
    # The way back to a stop grows by as many steps as the robot drives on.
    steps = request.steps + lead if request.back_to_stop else request.steps - lead
    return replace(
        request,
        passed=behind,
        mean=path.states[-1],
        covariance=path.covariances[-1],
        control=path.controls[-1],
        elapsed=request.elapsed + lead,
        steps=steps,
        progress=request.progress + lead,
        uncounted=request.uncounted + max(lead - question.tracked, 0),
        scatter=scatter,
    )


def _answer(replanner: TaskReplanner, question: Question) -> Answer:
    try:
        plan = replanner.find(_foreseen(replanner.scenario, question))
    except Declined as why:
        return Answer(None, declined=str(why))
    except (PlanningError, ScenarioError) as error:
        return Answer(None, failure=str(error))
    plan.gains  # noqa: B018 (computed here, they travel with the plan)
    return Answer(plan, _room(replanner.scenario, plan))


def prepare(setup: bytes) -> Callable[[bytes], bytes]:
    """Compile the model for a `Worker`'s present task, and return the function that replans."""
    pickled_first, task = pickle.loads(setup)
    scenario, first = pickle.loads(pickled_first)
    replanner, in_use = TaskReplanner(scenario, first), b""

    def take_up(task: Task) -> None:
        nonlocal in_use
        if task.pickled != in_use:
            in_use = task.pickled
            replanner.change_task(sharing_parts(pickle.loads(in_use), replanner.scenario))
        replanner.lengthen(task.horizon)

    def answer(message: bytes) -> bytes:
        task, encoded = pickle.loads(message)
        take_up(task)
        codec = Codec(replanner.scenario, first)
        question = codec.loads(encoded)
        assert isinstance(question, Question)
        return codec.dumps(_answer(replanner, question))

    take_up(task)
    replanner.prepare()
    return answer
