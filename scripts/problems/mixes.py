"""Scenarios that mix the planner's features at random.

Each is built round a witness: a path that random controls give, and the spread of the true state
about it with only a position fix. All that is then added either keeps `SIGMAS` of that spread away
from the witness, or can only narrow the spread. So the witness is a valid plan. With
`horizon: auto`, it is so only if the planner chooses enough steps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

import tlqg_pyomo as tlqg
from problems.simple import random_obstacle
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.system.rollout import rollout

SIGMAS = 5
CHANCES = {  # of each feature being in a mix
    "continuous time": 0.5,
    "wind": 0.3,
    "rate limits": 0.35,
    "slow sensor": 0.35,
    "long body": 0.4,
    "obstacles": 0.6,
    "moving obstacles": 0.3,
    "landmarks": 0.7,
    "uncertain landmarks": 0.25,
    "occlusion": 0.5,
    "blind zone": 0.25,
    "lane": 0.35,
    "goal probability": 0.35,
    "auto horizon": 0.15,
    "condensed": 0.2,
}


@dataclass(frozen=True)
class Vehicle:
    """A robot with two controls, and the noises `na` and `nb`."""

    rates: dict[str, str]  # each state's time derivative
    limits: dict[str, float]  # the most of each control, in either direction
    cruise: float  # the first control's value that keeps it going at about 0.5 m/s


_ROLLING = {"x": "(v + 0.025*na)*cos(theta)", "y": "(v + 0.025*na)*sin(theta)"}
VEHICLES = {
    "point": Vehicle({"x": "vx + 0.025*na", "y": "vy + 0.025*nb"}, {"vx": 1.1, "vy": 1.1}, 0.5),
    "unicycle": Vehicle(_ROLLING | {"theta": "w + 0.025*nb"}, {"v": 1.1, "w": 0.9}, 0.5),
    "bicycle": Vehicle(
        _ROLLING | {"theta": "v*tan(steer)/0.5 + 0.015*nb"}, {"v": 1.1, "steer": 0.6}, 0.5
    ),
    "boat": Vehicle(
        {
            "x": "surge*cos(theta)",
            "y": "surge*sin(theta)",
            "theta": "rudder + 0.02*nb",
            "surge": "thrust - 0.5*surge + 0.02*na",
        },
        {"thrust": 0.7, "rudder": 0.8},
        0.25,
    ),
    "puck": Vehicle(
        {"x": "vx", "y": "vy", "vx": "fx - 0.5*vx + 0.025*na", "vy": "fy - 0.5*vy + 0.025*nb"},
        {"fx": 0.7, "fy": 0.7},
        0.25,
    ),
}


@dataclass(frozen=True, eq=False)
class Witness:
    """A path that stays valid whatever is added to the scenario."""

    positions: np.ndarray  # (K + 1, 2)
    spreads: np.ndarray  # (K + 1,): the true position's largest standard deviation
    seconds: float
    reach: float  # of the body, from the position


def random_mix(seed: int) -> dict[str, Any]:
    """A scenario as `load_scenario` takes it. Its `name` lists the robot and the features."""
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(list(VEHICLES)))
    features = {name for name, chance in CHANCES.items() if rng.uniform() < chance}
    if "theta" not in VEHICLES[kind].rates:
        features -= {"long body"}
    if "landmarks" not in features:
        features -= {"uncertain landmarks", "occlusion"}
    if not features & {"obstacles", "moving obstacles"}:
        features -= {"occlusion"}

    content, witness = _open_ground(VEHICLES[kind], features, rng)
    obstacles = []
    if "obstacles" in features:
        obstacles += [_obstacle(witness, rng, moving=False) for _ in range(rng.integers(2, 8))]
    if "moving obstacles" in features:
        obstacles += [_obstacle(witness, rng, moving=True) for _ in range(rng.integers(1, 4))]
    if obstacles:
        content["obstacles"] = [entry for entry, _ in obstacles]
    content["sensors"] += _further_sensors(
        witness, [shape for _, shape in obstacles], features, rng
    )

    end, radius = witness.positions[-1], max(0.2, SIGMAS * witness.spreads[-1])
    content["goal"] = {"state": dict(zip("xy", end)), "radius": radius}
    if "goal probability" in features:
        content["goal"]["probability"] = rng.choice([0.8, 0.9, 0.95])
    if "lane" in features:
        side = rng.choice([-1, 1])
        edge = (side * witness.positions[:, 1] + SIGMAS * witness.spreads).max()
        content["constraints"] = {"lane": {"require": f"{side}*y <= {edge}", "probability": 0.95}}
    if "auto horizon" in features:
        content["horizon"] = "auto"
    if "condensed" in features:
        content["formulation"] = "condensed"
    return content | {"name": ", ".join([kind, *sorted(features)])}


def _robot(vehicle: Vehicle, features: set[str]) -> dict[str, Any]:
    rates = dict(vehicle.rates)
    if "wind" in features:
        rates["y"] += " + 0.06*cos(time/3)"
    offsets = [-0.2, 0, 0.2] if "long body" in features else [0]
    robot = {
        "states": list(rates),
        "controls": list(vehicle.limits),
        "noises": ["na", "nb"],
        "angles": ["theta"] if "theta" in rates else [],
        "body": [{"at": [forward, 0], "radius": 0.14} for forward in offsets],
    }
    if "continuous time" in features:
        return robot | {"rates": rates}
    return robot | {"next": {state: f"{state} + dt*({rate})" for state, rate in rates.items()}}


def _open_ground(
    vehicle: Vehicle, features: set[str], rng: np.random.Generator
) -> tuple[dict[str, Any], Witness]:
    """The scenario with its robot, limits and position fix, and the witness in it."""
    dt, steps, most = 0.5, int(rng.integers(16, 37)), np.array(list(vehicle.limits.values()))
    knots = [vehicle.cruise, 0] + most * rng.uniform(-1, 1, (4, 2)) * [0.15, 0.35]
    controls = np.transpose([np.interp(np.linspace(0, 3, steps), range(4), u) for u in knots.T])
    every = int(rng.integers(2, 5)) if "slow sensor" in features else 1
    content: dict[str, Any] = {
        "dt": dt,
        "horizon": steps,
        "robot": _robot(vehicle, features),
        "sensors": [{"model": "position", "noise": 0.1, "every": every}],
        "start": {"mean": [0] * len(vehicle.rates), "std": 0.03},
        "goal": {"state": {"x": 0, "y": 0}, "radius": 1},  # until the witness's end is known
        "cost": {"uncertainty": 10 ** rng.uniform(0.5, 2.5), "control": 1},
        "limits": {"controls": {name: [-top, top] for name, top in vehicle.limits.items()}},
    }
    if "rate limits" in features:  # the witness changes its controls at under a third of this
        content["limits"]["control_rates"] = dict(vehicle.limits)
        content["start"]["control"] = controls[0]

    scenario = tlqg.load_scenario(content)
    path = rollout(scenario.system, scenario.mean, scenario.covariance, controls)
    variances = np.linalg.eigvalsh(predict(scenario, path).state[:, :2, :2])[:, -1]
    reach = max(abs(ball["at"][0]) + ball["radius"] for ball in content["robot"]["body"])
    return content, Witness(path.states[:, :2], np.sqrt(variances), steps * dt, reach)


def _obstacle(
    witness: Witness, rng: np.random.Generator, moving: bool
) -> tuple[dict[str, Any], shapely.Geometry]:
    """An obstacle that the witness passes closely but safely: its entry, and its first shape."""
    room = witness.reach + SIGMAS * witness.spreads.max()
    about = np.vstack([witness.positions - room, witness.positions + room])
    while True:
        entry, shape = random_obstacle(rng, about)
        travel = rng.normal(0, 2.5, 2) if moving else np.zeros(2)
        seen_from_it = witness.positions - np.linspace([0, 0], travel, len(witness.positions))
        if room < shape.distance(shapely.LineString(seen_from_it)) < room + 0.5:
            track = {"track": [[0, 0, 0], [witness.seconds, *travel]]} if moving else {}
            return entry | track, shape


def _further_sensors(
    witness: Witness, shapes: list[shapely.Geometry], features: set[str], rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Sensors that are better than the fix in places, and so tempt the plan off the witness."""

    def place() -> np.ndarray:
        while True:
            point = rng.choice(witness.positions) + rng.normal(0, 1.5, 2)
            if not shapely.dwithin(shapes, shapely.Point(point), 0.1).any():
                return point

    sensors: list[dict[str, Any]] = []
    if "landmarks" in features:
        landmarks = [place() for _ in range(rng.integers(1, 4))]
        beacons = {"model": "range", "landmarks": landmarks, "height": 0.5}
        beacons |= {"landmark_std": 0.05} if "uncertain landmarks" in features else {}
        sensors.append(beacons | {"occluded": "occlusion" in features})
    if "blind zone" in features:
        zone = {"circle": {"center": place(), "radius": rng.uniform(0.5, 1.5)}}
        sensors.append({"model": "position", "noise": 0.03, "blind_in": [zone]})
    return sensors
