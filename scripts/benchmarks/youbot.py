"""Plans, replans and control steps on the paper's youBot problem."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import baseline
import numpy as np

import tlqg_pyomo as tlqg
from benchmarks.measuring import alternate, print_ratio_header, report, timed

EXAMPLE, LANDMARKS = "youbot-range-bearing-3", [[0.5, 2.0], [2.4, 0.3], [2.6, 2.5]]


def youbot(horizon: int = 25, /, **overrides: Any) -> Any:
    """The example over 12.5 s, cut into `horizon` steps."""
    return tlqg.load_scenario(EXAMPLE, {"horizon": horizon, "dt": 12.5 / horizon, **overrides})


def by_hand(horizon: int, mapped: bool) -> Callable[[], tuple[float, Any]]:
    return lambda: timed(lambda: baseline.solve(horizon, 12.5 / horizon, LANDMARKS, mapped)[0])


def first_plan(horizon: int = 25, /, **overrides: Any) -> Callable[[], tuple[float, Any]]:
    def side() -> tuple[float, Any]:
        scenario = youbot(horizon, **overrides)
        return timed(lambda: tlqg.plan(scenario).cost)

    return side


def plan() -> None:
    """A first plan, against the same problem written by hand in CasADi."""
    print_ratio_header()
    for K, repeats, target in ((25, 15, "1.0"), (250, 5, "0.5")):
        (explored, ours, unrolled, mapped), costs = alternate(
            repeats, first_plan(K), first_plan(K, starts=1), by_hand(K, False), by_hand(K, True)
        )
        if np.ptp(costs) > 1e-5 * costs[0]:
            raise SystemExit(f"the costs disagree: {costs}")
        report(f"first plan, K = {K}, against unrolled", (explored, unrolled), target)
        report("the same with `starts: 1`, as the baseline has", (ours, unrolled), target)
        report("the same, against mapped", (ours, mapped), "stretch: 1.0")


def readings(scenario: Any, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sensor = scenario.system.sensors[0]
    return sensor.read(x, sensor.landmarks, rng.normal(size=(len(sensor.landmarks), 2)))[0].ravel()


def under_way(scenario: Any, found: Any, steps: int, rng: np.random.Generator) -> Any:
    """A controller that has driven a noisy youBot for `steps` steps of the plan `found`."""
    controller, x = tlqg.Controller(scenario, found), rng.normal(scenario.mean, baseline.SPREAD)
    for _ in range(steps):
        x = scenario.robot.move(x, controller.act(), rng.normal(size=3))[0]
        controller.observe(readings(scenario, x, rng))
    return controller


def replan() -> None:
    """The first replan of a noisy run, against a whole plan by hand."""
    print_ratio_header()
    for K, repeats in ((25, 21), (250, 9)):
        rng = np.random.default_rng(0)
        inside: list[float] = []

        def side(K: int = K, rng: Any = rng, inside: list[float] = inside) -> tuple[float, Any]:
            scenario = youbot(K, **{"execution.replan_distance": 1e9})
            controller = under_way(scenario, tlqg.plan(scenario), 3, rng)
            seconds, worked = timed(controller.replan)
            if not worked:
                raise SystemExit("a replan failed")
            inside.append(controller.plan.attempts[0].seconds)
            return seconds, worked

        (ours, mapped), _ = alternate(repeats, side, by_hand(K, True))
        report(f"first replan, 3 steps into K = {K}, against mapped", (ours, mapped), "0.5")
        solving = statistics.median(inside)
        report("the same, against its own time in IPOPT", (ours, solving), "stretch: 2.0")


def step() -> None:
    """One control step, against a plain EKF and LQR in NumPy."""
    print_ratio_header()
    scenario = youbot(250, **{"execution.replanning": "off"})
    found, rng, marks = tlqg.plan(scenario), np.random.default_rng(0), np.array(LANDMARKS)
    heard = [readings(scenario, x, rng) for x in found.states[1:201]]
    nominals = list(zip(found.states, found.controls, found.gains))
    watchful = youbot(250, **{"execution.replan_distance": 1e9})

    def ours() -> np.ndarray:
        controller = tlqg.Controller(watchful, found)
        for z in heard:
            controller.act()
            controller.observe(z)
        return controller.mean

    def theirs() -> np.ndarray:
        mean, P = scenario.mean, scenario.covariance
        for z, nominal in zip(heard, nominals):
            mean, P = baseline.ekf_lqr_step(mean, P, nominal, z, scenario.dt, marks)
        return mean

    seconds, means = alternate(21, lambda: timed(ours), lambda: timed(theirs))
    if np.abs(means[0] - means[1]).max() > 0.02:
        raise SystemExit(f"the filters disagree: {means}")
    report(
        "act and observe, against a plain EKF and LQR",
        [1e6 * s / len(heard) for s in seconds],
        "3",
        "µs",
    )


def background() -> None:
    """A control loop at 50 Hz among obstacles, in which the robot is pushed three times."""
    print_ratio_header()
    pushes = [{"step": step, "by": {"y": 0.8}} for step in (10, 35, 60)]
    scenario = youbot(
        100, obstacles=[{"circle": {"center": [1.2, 0.6], "radius": 0.1}}], truth={"push": pushes}
    )
    found = tlqg.plan(scenario)
    for name, apart, target in (("in the background", True, "10"), ("in the loop", False, "")):
        rng, x, seconds = np.random.default_rng(0), scenario.mean, []
        with tlqg.Controller(scenario, found, background=apart) as controller:
            while not controller.done:
                began = time.perf_counter()
                u, step = controller.act(), controller.steps + 1
                acting = time.perf_counter() - began
                x = scenario.robot.move(x, u, rng.normal(size=3))[0]
                z = readings(scenario, x := x + scenario.truth.pushes.get(step, 0), rng)
                time.sleep(0.02)
                began = time.perf_counter()
                controller.observe(z)
                seconds.append(1000 * (acting + time.perf_counter() - began))
        if not controller.reached or sum(not one.failure for one in controller.replans) < 2:
            raise SystemExit(f"the run went wrong: {controller.reason}, {controller.replans}")
        sides = max(seconds), statistics.median(seconds)
        report(f"slowest step against the median, replans {name}", sides, target, "ms")
