#!/usr/bin/env python3
"""Plan seeded random scenarios that are feasible by construction, and count how they end.

With --search, each is planned with the default search settings and with the changed ones, to show
what a rule of thumb gains. The exit status is 1 if, with the defaults, a plan is invalid, the
planner crashes, or over 1% of the scenarios get no plan.
"""

import argparse
import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import yaml
from benchmarks.measuring import import_planner, print_header, print_row
from problems.mixes import random_mix
from problems.simple import random_scenario
from problems.trips import DEFAULT_MAP, TripMaker
from threadpoolctl import threadpool_limits

import tlqg_pyomo as tlqg
from tlqg_pyomo.scenario.search import SearchSettings

ENDINGS = ["verified", "no plan", "invalid", "crashed"]
NOTABLE_SECONDS, NOTABLE_COST_CHANGE = 10, 0.01  # beyond these, a seed gets a line on stderr
COMPARED = [
    *("Plans lost", "Plans gained", "Cost ratio (geometric mean)", "Best", "Worst"),
    "CPU time ratio (geometric mean)",
]
trip_maker = cache(TripMaker)


class Outcome(NamedTuple):
    ending: str  # one of ENDINGS
    seconds: float  # of CPU time in `plan`
    why: str = ""  # if it is not verified
    cost: float = np.nan


def scenario_of(seed: int, kind: str, map_path: Path) -> Any:
    if kind == "trips":
        maker = trip_maker(map_path)
        return tlqg.load_scenario(maker.scenario(maker.trip(seed)))
    return tlqg.load_scenario(random_mix(seed) if kind == "mixes" else random_scenario(seed))


def attempt(
    seed: int,
    kind: str = "simple",
    map_path: Path = DEFAULT_MAP,
    search: dict[str, Any] | None = None,
) -> Outcome:
    """The outcome of one random scenario, with `search` laid over its settings."""
    scenario = scenario_of(seed, kind, map_path)
    return outcome_of(replace(scenario, search=replace(scenario.search, **search or {})))


def outcome_of(scenario: Any) -> Outcome:
    """Plan the scenario, and verify the plan afresh."""
    began = time.process_time()
    try:
        plan = tlqg.plan(scenario)
    except tlqg.PlanningError as error:
        return Outcome("no plan", time.process_time() - began, str(error))
    except Exception as error:
        return Outcome("crashed", time.process_time() - began, repr(error))
    seconds = time.process_time() - began
    with tempfile.TemporaryDirectory() as folder:
        plan.save(path := Path(folder, "plan.json"))
        try:
            tlqg.load_plan(path)
        except tlqg.ScenarioError as error:
            return Outcome("invalid", seconds, str(error))
    return Outcome("verified", seconds, cost=plan.cost)


def attempt_each(
    variants: list[dict[str, Any]], kind: str, map_path: Path, seed: int
) -> list[Outcome]:
    return [attempt(seed, kind, map_path, search) for search in variants]


def warm_up() -> None:
    """Keep imports, and BLAS threads that only wait, out of a worker's CPU times."""
    import_planner()
    threadpool_limits(1)


def search_setting(text: str) -> tuple[str, Any]:
    """`name=value` as a field of `SearchSettings` and a value of that field's kind."""
    name, _, written = text.partition("=")
    defaults = asdict(SearchSettings())
    if name not in defaults:
        raise argparse.ArgumentTypeError(f"no setting {name!r}; choose from {', '.join(defaults)}")
    default = defaults[name]
    try:  # YAML would read 1e-3 and inf as text
        value = float(written) if isinstance(default, float) else yaml.safe_load(written)
    except (ValueError, yaml.YAMLError):
        value = written
    value = tuple(value) if isinstance(value, list) else value
    if default is not None and type(value) is not type(default):
        raise argparse.ArgumentTypeError(
            f"{name}: expected a value like {default}, not {written!r}"
        )
    return name, value


def label(search: dict[str, Any]) -> str:
    return ", ".join(f"`{name}={value}`" for name, value in search.items()) or "defaults"


def remark(outcome: Outcome, default: Outcome) -> str:
    """What is worth saying about one seed's outcome, if anything."""
    if outcome.ending != "verified" or outcome.seconds > NOTABLE_SECONDS:
        return f"{outcome.ending} after {outcome.seconds:.1f} s. {outcome.why}"
    if abs(outcome.cost / default.cost - 1) > NOTABLE_COST_CHANGE:
        return f"{outcome.cost / default.cost:.3f} times the cost with the defaults"
    return ""


