"""How time and memory grow with the problem, the workers and the length of a run."""

import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
from problems.crowd import crowded_square

import tlqg_pyomo as tlqg
from benchmarks.measuring import alternate, cpu_timed, megabytes, print_ratio_header, report, timed
from benchmarks.youbot import EXAMPLE, LANDMARKS, first_plan, under_way, youbot


def _fresh_plan(horizon: int) -> tuple[float, float]:
    first_plan()()
    seconds = first_plan(horizon)()[0]
    return seconds, megabytes("VmHWM")


def horizon() -> None:
    """Time and peak memory for ten times the steps, each in a fresh process."""
    print_ratio_header()

    def side(K: int) -> Callable[[], tuple[float, Any]]:
        def fresh() -> tuple[float, Any]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                return pool.submit(_fresh_plan, K).result()

        return fresh

    seconds, peaks = alternate(3, side(2500), side(250))
    report("time, K = 2,500 against 250", seconds, "12")
    report("peak memory, K = 2,500 against 250", peaks, "12, and under 1,500 MB", "MB")


def landmarks() -> None:
    """A first plan with ten times the landmarks."""
    print_ratio_header()

    def side() -> tuple[float, Any]:
        many = [*LANDMARKS, *rng.uniform(-1, 4, (27, 2)).tolist()]
        return first_plan(**{"sensors.0.landmarks": many})()

    rng = np.random.default_rng(0)
    report("first plan, 30 landmarks against 3", alternate(9, side, first_plan())[0], "10")


def crowd() -> None:
    """A first plan through 200 moving obstacles, against one through 20 of them."""
    print_ratio_header()

    def side(count: int) -> Callable[[], tuple[float, Any]]:
        def planned() -> tuple[float, Any]:
            scenario = tlqg.load_scenario(crowded_square(count))
            return cpu_timed(lambda: tlqg.plan(scenario).cost)

        return planned

    seconds, costs = alternate(1, side(200), side(20))
    report("first plan, 200 moving obstacles against 20", seconds, "10", "CPU s")
    report("its cost, likewise", costs, "", "")


def stops() -> None:
    """A first plan with ten times the stops, and with the horizon in proportion."""
    print_ratio_header()

    def side(count: int, **surely: float) -> Callable[[], tuple[float, Any]]:
        *via, goal = ({"x": 2 * i, "y": (-1) ** i} for i in range(1, count + 2))
        zigzag = {
            "dt": 0.5,
            "horizon": 10 * count,
            "robot": {"model": "unicycle"},
            "sensors": [{"model": "position", "noise": 0.05}],
            "start": {"mean": [0, 0, 0], "std": 0.05},
            "stops": [{"state": state, "radius": 0.3, **surely} for state in via],
            "goal": {"state": goal, "radius": 0.3},
            "cost": {"uncertainty": 10, "control": 1},
            "limits": {"control_norm": 1.5},
        }
        return lambda: cpu_timed(lambda: tlqg.plan(tlqg.load_scenario(zigzag)).cost)

    report("first plan, 40 stops against 4", alternate(3, side(40), side(4))[0], "14", "CPU s")
    seconds = alternate(1, side(40, probability=0.9), side(4, probability=0.9))[0]
    report("likewise, each with a probability", seconds, "14", "CPU s")


def command(*words: str) -> Callable[[], tuple[float, Any]]:
    return lambda: timed(
        lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)
    )


def batch() -> None:
    """Monte Carlo without replans, side by side against one run at a time."""
    print_ratio_header()
    scenario = tlqg.load_scenario("light-dark", {"execution.replanning": "off"})
    found = tlqg.plan(scenario)

    def together() -> tuple[float, Any]:
        return cpu_timed(lambda: tlqg.simulate(scenario, 1000, plan=found))

    def one_by_one() -> tuple[float, Any]:
        with mock.patch("tlqg_pyomo.evaluation.parallel.workers.batch_size", return_value=1):
            return together()

    seconds, summaries = alternate(3, together, one_by_one)
    if not np.isclose(*(one["planners"]["tlqg"]["cost"] for one in summaries)):
        raise SystemExit("the two ways of simulating disagree")
    report("simulate 1,000 runs without replans, against one by one", seconds, "0.05", "CPU s")


def jobs() -> None:
    """Monte Carlo on one core against two."""
    print_ratio_header()
    with tempfile.TemporaryDirectory() as folder:
        words = ["-m", "tlqg_pyomo", "simulate", EXAMPLE, "--runs=1500", "--out", folder, "--jobs"]
        seconds = [[command(*words, count)()[0] for count in "12"] for _ in range(3)]
    report("simulate 1,500 runs, one job against two", np.median(seconds, axis=0), "at least 1.6")


def help_() -> None:
    """The start-up of the command line."""
    print_ratio_header()
    sides = (
        command("-m", "tlqg_pyomo", "--help"),
        command("-c", "import pyomo.environ, casadi, sympy"),
    )
    report(
        "`tlqg --help`, against importing Pyomo, CasADi and SymPy", alternate(9, *sides)[0], "0.5"
    )


def memory() -> None:
    """Resident memory over 1,000 replans, after 100 that let the allocator settle."""
    print_ratio_header()
    for name, obstacles in (
        ("in the open", []),
        ("beside an obstacle", [{"circle": {"center": [1.2, 0.6], "radius": 0.1}}]),
    ):
        scenario = youbot(
            obstacles=obstacles, collision_risk=0.3, starts=1, **{"execution.replan_distance": 1e9}
        )
        found, rng = tlqg.plan(scenario), np.random.default_rng(0)
        for count in range(1100):
            if count == 100:
                before = megabytes("VmRSS")
            under_way(scenario, found, 1 + count % 20, rng).replan()
        report(
            f"memory after 1,000 replans {name}, against before",
            (megabytes("VmRSS"), before),
            "no growth",
            "MB",
        )
