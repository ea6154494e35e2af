"""Reading `plan.json`. A plan that is read back is verified again."""

import json
import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import FORMAT, SECTIONS, Edits, Plan
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.part import approximate_about, make_margins_variable
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning.build import build
from tlqg_pyomo.planning.edits.applying import apply
from tlqg_pyomo.planning.loading import with_choices
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.planning.search.choice import formulation_for
from tlqg_pyomo.planning.verification.rollout import verify
from tlqg_pyomo.planning.verification.validation import validate
from tlqg_pyomo.scenario.changes import changed, long_enough_for, with_parameters
from tlqg_pyomo.scenario.load import checked, read_scenario
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.text import read_text
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import rollout

_AGAIN = "plan again with `tlqg plan`"


def load_plan(path: str | os.PathLike[str], scenario: Scenario | None = None) -> Plan:
    """Read a saved plan, and verify it for `scenario` or else for the scenario stored in it."""
    if scenario is not None:
        checked(scenario)
    stored = _read(path := Path(path))
    if own := scenario is None:
        if not isinstance(stored.get("scenario"), dict):
            raise ScenarioError(f"{path}: scenario: missing, so the file is damaged; {_AGAIN}")
        content = replace(
            document.from_python(stored["scenario"], str(path), 10**9), path="scenario"
        )
        scenario = with_choices(read_scenario(content, path.parent, path.stem))
    if isinstance(stored.get("controls"), list):
        scenario = long_enough_for(scenario, len(stored["controls"]))
    design = _design(stored, path)
    scenario = with_parameters(scenario, {n: v for n, v in design.items() if n in scenario.design})
    if stored.get("tracks_every_state") is not True:
        scenario = _tracking_by_cost(scenario)
    K, nx, nu = scenario.horizon, len(scenario.robot.states), len(scenario.robot.controls)
    shapes = {
        "controls": (K, nu),
        "states": (K + 1, nx),
        "covariances": (K + 1, nx, nx),
        "gains": (K, nu, nx),
        "cost": (),
    }
    arrays = {key: _array(stored, key, shape, path) for key, shape in shapes.items()}
    rolled = rollout(scenario.system, scenario.mean, scenario.covariance, arrays["controls"])
    made_by = str(stored.get("formulation", "")), str(stored.get("solver", ""))
    objective = stored["objective"] if isinstance(stored.get("objective"), int | float) else None
    edits, variable = _edits(stored, scenario, path), stored.get("live_margins") is True
    plan = Plan(scenario, rolled, *made_by, (), (), objective, edits, variable, design=design)
    plan = replace(plan, solver_version=str(stored.get("solver_version") or ""))
    sizes = {
        "states": np.ptp(rolled.states, axis=0).max() + 1e-9 * np.abs(rolled.states).max(),
        "covariances": np.abs(rolled.covariances).max(axis=(1, 2), keepdims=True),
        "cost": plan.cost,
    }
    if (
        scenario.system.needs_surrogate
    ):  # what a lidar tells is an estimate, which a version may refine
        del sizes["covariances"], sizes["cost"]
    if own:  # another scenario may track with other weights
        sizes["gains"] = np.abs(plan.gains).max() if rolled.finite else 0
    for key, size in sizes.items():
        if not (np.abs(arrays[key] - getattr(plan, key)) <= 1e-5 * size + 1e-300).all():
            raise ScenarioError(
                f"{path}: {key}: not what the controls give in this scenario, so the file is "
                f"damaged or was planned for another; {_AGAIN}"
            )
    # Earlier versions counted on the noise at the planned poses, and their plans still open.
    as_then = replace(scenario, search=replace(scenario.search, averaged_noise=False))
    faults, problem = _verified(plan, str(path))
    if faults and _verified(replace(plan, scenario=as_then), str(path))[0]:
        raise ScenarioError(
            f"{path}: the plan is not valid for this scenario ({'; '.join(faults)}); {_AGAIN}"
        )
    verdict = validate(problem, plan.path)
    for rate in verdict.rates.values():
        if rate.refuted:
            logging.getLogger("tlqg_pyomo").warning(
                f"{path}: {rate.name}: {rate.asked:g} was asked, but simulating this plan gives "
                f"{rate}; for one that holds, {_AGAIN}"
            )
    return replace(plan, driven=tuple(verdict.rates.values()))


