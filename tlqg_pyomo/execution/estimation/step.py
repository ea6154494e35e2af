"""What the filter is given for one step, kept so that the step can be filtered again."""

from typing import NamedTuple

from tlqg_pyomo.execution.estimation.filters import Estimate, Filter, Nominal, Prior, update
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import System


class Step(NamedTuple):
    """One move of the robot, and the readings after it."""

    number: int  # the first step of a run is 1
    system: System  # at the time of this step
    control: Array  # (nu,)
    nominal: Nominal
    readings: Array  # the flat raw ones, with NaN for a gap
    kind: Filter
    gate: float | None

    def predict(self, mean: Array, covariance: Array) -> Prior:
        """The belief after the move, from the one before it."""
        return self.kind(self.system, mean, covariance, self.control, self.nominal)

    def correct(self, prior: Prior) -> Estimate:
        """The belief after those readings that pass the gate."""
        return update(self.system, prior, self.readings, self.gate)
