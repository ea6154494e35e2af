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
from tlqg_pyomo.planning.guesses import first_guesses, guess_along
from tlqg_pyomo.planning.model import build, load, scale_added_rows
from tlqg_pyomo.planning.plan import Plan
from tlqg_pyomo.planning.planner import exclusively, runner_for
from tlqg_pyomo.planning.search import attempt_of
from tlqg_pyomo.planning.window import window
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along

# Shares of the goal's radius to try. From an optimum on the rim, half of all runs end outside.
_AIMS = (0.0, 0.5, 1.0)
_PATIENCE = 200  # iterations; the robot is waiting


class Replanner:
    """A replan depends on its request alone, and never on the replans before it."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.scenario, self.first = scenario, plan
        self.edited = plan._edited and plan._model is not None
        self.model = plan._model if self.edited or scenario is plan.scenario else None

    def build(self) -> pyo.ConcreteModel:
        fits = len(self.first.controls) == self.scenario.horizon
        guess = self.first._path if fits else next(first_guesses(self.scenario))
        model = build(self.scenario, guess)
        model.setting.runner = runner_for(self.scenario, None)
        return model

    def load(self, guess: Trajectory) -> None:
        load(self.model, guess)

    def __call__(self, request: Request) -> Plan:
        with exclusively():
            model = self.model = self.build() if self.model is None else self.model
            runner, failure = model.setting.runner, ""
            if runner.embedded and not runner.embedded.prepared:
                scale_added_rows(model)
                runner.embedded.prepare(model)
            ball = model.component("goal_radius") is not None and model.goal.active
            shares = _AIMS if ball and self.scenario.execution.replanning != "paper" else (1.0,)
            guesses = itertools.islice((g for g in self._guesses(request) if g.finite), 2)
            for guess, share in ((guess, share) for guess in guesses for share in shares):
                with window(model, request, guess, share, self.edited) as first:
                    self.load(guess)
                    result = descend(model, guess, first, replanning=True, patience=_PATIENCE)
                if result.best:
                    made_by = self.scenario.formulation, runner.name
                    attempts = (attempt_of(self.scenario, guess, result),)
                    return Plan(self.scenario, result.best.path, *made_by, (), attempts)
                failure = failure or result.failure
                if result.hopeless:
                    break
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
        states = states + (request.mean - offset - states[0])  # into the belief's turn of angles
        if len(states) == steps + 1:
            tracked = drive(rest, states, plan.controls[done:], plan.gains[done:])
            yield along(whole.system, *tracked, request.covariance)
        elif len(states) > 1:
            times = np.linspace(0, len(states) - 1, steps + 1)[1:]
            stretched = [np.interp(times, range(len(states)), column) for column in states.T]
            yield guess_along(rest, np.vstack([request.mean, np.transpose(stretched)]))
        elif whole.obstacles:  # the goal is usually in plain sight, so a roadmap can wait
            yield next(first_guesses(replace(rest, world=None)))
        yield from first_guesses(rest)
