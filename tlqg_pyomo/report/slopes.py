"""A plan's sensitivities as a table, and the advice that they give."""

import math

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.features.design.words import end_of_range
from tlqg_pyomo.scenario.parametric import sets_a_lidar

_CHANGE = 0.1  # of a parameter's value
_NEGLIGIBLE = 1e-5  # of the objective; a smaller saving may be the solver's tolerance
HEADER = ("parameter", "value", "slope", "a 10% change")


def _saving(plan: Plan, name: str) -> float:
    """What a 10% change the better way saves, to first order; 0 if that is next to nothing."""
    if name in plan.design and not end_of_range(plan, name):
        return 0.0
    saving = abs(_CHANGE * plan.scenario.parameters[name] * plan.sensitivities[name])
    return saving if saving > _NEGLIGIBLE * abs(plan.objective or plan.cost) else 0.0


def _way(plan: Plan, name: str) -> str:
    return "lowering" if plan.sensitivities[name] > 0 else "raising"


def _effect(plan: Plan, name: str) -> str:
    slope = plan.sensitivities[name]
    if sets_a_lidar(plan.scenario, name):
        return "unknown, since it sets a figure of a lidar; use `tlqg sweep`"
    if not math.isfinite(slope):
        return "unknown, since the formulas are undefined on both sides"
    if name in plan.design and not end_of_range(plan, name):
        return "saves nothing, since it has been designed"
    if plan.scenario.parameters[name] == 0 and slope:
        return f"leaves it at 0; the slope favours {_way(plan, name)} it"
    if not (saving := _saving(plan, name)):
        return "saves nothing"
    beyond = ", beyond its range in `design`" * (name in plan.design)
    return f"{_way(plan, name)} it saves {saving:.3g}{beyond}"


def rows(plan: Plan) -> list[list[str]]:
    """A row under `HEADER` for each parameter, with the greatest saving first."""
    slopes, values = plan.sensitivities, plan.scenario.parameters
    return [
        [name, f"{values[name]:.5g}", f"{slopes[name]:.4g}", _effect(plan, name)]
        for name in sorted(slopes, key=lambda name: -_saving(plan, name))
    ]


def advice(plan: Plan) -> str:
    """Which parameter's 10% change would save the most, and which way."""
    if not plan.sensitivities:
        return (
            "There are no sensitivities, since the scenario has no top-level `parameters`. Put a "
            "number there, as in `parameters: {blur: 0.05}`, and write its name in its old place."
        )
    name = max(plan.sensitivities, key=lambda name: _saving(plan, name))
    if not (saving := _saving(plan, name)):
        unknown = not all(map(math.isfinite, plan.sensitivities.values()))
        known = ", among those whose slope is known" * unknown
        return f"To first order, no parameter's 10% change would save anything{known}."
    value, objective = plan.scenario.parameters[name], plan.objective or plan.cost
    better = value - math.copysign(_CHANGE * value, plan.sensitivities[name])
    return (
        f"{_way(plan, name).capitalize()} {name} by 10%, to {better:.4g}, would save the most: "
        f"about {saving:.3g} of {objective:.5g}, to first order."
    )
