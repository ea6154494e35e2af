"""Monte Carlo validation: a batch of simulated robots tracks a plan, and failures are counted."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.requirement import Paths, Requirement, requirements_of
from tlqg_pyomo.execution.simulator import possible_starts
from tlqg_pyomo.execution.tracking import simulate_batch
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario, Truth
from tlqg_pyomo.system.algebra import one_thread, smooth_root

_SEED = 20160811  # any fixed number, so that plans are repeatable; `simulate` starts from others
# A gate beyond this rejects only what a filter that has gone wrong does not expect. The Controller
# then recovers, which a batch cannot, so the runs are truer to it without that gate.
_WIDE_GATE = 1 - 1e-9
_FEWEST_RUNS = 100  # however large the robot is


def _work_of_a_run(scenario: Scenario) -> int:
    """K n (n + readings)^2, with which the time of a large batch grows."""
    n = len(scenario.mean)
    return scenario.horizon * n * (n + len(scenario.system.readings)) ** 2


def affordable_runs(scenario: Scenario) -> int:
    """The most runs that can be simulated in a few seconds."""
    return max(int(scenario.search.driving_work / _work_of_a_run(scenario)), _FEWEST_RUNS)


def full_runs(scenario: Scenario, allowed: float) -> int:
    """The runs that it takes to confirm that at most the share `allowed` of runs fail."""
    settings = scenario.search
    wanted = max(100 / allowed, settings.cheap_driving / _work_of_a_run(scenario))
    return min(round(np.clip(wanted, *settings.runs)), affordable_runs(scenario))


class Validation:
    """So many runs that track a plan to its end, in a world that is just as its scenario models it.

    The scenario's `truth` has no part in it, since that is what the planner does not know. A run
    that leaves the domain of its formulas fails everything from there on.
    """

    def __init__(self, plan: Plan, runs: int) -> None:
        system = plan.scenario.system.for_batches()
        scenario = replace(plan.scenario, system=system, truth=Truth(system, 1.0, 0.0, {}, 0.0))
        if (scenario.execution.gate or 0) > _WIDE_GATE:
            scenario = replace(scenario, execution=replace(scenario.execution, gate=None))
        self.plan, self.runs, rng = plan, runs, np.random.default_rng(_SEED)
        self.requirements = [one for one in requirements_of(plan.scenario) if one.probability]
        # Drawn by the states' names, so that their order in the file does not change the plan.
        by_name = np.argsort(np.argsort(scenario.robot.states))
        shape, root = (runs, len(by_name)), smooth_root(scenario.covariance)
        states = [possible_starts(scenario, lambda: rng.normal(size=shape)[:, by_name] @ root.T)]
        controls, K = [], len(plan.controls)
        # The runs' covariances are too many to keep, so what holds at each step is judged then.
        self._violations = {
            one: np.full((runs, K + 1), -np.inf) for one in self.requirements if not one.joint
        }
        with one_thread(runs):
            for t, now in enumerate(simulate_batch(scenario, plan, states[0], rng)):
                deadline.check("simulating the plan")
                states.append(now.states)
                controls.append(now.controls)
                for requirement, found in self._violations.items():
                    P = now.estimate.covariance[:, None].repeat(2, axis=1)
                    step = Paths(np.stack(states[-2:], axis=1), now.controls[:, None], P, t, K)
                    found[:, t + 1] = requirement.violation(step)[:, 1]
        arrays = np.stack(states, axis=1), np.stack(controls, axis=1), plan.covariances[None]
        self.paths = Paths(*arrays, 0, K, prediction=plan.prediction)

    def violation(self, requirement: Requirement) -> Array:
        """(runs, K + 1): how far each run breaks it; infinitely far once the run is undefined."""
        if (found := self._violations.get(requirement)) is None:
            found = requirement.violation(self.paths)
            if requirement.is_risk:  # the others are quick to find again, and may be many
                self._violations[requirement] = found
        return np.where(np.isnan(found), np.inf, found)

    def rate(self, requirement: Requirement, steps: Collection[int] | None = None) -> Rate:
        """How often one of its `requirements` held; unless joint, at the worst of `steps`."""
        assert requirement.probability
        violation, worst = self.violation(requirement), None
        failures = np.count_nonzero((violation > 0).any(axis=1))
        if not requirement.joint:
            applies = np.flatnonzero((violation > -np.inf).any(axis=0)).tolist()
            counts = np.count_nonzero(violation > 0, axis=0)
            worst = max(applies if steps is None else sorted(steps), key=counts.__getitem__)
            failures = counts[worst]
        asked = requirement.asked
        return Rate(requirement.name, asked, int(failures), self.runs, worst, requirement.is_risk)
