"""Drawing the robot's body and its heading."""

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle, Patch, Polygon

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import Robot

_ARROWHEAD = np.array([[1.0, 0.0], [0.45, 0.25], [0.45, -0.25]])  # forward and left
_ARROW = 0.02  # of the picture's width


def body_patches(robot: Robot, state: Array, color: str) -> list[Patch]:
    """The footprint, or else the balls, at `state` (nx,)."""
    if robot.footprint:
        corners = robot.placed(robot.footprint.corners, state)
        fill, edge = to_rgba(color, 0.07), to_rgba(color, 0.6)
        return [Polygon(corners, facecolor=fill, edgecolor=edge, linewidth=0.7, zorder=3)]
    return [
        Circle(tuple(centre), radius, color=color, alpha=0.15, linewidth=0)
        for centre, radius in zip(robot.centres(state), robot.body[:, 2])
    ]


def heading_patches(robot: Robot, state: Array, color: str, width: float) -> list[Patch]:
    """An arrowhead before the robot's position, in a picture this wide. None without a heading."""
    if robot.heading is None:
        return []
    corners = robot.placed(_ARROWHEAD * _ARROW * abs(width), state)
    return [Polygon(corners, facecolor=color, edgecolor="black", linewidth=0.3, zorder=6)]
