"""A warning about a plan that keeps clear of the map as it was read."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.errors import ranges
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.features.maps.occupancy import UNKNOWN_GREY
from tlqg_pyomo.scenario.syntax.entry import Entry


def warnings(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """A warning if the plan crosses map cells that count as free, but look unexplored."""
    scenario = plan.scenario
    if scenario.map.unexplored is None or scenario.obstacles is None:
        return
    steps = np.flatnonzero(scenario.map.unexplored.cells.overlaps(scenario.robot, plan.states)) + 1
    if len(steps):
        threshold = scenario.map.unexplored.threshold
        message = (
            f"the plan crosses cells of grey {UNKNOWN_GREY}{ranges(steps.tolist())}. That grey "
            f"usually means unknown, but free_thresh {threshold.number():g} makes it free, as it "
            "does in ROS; to keep out of unexplored space, set free_thresh to 0.196"
        )
        yield threshold, message
