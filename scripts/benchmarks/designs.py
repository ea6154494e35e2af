"""What a sweep saves on fresh plans, and what a design adds to a plan."""

from functools import partial

import numpy as np

import tlqg_pyomo as tlqg
from benchmarks.measuring import alternate, cpu_timed, print_header, print_row
from tlqg_pyomo.evaluation.sweep import Sweep
from tlqg_pyomo.files import Json
from tlqg_pyomo.planning.loading import read_overrides

YOUBOT = "youbot-range-bearing-3"
BLUR = {"parameters.blur": 0.05, "sensors.0.range_growth": "blur"}
SWEEPS: list[tuple[str, dict[str, Json], str, float, float]] = [
    (YOUBOT, {}, "cost.uncertainty", 100, 10_000),
    (YOUBOT, {}, "cost.control", 0.0005, 0.01),
    (YOUBOT, {}, "goal.radius", 0.05, 0.5),
    (YOUBOT, BLUR, "parameters.blur", 0.02, 0.1),
    (YOUBOT, {}, "sensors.0.range_noise", 0.005, 0.05),
    ("light-dark", {}, "cost.control", 0.2, 5),
]
LANDMARK = {"parameters.along": 0.5, "sensors.0.landmarks.0.0": "along"}
DESIGNS: list[tuple[str, dict[str, Json], dict[str, Json]]] = [
    (YOUBOT, LANDMARK, {"along": [0, 3]}),
    (YOUBOT, {"cost.time": 2}, {"dt": [0.1, 2]}),
    ("dock-tag", {"goal.probability": None}, {"along": [0, 7]}),
]
REPEATS = 3


def _swept(source: str, changes: dict[str, Json], key: str, values: list[float]) -> list[float]:
    swept = Sweep(source, read_overrides(changes), key, values)
    swept.run(False, lambda done, total: None)
    return [plan.cost for _, plan in swept.planned]


def _cost(source: str, changes: dict[str, Json]) -> float:
    return tlqg.plan(tlqg.load_scenario(source, changes)).cost


def _fresh(source: str, changes: dict[str, Json], key: str, values: list[float]) -> list[float]:
    return [_cost(source, changes | {key: value}) for value in values]


def sweep() -> None:
    """CPU seconds for ten values, loading included. The target is a third of the fresh plans'."""
    print_header(
        "Scenario", "Key", "Sweep", "Ten fresh plans", "Ratio", "Cost, of the fresh plan's"
    )
    for source, changes, key, low, high in SWEEPS:
        case = source, changes, key, np.geomspace(low, high, 10).tolist()
        sides = (partial(cpu_timed, partial(way, *case)) for way in (_swept, _fresh))
        (ours, theirs), (warm, fresh) = alternate(REPEATS, *sides)
        shares = np.divide(warm, fresh)
        times = f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}"
        print_row(f"`{source}`", f"`{key}`", *times, f"{shares.min():.3f} to {shares.max():.3f}")


def design() -> None:
    """CPU seconds of a plan with and without a design. The target is at most 5 times as long."""
    print_header("Scenario", "Design", "Formulation", "With", "Without", "Ratio", "Cost")
    for source, changes, ranges in DESIGNS:
        for formulation in ("simultaneous", "condensed"):
            cases = (changes | {"formulation": formulation, "design": d} for d in (ranges, None))
            sides = (partial(cpu_timed, partial(_cost, source, case)) for case in cases)
            (ours, theirs), (cost, before) = alternate(REPEATS, *sides)
            names = f"`{source}`", f"`{', '.join(ranges)}`", f"`{formulation}`"
            times = f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}"
            print_row(*names, *times, f"{cost:.4g}, from {before:.4g}")