def _design(stored: dict[str, Json], path: Path) -> dict[str, float]:
    entry = replace(document.from_python(stored.get("design"), str(path)), path="design")
    return {name: item.number() for name, item in entry.mapping().items()}


def _tracking_by_cost(scenario: Scenario) -> Scenario:
    """The first release tracked only the states that the cost weighs, and its plans still do."""
    Wx, rules = scenario.uncertainty_weights, scenario.execution
    given = scenario.source["execution"].get("tracking", "state").given
    if given or not Wx.any() or (Wx == rules.state_weights).all():
        return scenario
    weights = [{"steps": t, "weight": W.tolist()} for t, W in enumerate(Wx, 1)]
    weights.insert(0, {"weight": Wx[0].tolist()})  # for the further steps of a longer horizon
    return changed(scenario, {"execution.tracking.state": weights})


def _edits(stored: dict[str, Json], scenario: Scenario, path: Path) -> Edits | None:
    """The edits of a plan from `solve`, in whichever way the file's version stored them."""
    if stored.get("edited") is not True:
        return None
    if stored.get("edits") is None:  # the first release stored none, but named the rows that bind
        rows = stored["binding"] if isinstance(stored.get("binding"), list) else []
        added = {str(row.get("name")) for row in rows if isinstance(row, dict)}
        added -= {one.name for one in requirements_of(scenario)}
        if not added:
            logging.getLogger("tlqg_pyomo").warning(
                f"{path}: this plan came from a model edited in Python, and the file is too old to "
                "hold such edits, so replans will not keep them"
            )
        unstored = [f"{name}: the file is too old to hold it" for name in sorted(added)]
        return Edits(scenario.horizon, [], unstored)
    entry = replace(document.from_python(stored["edits"], str(path), 10**9), path="edits")
    given = entry.fields(["changed", "statements", "unstored"])
    statements = [item.plain() for item in given["statements"].items()]
    stated = [item.mapping().get("field") for item in given["statements"].items()]
    fields = {field.choice("field", list(SECTIONS)) for field in stated if field}
    edited = {item.choice("field", list(SECTIONS)) for item in given["changed"].items()}
    statements += [{"field": name} for name in sorted(edited - fields)]  # as they once were stored
    return Edits(scenario.horizon, statements, [item.text() for item in given["unstored"].items()])


def faults_of(plan: Plan) -> list[str]:
    """What a plan from elsewhere breaks of its scenario's requirements, by its prediction."""
    return _verified(plan, "plan")[0]


def _verified(plan: Plan, source: str) -> tuple[list[str], Problem]:
    """A plan's faults, and the model that was built to find them. `source` names it in errors."""
    scenario = plan.scenario
    with exclusively():
        problem = build(scenario, formulation_for(scenario, None, plan.edits), plan.path)
        if plan.live_margins and plan.edits:  # which may read the spread
            make_margins_variable(problem, plan.path, slow_ones=True)
        apply(problem, plan.edits, source)
        approximate_about(problem, plan.path)
        for wish in (one for one in requirements_of(scenario) if one.soft):
            problem.part(wish.name).constraint.deactivate()
        return verify(problem, Stage(searching=False)).faults, problem


def _read(path: Path) -> dict[str, Json]:
    try:
        stored = json.loads(read_text(path, 10**9))
    except json.JSONDecodeError as error:
        raise ScenarioError(
            f"{path}:{error.lineno}: not valid JSON ({error.msg}), so the plan is damaged; {_AGAIN}"
        ) from None
    except RecursionError:
        stored = None
    except ScenarioError:
        raise
    except ValueError:  # a number with thousands of digits
        stored = None
    version = stored.get("format") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise ScenarioError(
            f"{path}: format: missing or wrong, so this is not a plan file; {_AGAIN}"
        )
    if version > FORMAT:
        raise ScenarioError(
            f"{path}: format: {version} is newer than this version reads ({FORMAT}); "
            f"upgrade tlqg-pyomo, or {_AGAIN}"
        )
    return stored


def _array(stored: dict[str, Json], key: str, shape: tuple[int, ...], path: Path) -> Array:
    try:
        array = np.array(stored.get(key), float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ScenarioError(
            f"{path}: {key}: missing or not all numbers, so the file is damaged; {_AGAIN}"
        )
    if array.shape != shape:
        raise ScenarioError(
            f"{path}: {key}: has shape {array.shape} where the scenario needs {shape}; {_AGAIN}"
        )
    return array
