"""What the rows of a comparison show together: growth with size, and performance profiles."""

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from tlqg_pyomo.files import Json

Rows = Sequence[Mapping[str, Json]]
_FEWEST_SIZES = 3  # a line through two points fits any noise
PROFILED = ("seconds", "iterations", "objective_evaluations")


def exponent(points: Mapping[int, float]) -> float | None:
    """The p of time = c size^p by least squares, or None if there are fewer than three sizes."""
    if len(points) < _FEWEST_SIZES:
        return None
    return float(np.polyfit(np.log([*points]), np.log([*points.values()]), 1)[0])


def growth(rows: Rows, along: str) -> list[dict[str, Json]]:
    """How the time of one iteration grows with "horizon" in each scenario, or with "states" at
    each horizon.

    For each formulation and solver with several sizes: the `points`, and their `exponent`.
    Scenarios with the same number of states give one point, at their median.
    """
    held = "scenario" if along == "horizon" else "horizon"
    series: dict[tuple[Json, ...], dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row["ok"] and row["iterations"]:
            times = series[row[held], row["formulation"], row["solver"]][row[along]]
            times.append(row["solve_seconds"] / row["iterations"])
    laws = []
    for key, sizes in series.items():
        if len(sizes) > 1:
            points = {size: statistics.median(sizes[size]) for size in sorted(sizes)}
            law = {"along": along, "points": [*points.items()], "exponent": exponent(points)}
            laws.append(dict(zip((held, "formulation", "solver"), key)) | law)
    return laws


def profiles(rows: Rows) -> list[dict[str, Json]]:
    """The data of Dolan and Moré's performance profiles, for each measure and method.

    `ratios` has an entry for each problem: the method's figure over the least of any method, or
    None if it found no plan. A method is left out unless it was tried on every problem, and
    reported the measure wherever it found a plan.
    """
    methods: dict[tuple[str, str], list[Mapping[str, Json]]] = defaultdict(list)
    for row in rows:
        methods[row["formulation"], row["solver"]].append(row)
    problems = len({(row["scenario"], row["horizon"]) for row in rows})
    found = []
    for measure in PROFILED:
        figures = {
            # A solve that starts at its optimum takes no iteration, which counts as one.
            method: [(row[measure] or 1) if row["ok"] else None for row in own]
            for method, own in methods.items()
            if len(own) == problems and all(row[measure] is not None for row in own if row["ok"])
        }
        if len(figures) < 2:
            continue
        least = [min(filter(None, column), default=1) for column in zip(*figures.values())]
        for (formulation, solver), own in figures.items():
            ratios = [figure and figure / best for figure, best in zip(own, least)]
            method = {"formulation": formulation, "solver": solver}
            found.append(method | {"measure": measure, "ratios": ratios})
    return found
