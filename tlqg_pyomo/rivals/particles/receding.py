"""What both particle planners do alike: tune one weight, then solve again at every step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.features.rules.spec import constraints_of, cost_terms_of
from tlqg_pyomo.model.scales import scales_of
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.planning.guesses.ilqr import tracked
from tlqg_pyomo.rivals.conditions import Rival, guesses_of, planning, rest_of, starts_of
from tlqg_pyomo.rivals.particles.filter import ParticleFilter
from tlqg_pyomo.rivals.particles.program import PENALTY, ConvexProgram, Reference
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.lqr import lqr_gains
from tlqg_pyomo.system.rollout import rollout

_SOLVES = 25  # for one plan from a first guess
_STAY = 0.01  # whole costs, for leaving the reference by its size. It doubles with each solve
_SETTLED = 2e-3  # of their sizes: a move of the states that ends the solves
_EXACT = 1e-8  # likewise: how far they may then be from the rollout


class Receding(Rival):
    program: type[ConvexProgram]
    samples: int  # particles in the program
    weights: tuple[float, ...]  # on uncertainty, of which the best is kept

    def objections(self, scenario: Scenario) -> Iterator[str]:
        yield from super().objections(scenario)
        for rule in (*constraints_of(scenario), *cost_terms_of(scenario)):
            if not scenario.is_off(rule.name) and (rule.entries.size or rule.soft or not rule.sign):
                what = "covariance" if rule.entries.size else "cost but its own"
                yield f"it does not apply with {rule.name}: its program has no {what}"

    @cached_property
    def _program(self) -> ConvexProgram:
        return self.program(self.scenario, self._scales, self._guess)

    def policy(self, rng: np.random.Generator) -> "RecedingPolicy":
        return RecedingPolicy(self, rng)

    def plan(self, scenario: Scenario) -> Reference:
        """The plan of the `weight` that costs least by the scenario's own measure."""
        guesses = list(islice(guesses_of(scenario), starts_of(scenario)))
        self._guess, self._scales = guesses[0], scales_of(scenario, guesses[0])
        start = ParticleFilter(scenario.mean, scenario.covariance, np.random.default_rng(0))
        particles, found, failure = start.sample(self.samples), [], "its plans are undefined"
        for guess in guesses:
            plan = Reference(guess.states, guess.controls)
            for weight in self.weights:
                try:
                    plan, missed = self.solved(scenario, plan, particles, weight, _SOLVES)
                except PlanningError as error:
                    failure = str(error)
                    continue
                path = rollout(scenario.system, scenario.mean, scenario.covariance, plan.controls)
                if not path.finite:
                    continue
                if wanted := asked_of_goal(scenario):  # if all is corrected but the last step
                    chance = goal_probability(scenario.goal, path.states[-1], path.priors[-1])
                    missed += max(wanted - chance, 0.0)
                cost = scenario.cost(path.covariances, path.controls)
                found.append((cost + missed * PENALTY * self._scales.cost, plan, weight))
        if not found:
            raise PlanningError(failure)
        del self._program  # it does not pickle, and every process then builds its own alike
        _, plan, self.weight = min(found, key=lambda one: one[0])
        return plan

    def solved(
        self, rest: Scenario, plan: Reference, particles: Array, weight: float, solves: int
    ) -> tuple[Reference, float]:
        """Solve, and linearise again about the solution, so many times at most."""
        Wx, size = rest.uncertainty_weights / self._scales.cost, self._program.x_size
        if not Wx.any():  # then only a probability can ask for information, through the weight
            Wx = rest.execution.state_weights[-len(Wx) :]
            Wx = Wx / np.vdot(Wx[-1], self._guess.covariances.sum(axis=0))
        for count in range(solves):
            deadline.check("solving convex programs")
            before = plan.states
            plan, missed = self._program.solve(rest, plan, particles, weight * Wx, _STAY * 2**count)
            states, controls = plan
            gaps = rest.robot.difference(rest.throughout.f(states[:-1], controls), states[1:])
            if (abs(states - before) < _SETTLED * size).all() and (abs(gaps) < _EXACT * size).all():
                break
        return plan, missed


class RecedingPolicy:
    """It steers by its own particles. The shared filter only says when the run is over."""

    def __init__(self, method: Receding, rng: np.random.Generator) -> None:
        self._method, self._ahead = method, method.first
        self._filter = ParticleFilter(method.scenario.mean, method.scenario.covariance, rng)
        self.replans: list[str] = []

    def __call__(self, belief: Belief) -> Array:
        if belief.step:
            with planning(self._method.scenario):
                self._replan(belief)
        control, self._ahead = self._ahead.controls[0], Reference(*(a[1:] for a in self._ahead))
        return control

    def _replan(self, belief: Belief) -> None:
        method, whole, particles = self._method, self._method.scenario, self._filter
        system = whole.system.when((belief.step - 1) * whole.dt)
        particles.step(system, belief.control, belief.readings)
        own = replace(belief, mean=particles.mean, covariance=particles.covariance)
        rest, solves = rest_of(whole, own, len(self._ahead.controls)), 1
        if not len(self._ahead.controls):
            guess, solves = next(first_guesses(rest)), _SOLVES
            self._ahead = Reference(guess.states, guess.controls)
        # The program is only right near its reference, so that is the robot's way back to the plan.
        (states, controls), rules, K = self._ahead, rest.execution, rest.horizon
        _, A, B, _ = rest.throughout.robot.linear(states[:-1], controls)
        gains = lqr_gains(A, B, rules.state_weights[-K:], rules.control_weights[-K:])
        reference = Reference(*tracked(rest, states, controls, gains))
        try:
            sample = particles.sample(method.samples)
            self._ahead = method.solved(rest, reference, sample, method.weight, solves)[0]
            self.replans.append("")
        except PlanningError as error:  # the last plan stays
            self.replans.append(str(error))
