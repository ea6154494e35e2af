"""What the worker process of a background Controller does: it answers requests for replans."""

import io
import pickle
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tlqg_pyomo.controller.foreground import Foreground
from tlqg_pyomo.controller.replanning import lengthened
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.request import Request, Situation
from tlqg_pyomo.execution.stopping.braking import Braking, plan_braking
from tlqg_pyomo.execution.tracking import rehearse, tracking_law
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.stops.itinerary import Itinerary
from tlqg_pyomo.scenario.changes import sharing_parts
from tlqg_pyomo.scenario.types import Scenario

_CATCHING_UP = 3  # steps in which the tracker makes up for a gap


class Order(NamedTuple):
    """A request, with what the worker needs to foresee the belief at which its plan begins."""

    request: Request  # as it stands now
    lead: int  # the plan is to begin this many steps later
    tracked: int  # for how many more steps the robot tracks the current plan, before it brakes
    braking: Braking | None  # if that is under way already


class Codec:
    """Pickles that leave out what both sides have: the scenario, the first plan and its edits.

    Every scenario in a message arrives as this side's own, so no map is sent back and forth.
    """

    def __init__(self, scenario: Scenario, first: Plan) -> None:
        self._scenario, self._shared = scenario, {"plan": first, "edits": first.edits}

    def dumps(self, value: object) -> bytes:
        names = {id(one): name for name, one in self._shared.items() if one is not None}

        def reference(one: object) -> int | str | None:
            return one.horizon if isinstance(one, Scenario) else names.get(id(one))

        pickler = pickle.Pickler(buffer := io.BytesIO())
        pickler.persistent_id = reference  # type: ignore[method-assign,assignment]
        pickler.dump(value)
        return buffer.getvalue()

    def loads(self, message: bytes) -> Any:
        def resolve(name: int | str) -> object:
            return self._shared[name] if isinstance(name, str) else lengthened(self._scenario, name)

        unpickler = pickle.Unpickler(io.BytesIO(message))
        unpickler.persistent_load = resolve  # type: ignore[method-assign,assignment]
        return unpickler.load()


class _Server:
    """The worker's state. Every call names its task, so a new process needs no history.

    A task is a pickled scenario, which is empty for the first, and the horizon that it has now.
    """

    def __init__(self, scenario: Scenario, first: Plan) -> None:
        self.first, self.replanner, self._task = first, Foreground(scenario, first), b""

    def take_up(self, task: bytes, horizon: int) -> Foreground:
        if task != self._task:
            self._task = task
            self.replanner.change_task(sharing_parts(pickle.loads(task), self.replanner.scenario))
        self.replanner.scenario = lengthened(self.replanner.scenario, horizon)
        return self.replanner


_server: _Server  # of this process, once it is prepared


def prepare(first: bytes, task: bytes, horizon: int) -> None:
    """Take the Controller's first scenario and plan, and compile the model for its task."""
    global _server
    _server = _Server(*pickle.loads(first))
    _server.take_up(task, horizon).prepare()


def answer(encoded: bytes, task: bytes, horizon: int) -> bytes:
    """The `Reply` to an `Order`. A `Codec` writes both."""
    replanner = _server.take_up(task, horizon)
    codec = Codec(replanner.scenario, _server.first)
    order = codec.loads(encoded)
    request = _foreseen(replanner.scenario, order)
    reply = replanner.ask(request)._replace(asked=order.request.elapsed)
    if reply.plan:
        reply.plan.gains  # noqa: B018 (computed here, they travel with the plan)
        reply = reply._replace(room=_room(replanner.scenario, reply.plan))
    return codec.dumps(reply)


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


def _foreseen(scenario: Scenario, order: Order) -> Request:
    """The request as it will stand when the new plan begins, if there is no noise until then."""
    request, lead, tracked, braking = order
    plan, elapsed, progress = request.plan, request.elapsed, request.progress

    def law(t: int, x: Array, last: Array) -> Array:
        nonlocal braking
        if t < tracked:
            return tracking_law(scenario, plan, progress)(t, x, last)
        come_back = not request.new_task  # the same task's plan is left only at its end
        then = Situation(x, request.covariance, last, elapsed + t)
        braking = braking or plan_braking(scenario, then, come_back)
        return braking.law(scenario, elapsed)(t, x, last)

    path = rehearse(scenario, law, request, lead)
    scatter, ahead = None, slice(progress, progress + lead)
    if request.optional and 0 < lead < tracked:
        gains = plan.gains[ahead], plan.prediction.rate_gains[ahead]
        scatter = Prediction(scenario, path, *gains).belief[-1]
    itinerary, timetable = Itinerary(scenario), None if request.new_task else plan
    itinerary.behind = request.passed
    if not request.back_to_stop:
        for t in range(1, lead + 1):
            itinerary.advance(path.states[t], path.covariances[t], timetable, progress + t)
    return replace(
        request.after(path, lead),
        passed=itinerary.behind,
        # The way back to a stop grows by as many steps as the robot moves on.
        steps=request.steps + lead if request.back_to_stop else request.steps - lead,
        progress=progress + lead,
        uncounted=request.uncounted + max(lead - tracked, 0),
        scatter=scatter,
    )
