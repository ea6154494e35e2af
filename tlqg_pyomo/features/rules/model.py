"""The scenario's own constraints and cost terms in the model."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.features.rules.probability import ChanceConstraint
from tlqg_pyomo.features.rules.rows import OwnConstraint, OwnCost, OwnRule
from tlqg_pyomo.features.rules.spec import constraints_of, cost_terms_of
from tlqg_pyomo.model.cost import collect_costs
from tlqg_pyomo.model.part import Part
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    for rule in (*cost_terms_of(problem.stated), *constraints_of(problem.stated)):
        kind = ChanceConstraint if rule.chance else OwnConstraint if rule.sign else OwnCost
        part = kind(problem, rule)
        part.state_at(rule.steps(problem.scenario.horizon))
        yield part


def shape(scenario: Scenario) -> object:
    return [
        (r.name, r.text, r.first, r.last, r.soft, r.chance and r.chance.probability)
        for r in (*constraints_of(scenario), *cost_terms_of(scenario))
    ]


def cost_range(scenario: Scenario, guess: Trajectory) -> float:
    """How much the `cost.terms` may change with the path: by as much as they vary along it."""
    at = guess.times[:-1], guess.states[1:], guess.controls, guess.covariances[1:]
    return sum(
        float(np.nan_to_num(np.std(term.values(*at)), posinf=0)) * len(term.steps(scenario.horizon))
        for term in cost_terms_of(scenario)
    )


def prepare_for_replans(problem: Problem) -> None:
    """State each rule at every step, so that a replan of any length only switches rows."""
    rules = [part for part in problem.parts if isinstance(part, OwnRule)]
    partial = any(len(rule.stated) < len(problem.model.steps) for rule in rules)
    for rule in rules:
        rule.grow()
    if partial:
        collect_costs(problem)
