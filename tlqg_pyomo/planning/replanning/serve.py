"""What the worker process of a background Controller does: it answers requests for replans."""

import pickle
from collections.abc import Callable

import numpy as np

from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.background.worker import Answer, Codec
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.replanning import Request, foreseen, replan
from tlqg_pyomo.planning.replanning.replanner import Replanner
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.tape import Array

_CATCHING_UP = 3  # steps in which the tracker makes up for a gap


def _room(scenario: Scenario, plan: Plan) -> Array:
    """(K + 1,): the body's least clearance over the steps that it takes to join the plan there."""
    if not (world := scenario.obstacles):
        return np.full(len(plan.states), np.inf)
    robot = scenario.robot
    enough = float(robot.strides(plan.states).sum() + robot.body[:, 2].max())
    gaps = [
        (world.clearance(centres, enough, time) - robot.body[:, 2]).min()
        for centres, time in zip(robot.centres(plan.states), plan.path.times)
    ]
    return np.array([min(gaps[t : t + _CATCHING_UP + 1]) for t in range(len(gaps))])


def _answer(scenario: Scenario, replanner: Replanner, request: Request, lead: int) -> Answer:
    try:
        plan = replan(scenario, replanner, foreseen(scenario, request, lead))
    except (PlanningError, ScenarioError) as error:
        return Answer(None, failure=str(error))
    plan.gains  # noqa: B018 (computed here, they travel with the plan)
    return Answer(plan, _room(scenario, plan))


def prepare(setup: bytes) -> Callable[[bytes], bytes]:
    """Compile the model of a pickled (scenario, plan), and return the function that replans."""
    scenario, plan = pickle.loads(setup)
    (replanner := Replanner(scenario, plan)).prepare()
    codec = Codec(scenario, plan)

    def answer(message: bytes) -> bytes:
        request, lead = codec.loads(message)  # type: ignore[misc]
        return codec.dumps(_answer(scenario, replanner, request, lead))  # type: ignore[has-type]

    return answer
