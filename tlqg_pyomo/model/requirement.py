"""What every requirement offers to the search, to verification and to diagnosis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Slack
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.trial import Trial
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Component, Member
from tlqg_pyomo.system.rollout import Trajectory


@dataclass(frozen=True)
class Stage:
    """Which steps of the model a solve is for, and how much it must achieve."""

    first: int = 0  # the model's step at which the path starts; all before it is fixed
    replanning: bool = False  # the robot is under way, so its start must be taken as it is
    thorough: bool = True  # go on until the rounds settle, and not only to a valid answer
    searching: bool = True  # if not, the model is only fitted to a path, with nothing to spare
    averaged_noise: bool = True  # if not, the model's P is the paper's even under live margins
    # By a requirement's name: how much more it asks for, after a plan failed its trial.
    caution: Mapping[str, Term] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Answer:
    """One round's controls, rolled out and held to the model's constraints."""

    path: Trajectory
    faults: list[str]
    broken: frozenset[str] = frozenset()  # the names of the constraints among the faults
    slacks: tuple[Slack, ...] = ()
    objective: float = float("nan")  # to be minimised, and without the obstacle terms
    violation: float = float("nan")  # the worst, in scaled units


class Next(IntEnum):
    """What a requirement wants after a round. The search does the greatest that any one wants."""

    CONTENT = 0
    ONWARD = 1  # another round, fitted about this answer
    BACK = 2  # another round, fitted about the same path as this one was
    GIVE_UP = 3


@dataclass(frozen=True)
class Review:
    """A requirement's judgement of an answer."""

    next: Next = Next.CONTENT
    fault: str = ""  # what makes the answer invalid, beyond the faults that it already lists
    risk: float | None = None  # its chance of a collision, if that alone is the fault
    slacks: tuple[Slack, ...] = ()  # of the rows that it judges itself
    enough: bool = False  # if the answer is valid, stop here, whatever others would still refine
    margin_cost: float = 0.0  # what the answer would save, to first order, with no margins


class Requirement:
    """One thing that a plan must meet. Its constructor adds its components to the model.

    Most are one constraint whose numbers come from the scenario. Others are exact only near a
    path. For those, the search calls `begin`, and then in each round `refit` and `review`.
    """

    name: str  # as the user knows it, in `disable` and in messages
    price: float = 1.0  # of a unit of violation, when a diagnosis looks for what must give
    # Some controls always meet it, so a diagnosis does not relax it unless the user bounded one.
    always_possible = False
    squared = False  # its rows are stated on squares, and reported on their roots
    judges_itself = False  # `review` checks it exactly, so `verify` leaves its rows alone
    off_with: tuple[str, ...] = ()  # other requirements, without which it makes no sense
    fitted: tuple[str, ...] = ()  # the components that the search sets, and so are never edits

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.model = model

    @property
    def component_name(self) -> str:
        """The name of its Constraint in the model, if it has one."""
        return self.name

    @property
    def constraint(self) -> Component | None:
        """Its Pyomo Constraint. None if it has none, or the user has deleted it."""
        return self.model.component(self.component_name)

    @property
    def active(self) -> bool:
        return self.constraint is not None and self.constraint.active

    def step_of(self, row: Member) -> int | None:
        """The step that one of its rows belongs to, which by default is the row's first index."""
        index = row.index()
        return index[0] if isinstance(index, tuple) else index

    def switch_off(self) -> None:
        if (constraint := self.constraint) is not None:
            constraint.deactivate()
            for row in constraint.values():
                self.model.scaling_factor.pop(row, None)

    def cost(self) -> list[Term]:
        """Its terms of the objective, which `model.own_cost` holds."""
        return []

    def take_numbers(self) -> None:
        """Set its parameters from `problem.scenario`, which is new but has the same shape."""

    def begin(self, stage: Stage) -> None:
        """Get ready for the rounds from a new first guess, and forget what earlier ones taught."""

    def refit(self, path: Trajectory) -> None:
        """Set its parameters so that its rows are right about `path`."""

    def review(self, answer: Answer, settled: bool) -> Review:
        """Judge a round's answer. `settled` says that the objective has all but stopped moving."""
        return Review()

    def give_way(self, status: str) -> bool:
        """Ask for less after a solve that failed with `status`. Returns whether to solve again."""
        return False

    def exact_values(self, path: Trajectory) -> list[tuple[Member, float]]:
        """Its fitted parameters, each with the value that makes its rows exact on `path`."""
        return []

    def implied_values(self, path: Trajectory) -> list[tuple[Member, float]]:
        """Its own variables that follow from the states, each with its value on `path`."""
        return []

    def allowed_failures(self, path: Trajectory) -> float | None:
        """The share of driven runs that may fail it. None if `path` need not be driven for it."""
        return None

    def rate(self, trial: Trial) -> Rate:
        """How it fared in a trial. Only asked of one that has `allowed_failures`."""
        raise NotImplementedError

    def caution_after(self, trial: Trial, caution: Term, overshoot: float) -> Term:
        """Its next `Stage.caution`, after a plan that was made with `caution` has failed it.

        That makes up what the runs lacked, and the share `overshoot` of it more. `caution` is None
        if the plan was made without any.
        """
        raise NotImplementedError

    def failure_cause(self, states: Array) -> str:
        """What most makes runs with these true states (runs, steps, nx) fail it; if it can tell."""
        return ""

    def set_aside(self) -> list[Component]:
        """Its auxiliary constraints, such as a trust region, which a diagnosis switches off."""
        return []

    def shortfalls(self) -> list[tuple[Member, float | None]]:
        """The variables by which a replan may fall short of it, each with its upper bound."""
        return []

    def shortcoming(self, path: Trajectory) -> str:
        """How `path` falls short of it, if that can be put better than as a missed row."""
        return ""
