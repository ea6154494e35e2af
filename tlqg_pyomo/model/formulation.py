"""What a formulation tells the planner about itself. Only `build` is required of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.families import Family
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.feedback import Feedback
from tlqg_pyomo.system.rollout import Trajectory

MOST_ALGEBRAIC = 30  # the most states for a formulation that writes the Riccati step out
FEW_ITERATIONS = 20  # assumed in time estimates; problems of many states rarely take fewer


@dataclass(frozen=True)
class Size:
    """The most states that a formulation holds, and the memory and time that a scenario needs.

    The estimates err on the low side, since a scenario is refused on them.
    """

    most_states: float = float("inf")
    bytes: float = 0.0
    seconds: float = 0.0


def algebraic_size(scenario: Scenario) -> Size:
    """The `Size` of a formulation that writes the Riccati step out, in about 2.4 n^3 Pyomo nodes.

    The formula for the time follows the table for `simultaneous` in docs/speed.md.
    """
    n, K = len(scenario.mean), scenario.horizon
    seconds = 2 * (n / 12) ** 5 + FEW_ITERATIONS * K * 1.6e-6 * n**3.6
    return Size(MOST_ALGEBRAIC, 500.0 * K * n**3, seconds)


@dataclass(frozen=True, eq=False)
class Formulation:
    """Each field is what the formulation's module defines under that name, or else a default."""

    name: str
    build: Callable[[pyo.ConcreteModel, Scenario], None]
    """Declares `model.x`, `model.P` and the equations that tie them to `model.u`."""
    values: Callable[[Scenario, Trajectory, Array], Mapping[str, Array]] | None = None
    """The values of its further variables along a path, given `model.floor`."""
    UNITS: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """How a matrix is scaled, if not like a covariance; see `Scales.of`."""
    scale: Callable[[pyo.ConcreteModel, Scenario, Scales], None] | None = None
    """Changes `model.scaling_factor`, once the whole model has its usual factors."""
    size: Callable[[Scenario], Size] = algebraic_size

    # For a formulation whose covariances are computed outside the algebra:
    EXTERNAL: bool = False
    """Whether it has an external block, which only some solvers can call."""
    family: Callable[[Component], Family | None] = Family.of
    """Sees one of its components as a vector or matrix for each step."""
    declare_spread: Callable[[pyo.ConcreteModel, pyo.Set, Array], pyo.Var] | None = None
    """Makes the variable for the true state's spread, from its index and its first values."""
    hold_gains: Callable[[pyo.ConcreteModel, Feedback], None] | None = None
    """Takes the feedback under which that spread is computed."""
