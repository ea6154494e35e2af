"""The keys that say how to keep clear of the obstacles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.task import need_position
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario

KEYS = ("avoidance", "barrier", "collision_risk", "clearance", "clear_start", "safe_stop")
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
    clearance: float  # the least gap to leave, beyond the margins for risk
    clear_start: bool  # whether the robot is known to touch nothing at its start
    safe_stop: bool  # whether the braking after a plan's end must keep clear too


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
    risk = risk if given.has("collision_risk") else 0.05
    clearance = given["clearance"].otherwise(given.map.grid.cell if given.map.grid else 0).number(0)
    flags = (given[key].otherwise(True).flag() for key in ("clear_start", "safe_stop"))
    return Avoidance(method, barrier, risk, clearance, *flags)


def old_defaults(version: int, content: Mapping[str, Json]) -> dict[str, Json]:
    has_world = content.get("obstacles") or content.get("map")
    old: dict[str, Json] = {"clearance": 0, "clear_start": False, "safe_stop": False}
    return old if version < 2 and has_world else {}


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
