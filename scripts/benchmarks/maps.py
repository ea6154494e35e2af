"""Plans, replans and new goals on random trips across a map, against map_baseline.py."""

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from problems.trips import Trip, TripMaker

import tlqg_pyomo as tlqg
from benchmarks import map_baseline
from benchmarks.measuring import cpu_timed, import_planner, print_header, print_row
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.system.rollout import rollout

PLAN, ONE_START = "`plan`", "`plan` with `starts: 1`"
REPLAN, UPDATE = "`replan`", "`update` with a new goal"
TARGETS = {PLAN: 3, ONE_START: 2, REPLAN: 0.3, UPDATE: 1.5}  # for the ratio of CPU times
STEPS_BEFORE_A_CHANGE = 5


@dataclass(frozen=True)
class Result:
    """One side's CPU time, and its plan's cost, which is NaN if it found no valid plan."""

    seconds: float
    cost: float


def by_hand(maker: TripMaker, trip: Trip) -> Result:
    """The baseline's whole plan for a trip. It counts only if its rollout is clear and arrives."""
    seconds, (controls, cost) = cpu_timed(lambda: map_baseline.solve(maker.grid, trip))
    scenario: Any = tlqg.load_scenario(maker.scenario(trip))
    states = rollout(scenario.system, scenario.mean, scenario.covariance, controls).states
    times = scenario.dt * np.arange(len(states))
    collides = scenario.world.overlaps(scenario.robot, states, times).any()
    arrives = scenario.goal.distance(states[-1]) <= 1.001 * scenario.goal.radius
    return Result(seconds, cost if arrives and not collides else np.nan)


def first_plan(scenario: Any) -> tuple[Result, Any]:
    """How `plan` does, and its plan, or None."""

    def planned() -> Any:
        try:
            return tlqg.plan(scenario)
        except tlqg.PlanningError:
            return None

    seconds, plan = cpu_timed(planned)
    return Result(seconds, plan.cost if plan else np.nan), plan


def drive(scenario: Any, controller: Any, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Drive a noisy robot for a few steps from the true state `x`, and return where it is then."""
    for _ in range(STEPS_BEFORE_A_CHANGE):
        x = scenario.robot.move(x, controller.act(), rng.normal(size=scenario.robot.noises))[0]
        controller.observe(readings_at(scenario, controller.steps + 1, x, rng))
    return x


def measure(maker: TripMaker, seed: int) -> Iterator[tuple[str, Result, Result]]:
    """Each measure on one trip: its name, our result and the baseline's.

    For a replan or a new goal, the baseline plans afresh from the same belief, in as many steps.
    """
    trip, rng = maker.trip(seed), np.random.default_rng([seed, 1])
    content = maker.scenario(trip) | {"clearance": 0}  # the baseline keeps none
    theirs = by_hand(maker, trip)
    yield ONE_START, first_plan(tlqg.load_scenario(content, {"starts": 1}))[0], theirs
    scenario = tlqg.load_scenario(content, {"execution.replan_distance": 1e9})  # only when asked
    ours, plan = first_plan(scenario)
    yield PLAN, ours, theirs
    if plan is None:
        return

    def compared(seconds: float, worked: bool, goal: np.ndarray) -> tuple[Result, Result]:
        if not worked:
            return Result(seconds, np.nan), theirs
        belief = {"mean": controller.mean, "covariance": controller.covariance}
        rest = replace(trip, **belief, goal=goal, steps=len(controller.plan.controls))
        return Result(seconds, controller.plan.cost), by_hand(maker, rest)

    controller: Any = tlqg.Controller(scenario, plan)
    x = drive(scenario, controller, rng.multivariate_normal(trip.mean, trip.covariance), rng)
    yield REPLAN, *compared(*cpu_timed(controller.replan), trip.goal)

    drive(scenario, controller, x, rng)
    goal, _ = maker.destination(controller.mean[:2], rng) or (trip.mean[:2], 0)
    change = {"goal.state": dict(zip("xy", goal.tolist()))}
    yield UPDATE, *compared(*cpu_timed(lambda: controller.update(change)), goal)


def summary(pairs: list[tuple[Result, Result]]) -> list[str]:
    """A row's figures. Times and costs are over the trips on which both sides found a plan."""
    failures = [sum(np.isnan(pair[side].cost) for pair in pairs) for side in (0, 1)]
    counts = [str(len(pairs)), "{} and {}".format(*failures)]
    solved = [(ours, theirs) for ours, theirs in pairs if np.isfinite(ours.cost + theirs.cost)]
    if not solved:
        return counts + [""] * 4
    our_time, their_time = (geometric_mean(r.seconds for r in side) for side in zip(*solved))
    worst = max(ours.cost / theirs.cost for ours, theirs in solved)
    times = [f"{our_time:.3g} s", f"{their_time:.3g} s"]
    return [*counts, f"{worst:.3f}", *times, f"{our_time / their_time:.2f}"]


def maps(paths: Sequence[Path], count: int) -> None:
    """Geometric means of CPU time over `count` trips on each map. Each trip is logged to stderr."""
    import_planner()
    results = defaultdict(list)
    for maker in map(TripMaker, paths):
        for seed in range(count):
            for name, ours, theirs in measure(maker, seed):
                results[name].append((ours, theirs))
                sides = (f"{one.seconds:.2f} s, cost {one.cost:.5g}" for one in (ours, theirs))
                print(
                    f"{maker.path.name} {seed}, {name}:", " against ".join(sides), file=sys.stderr
                )
    columns = "Trips", "Failures, ours and by hand", "Worst cost ratio", "CPU time", "By hand"
    print_header("Measure", *columns, "Ratio", "Target")
    for name, target in TARGETS.items():
        print_row(name, *summary(results[name]), target)
