"""A verified plan, as plain data."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from tlqg_pyomo.display import shortened, viewer
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.prediction import Prediction, predict
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json, write_json
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

FORMAT = 2  # of `plan.json`; `planning.formats` knows the earlier ones
# The attributes that stand first in the file, as they are.
_HEAD = ("cost", "objective", "formulation", "solver", "solver_version", "live_margins")
OPTIMAL = 3e-3  # the largest `residual` of an optimum: a step would save 0.001% of the objective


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
    """The result of optimising from one first guess."""

    guess: Array  # states
    states: Array | None  # None if it gave no valid plan
    cost: float | None
    failure: str
    seconds: float  # inside the solver

    def __repr__(self) -> str:
        result = shortened(self.failure) if self.cost is None else f"cost {self.cost:.6g}"
        return f"<Attempt of {self.seconds:.2g} s: {result}>"


@dataclass(frozen=True, eq=False, repr=False)
class Multipliers:
    """A solve's Lagrange multipliers, in the order in which its solver was given the model."""

    on_bounds: Array
    on_rows: Array
    curvature: Array | None = None  # of an external block, if the solve had to learn that


@dataclass(frozen=True, eq=False)
class Edits:
    """What was changed in the model that a plan was solved from."""

    horizon: int  # of that model
    statements: Sequence[Json] = field(default=(), repr=False)  # see `planning.edits.statements`
    unstored: Sequence[str] = ()  # the edits that a file of an earlier version could not hold

    @property
    def fields(self) -> dict[str, Json]:
        """The statements that changed a field of the scenario, by the field's name."""
        return {one["field"]: one for one in self.statements if "field" in one}

    def as_json(self) -> dict[str, Json]:
        statements, unstored = self.statements, self.unstored
        return {"changed": sorted(self.fields), "statements": statements, "unstored": unstored}

    @property
    def lost(self) -> str:
        """Why the plan cannot replan; empty if it can."""
        if not self.unstored:
            return ""
        return (
            f"this plan's model was edited in ways that its file does not hold "
            f"({'; '.join(self.unstored)}), so it tracks but does not replan. Solve that model "
            "again, and save the plan that `solve` returns"
        )


