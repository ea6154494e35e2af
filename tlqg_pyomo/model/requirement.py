"""Until the rivals have left it."""

from tlqg_pyomo.model.part import Surrogate as Requirement
from tlqg_pyomo.model.rounds import Stage

__all__ = ["Requirement", "Stage"]
