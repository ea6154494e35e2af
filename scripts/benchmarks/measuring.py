"""Timing, memory and Markdown tables."""

import gc
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import tlqg_pyomo as tlqg


def import_planner() -> None:
    """Plan once on a map, so that the planner's imports stay out of the times that follow."""
    tlqg.plan(tlqg.load_scenario("office", {"starts": 1}))


def timed(
    work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """The seconds that `work` takes by `clock`, and its result."""
    gc.collect()
    began = clock()
    result = work()
    return clock() - began, result


def cpu_timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Like `timed`, in this process's CPU seconds, which other load on the machine affects less."""
    return timed(work, time.process_time)


def alternate(
    repeats: int, *sides: Callable[[], tuple[float, Any]]
) -> tuple[list[float], list[Any]]:
    """Each side's median time and last result. A first round, with its imports, is dropped."""
    rounds = [[side() for side in sides] for _ in range(repeats + 1)][1:]
    medians = [statistics.median(seconds for seconds, _ in column) for column in zip(*rounds)]
    return medians, [result for _, result in rounds[-1]]


def megabytes(field: str) -> float:
    """Resident memory, now or at its peak. Linux only; getrusage would count the parent's peak."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*columns: str) -> None:
    """Start a Markdown table, after a blank line."""
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_ratio_header() -> None:
    """Start a table for the rows of `report`."""
    print_header("Measure", "This", "That", "Ratio", "Target")


def report(measure: str, sides: Iterable[float], target: str, unit: str = "s") -> None:
    """Print a row that compares two figures."""
    ours, theirs = sides
    print_row(measure, f"{ours:.3g} {unit}", f"{theirs:.3g} {unit}", f"{ours / theirs:.2f}", target)
