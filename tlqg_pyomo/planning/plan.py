"""A verified plan."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from tlqg_pyomo.execution.prediction import Prediction, predict
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.table import Outcome
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Array


@dataclass(frozen=True)
class Slack:
    """One row of a constraint at the optimum."""

    name: str
    step: int | None  # None for a constraint that belongs to no one step
    slack: float  # the distance to its bound; 0 for an equality
    multiplier: float | None  # the cost saved by each unit of loosening; None if not reported
    binding: bool


@dataclass(frozen=True, eq=False)
class Attempt:
    """What became of one first guess."""

    guess: Array  # states
    states: Array | None  # None if it gave no valid plan
    cost: float | None
    violation: float | None  # the worst of its answer, in scaled units
    failure: str
    outcomes: tuple[Outcome, ...]  # one for each solve


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Nominal controls, the beliefs that they lead to, and the LQR gains that track them."""

    scenario: Scenario
    _path: Trajectory
    formulation: str
    solver: str
    slacks: tuple[Slack, ...] = ()
    _attempts: tuple[Attempt, ...] = ()
    _edited: bool = False  # whether its model has been in the user's hands
    _changes: dict[str, Any] = field(default_factory=dict)  # to its scenario, made in that model
    _model: Any = field(default=None)  # kept compiled, for replans

    @property
    def controls(self) -> Array:
        """(K, nu)"""
        return self._path.controls

    @property
    def states(self) -> Array:
        """(K + 1, nx). Angles run on continuously, and are not wrapped."""
        return self._path.states

    @property
    def covariances(self) -> Array:
        """(K + 1, nx, nx): of the estimation error, after each step's reading."""
        return self._path.covariances

    @cached_property
    def cost(self) -> float:
        """The sum of tr(Wx P_t) + u' Wu u, without barrier, soft or own terms."""
        return self.scenario.cost(self.covariances, self.controls)

    @property
    def gains(self) -> Array:
        """(K, nu, nx): the control is controls[t] - gains[t] @ (estimate - states[t])."""
        return self.prediction._gains

    @cached_property
    def prediction(self) -> Prediction:
        return predict(self.scenario, self._path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan, with its scenario, as JSON that `load_plan` reads."""
        from tlqg_pyomo.planning.storage import save_plan

        save_plan(self, Path(path))

    def __repr__(self) -> str:
        return (
            f"<Plan for {self.scenario.name!r}: {len(self.controls)} steps, cost {self.cost:.6g}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A model is left behind unless it holds edits, since it can be built again."""
        return vars(self if self._edited else replace(self, _model=None))
