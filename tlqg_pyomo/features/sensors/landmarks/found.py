"""What the reader of a landmark file returns, whatever the format."""

import math
from collections.abc import Iterable
from typing import NamedTuple

_UPRIGHT = 0.2  # the least part of a tag's normal that lies in the plane


class Landmarks(NamedTuple):
    points: list[list[float]]  # x, y and perhaps z
    ids: list[str]  # empty if the file does not name them
    facing: list[float | None]  # the direction of each one's front; None for all round


def direction_of(front: Iterable[float]) -> float | None:
    """The direction in the plane of the x, y and z of a tag's normal, which may have any length.

    It is None for a tag on a floor or a ceiling, which is seen from all round.
    """
    x, y, z = front
    return math.atan2(y, x) if math.hypot(x, y) > _UPRIGHT * math.hypot(x, y, z) else None