def print_endings(names: list[str], columns: list[list[Outcome]], seeds: range) -> None:
    times = "Mean CPU time", "Median", "Worst"
    print_header("Search", *(ending.capitalize() for ending in ENDINGS), *times)
    for name, outcomes in zip(names, columns):
        counts, seconds = Counter(o.ending for o in outcomes), [o.seconds for o in outcomes]
        typical = (f"{average:.2f} s" for average in (np.mean(seconds), np.median(seconds)))
        worst = f"{max(seconds):.2f} s (seed {seeds[np.argmax(seconds)]})"
        print_row(name, *(counts[ending] for ending in ENDINGS), *typical, worst)


def compared(pairs: list[tuple[Outcome, Outcome]]) -> list[object]:
    """The columns `COMPARED` for pairs (new, old). Ratios are over those in which both planned."""
    costs = np.reshape([(new.cost, old.cost) for new, old in pairs], (-1, 2))
    times = np.array([new.seconds / old.seconds for new, old in pairs])
    now, before = np.isfinite(costs).T
    figures = [""] * 4
    if (both := now & before).any():
        cost = costs[both, 0] / costs[both, 1]
        figures = [f"{ratio:.4f}" for ratio in (geometric_mean(cost), cost.min(), cost.max())]
        figures.append(f"{geometric_mean(times[both]):.2f}")
    return [(before & ~now).sum(), (now & ~before).sum(), *figures]


def print_comparison(names: list[str], columns: list[list[Outcome]]) -> None:
    """Each variant against the first."""
    print_header("Against the defaults", *COMPARED)
    for name, outcomes in zip(names[1:], columns[1:]):
        print_row(name, *compared(list(zip(outcomes, columns[0]))))


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("count", type=int, nargs="?", default=500, help="how many scenarios (default: 500)")
    add("first", type=int, nargs="?", default=0, help="the first seed (default: 0)")
    add("jobs", type=int, nargs="?", default=2, help="how many processes (default: 2)")
    add("--kind", choices=["simple", "mixes", "trips"], default="simple")
    add("--map", type=Path, default=DEFAULT_MAP, help="the ROS map for trips (default: the office)")
    add(
        "--search",
        type=search_setting,
        nargs="+",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fields of `scenario.search` to change together; each --search is judged by itself",
    )
    add("--save", type=Path, metavar="DIR", help="write each scenario there, for `tlqg plan`")
    options = parser.parse_intermixed_args(words)
    if min(options.count, options.jobs) < 1 or options.first < 0:
        parser.error("count and jobs must be at least 1, and the first seed at least 0")
    if options.kind == "trips":
        try:
            trip_maker(options.map)
        except tlqg.ScenarioError as error:
            parser.error(str(error))
    elif options.map != DEFAULT_MAP:
        parser.error("only trips read --map; add --kind trips")
    return options


def main(words: Sequence[str] | None = None) -> int:
    options = parse(words)
    seeds = range(options.first, options.first + options.count)
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
        for seed in seeds:
            content = dict(scenario_of(seed, options.kind, options.map).content)
            (options.save / f"{options.kind}-{seed}.json").write_text(json.dumps(content))

    variants = [{}, *map(dict, options.search)]
    names = [label(search) for search in variants]
    columns: list[list[Outcome]] = [[] for _ in variants]
    with ProcessPoolExecutor(options.jobs, initializer=warm_up) as pool:
        work = partial(attempt_each, variants, options.kind, options.map)
        for seed, outcomes in zip(seeds, pool.map(work, seeds)):
            for name, column, outcome in zip(names, columns, outcomes):
                column.append(outcome)
                if said := remark(outcome, outcomes[0]):
                    print(f"seed {seed}, {name}: {said}", file=sys.stderr, flush=True)
    print_endings(names, columns, seeds)
    if options.search:
        print_comparison(names, columns)
    endings = Counter(outcome.ending for outcome in columns[0])
    return int(
        endings["no plan"] > 0.01 * len(seeds) or endings["crashed"] + endings["invalid"] > 0
    )


if __name__ == "__main__":
    sys.exit(main())
