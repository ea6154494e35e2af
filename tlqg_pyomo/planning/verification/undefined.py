"""Naming the formula that is undefined, with the step and the values that make it so."""

from collections.abc import Iterable

import numpy as np

from tlqg_pyomo.expressions.tape import STEEPEST, Array
from tlqg_pyomo.model.algebra.expressions import Graph, leaf_values, summands
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.slacks import requirement_rows, step_of
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.embedded.templates import is_differentiable
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory

_SHOWN = 12  # values in one message
REMEDY = "keep the robot away from there with `limits`, or give the formula a floor"


def _where(values: Iterable[tuple[str, float]]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in list(values)[:_SHOWN])


def _place(section: Entry, *keys: str) -> str:
    """The file, line and key of a formula; of its section, if that is a bundled model."""
    for key in keys:
        inner = section.mapping() if isinstance(section.value, dict) else {}
        section = inner.get(key) or Entry(None, section.place, f"{section.path}.{key}")
    return f"{section.place}: {section.path}"


def _fault(value: Array, *jacobians: Array) -> tuple[int, str] | None:
    """The index of the first value that is undefined or has no derivative, and words for which."""
    if not np.isfinite(value).all():
        return int(np.argmin(np.isfinite(value))), "is undefined"
    smooth = (np.abs(np.hstack(jacobians)) < STEEPEST).all(axis=1)
    return None if smooth.all() else (int(smooth.argmin()), "has no derivative")


def undefined_on(scenario: Scenario, path: Trajectory) -> str:
    """A message that names the first formula of the robot or a sensor to fail along `path`."""
    source, key = scenario.source, "rates" if scenario.robot.stiffness else "next"
    for t, (x, u, x_next) in enumerate(zip(path.states, path.controls, path.states[1:]), 1):
        robot = (system := scenario.system.when(path.times[t - 1])).robot
        if fault := _fault(*robot.linear(x, u)):
            at = _where([*zip(robot.own_states, x), *zip(robot.controls, u)])
            place = _place(source["robot"], key, robot.states[fault[0]])
            return f"{place} {fault[1]} on step {t}, at {at}"
        for sensor, entry in zip(system.sensors, source["sensors"].items()):
            for landmark, z, H, M in zip(sensor.landmarks_at(x_next), *sensor.linearised(x_next)):
                fault = _fault(z, H, M)
                if not fault and not np.linalg.slogdet(M @ M.T).sign > 0:
                    fault = int(np.abs(M).max(axis=1).argmin()), "has no noise"
                if fault:
                    marks = zip(("lx", "ly"), landmark) if sensor.has_landmarks else ()
                    at = _where([*marks, *zip(robot.own_states, x_next)])
                    place = _place(entry, "measure", sensor.readings[fault[0]])
                    return f"{place} {fault[1]} on step {t}, at {at}"
    return "the covariance grows without bound, or a margin under `visible` is undefined"


def undefined_in(problem: Problem) -> str:
    """A message that names the first requirement or cost term to fail at the model's values.

    It is empty if all have a value and a derivative there.
    """
    objective = objective_of(problem.model)
    stated = [(problem.label(r), step_of(problem, r), r.body) for r in requirement_rows(problem)]
    stated += [(objective.name, None, term) for _, term in summands(objective.expr, [])]
    for name, step, expression in stated:
        graph = Graph([expression])
        values = leaf_values(graph, {})
        defined = np.isfinite(graph.at(values)[0])
        if not (defined and is_differentiable(graph, values)):
            fault = "has no derivative" if defined else "is undefined"
            at = _where(zip((leaf.name for leaf in graph.leaves), values))
            return f"{name} {fault}{f' on step {step}' if step else ''}, at {at}"
    return ""
