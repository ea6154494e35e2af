#!/usr/bin/env python3
"""Switch each rule of thumb of the search off in turn, and show what the plans lose without it.

The problems are seeded random mixes of features and trips across a map, or the scenarios given
with --scenarios. A rule about first guesses is judged only on the problems whose guesses it
changes. Ratios are of the result without the rule to the result with it, so a rule that earns its
place has a ratio above 1 or loses plans.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import stress
from benchmarks.measuring import import_planner, print_header, print_row
from problems.trips import DEFAULT_MAP

import tlqg_pyomo as tlqg
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.scenario.types import Scenario

# The value that switches each rule off. The other settings are sizes, prices and tolerances that
# the search cannot do without, or bear only on replans.
GUESS_RULES: dict[str, Any] = {
    "corners_for_lattice": 10**9,
    "wall_toll": 0.0,
    "body_margin": 0.0,
    "margin_sigmas": 0.0,
    "easing_widths": (),
    "ways_round": 1,
    "viewpoints": 0,
    "lidar_strictness": 1.0,
    "tight_gap_price": 0.0,
    "distinct_distance": 0.0,
    "most_speedup": 1.0,
    "dodging_rows": 0,
    "effort_factors_if_lost": (),
    "curiosity": 0.0,
}
SEARCH_RULES: dict[str, Any] = {
    "starts_among_obstacles": 1,
    "retries": 0,
    "dearer_route": math.inf,
    "dearer_route_if_cluttered": math.inf,
    "catching_up": 1e9,
    "hopeless_lag": 1e9,
    "costly_chances": math.inf,
    "reserve_sigmas": 0.0,
    "further_turn": 0.0,
    "costly_margins": math.inf,
}
RULES = GUESS_RULES | SEARCH_RULES
KINDS = ["simple", "mixes", "trips"]


def without(rule: str, scenario: Scenario) -> Scenario:
    """The scenario with one rule switched off."""
    search, change = scenario.search, {rule: RULES[rule]}
    if rule in GUESS_RULES:
        change = {"guesses": replace(search.guesses, **change)}
    return replace(scenario, search=replace(search, **change))


def guessed_states(scenario: Scenario) -> np.ndarray:
    """The states of as many first guesses as the planner may try; none if it would refuse."""
    search = scenario.search
    count = (scenario.starts or search.starts_among_obstacles) + search.retries
    try:
        return np.array([guess.states for guess in islice(first_guesses(scenario), count)])
    except tlqg.PlanningError:
        return np.empty(0)


def may_matter(rule: str, scenario: Scenario, usual_states: np.ndarray) -> bool:
    """Whether the plan could change without the rule. This is far quicker than planning."""
    if rule in SEARCH_RULES or rule == "curiosity":  # its guess is not among the first ones
        return True
    return not np.array_equal(guessed_states(without(rule, scenario)), usual_states)


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("count", type=int, nargs="?", default=50, help="how many of each kind (default: 50)")
    add("--kind", nargs="+", choices=KINDS, default=KINDS[1:], help="default: mixes and trips")
    add("--map", type=Path, default=DEFAULT_MAP, help="the ROS map for trips (default: the office)")
    add("--scenarios", nargs="+", metavar="FILE", help="files or examples, in place of random ones")
    add("--rules", nargs="+", choices=RULES, default=[*RULES], metavar="RULE", help="default: all")
    options = parser.parse_args(words)
    if options.count < 1:
        parser.error("count must be at least 1")
    try:
        options.problems = [tlqg.load_scenario(name) for name in options.scenarios or ()] or [
            stress.scenario_of(seed, kind, options.map)
            for kind in options.kind
            for seed in range(options.count)
        ]
    except tlqg.ScenarioError as error:
        parser.error(str(error))
    return options


def main(words: Sequence[str] | None = None) -> None:
    options = parse(words)
    import_planner()
    pairs: dict[str, list[tuple[stress.Outcome, stress.Outcome]]] = {r: [] for r in options.rules}
    for scenario in options.problems:
        states = guessed_states(scenario)
        rules = [rule for rule in pairs if may_matter(rule, scenario, states)]
        if rules:
            usual = stress.outcome_of(scenario)
            for rule in rules:
                pairs[rule].append((stress.outcome_of(without(rule, scenario)), usual))

    print_header("Rule switched off", "Problems it may change", *stress.COMPARED)
    for rule, outcomes in pairs.items():
        print_row(f"`{rule}`", len(outcomes), *stress.compared(outcomes))


if __name__ == "__main__":
    main()
