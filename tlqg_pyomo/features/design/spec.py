"""The key `design`: parameters that the planner chooses, each within a range."""

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.scenario import parametric
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.types import Scenario


def _parameter_names(given: Reading) -> tuple[str, ...]:
    """A part of its own, so that the design stays while only the parameters' values change."""
    return ("dt", *given["parameters"].mapping())


def _read_design(given: Reading) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, item in given["design"].mapping().items():
        if name not in given.parameter_names:
            item.fail(
                f"{unknown('parameter', name, given.parameter_names)}. Only `dt` and the top-level "
                "`parameters` can be designed; add it there, and use its name in the formulas"
            )
        low, high = (end.number(angle=True) for end in item.items(2, "low, high"))
        if low >= high:
            item.fail(f"the range from {low:g} to {high:g} is empty; widen it, or remove this")
        if name == "dt" and low <= 0:
            item.fail("a step must take some time; give a low end above 0")
        ranges[name] = low, high
    return ranges


KEYS = ("design",)
PARTS = {"parameter_names": _parameter_names, "design": _read_design}
FIXED = {"design": "the robot has been built with the plan's values, and replans hold those"}


def check_opened(scenario: Scenario) -> None:
    """Refuse a parameter that cannot be a variable."""
    symbolic = parametric.with_symbols(scenario) if scenario.design else scenario
    for name, item in scenario.source["design"].mapping().items():
        if reason := parametric.why_constant(symbolic, name):
            item.fail(f"{name} cannot be designed: {reason}")
        if not parametric.is_read(symbolic, name):
            item.fail(f"{name} cannot be designed: {parametric.UNREAD}, or remove it from `design`")
