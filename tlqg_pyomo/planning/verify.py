"""Checking an answer: roll its controls out in NumPy, and hold every constraint to that rollout."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.planning.model import AVOIDANCE, given_values, read
from tlqg_pyomo.planning.plan import Slack
from tlqg_pyomo.planning.requirements import SQUARED
from tlqg_pyomo.planning.scales import leaf_sizes, sensitivity
from tlqg_pyomo.solvers.expressions import Flat, deep_recursion, evaluate, leaf_values
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory, rollout

TOLERANCE = 1e-6  # a constraint may be broken by what this share of its variables' sizes can mend


@dataclass(frozen=True, eq=False)
class Verdict:
    path: Trajectory
    faults: list[str]
    slacks: tuple[Slack, ...] = ()
    objective: float = math.nan  # to be minimised, and without the obstacle terms
    violation: float = math.nan  # the worst, in scaled units


def ranges(steps: Iterable[int | None]) -> str:
    """Steps in words: " on steps 1-4, 9"."""
    ordered = sorted({step for step in steps if step is not None})
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if ordered else []
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f" on step{'s' * (len(ordered) > 1)} {text}" if ordered else ""


def step_of(model: pyo.ConcreteModel, row: Any) -> int | None:
    """A row's step, if it is one of the scenario's: these have it as their first index."""
    name, index = row.parent_component().local_name, row.index()
    if name == "goal":
        return len(model.steps)
    if name in (
        "control_norm",
        "control_limits",
        "state_limits",
        "obstacles",
        *model.setting.own.values(),
    ):
        return index[0] if isinstance(index, tuple) else index
    return None


def requirement_rows(model: pyo.ConcreteModel, skipped: Iterable[str] = AVOIDANCE) -> list[Any]:
    """The active rows, but for the formulation's equations, which a rollout meets by itself."""
    left_out = [model.component(name) for name in model.setting.equations]
    return [
        row
        for family in model.component_objects(pyo.Constraint, active=True)
        if family.local_name not in skipped and not any(family is other for other in left_out)
        for row in family.values()
        if row.active
    ]


def measure(
    model: pyo.ConcreteModel, rows: list[Any], given: dict[int, float]
) -> tuple[list[Slack], list[float]]:
    """Each row's slack in the user's units, and in those in which the row is stated."""
    stated = [row.to_bounded_expression(True) for row in rows]
    slacks, raw = [], []
    for row, (low, _, high), value in zip(
        rows, stated, evaluate([body for _, body, _ in stated], given)
    ):
        slack = min(
            math.inf if low is None else value - low, math.inf if high is None else high - value
        )
        raw.append(slack := slack if math.isfinite(value) else -math.inf)
        binding = slack * model.scaling_factor.get(row, 1.0) < 1e-4
        name, dual = model.setting.label(row.parent_component()), model.dual.get(row)
        if name in SQUARED and low is None and high > 0 and value >= 0:
            slack, dual = math.sqrt(high) - math.sqrt(value), dual and dual * 2 * math.sqrt(high)
        multiplier = dual if dual is None or low == high else abs(dual)
        slacks.append(Slack(name, step_of(model, row), slack, multiplier, binding))
    return slacks, raw


def verify(model: pyo.ConcreteModel, first: int = 0, priced: bool = True) -> Verdict:
    """Judge the model's controls from step `first` on. Obstacles are judged apart.

    Where no objective is needed for ranking, `priced=False` saves evaluating it.
    """
    setting = model.setting
    start = read(model.x, first, first + 1)[0], read(model.P, first, first + 1)[0]
    path = rollout(setting.scenario.system, *start, read(model.u, first))
    if not path.finite:
        return Verdict(path, ["the formulas are undefined on the rollout of its controls"])
    given, rows = given_values(model, path.states, path.covariances), requirement_rows(model)
    slacks, raw = measure(model, rows, given)

    broken: dict[str, list[Slack]] = {}
    sizes: dict[int, float] = {}
    violation = 0.0
    for row, slack, amount in zip(rows, slacks, raw):
        violation = max(violation, scaled := -amount * model.scaling_factor.get(row, 1.0))
        if scaled > 1e-9:
            sizes = sizes or leaf_sizes(model)
            if -amount > sensitivity(model, row.body, TOLERANCE, sizes, given):
                broken.setdefault(slack.name, []).append(slack)
    faults = [
        f"{name}: broken by {-min(s.slack for s in found):.3g}{ranges(s.step for s in found)}"
        for name, found in broken.items()
    ]
    faults += _variable_faults(model, first, given)
    if not priced:
        return Verdict(path, faults, tuple(slacks), violation=violation)

    objective = objective_of(model)
    with deep_recursion():
        flat = Flat([objective.expr, model.obstacle_cost])
    (claimed, _), (true, avoiding) = (flat.at(leaf_values(flat, known)) for known in ({}, given))
    if not abs(claimed - true) <= 1e-4 * max(abs(true), 1e-2 * setting.scales.cost):
        faults.append(f"the solver's cost, {claimed:.6g}, is not that of the rollout, {true:.6g}")
    return Verdict(path, faults, tuple(slacks), objective.sense * (true - avoiding), violation)


def _variable_faults(model: pyo.ConcreteModel, first: int, given: dict[int, float]) -> list[str]:
    """Variables that were fixed or bounded, and that the rollout takes elsewhere."""
    faults = []
    for family, start in ((model.x, first + 1), (model.P, first + 1), (model.u, first)):
        sizes = model.setting.scales.of(family.layout).tolist()
        for members in family.by_step[start:] if family.ctype is pyo.Var else ():
            for member, size in zip(members, sizes):
                low, high = (member.value, member.value) if member.fixed else member.bounds
                if low is not None or high is not None:
                    value, room = given.get(id(member), member.value), 10 * TOLERANCE * size
                    if (low is not None and value < low - room) or (
                        high is not None and value > high + room
                    ):
                        faults.append(
                            f"{member.name}: the rollout gives {value:.6g}, outside its bounds"
                        )
    return faults[:3]
