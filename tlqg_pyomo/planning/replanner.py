"""Planning again from the belief now, on a model that stays compiled."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.controller import Request
from tlqg_pyomo.planning.descent import descend
from tlqg_pyomo.planning.following import drive
from tlqg_pyomo.planning.guesses import first_guesses, guess_along, resampled
from tlqg_pyomo.planning.model import build, load, scale_added_rows
from tlqg_pyomo.planning.plan import Plan
from tlqg_pyomo.planning.planner import exclusively, runner_for
from tlqg_pyomo.planning.window import window
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along

AIM = 0.2  # of the goal's radius. An optimum lies on the rim, where half of all runs end outside.


class Replanner:
    """A replan depends on its request alone, and never on the replans before it."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.scenario, self.first = scenario, plan
        self.edited = plan._edited and plan._model is not None
        self.model = plan._model if self.edited or scenario is plan.scenario else None

    def _model(self) -> pyo.ConcreteModel:
        if self.model is None:
            fits = len(self.first.controls) == self.scenario.horizon
            self.model = build(
                self.scenario, self.first._path if fits else next(first_guesses(self.scenario))
            )
            self.model.setting.runner = runner_for(self.scenario, None)
        if (embedded := self.model.setting.runner.embedded) and not embedded.prepared:
            scale_added_rows(self.model)
            embedded.prepare(self.model)
        return self.model

    def __call__(self, request: Request) -> Plan:
        with exclusively():
            model, failure = self._model(), ""
            radius = model.component("goal_radius")
            stated = radius.value if radius is not None else 0.0
            inside = radius is not None and self.scenario.execution.replanning != "paper"
            guesses = (guess for guess in self._guesses(request) if guess.finite)
            for guess in itertools.islice(guesses, 2):
                for aim in (AIM * stated, stated) if inside else (stated,):
                    with window(model, request, guess, self.edited) as first:
                        load(model, guess)
                        try:
                            if inside:
                                radius.value = aim
                            result = descend(model, guess, first, replanning=True)
                        finally:
                            if inside:
                                radius.value = stated
                    if result.best:
                        return Plan(
                            self.scenario,
                            result.best.path,
                            model.setting.runner.name,
                            result.best.slacks,
                        )
                    failure = failure or result.failure
                    if result.hopeless:
                        raise PlanningError(failure)
            raise PlanningError(failure or "the formulas are undefined on every first guess")

    def _guesses(self, request: Request) -> Iterator[Trajectory]:
        """The route in force, and then a fresh one."""
        whole, plan, done, steps = self.scenario, request.plan, request.progress, request.steps
        rest = replace(
            whole,
            mean=request.mean,
            covariance=request.covariance,
            horizon=steps,
            uncertainty_weights=whole.uncertainty_weights[-steps:],
            control_weights=whole.control_weights[-steps:],
            waypoints=np.empty((0, 2)),
        )
        states = plan.states[min(done, len(plan.controls)) :]
        offset = whole.robot.difference(request.mean, states[0])
        states = states + (
            request.mean - offset - states[0]
        )  # into the belief's turn of each angle
        if len(states) == steps + 1:
            tracked = drive(rest, states, plan.controls[done:], plan.gains[done:])
            yield along(whole.system, *tracked, request.covariance)
        elif len(states) > 1:
            yield guess_along(
                rest, np.vstack([request.mean, resampled(states, np.linspace(0, 1, steps + 1))[1:]])
            )
        elif whole.obstacles:  # the goal is usually in plain sight, so a roadmap can wait
            yield next(first_guesses(replace(rest, world=None)))
        yield from first_guesses(rest)
