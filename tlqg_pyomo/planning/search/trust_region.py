"""A box round each position of the last path, within which a surrogate is good enough."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.system.rollout import Trajectory


class TrustRegion:
    """A constraint of the model, whose bounds are the parameter of its name in `scenario_data`."""

    def __init__(self, problem: Problem, name: str, doc: str) -> None:
        model, robot = problem.model, problem.scenario.robot
        self._plane = list(dict.fromkeys(robot.plane))
        keys = [(t, robot.states[i]) for t in model.steps for i in self._plane]
        self._ends = ends = pyo.Param(keys, ("low", "high"), initialize=0.0, mutable=True)
        model.scenario_data.add_component(name, ends)
        rows = {
            key: RangedExpression(
                (ends[*key, "low"], model.x[key], ends[*key, "high"]), (False, False)
            )
            for key in keys
        }
        model.add_component(name, region := pyo.Constraint(keys, rule=rows, doc=doc))
        model.scaling_factor.update((row, 2 / problem.scales.length) for row in region.values())

    def place(self, path: Trajectory, room: Array | float) -> None:
        """Centre it on a path that fills the last steps. `room` is a half width, or one a step."""
        boxes = path.states[1:, self._plane, None] + np.reshape(room, (-1, 1, 1)) * [-1, 1]
        region = np.tile([-np.inf, np.inf], len(self._ends) // 2).reshape(-1, *boxes.shape[1:])
        region[-len(boxes) :] = boxes
        set_values(self._ends.values(), region)
