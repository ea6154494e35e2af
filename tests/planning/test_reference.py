"""The reference cases, judged by their own independent checker."""

import json

import pytest
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run

OPEN = [
    *(f"berkeley-{i}" for i in range(1, 6)),
    *(
        f"youbot-{sensor}-{count}"
        for sensor in ("range-bearing", "bearing", "range")
        for count in (1, 3)
    ),
    *(
        f"youbot-{name}"
        for name in (
            "range-squared",
            "light-dark-quadratic",
            "light-dark-hyperbolic",
            "long",
            "own-constraints",
        )
    ),
    "unicycle-landmarks",
]


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        *((name, 1.01) for name in OPEN),
        ("youbot-two-ways", 1.1),
        ("unicycle-bugtrap", 1.1),
        ("unicycle-sandbox", None),
        *((f"wider/{name}", 1.01) for name in ("quadrotor", "slam-11", "slam-29")),
        *(
            (f"wider/{name}", 1.02)
            for name in ("car-continuous", "boat-in-a-current", "arm-two-link")
        ),
        ("wider/gps-tunnel", 1.02),
        ("wider/rooms-lure", 1.05),
        ("wider/door-needs-light", 1.1),
        ("wider/crossing-traffic", None),
    ],
)
@pytest.mark.slow
def test_a_case_passes_the_checker_at_its_known_cost(reference, name, allowed):
    import check

    path = reference / "cases" / f"{name}.yaml"
    plan = tlqg.plan(tlqg.load_scenario(path))
    stated = {key: getattr(plan, key) for key in ("cost", "controls", "states", "covariances")}
    cost, faults = check.faults(check.Scenario(path), stated)
    assert faults == []
    if allowed:
        assert cost <= allowed * json.loads(path.with_name("costs.json").read_text())[path.stem]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["kink", "field"])
def test_real_files_are_planned_and_driven(reference, place):
    maps = reference / "maps"
    camera = {
        "model": "range-bearing",
        "landmarks": maps / "wpilib" / "2025-reefscape-welded.json",
        "max_range": 5,
        "field_of_view": 1.2,
    }
    settings = {
        "kink": {
            "map": maps / "dynobench" / "kink_0.yaml",
            "sensors": [{"model": "range-bearing", "landmarks": [[1.5, 4], [3, 3], [4.5, 3.4]]}],
            "start__mean": [0.5, 4, 1.55],
            "goal__state": [5.5, 4, 1.55],
        },
        "field": {
            "map": None,
            "sensors": [camera],
            "start__mean": [8, 2, 3],
            "goal__state": {"x": 2, "y": 6},
        },
    }
    s = scenario("office", robot__body=[{"radius": 0.12}], starts=1, **settings[place])
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), seed=0)
    assert (run.reached, run.in_goal, run.collided) == (True, True, False)
