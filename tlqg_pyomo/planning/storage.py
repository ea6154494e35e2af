"""Reading `plan.json`. A plan that is read back is verified again."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import FORMAT, Plan
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.part import approximate_about, make_margins_variable
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning import formats
from tlqg_pyomo.planning.build import build
from tlqg_pyomo.planning.edits.applying import apply
from tlqg_pyomo.planning.loading import with_choices
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.planning.search.choice import formulation_for
from tlqg_pyomo.planning.verification.rollout import verify
from tlqg_pyomo.planning.verification.validation import validate
from tlqg_pyomo.scenario.changes import changed, long_enough_for, with_parameters, with_substeps
from tlqg_pyomo.scenario.load import checked, read_scenario, warn
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.text import read_text
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.integration import MOST_SUBSTEPS
from tlqg_pyomo.system.rollout import rollout

_AGAIN = "plan again with `tlqg plan`"
_ARRAYS = ("controls", "states", "covariances", "gains", "cost")


def load_plan(path: str | os.PathLike[str], scenario: Scenario | None = None) -> Plan:
    """Read a saved plan, and verify it for `scenario` or else for the scenario stored in it."""
    stored, arrays = _read(Path(path))
    own, design = scenario is None, {k: e.number() for k, e in stored["design"].mapping().items()}
    scenario = long_enough_for(_as_meant(stored, scenario), len(arrays["controls"]))
    scenario = with_substeps(scenario, stored["substeps"].otherwise(1).integer(1, MOST_SUBSTEPS))
    scenario = with_parameters(scenario, {n: v for n, v in design.items() if n in scenario.design})
    if not stored["tracks_every_state"].flag():
        scenario = formats.tracking_by_cost(scenario)
    K, nx, nu = scenario.horizon, len(scenario.robot.states), len(scenario.robot.controls)
    for key, shape in zip(_ARRAYS, [(K, nu), (K + 1, nx), (K + 1, nx, nx), (K, nu, nx), (1,)]):
        if (found := arrays[key].shape) != shape:
            stored[key].fail(f"has shape {found} where the scenario needs {shape}; {_AGAIN}")
    plan = Plan(
        scenario,
        rollout(scenario.system, scenario.mean, scenario.covariance, arrays["controls"]),
        str(stored["formulation"].value or ""),
        str(stored["solver"].value or ""),
        solver_version=str(stored["solver_version"].value or ""),
        objective=stored["objective"].optional(Entry.number),
        residual=stored["residual"].optional(Entry.number),
        edits=formats.read_edits(stored, scenario) if stored["edited"].flag() else None,
        live_margins=stored["live_margins"].flag(),
        design=design,
    )
    for key, size in _sizes(plan, own).items():
        if not (np.abs(arrays[key] - getattr(plan, key)) <= 1e-5 * size + 1e-300).all():
            cause = "so the file is damaged or was planned for another"
            stored[key].fail(f"not what the controls give in this scenario, {cause}; {_AGAIN}")
    # Earlier versions counted on the noise at the planned poses, and their plans still open.
    as_then = replace(scenario, search=replace(scenario.search, averaged_noise=False))
    faults, problem = _verified(plan, str(path))
    if faults and _verified(replace(plan, scenario=as_then), str(path))[0]:
        broken = "; ".join(faults)
        stored.section.fail(f"the plan is not valid for this scenario ({broken}); {_AGAIN}")
    rates = tuple(validate(problem, plan.path).rates.values())
    for rate in (rate for rate in rates if rate.refuted):
        warn(f"{path}: {rate.name}: {rate.asked:g} was asked, but it simulates at {rate}; {_AGAIN}")
    return replace(plan, driven=rates)


def _as_meant(stored: Fields, given: Scenario | None) -> Scenario:
    """The `given` scenario or else the stored one, with the defaults of the file's format."""
    if given is None:
        root = stored.section.require("scenario")
    else:
        root = document.from_python(checked(given).content, "scenario", 10**9)
    defaults = formats.old_defaults(stored["format"].value, root)
    if given:
        return changed(given, defaults, written_out=True) if defaults else given
    for key, value in defaults.items():
        root = document.override(root, key, document.from_python(value, root.place))
    return with_choices(read_scenario(root, Path(root.place).parent, Path(root.place).stem))


def _sizes(plan: Plan, with_gains: bool) -> dict[str, Array | float]:
    """The size of each array that its file must agree with. Other weights give other gains."""
    sizes = {"states": np.ptp(plan.states, axis=0).max() + 1e-9 * np.abs(plan.states).max()}
    if not plan.scenario.system.needs_surrogate:  # a version may refine what a lidar tells
        sizes["covariances"] = np.abs(plan.covariances).max(axis=(1, 2), keepdims=True)
        sizes["cost"] = plan.cost
    if with_gains:
        sizes["gains"] = np.abs(plan.gains).max() if plan.path.finite else 0
    return sizes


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


def _read(path: Path) -> tuple[Fields, dict[str, Array]]:
    """The file's entries, and its arrays, which are too large to be entries."""
    text = read_text(path, 10**9)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        line = getattr(error, "lineno", 1)
        raise ScenarioError(f"{path}:{line}: not valid JSON, so it is damaged; {_AGAIN}") from None
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise ScenarioError(f"{path}: format: missing, so this is not a plan file; {_AGAIN}")
    if version > FORMAT:
        raise ScenarioError(f"{path}: format: {version} is newer than {FORMAT}; upgrade tlqg-pyomo")
    arrays = {key: _array(content.pop(key, None), f"{path}: {key}") for key in _ARRAYS}
    return document.from_python(content, str(path), 10**9).fields([], [*content]), arrays


def _array(stored: Json, place: str) -> Array:
    with suppress(TypeError, ValueError, OverflowError):
        if np.isfinite(array := np.array(stored, float, ndmin=1)).all():
            return array
    raise ScenarioError(f"{place}: missing or not all numbers, so the file is damaged; {_AGAIN}")
