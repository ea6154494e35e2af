"""From one first guess to a verified answer, or to the reason why there is none."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pyomo.environ as pyo

from tlqg_pyomo.planning.model import load, scale_added_rows
from tlqg_pyomo.planning.plan import Slack
from tlqg_pyomo.planning.verify import Verdict, measure, verify
from tlqg_pyomo.solvers.table import Outcome
from tlqg_pyomo.system.rollout import Trajectory

if TYPE_CHECKING:
    from tlqg_pyomo.planning.avoidance import Avoidance

_ROUNDS = 12  # of placing the obstacle terms about the last answer


@dataclass(eq=False)
class Descent:
    best: Verdict | None = None
    failure: str = ""
    risk: float = math.inf  # the least of a path that failed on the collision budget alone
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def hopeless(self) -> bool:
        """Whether another first guess would only crash or run out of time again."""
        return self.outcomes[-1].status in ("crashed", "time limit")


def avoidance(
    model: pyo.ConcreteModel, first: int = 0, replanning: bool = False
) -> "Avoidance | None":
    if model.setting.scenario.world is None:
        return None
    from tlqg_pyomo.planning.avoidance import avoidance_for

    return avoidance_for(model, first, replanning)


def descend(
    model: pyo.ConcreteModel,
    guess: Trajectory,
    first: int = 0,
    replanning: bool = False,
    patience: int | None = None,
    rival: float = math.inf,
) -> Descent:
    """Optimise the steps after `first`, from the model's values, which are those of `guess`.

    It gives up after `patience` iterations, or when it is not gaining on the objective `rival`.
    """
    previous = math.inf
    result, runner, obstacles = Descent(), model.setting.runner, avoidance(model, first, replanning)
    scale_added_rows(model)
    for _ in range(_ROUNDS):
        if obstacles:
            obstacles.place(guess)
        result.outcomes.append(outcome := runner(model, replanning, patience))
        if outcome.status != "solved":
            return _failed(result, f"{runner.name} stopped: {outcome.status} ({outcome.message})")
        verdict = verify(model, first, priced=not replanning or obstacles is not None)
        if verdict.faults:
            return _failed(
                result, f"{runner.name}'s answer fails verification: {'; '.join(verdict.faults)}"
            )
        if not obstacles:
            result.best = verdict
            break
        fault = obstacles.collision(verdict.path)
        risk, over = (math.inf, "") if fault else obstacles.risk(verdict.path)
        if over and risk < result.risk:
            result.risk, result.failure = risk, over
        elif fault:
            _failed(result, fault)
        elif not over and (result.best is None or verdict.objective < result.best.objective):
            result.best = replace(verdict, slacks=verdict.slacks + _obstacle_slacks(model))
        onward, finished = obstacles.revise(verdict.path, verdict.objective, not (fault or over))
        gain, previous = previous - verdict.objective, verdict.objective
        behind = verdict.objective - rival > min(2 * max(gain, 0), 0.1 * abs(rival))
        if finished or (behind and (result.best or len(result.outcomes) > 1)):
            break
        guess = verdict.path if onward else guess
        load(model, guess)
    return result


def _failed(result: Descent, failure: str) -> Descent:
    if result.risk == math.inf:
        result.failure = failure
    return result


def _obstacle_slacks(model: pyo.ConcreteModel) -> tuple[Slack, ...]:
    """For each step, the obstacle row that presses hardest; and the row of the risk budget."""
    families = filter(None, map(model.component, ("obstacles", "collision_risk")))
    slacks = measure(model, [row for family in families for row in family.values()], {})[0]
    weak = 1e-4 * model.setting.scales.cost / model.setting.scales.length
    ordered = sorted(slacks, key=lambda s: (s.multiplier or 0, -s.slack))
    hardest = {(s.name, s.step): s for s in ordered}.values()
    # A margin that is free to grow always fills its row, so there only a real push counts.
    return tuple(
        replace(s, binding=s.binding and (s.multiplier is None or s.multiplier > weak))
        for s in sorted(hardest, key=lambda s: s.step or math.inf)
    )
