"""A design in summaries."""

from collections.abc import Iterator

from tlqg_pyomo.execution.plan import Plan

_AT_AN_END = 1e-3  # of a range; an interior-point solver stops just short of a bound


def end_of_range(plan: Plan, name: str) -> str:
    """The end of its range at which a designed value lies, "low" or "high"; else empty."""
    if name not in plan.scenario.design:  # it was set free in the model
        return ""
    low, high = plan.scenario.design[name]
    share = (plan.design[name] - low) / (high - low)
    return "low" if share < _AT_AN_END else "high" if share > 1 - _AT_AN_END else ""


def summary(plan: Plan) -> Iterator[str]:
    for name, value in plan.design.items():
        line = f"design: {name} = {value:.5g}"
        if name in plan.scenario.design:
            end, ends = end_of_range(plan, name), "{:g} to {:g}".format(*plan.scenario.design[name])
            advice = f", at the {end} end of {ends}; a wider range may cost less"
            line += advice if end else f", within {ends}"
        yield line
