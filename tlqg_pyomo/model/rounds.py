"""What passes between the search and the surrogates in each round of solving."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from tlqg_pyomo.execution.plan import Slack
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.system.rollout import Trajectory


@dataclass(frozen=True)
class Stage:
    """Which steps of the model a solve is for, and how much it must achieve."""

    first: int = 0  # the model's step at which the path starts; all before it is fixed
    replanning: bool = False  # the robot is under way, so its start must be taken as it is
    thorough: bool = True  # go on until the rounds settle, and not only to a valid solution
    searching: bool = True  # if not, the model only stands at a path, with nothing to spare
    averaged_noise: bool = True  # if not, the model's P is the paper's even under variable margins
    # By a margin's name: how far it is widened, after a plan failed Monte Carlo validation.
    widening: Mapping[str, Term] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solution:
    """One round's controls, rolled out and held to the model's constraints."""

    path: Trajectory
    faults: list[str]
    broken: frozenset[str] = frozenset()  # the names of the constraints among the faults
    slacks: tuple[Slack, ...] = ()
    objective: float = float("nan")  # to be minimised, and without the obstacle terms
    violation: float = float("nan")  # the worst, in scaled units


class Next(IntEnum):
    """What a surrogate wants after a round. The search does the greatest that any one wants."""

    CONTENT = 0
    ONWARD = 1  # another round, about this solution
    BACK = 2  # another round, about the same path as this one was
    GIVE_UP = 3


@dataclass(frozen=True)
class Review:
    """A surrogate's judgement of a solution."""

    next: Next = Next.CONTENT
    fault: str = ""  # what makes the solution invalid, beyond the faults that it already lists
    excess_risk: float | None = None  # by how much it exceeds a risk budget, if that is the fault
    slacks: tuple[Slack, ...] = ()  # of the rows that it judges itself
    enough: bool = False  # if the solution is valid, stop here, whatever others would still refine
    margin_cost: float = 0.0  # what the solution would save, to first order, with no margin
    shortfall: float = 0.0  # the share of its margin that the solution does without
