"""The keys `avoidance`, `barrier` and `collision_risk`."""

from dataclasses import dataclass
from typing import NamedTuple

from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.task import need_position
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario

KEYS = ("avoidance", "barrier", "collision_risk")
_METHODS = ["constraints", "barrier"]


@dataclass(frozen=True)
class Barrier:
    """The paper's M1, M2, q and m, and the points of the Riemann sum. None: automatic."""

    M1: float | None
    M2: float | None
    q: int
    m: int
    samples: int | None


class Avoidance(NamedTuple):
    """How a scenario keeps clear of its obstacles."""

    method: str  # "constraints" or "barrier"
    barrier: Barrier
    collision_risk: float | None  # as it is written, even if it is switched off


def read(given: Reading) -> Avoidance:
    method = given["avoidance"].otherwise(_METHODS[0]).choice("method", _METHODS)
    section = given["barrier"].fields([], ["M1", "M2", "q", "m", "samples"])
    barrier = Barrier(
        section["M1"].optional(Entry.number, 0),
        section["M2"].optional(Entry.number, 0),
        section.otherwise("q", 2).integer(1, 20),
        section.otherwise("m", 4).integer(1, 100),
        section["samples"].optional(Entry.integer, 1, 100),
    )
    risk = given["collision_risk"].optional(Entry.probability)
    return Avoidance(method, barrier, risk if given.has("collision_risk") else 0.05)


def avoidance_in(scenario: Scenario) -> Avoidance:
    return scenario.specs["obstacles"]


def risk_budget(scenario: Scenario) -> float | None:
    """The largest allowed chance of a collision. None if only the nominal path must clear."""
    off = scenario.obstacles is None or "collision_risk" in scenario.disabled
    return None if off else avoidance_in(scenario).collision_risk


def check(scenario: Scenario) -> None:
    for key in ("obstacles", "map"):
        need_position(scenario.source[key], scenario.robot)


def switches(scenario: Scenario) -> dict[str, Json]:
    shapes = scenario.source["obstacles"].plain() or None, scenario.written.get("map")
    return {"obstacles": shapes, "collision_risk": avoidance_in(scenario).collision_risk}
