"""A plan's sensitivities as a table, and the advice that they give."""

import math

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.features.design.words import end_of_range

_CHANGE = 0.1  # of a parameter's value
_NEGLIGIBLE = 1e-5  # of the objective; a smaller saving may be the solver's tolerance
HEADER = ("parameter", "value", "slope", "a 10% change")


def _effect(plan: Plan, name: str) -> tuple[float, str]:
    """What a 10% change the better way saves, to first order, as a number and in words."""
    slope, value = plan.sensitivities[name], plan.scenario.parameters[name]
    saving, way = abs(_CHANGE * value * slope), "lowering" if slope > 0 else "raising"
    tests = plan.scenario.hooks("spec", "is_tabulated")
    if not math.isfinite(slope) or any(test(plan.scenario, name) for test in tests):
        return 0, "unknown, since it sets a lidar or a table, or has no slope; use `tlqg sweep`"
    if value == 0 and slope:
        return 0, f"leaves it at 0; the slope favours {way} it"
    is_free = name in plan.design and not end_of_range(plan, name)
    if is_free or saving <= _NEGLIGIBLE * abs(plan.objective or plan.cost):
        return 0, "saves nothing"
    beyond = ", beyond its range in `design`" if name in plan.design else ""
    return saving, f"{way} it saves {saving:.3g}{beyond}"


def _ranked(plan: Plan) -> list[str]:
    """The parameters, with the greatest saving first."""
    return sorted(plan.sensitivities, key=lambda name: -_effect(plan, name)[0])


def rows(plan: Plan) -> list[list[str]]:
    """A row under `HEADER` for each parameter."""
    slopes, values = plan.sensitivities, plan.scenario.parameters
    return [[k, f"{values[k]:.5g}", f"{slopes[k]:.4g}", _effect(plan, k)[1]] for k in _ranked(plan)]


def advice(plan: Plan) -> str:
    """Which parameter's 10% change would save the most, and which way."""
    if not (slopes := plan.sensitivities):
        return "The scenario has no top-level `parameters`; name a number there to get its slope."
    name = _ranked(plan)[0]
    if not (saving := _effect(plan, name)[0]):
        return "To first order, a 10% change would save nothing where the slope is known."
    value = plan.scenario.parameters[name]
    better = value - math.copysign(_CHANGE * value, slopes[name])
    return (
        f"{'Lowering' if slopes[name] > 0 else 'Raising'} {name} by 10%, to {better:.4g}, would "
        f"save the most: about {saving:.3g} of {plan.objective or plan.cost:.5g}, to first order."
    )
