"""Planners as plug-ins: the protocol, finding one by name, and entering it in a study."""

import pickle
import pkgutil
import time
import tomllib
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from tlqg_pyomo.controller.controller import Controller
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Replan
from tlqg_pyomo.errors import PlanningError, ScenarioError, in_brief
from tlqg_pyomo.evaluation.baselines import TLQG, Blind
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.planning.storage import faults_of
from tlqg_pyomo.planning.verification.undefined import undefined_on
from tlqg_pyomo.plug_ins import PlugIns
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import rollout

GAVE_UP = "the policy gave up"
# These mean that a solver, a module, disk space or memory is missing, not that the robot failed.
MACHINE_FAULTS = (ScenarioError, ImportError, OSError, MemoryError)


@dataclass(frozen=True, eq=False)
class Belief:
    """What a policy knows at a step."""

    step: int
    mean: Array
    covariance: Array
    control: Array  # the one applied on the way here
    readings: Array  # those taken here; NaN for what did not arrive or pass the gate


Policy = Callable[[Belief], Array]


class Planner(Protocol):
    """What a plug-in provides: a class whose constructor takes a scenario, and plans.

    The constructor raises PlanningError if it finds no plan, or does not apply to the scenario.
    """

    controls: Array  # (K, nu): the nominal ones

    def policy(self, rng: np.random.Generator) -> Policy | Controller:
        """A new feedback law for one run, which may draw its random numbers from `rng`."""


_OWN: dict[str, Callable[[Scenario], Planner]] = {"tlqg": TLQG, "blind": Blind}


def _planners() -> PlugIns[Any]:
    """In a clone, which may not be installed, the bundled rivals are paths from pyproject.toml."""
    rivals, project = {}, Path(__file__).parents[2] / "pyproject.toml"
    if (project.parent / "formulations").is_dir() and project.is_file():
        points = tomllib.loads(project.read_text("utf-8"))["project"]["entry-points"]
        rivals = points["tlqg_pyomo.planners"]
    return PlugIns("planner", _OWN | rivals, lambda name, loaded: loaded)


def names() -> list[str]:
    """The names of all planners: the built-in ones, and then the plug-ins."""
    return list(_planners())


def load(name: str) -> Callable[[Scenario], Planner]:
    """The class of the named planner. Raises ScenarioError if it is unknown or broken."""
    found = _planners()[name]
    return pkgutil.resolve_name(found) if isinstance(found, str) else found


def _where(error: Exception) -> str:
    """Words for an error in a plug-in, with the last line of the plug-in's own file that ran."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f"{f' at {own[-1].filename}:{own[-1].lineno}' if own else ''} ({in_brief(error)})"


class Steered:
    """As a Controller, with its filter and its test for arrival, but steered by a policy."""

    def __init__(self, plan: Plan, policy: Policy) -> None:
        self.mission, self._policy = Mission(plan.scenario, plan, quiet=True), policy

    def act(self) -> Array:
        mission, step = self.mission, self.mission.steps
        known = *mission.belief, mission.control, mission.accepted
        try:
            u = self._policy(Belief(step, *map(np.copy, known)))
        except PlanningError as error:
            mission.end(f"{GAVE_UP}: {error}")
            u = mission.control
        except MACHINE_FAULTS:
            raise
        except Exception as error:
            raise RuntimeError(f"on step {step}, the policy fails{_where(error)}") from error
        u, names = np.asarray(u), mission.scenario.robot.controls
        if u.shape != (len(names),) or u.dtype.kind not in "iuf" or not np.isfinite(u).all():
            raise ValueError(
                f"the policy gave {u.tolist()!r} at step {step}; return one finite number "
                f"for each of {', '.join(names)}"
            )
        if not isinstance(failures := getattr(self._policy, "replans", []), list):
            raise TypeError("the policy's `replans` is no list; add a text to one for each replan")
        mission.replans += [Replan(step, "asked", why) for why in failures[len(mission.replans) :]]
        self._control = mission.scenario.limits.saturate(u, mission.control)
        return self._control

    def observe(self, readings: Array) -> None:
        self.mission.observe(self._control, readings)


class Entrant(NamedTuple):
    """A planner in a study, with the plan that it made."""

    planner: Planner
    plan: Plan
    seconds: float | None  # None for a plan that was given
    faults: list[str]  # the requirements that its plan misses

    @property
    def is_tracked(self) -> bool:
        """Whether T-LQG's own Controller steers this planner's runs."""
        return getattr(self.planner.policy, "__func__", None) is TLQG.policy

    def loop(self, rng: np.random.Generator) -> Controller | Steered:
        """A new closed loop for one run, under this planner's policy."""
        policy = self.planner.policy(rng)
        if isinstance(policy, Controller):
            if policy.steps:
                raise ValueError("`policy` returned a Controller that has run; make a new one")
            return policy
        if not callable(policy):
            raise TypeError(f"`policy` returned {policy!r:.40}; return a function of the belief")
        return Steered(self.plan, policy)


Entrants = dict[str, Entrant]  # by name


def enter(name: str, scenario: Scenario, given: Plan | None = None) -> Entrant:
    """Plan with the named planner and verify its plan, or else take the `given` T-LQG plan.

    A plan that misses a requirement is still simulated, and the summary warns of it.
    """
    if given:
        return Entrant(TLQG(scenario, given), given, None, [])
    # A plug-in gets a copy, so that a slip such as `x += ...` changes nothing for the others.
    make, own = load(name), scenario if name in _OWN else pickle.loads(pickle.dumps(scenario))
    began = time.perf_counter()
    try:
        planner = make(own)
        seconds = time.perf_counter() - began
        if isinstance(planner, TLQG):  # which has verified its own
            return Entrant(planner, planner.plan, seconds, [])
        controls, _ = np.array(planner.controls, float), planner.policy
    except (PlanningError, ScenarioError):
        raise
    except Exception as error:
        fault = f"{name} fails{_where(error)}"
        raise ScenarioError(f"planners: {fault}; repair it, or leave it out") from error
    if controls.shape != (shape := (scenario.horizon, len(scenario.robot.controls))):
        fault = f"the `controls` of {name} have shape {controls.shape}"
        raise ScenarioError(f"planners: {fault}; give {shape}, with a row for each step")
    if not np.isfinite(controls).all():
        raise PlanningError("its controls are not all finite")
    path = rollout(scenario.system, scenario.mean, scenario.covariance, controls)
    if not path.finite:
        raise PlanningError(undefined_on(scenario, path))
    plan = Plan(scenario, path, "", "")
    return Entrant(planner, plan, seconds, faults_of(plan))
