"""Where a run stands, and what the planner is asked when it needs a new plan."""

from dataclasses import dataclass, replace
from typing import Self

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.rollout import Trajectory


@dataclass(frozen=True, eq=False)
class Situation:
    """A robot's belief at one step of its run."""

    mean: Array  # (nx,)
    covariance: Array  # (nx, nx)
    control: Array  # (nu,): the last one applied
    elapsed: int  # steps taken since the run began

    def after(self, path: Trajectory, steps: int) -> Self:
        """The same, once the robot has taken so many steps, at least 1, of a path from here."""
        x, P, u = path.states[steps], path.covariances[steps], path.controls[steps - 1]
        return replace(self, mean=x, covariance=P, control=u, elapsed=self.elapsed + steps)


@dataclass(frozen=True, eq=False)
class Request(Situation):
    """What a replan starts from, and how long its plan is to be."""

    steps: int  # steps to plan. For `replan`, those to try first, or at most 0 if it is to choose
    plan: Plan  # the current one
    progress: int  # steps taken along it
    cause: str = "asked"  # as in a Controller's `replans`
    new_task: bool = False  # whether `plan` was made for another scenario, and so may mislead
    horizon: int | None = None  # for a new task: the number of steps that the user insists on
    uncounted: int = 0  # how many of the elapsed steps do not count towards `max_steps`
    optional: bool = False  # whether the robot is to do without a plan that is no gain
    within_budget: bool = False  # whether it must fail rather than exceed a risk budget
    scatter: Array | None = None  # (nx, nx): of the estimate about a `mean` that is only foreseen
    passed: int = 0  # how many of the scenario's stops the new plan is to leave out
    back_to_stop: bool = False  # whether `plan` has gone by the next stop, which was not passed
