"""Keeping what was changed in a model with the plan that was solved from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.planning.model import read
from tlqg_pyomo.scenario.rules import REQUIREMENTS
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.expressions import deep_recursion
from tlqg_pyomo.solvers.runner import Runner


def restated(model: pyo.ConcreteModel) -> Scenario:
    """The model's scenario, with the start and the goal that the model has now."""
    scenario = model.setting.scenario
    mean, covariance = read(model.x, 0, 1)[0], read(model.P, 0, 1)[0]
    if (mean != scenario.mean).any() or (covariance != scenario.covariance).any():
        start = {"mean": mean.tolist(), "covariance": covariance.tolist()}
        content = {**scenario.content, "start": start}
        scenario = replace(scenario, mean=mean, covariance=covariance, content=content)

    goal, state = scenario.goal, scenario.mean.copy()
    state[goal.index] = target = np.array([member.value for member in model.target.values()])
    radius = float(pyo.value(model.goal_radius)) if goal.radius else 0.0
    if radius != goal.radius or goal.distance(state) > 1e-12:
        written = {"state": dict(zip(model.target, target.tolist())), "radius": radius}
        content = {**scenario.content, "goal": written}
        goal = replace(goal, state=target, radius=radius)
        scenario = replace(scenario, goal=goal, content=content)
    return scenario


def changes(model: pyo.ConcreteModel) -> dict[str, Any]:
    """The fields in which the model now differs from the scenario that it was built from."""
    setting = model.setting
    now, built = setting.scenario, setting.built_from
    found = {name: getattr(now, name) for name in ("mean", "covariance", "goal")}
    found = {name: value for name, value in found.items() if value is not getattr(built, name)}
    families = {n: model.component(setting.own.get(n, n)) for n in (*REQUIREMENTS, *setting.own)}
    off = {name for name, family in families.items() if not getattr(family, "active", True)}
    return found | ({} if off <= now.disabled else {"disabled": now.disabled | off})


def snapshot(model: pyo.ConcreteModel) -> pyo.ConcreteModel:
    """A copy for a plan to replan with, which later edits do not reach."""
    runner, model.setting.runner = model.setting.runner, None
    try:
        with deep_recursion():
            copy = model.clone()
    finally:
        model.setting.runner = runner
    copy.setting.runner = Runner(runner.solver, runner.options)
    return copy
