"""Simulated logs of a robot that wanders about a yard, for tests and for the benchmark."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import noisy, readings_at, true_starts
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.report.tables import write_csv
from tlqg_pyomo.system.algebra import wrap

_CORNERS = np.arange(8) * np.pi / 4
TRUE = {"qv": 0.02, "qw": 0.04, "gain": 0.9, "sr": 0.02, "sb": 0.02, "scale": 1.03, "warp": -0.2}
GUESSED = {"qv": 0.1, "qw": 0.1, "gain": 1, "sr": 0.05, "sb": 0.1, "scale": 1, "warp": 0}
YARD: dict[str, Json] = {
    "dt": 0.2,
    "parameters": TRUE,
    "robot": {
        "states": ["x", "y", "theta"],
        "controls": ["v", "w"],
        "noises": ["nx", "ny", "nw"],
        "angles": ["theta"],
        "rates": {
            "x": "gain*v*cos(theta) + qv*nx",
            "y": "gain*v*sin(theta) + qv*ny",
            "theta": "w + qw*nw",
        },
    },
    "sensors": [
        {
            "landmarks": np.round(5 * np.c_[np.cos(_CORNERS), np.sin(_CORNERS)], 2).tolist(),
            "noises": ["nr", "nb"],
            "angles": ["bearing"],
            "let": {"d": "sqrt((lx - x)**2 + (ly - y)**2)", "b": "atan2(ly - y, lx - x) - theta"},
            "measure": {"range": "d*(scale + warp*sin(b)**2 + sr*nr)", "bearing": "b + sb*nb"},
            "visible": ["cos(b) - 0.8"],
        }
    ],
    "start": {"mean": [0, 0, 0], "std": 0.02},
    "execution": {"gate": 0.9999},
}


def wander(
    steps: int, seed: int = 0, source: Json = YARD, overrides: Mapping[str, Json] | None = None
) -> dict[str, Array]:
    """The columns of a log, in which a robot heads for one random place after another.

    The robot has a position and a heading, and is commanded by its speed and its rate of turn. The
    places lie within 2 of its start.
    """
    scenario, rng = tlqg.load_scenario(source, overrides), np.random.default_rng(seed)
    names, x = Columns(scenario.system), true_starts(scenario, rng)
    states, controls, readings = [x], [], [np.full(len(names.readings), np.nan)]
    for t in range(steps):
        if t % 40 == 0:
            place, speed = scenario.mean[:2] + rng.uniform(-2, 2, 2), rng.uniform(0.1, 0.4)
        east, north = place - x[:2]
        controls.append(np.array([speed, np.clip(wrap(np.arctan2(north, east) - x[2]), -0.5, 0.5)]))
        states.append(x := noisy(scenario, rng)(t, x, controls[-1]))
        readings.append(readings_at(scenario, t + 1, x, rng))
    times, own = np.round(scenario.dt * np.arange(steps + 1), 9), len(names.truth)
    table = np.c_[times, [*controls, controls[-1] * np.nan], readings, np.array(states)[:, :own]]
    return dict(zip(("time", *names.controls, *names.readings, *names.truth), table.T))


def without_truth(log: Mapping[str, Array]) -> dict[str, Array]:
    return {name: column for name, column in log.items() if not name.startswith("true_")}


def write_log(path: Path, log: Mapping[str, Array]) -> Path:
    rows = np.transpose([*log.values()]).tolist()
    write_csv(path, [{k: v for k, v in zip(log, row) if v == v} for row in rows], [*log])
    return path
