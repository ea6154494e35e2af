"""A feature's part of the Pyomo model: exact everywhere, or a surrogate near a path.

A feature's "model" role may define any of these:

| Hook | Gives |
| --- | --- |
| `build(problem, guess)` | its parts, each of which adds its components to the model |
| `shape(scenario)` | what decides their rows. While that is equal, `take_numbers` is enough |
| `prepare_for_replans(problem)` | nothing; it adds rows that a replan of another length may need |
| `restated(problem, scenario)` | the scenario with what the user has changed in its parameters |
| `cost_range(scenario, guess)` | how much its terms of the objective may vary, for the scaling |
| `leaves(prediction)` | for sensitivities, the values of its parameters that follow the spread |
"""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass

from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import Requirement
from tlqg_pyomo.execution.validation import Validation
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Component, Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Review, Solution, Stage
from tlqg_pyomo.system.rollout import Trajectory


@dataclass(frozen=True, eq=False)
class Window:
    """The last steps of a model, while they stand for the rest of a run in one replan."""

    request: Request
    guess: Trajectory
    first: int  # the model's step that is fixed at the belief
    aim: float  # the share of the goal's radius within which to end
    firm_goal: bool  # whether the goal's probability must be met in full
    undo: ExitStack  # takes the callbacks that put the model back afterwards

    @property
    def shift(self) -> int:
        """The model's step less the run's."""
        return self.first - self.request.elapsed

    def drop(self, rows: Iterable[Member]) -> None:
        """Switch these rows off for this replan."""
        for row in rows:
            if row.active:
                row.deactivate()
                self.undo.callback(row.activate)


class Part:
    """A requirement as the model states it. The constructor adds its components to the model.

    Its rows are the constraint of its name, whose first index is the step. That is enough for
    verification, slacks, diagnosis and replans.
    """

    name: str  # as the user knows it, in `disable` and in messages
    price = 1.0  # of a unit of violation, when a diagnosis looks for what must give
    always_possible = False  # some controls always meet it, so a diagnosis does not relax it
    squared = False  # its rows are stated on squares, and reported on their roots
    follows_the_run = False  # a row that the user switches off stays at its step in any replan
    off_with: tuple[str, ...] = ()  # other requirements, without which it makes no sense
    managed: tuple[str, ...] = ()  # the components that the planner sets, and so are never edits

    def __init__(self, problem: Problem, name: str, component_name: str | None = None) -> None:
        """`component_name` is that of its constraint, if that differs. It is empty for none."""
        self.problem, self.model, self.name = problem, problem.model, name
        self.component_name = name if component_name is None else component_name

    @property
    def constraint(self) -> Component | None:
        """None if it has none, or the user has deleted it."""
        return self.model.component(self.component_name)

    @property
    def active(self) -> bool:
        return not self.component_name or (self.constraint is not None and self.constraint.active)

    def step_of(self, row: Member) -> int | None:
        index = row.index()
        return index[0] if isinstance(index, tuple) else index

    def cost(self) -> list[Term]:
        """Its terms of the objective, which `model.own_cost` holds."""
        return []

    def take_numbers(self) -> None:
        """Set its parameters from `problem.scenario`, which is new but has the same shape."""

    def restrict(self, window: Window) -> None:
        """Adapt to a replan, beyond the rows before its first step, which are switched off."""


class Surrogate(Part):
    """A part that is right only near a path, so it is solved in rounds, each about the last."""

    judges_itself = False  # `review` checks it exactly, so its rows are not verified
    trust_region: tuple[str, ...] = ()  # constraints that only serve it, which a diagnosis drops
    stage = Stage()

    def begin(self, stage: Stage) -> None:
        """Get ready for the rounds from a new first guess, and forget what earlier ones taught."""
        self.stage = stage

    def approximate(self, path: Trajectory) -> None:
        """Set its parameters so that its rows are right about `path`."""

    def review(self, solution: Solution, settled: bool) -> Review:
        """Judge a round's solution. `settled` says that the objective hardly moves any more."""
        return Review()

    def relax(self, status: str) -> bool:
        """Ask for less after a solve that failed with `status`. Returns whether to solve again."""
        return False

    def values_on(self, path: Trajectory, exact: bool) -> list[tuple[Member, float]]:
        """The values on `path` of its own variables, and if `exact` also of its parameters."""
        return []


class Margin(Surrogate):
    """A surrogate that keeps a margin for the spread of the true state, to meet a probability."""

    variable = False  # whether the margin reads the model's own spread, and not the last path's
    slow_if_variable = False  # whether that is so slow to solve that it is only a last resort

    @property
    def validated_as(self) -> str:
        """The name of the requirement whose probability it is to meet."""
        return self.name

    def make_variable(self, path: Trajectory) -> None:
        """Let the solver narrow the margin by sensing better. The model grows by `true_spread`."""
        raise NotImplementedError

    def widened(self, runs: Validation, failed: Requirement, before: Term, more: float) -> Term:
        """How far to widen the margin, after simulated runs violated it too often.

        That makes up what the runs lacked, and the share `more` of it besides. It becomes its entry
        of `Stage.widening`, which was `before`, or None the first time.
        """
        raise NotImplementedError


def surrogates(problem: Problem) -> list[Surrogate]:
    return [part for part in problem.parts if isinstance(part, Surrogate)]


def margins(problem: Problem) -> list[Margin]:
    return [part for part in problem.parts if isinstance(part, Margin)]


def approximate_about(problem: Problem, path: Trajectory, averaged_noise: bool = False) -> None:
    """Make every surrogate right about a `path` of the full horizon, outside a search.

    This is for a model that is to be inspected or judged at that path, so kinks are not rounded
    anew, and its P is the paper's unless `averaged_noise` is asked for.
    """
    for part in surrogates(problem):
        part.begin(Stage(searching=False, averaged_noise=averaged_noise))
        part.approximate(path)


def make_margins_variable(problem: Problem, path: Trajectory, slow_ones: bool = False) -> None:
    """Let the solver narrow the margins: those that are quick to solve, or else the `slow_ones`."""
    for margin in margins(problem):
        if margin.slow_if_variable == slow_ones and not margin.variable:
            margin.make_variable(path)


def has_quick_margins(problem: Problem) -> bool:
    """Whether it has a margin that is not slow: one whose rows are verified like any others."""
    return any(not margin.slow_if_variable for margin in margins(problem))


def has_slow_margins(problem: Problem) -> bool:
    """Whether a margin that is slow to solve has been made variable."""
    return any(margin.variable and margin.slow_if_variable for margin in margins(problem))
