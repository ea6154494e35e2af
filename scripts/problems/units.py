"""Rewriting a scenario in other units of length, and about another origin."""

import copy
import re
from typing import Any

import numpy as np


def in_units(content: dict[str, Any], unit: float, origin: tuple[float, float]) -> dict[str, Any]:
    """The same problem with x and y measured in 1 / `unit` metres from another origin.

    `content` is in formula form with a start `std`. Unless `unit` is 1, its goal is a position.
    """
    content, shifts = copy.deepcopy(content), dict(zip("xy", origin))

    def rewritten(formula: Any) -> str:
        return re.sub(
            r"\bl?([xy])\b", lambda m: f"(({m[0]} - {shifts[m[1]]!r})/{unit!r})", str(formula)
        )

    def placed(point: Any) -> list[float]:
        return [origin[0] + unit * point[0], origin[1] + unit * point[1], *point[2:]]

    robot, size = content["robot"], np.ones(len(content["robot"]["states"]))
    size[:2] = unit
    for section in (robot, *content["sensors"]):
        for key in section.keys() & {"let", "next", "measure"}:
            section[key] = {name: rewritten(formula) for name, formula in section[key].items()}
        if "visible" in section:
            section["visible"] = list(map(rewritten, section["visible"]))
        if "landmarks" in section:
            section["landmarks"] = list(map(placed, section["landmarks"]))
    robot["next"] |= {
        name: f"{shift!r} + {unit!r}*({robot['next'][name]})" for name, shift in shifts.items()
    }
    robot["body"] = [
        {k: unit * np.array(v) for k, v in ball.items()} for ball in robot.get("body", [])
    ]
    content["start"] = {
        "mean": placed(content["start"]["mean"]),
        "std": size * content["start"]["std"],
    }
    goal = content["goal"]["state"]
    goal = goal if isinstance(goal, dict) else dict(zip(robot["states"], goal))
    goal |= dict(zip("xy", placed([goal["x"], goal["y"]])))
    content["goal"] = {"state": goal, "radius": unit * content["goal"]["radius"]}
    content["cost"]["uncertainty"] = content["cost"]["uncertainty"] / size**2
    for obstacle in content.get("obstacles", []):
        if circle := obstacle.get("circle"):
            circle |= {"center": placed(circle["center"]), "radius": unit * circle["radius"]}
        else:
            obstacle["polygon"] = list(map(placed, obstacle["polygon"]))
    return content
