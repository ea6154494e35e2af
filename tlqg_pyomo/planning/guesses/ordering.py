"""Matching places to the steps or the corners of a path, in their order."""

from collections.abc import Sequence

import numpy as np

from tlqg_pyomo.expressions.tape import Array


def in_order(costs: Array, apart: Sequence[bool] = ()) -> list[int]:
    """A column for each row of `costs`, never falling from row to row, with the least total.

    Where `apart[i]` is true, row i + 1 must take a later column than row i, if there is room.
    """
    if not len(costs):
        return []
    gaps = [int(one) for one in apart] or [0] * (len(costs) - 1)
    totals = [costs[0]]
    for row, gap in zip(costs[1:], gaps):
        least = np.minimum.accumulate(totals[-1])
        totals.append(row + (np.r_[np.inf, least[:-1]] if gap else least))
    if any(gaps) and not np.isfinite(totals[-1]).any():
        return in_order(costs)
    chosen = [int(totals[-1].argmin())]
    for total, gap in zip(totals[-2::-1], gaps[::-1]):
        chosen.append(int(total[: chosen[-1] + 1 - gap].argmin()))
    return chosen[::-1]
