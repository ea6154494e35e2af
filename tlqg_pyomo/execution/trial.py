"""A plan on trial: a batch of robots drives it, and each requirement's failures are counted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.execution.batch import drive_batch
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Goal, Rule, Truth
from tlqg_pyomo.system.algebra import one_thread, smooth_root

_SEED = 20160811  # any fixed number, so that plans are repeatable; `simulate` starts from others


class Trial:
    """So many runs that track a plan to its end, in a world that is just as its scenario models it.

    The scenario's `truth` has no part in it, since that is what the planner does not know. A run
    that leaves the domain of its formulas fails everything from there on.
    """

    def __init__(self, plan: Plan, runs: int) -> None:
        system = plan.scenario.system
        system = replace(system, sensors=tuple(sensor.for_batches() for sensor in system.sensors))
        scenario = replace(plan.scenario, system=system, truth=Truth(system, 1.0, 0.0, {}, 0.0))
        self.plan, self.runs, rng = plan, runs, np.random.default_rng(_SEED)
        # Drawn by the states' names, so that their order in the file does not change the plan.
        noise = rng.normal(size=(runs, len(scenario.mean)))
        by_name = np.argsort(np.argsort(scenario.robot.states))
        states = [scenario.mean + noise[:, by_name] @ smooth_root(scenario.covariance).T]
        excesses: dict[Rule, list[Array]] = {r: [] for r in scenario.constraints if r.chance}
        with one_thread(runs):
            for time, now in zip(plan.path.times, drive_batch(scenario, plan, states[0], rng)):
                deadline.check("driving the plan")
                states.append(now.states)
                for rule, found in excesses.items():
                    at = now.states, now.controls, now.estimate.covariance
                    found.append(rule.excess(time, *at))
        self.states = np.stack(states, axis=1)  # (runs, K + 1, nx): the true ones
        # (K, runs) for each constraint with a probability: by how much a run breaks it at a step.
        self.excesses = {rule.name: _worst_if_nan(np.array(e)) for rule, e in excesses.items()}

    @cached_property
    def misses(self) -> Array:
        """(runs,): the true state's distance from the goal's centre at the plan's end."""
        return self.distances(self.plan.scenario.goal, -1)

    def distances(self, place: Goal, step: int) -> Array:
        """(runs,): the true state's distance from the centre of a goal or a stop, at a step."""
        return _worst_if_nan(place.distance(self.states[:, step]))

    def place_rate(self, name: str, place: Goal, step: int) -> Rate:
        """How often the true state is in a place with a probability, at a step."""
        assert place.probability
        outside = np.count_nonzero(self.distances(place, step) > place.radius)
        return Rate(name, place.probability, int(outside), self.runs)

    def constraint_rate(self, rule: Rule, steps: Sequence[int]) -> Rate:
        """Its rate at the worst of these steps."""
        assert rule.chance
        broken = np.count_nonzero(self.excesses[rule.name][np.subtract(steps, 1)] > 0, axis=1)
        worst = steps[broken.argmax()]
        return Rate(rule.name, rule.chance.probability, int(broken.max()), self.runs, worst)

    @cached_property
    def collided(self) -> Array:
        """(runs,): whether the true body touched an obstacle."""
        scenario, path = self.plan.scenario, self.plan.path
        assert scenario.world
        hit = scenario.world.touched(scenario.robot, self.states, path.states, path.times)
        return hit.any(axis=1) | ~np.isfinite(self.states[:, -1]).all(axis=1)

    def collision_rate(self) -> Rate:
        budget = self.plan.scenario.risk_budget
        assert budget
        return Rate("collision_risk", budget, int(self.collided.sum()), self.runs, is_risk=True)


def _worst_if_nan(amounts: Array) -> Array:
    return np.where(np.isnan(amounts), np.inf, amounts)
