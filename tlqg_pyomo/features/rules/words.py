"""The scenario's own constraints and cost terms, in summaries and in LaTeX."""

from collections.abc import Callable, Iterator

from tlqg_pyomo.errors import ranges
from tlqg_pyomo.features.rules.spec import constraints_of, cost_terms_of
from tlqg_pyomo.scenario.types import Scenario


def costs(scenario: Scenario, formula: Callable[[object], str]) -> Iterator[tuple[str, str]]:
    for term in cost_terms_of(scenario):
        yield term.name, rf"\textstyle\sum_t {formula(term.text)}"


def equations(scenario: Scenario, formula: Callable[..., str]) -> Iterator[tuple[str, str]]:
    for rule in constraints_of(scenario):
        note = ranges(rule.steps(scenario.horizon)) + (", soft" if rule.soft else "")
        note += f", with probability {rule.chance.probability}" if rule.chance else ""
        yield rule.name, rf"{formula(rule.text, relation=True)} \text{{{note}}}"