# The fields of a scenario that an edit to its model can change, each with its section in a file.
SECTIONS = {"mean": "start", "covariance": "start", "goal": "goal", "disabled": "disable"}
SECTIONS |= {"parameters": "parameters"}


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Nominal controls, the beliefs that they lead to, and the LQR gains that track them."""

    scenario: Scenario
    path: Trajectory
    formulation: str
    solver: str
    slacks: tuple[Slack, ...] = ()
    attempts: tuple[Attempt, ...] = ()  # the best first
    objective: float | None = None  # what the solver minimised, without the obstacle terms
    explored: Mapping[str, int] = field(default_factory=dict)  # how many quick starts ended how
    edits: Edits | None = None  # None unless its model has been in the user's hands
    live_margins: bool = False  # whether its obstacle margins were optimised, as its replans' are
    multipliers: Multipliers | None = None  # for a replan to start from
    # The planner that made it, whose compiled model its replans use. It is left out of a pickle.
    planner: object = None
    driven: tuple[Rate, ...] = ()  # from its Monte Carlo validation; a replan has had none

    design: Mapping[str, float] = field(default_factory=dict)  # the values that the planner chose
    slopes: Callable[[], dict[str, float]] | None = None  # gives `sensitivities`; not pickled
    solver_version: str = ""  # the program that ran, as it names itself; empty if not known
    residual: float | None = None  # of the first-order conditions, if they were checked
    passed: int = 0  # how many of the scenario's stops a replan leaves out, from the first

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"planner": None, "slopes": None}

    @cached_property
    def sensitivities(self) -> dict[str, float]:
        """The slope of the optimal objective in each top-level parameter, and in a designed `dt`.

        They come from the solver's multipliers, with no further solve. Raises PlanningError for a
        plan that has none, such as one that was read from a file.
        """
        if self.slopes:
            return self.slopes()
        if self.scenario.parameters.keys() == {"dt"} and not self.design:
            return {}
        raise PlanningError(
            "sensitivities: only a plan that comes straight from `plan` or `solve` has the "
            "multipliers for them; plan again with this one as the `guess`"
        )

    @property
    def controls(self) -> Array:
        """(K, nu)"""
        return self.path.controls

    @property
    def states(self) -> Array:
        """(K + 1, nx). Angles run on continuously, and are not wrapped."""
        return self.path.states

    @property
    def covariances(self) -> Array:
        """(K + 1, nx, nx): of the estimation error, after each step's reading."""
        return self.path.covariances

    @cached_property
    def cost(self) -> float:
        """The sum of tr(Wx P_t) + u' Wu u, without barrier, soft or own terms."""
        return self.scenario.cost(self.covariances, self.controls)

    @property
    def gains(self) -> Array:
        """(K, nu, nx): the control is controls[t] - gains[t] @ (estimate - states[t]).

        Under a rate limit, `prediction.rate_gains[t]` @ (last control - controls[t - 1]) goes too.
        """
        return self.prediction.gains

    @property
    def stop_steps(self) -> list[int]:
        """The step at which it passes each stop. A replan has only the stops that were left."""
        return [*self.prediction.place_steps.values()]

    @cached_property
    def prediction(self) -> Prediction:
        return predict(self.scenario, self.path, self.passed)

    def save(self, path: str | os.PathLike[str], *, sensitivities: bool = False) -> None:
        """Write the plan as JSON that `load_plan` reads, with its `sensitivities` if asked."""
        scenario, prediction, robot = self.scenario, self.prediction, self.scenario.robot
        if (self.states[0] != scenario.mean).any() or len(self.controls) != scenario.horizon:
            raise ScenarioError(
                f"{path}: this plan does not run from its scenario's start, so it could not be "
                "read back; save the first plan, or a scenario with the new `start`"
            )
        readings, edits = scenario.system.readings, self.edits
        predicted = [name for names in scenario.hooks("check", "PREDICTIONS") for name in names]
        predicted.remove("place_steps")  # which has a key of its own
        content = {
            "format": FORMAT,
            **{key: getattr(self, key) for key in _HEAD},
            "residual": self.residual,
            "edited": self.edits is not None,
            "edits": edits and edits.as_json(),
            "tracks_every_state": True,
            "substeps": robot.substeps,
            "names": {"states": robot.states, "controls": robot.controls, "readings": readings},
            "prediction": {
                **{name: getattr(prediction, name) for name in predicted},
                "saturation_probability": prediction.saturation.max(),
                "expected_cost": prediction.expected_cost,
            },
            **({"stop_steps": self.stop_steps} if scenario.via else {}),
            **({"design": dict(self.design)} if self.design else {}),
            **({"sensitivities": self.sensitivities} if sensitivities else {}),
            "driven": [rate.as_json() for rate in self.driven],
            "binding": [vars(slack) for slack in self.slacks if slack.binding],
            "starts": [{"cost": a.cost, "failure": a.failure} for a in self.attempts],
            "explored": dict(self.explored),
            **{key: getattr(self, key) for key in ("controls", "states", "covariances", "gains")},
            **({"rate_gains": prediction.rate_gains} if scenario.limits.rated else {}),
            "scenario": {**scenario.content, "disable": sorted(scenario.disabled)},
        }
        write_json(Path(path), content)

    def table(self) -> list[dict[str, object]]:
        """The rows of `plan.csv`, one for each step, in a form that `pandas.DataFrame` takes."""
        return viewer().plan_rows(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw the path and its uncertainty on the Matplotlib axes `ax`, and return the axes.

        Without `ax`, this makes a pyplot figure in the current backend, with a title and a legend.
        """
        return viewer().plot_plan(self, ax)

    def _repr_html_(self) -> str:
        return viewer().plan_html(self)

    def __repr__(self) -> str:
        name, steps = self.scenario.name, len(self.controls)
        return f"<Plan for {name!r}: {steps} steps, cost {self.cost:.6g}>"
