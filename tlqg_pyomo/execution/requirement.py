"""What a plan must meet, as NumPy sees it: one function for how far a batch of paths breaks it.

Verification, Monte Carlo validation, studies, safe stopping and the rivals all go through this
interface. How a requirement is stated in the Pyomo model is the job of a `model.part.Part`.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

OPEN_END = 10**9  # as `Paths.end`: the run goes on, so nothing that counts from its end applies
_ROUNDING = 1e-5  # of a path's extent: a plan rides a bound only as exactly as its solver did
_UNMOVED = 1e-2  # of the largest extent: the size of a state or control that has none of its own
_NUDGES = 3  # directions, each of which is tried both ways


@dataclass(frozen=True, eq=False)
class Paths:
    """A batch of paths over the same T steps of a run. A plan is a batch of one."""

    states: Array  # (runs, T + 1, nx)
    controls: Array  # (runs, T, nu)
    covariances: Array  # (runs or 1, T + 1, nx, nx): the filter's
    elapsed: int  # the step of the run at which they begin
    end: int  # the step at which the run ends
    spreads: Array | None = None  # (T + 1, nx, nx): of the true state; if given, margins count
    prediction: Prediction | None = None  # of the plan that they track, if they track one

    @classmethod
    def of(cls, path: Trajectory, elapsed: int = 0) -> "Paths":
        """One path, with which the run ends."""
        arrays = path.states[None], path.controls[None], path.covariances[None]
        return cls(*arrays, elapsed, elapsed + len(path.controls))

    @property
    def steps(self) -> Array:
        """(T + 1,): the step of the run that each state belongs to."""
        return self.elapsed + np.arange(self.states.shape[1])

    @property
    def ends_run(self) -> bool:
        return bool(self.steps[-1] == self.end)

    def unbroken(self) -> Array:
        """(runs, T + 1): the violations of a requirement that applies at none of these steps."""
        return np.full(self.states.shape[:2], -np.inf)


@dataclass(frozen=True, eq=False)
class Requirement(ABC):
    """One thing that a plan must meet. A feature's `check.requirements` yields them."""

    scenario: Scenario
    name: str  # as the user knows it, in `disable` and in messages
    probability: float | None = None  # with which the true robot meets it; None: the plan does

    soft = False  # whether a plan may break it, at a price
    joint = True  # whether its probability is for all steps together, and not for each
    is_risk = False  # whether the user states it as the chance of failing; no breach is excused
    by_step = True  # whether a study lists it step by step, for want of a figure of its own

    @property
    def asked(self) -> float:
        """Its probability as the user has stated it."""
        assert self.probability
        return float(f"{1 - self.probability:.9g}") if self.is_risk else self.probability

    @abstractmethod
    def violation(self, paths: Paths) -> Array:
        """(runs, T + 1): how far each path breaks it at each step.

        It is at most 0 where it holds, and minus infinity where it does not apply. NaN is a breach.
        """

    def chance(self, prediction: Prediction) -> float:
        """The predicted chance that the true robot meets it; NaN if only sampling can tell."""
        return min(self.chances(prediction).values(), default=float("nan"))

    def chances(self, prediction: Prediction) -> dict[int, float]:
        """Likewise for each step, of one that is not `joint`."""
        return {}

    def due(self, end: int) -> int:
        """The step up to which a run must go on for its sake, if the plan ends at step `end`."""
        return 0

    def failure_cause(self, paths: Paths) -> str:
        """In words, what most makes these paths break it, if it can tell."""
        return ""


def requirements_of(scenario: Scenario) -> list[Requirement]:
    """Those of all features, but for the ones that are switched off."""
    found = (one for listed in scenario.hooks("check", "requirements") for one in listed(scenario))
    return [one for one in found if not scenario.is_off(one.name)]


def last_due(scenario: Scenario, end: int) -> int:
    """The step up to which a run must go on, if its plan ends at step `end` of the run."""
    return max((one.due(end) for one in requirements_of(scenario)), default=0)


def earliest_end(scenario: Scenario) -> int:
    """The step by which all requirements have begun, wherever the run ends.

    A run may pass through the goal on its way to something that it must do later.
    """
    return last_due(scenario, 0)


def depends_on_time(scenario: Scenario, step: int) -> bool:
    """Whether it matters to any feature when a path begins, from this step of the run on."""
    return any(check(scenario, step) for check in scenario.hooks("check", "depends_on_time"))


def breaches(requirement: Requirement, paths: Paths, sizes: Array | None = None) -> Array:
    """(runs, T + 1): where each path breaks the requirement by more than its `rounding`.

    A requirement with a probability has a margin instead.
    """
    violation = requirement.violation(paths)
    broken = ~(violation <= 0)
    if requirement.probability or not broken.any():
        return broken
    return broken & ~(violation < rounding(requirement, paths, sizes))


def rounding(requirement: Requirement, paths: Paths, sizes: Array | None = None) -> Array:
    """(runs, T + 1): how much a minute nudge of each path changes its violation, in its own units.

    The nudge is a share of the path's extents, and of the typical `sizes` (nx + nu,) of the states
    and controls if they are known.
    """
    violation, most = requirement.violation(paths), np.zeros(paths.states.shape[:2])
    deviations = np.sqrt(np.abs(paths.covariances.diagonal(axis1=-2, axis2=-1)))
    x = np.ptp(paths.states, axis=1, keepdims=True) + deviations
    u = np.abs(paths.controls).max(axis=1, keepdims=True, initial=0)
    if sizes is None:  # so that what the path leaves alone is nudged too
        x, u = (one + _UNMOVED * one.max(axis=-1, keepdims=True) for one in (x, u))
    else:
        x, u = x + sizes[: x.shape[-1]], u + sizes[x.shape[-1] :]
    extents = {"states": x, "controls": u, "covariances": paths.covariances}
    with np.errstate(invalid="ignore"):
        for seed, share in itertools.product(range(_NUDGES), (_ROUNDING, -_ROUNDING)):
            rng, nudged = np.random.default_rng(seed), {}
            for name, extent in extents.items():
                array = getattr(paths, name)
                nudged[name] = array + share * extent * rng.normal(size=array.shape[1:])
            change = np.abs(requirement.violation(replace(paths, **nudged)) - violation)
            most = np.maximum(most, np.where(np.isfinite(change), change, 0))
    return most
