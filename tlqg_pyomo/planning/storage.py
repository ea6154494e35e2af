"""Plans as `plan.json`. A plan that is read back is verified again."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.files import write_json
from tlqg_pyomo.planning.plan import Plan
from tlqg_pyomo.scenario import document
from tlqg_pyomo.scenario.load import checked, read_scenario
from tlqg_pyomo.scenario.text import read_text
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import rollout
from tlqg_pyomo.system.tape import Array

FORMAT = 1
_AGAIN = "plan again with `tlqg plan`"


def save_plan(plan: Plan, path: Path) -> None:
    scenario, prediction = plan.scenario, plan.prediction
    if not np.array_equal(plan.states[0], scenario.mean) or len(plan.controls) != scenario.horizon:
        raise ScenarioError(
            f"{path}: this plan does not run from its scenario's start, so it could not be read "
            "back; save the first plan, or a scenario with the new `start`"
        )
    write_json(
        path,
        {
            "format": FORMAT,
            "cost": plan.cost,
            "formulation": plan.formulation,
            "solver": plan.solver,
            "edited": plan._edited,
            "names": {
                "states": scenario.robot.states,
                "controls": scenario.robot.controls,
                "readings": scenario.system.readings,
            },
            "prediction": {
                "goal_probability": prediction.goal_probability,
                "saturation_probability": prediction.saturation.max(),
                "expected_cost": prediction.expected_cost,
                "collision_risk": prediction.collision_risk,
            },
            "binding": [vars(slack) for slack in plan.slacks if slack.binding],
            "starts": [{"cost": a.cost, "failure": a.failure} for a in plan._attempts],
            "controls": plan.controls,
            "states": plan.states,
            "covariances": plan.covariances,
            "gains": plan.gains,
            "scenario": {**scenario.content, "disable": sorted(scenario.disabled)},
        },
    )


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
        scenario = read_scenario(content, path.parent, path.stem)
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
    plan = Plan(scenario, rolled, *made_by, _edited=stored.get("edited") is True)
    sizes = {
        "states": np.ptp(rolled.states, axis=0).max() + 1e-9 * np.abs(rolled.states).max(),
        "covariances": np.abs(rolled.covariances).max(axis=(1, 2), keepdims=True),
        "cost": plan.cost,
    }
    if own:  # another scenario may track with other weights
        sizes["gains"] = np.abs(plan.gains).max() if rolled.finite else 0
    for key, size in sizes.items():
        if not (np.abs(arrays[key] - getattr(plan, key)) <= 1e-5 * size + 1e-300).all():
            raise ScenarioError(
                f"{path}: {key}: not what the controls give in this scenario, so the file is "
                f"damaged or was planned for another; {_AGAIN}"
            )
    if faults := faults_of(plan):
        raise ScenarioError(
            f"{path}: the plan is not valid for this scenario ({'; '.join(faults)}); {_AGAIN}"
        )
    return plan


def faults_of(plan: Plan) -> list[str]:
    """What a plan from elsewhere breaks of its scenario's requirements."""
    from tlqg_pyomo.planning.descent import avoidance
    from tlqg_pyomo.planning.model import build
    from tlqg_pyomo.planning.planner import exclusively
    from tlqg_pyomo.planning.verify import verify

    firm = tuple(rule for rule in plan.scenario.constraints if not rule.soft)
    names = {rule.name for rule in plan.scenario.constraints if rule.soft}
    with exclusively():
        model = build(
            replace(plan.scenario, constraints=firm, disabled=plan.scenario.disabled - names),
            plan._path,
        )
        faults = verify(model).faults
        if obstacles := avoidance(model):
            risk, over = obstacles.risk(plan._path)
            faults += filter(
                None,
                [obstacles.collision(plan._path), over and f"collision_risk: it is {risk:.2g}"],
            )
        return faults


def _read(path: Path) -> dict[str, Any]:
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


def _array(stored: dict[str, Any], key: str, shape: tuple[int, ...], path: Path) -> Array:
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
