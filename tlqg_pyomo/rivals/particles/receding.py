"""What both particle planners do alike: tune one weight, then solve again at every step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice, product

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.simulator import noise_free, unrolled
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.features.rules.spec import constraints_of, cost_terms_of
from tlqg_pyomo.model.scales import scales_of
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.rivals.conditions import check_symbolic, guesses_of, planning, rest_of, starts_of
from tlqg_pyomo.rivals.particles.filter import ParticleFilter
from tlqg_pyomo.rivals.particles.program import PENALTY, ConvexProgram, Reference
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.lqr import lqr_gains
from tlqg_pyomo.system.rollout import Trajectory, rollout

_SOLVES = 25  # for one plan from a first guess
_STAY = 0.01  # whole costs, for leaving the reference by its size. It doubles with each solve
_SETTLED = 2e-3  # of their sizes: a move of the states that ends the solves
_EXACT = 1e-8  # likewise: how far they may then be from the rollout


def _doubt(scenario: Scenario, path: Trajectory) -> float:
    """How far short of `goal.probability` a plan falls, if all is corrected but its last step."""
    if not (wanted := asked_of_goal(scenario)):
        return 0.0
    return max(wanted - goal_probability(scenario.goal, path.states[-1], path.priors[-1]), 0.0)


class Receding:
    program: type[ConvexProgram]
    samples: int  # particles in the program
    weights: tuple[float, ...]  # on uncertainty, of which the best is kept

    def __init__(self, scenario: Scenario) -> None:
        check_symbolic(scenario)
        self.check_applies(scenario)
        self.scenario = scenario
        with planning(scenario):
            guesses = list(islice(guesses_of(scenario), starts_of(scenario)))
            self._guess, self._scales = guesses[0], scales_of(scenario, guesses[0])
            self.first, self.weight = self._tuned(guesses)
        self.controls = self.first.controls
        del self._program  # it does not pickle, and every process then builds its own alike

    def check_applies(self, scenario: Scenario) -> None:
        """Raises PlanningError for what the program cannot state."""
        for rule in (*constraints_of(scenario), *cost_terms_of(scenario)):
            if not scenario.is_off(rule.name) and (rule.entries.size or rule.soft or not rule.sign):
                what = "covariance" if rule.entries.size else "cost but its own"
                raise PlanningError(
                    f"it does not apply with {rule.name}: its program has no {what}"
                )

    @cached_property
    def _program(self) -> ConvexProgram:
        return self.program(self.scenario, self._scales, self._guess)

    def policy(self, rng: np.random.Generator) -> "RecedingPolicy":
        return RecedingPolicy(self, rng)

    def _tuned(self, guesses: Sequence[Trajectory]) -> tuple[Reference, float]:
        """The weight whose plan costs least by the scenario's own measure, and that plan."""
        scenario, found, failure = self.scenario, [], "its plans are undefined"
        start = ParticleFilter(scenario.mean, scenario.covariance, np.random.default_rng(0))
        particles = start.sample(self.samples)
        for guess, weight in product(guesses, self.weights):
            if weight == self.weights[0]:
                reference = Reference(guess.states, guess.controls)
            try:
                reference, missed = self.solved(scenario, reference, particles, weight, _SOLVES)
            except PlanningError as error:
                failure = str(error)
                continue
            path = rollout(scenario.system, scenario.mean, scenario.covariance, reference.controls)
            if path.finite:
                price = (missed + _doubt(scenario, path)) * PENALTY * self._scales.cost
                cost = scenario.cost(path.covariances, path.controls) + price
                found.append((cost, reference, weight))
        if not found:
            raise PlanningError(failure)
        return min(found, key=lambda one: one[0])[1:]

    def solved(
        self, scenario: Scenario, reference: Reference, particles: Array, weight: float, solves: int
    ) -> tuple[Reference, float]:
        """Solve, and linearise again about the answer, so many times at most."""
        program, robot, stay = self._program, scenario.robot, _STAY
        Wx = scenario.uncertainty_weights
        if not Wx.any():  # then only a probability can ask for information, through the weight
            Wx = scenario.execution.state_weights[-len(Wx) :]
            Wx = Wx * self._scales.cost / np.vdot(Wx[-1], self._guess.covariances.sum(axis=0))
        for _ in range(solves):
            deadline.check("solving convex programs")
            offsets = _offsets(scenario, reference, particles)
            program.approximate(
                scenario, reference.states, offsets, weight * Wx / self._scales.cost
            )
            before, (reference, missed) = reference, program.solve(scenario, reference, stay)
            states, controls = reference
            gaps = robot.difference(scenario.throughout.f(states[:-1], controls), states[1:])
            moved, gap = (abs(one / program.x_size).max() for one in (states - before.states, gaps))
            if moved < _SETTLED and gap < _EXACT:
                break
            stay *= 2
        return reference, missed


def _offsets(scenario: Scenario, reference: Reference, particles: Array) -> Array:
    """Of the particles from the path, at steps 1 to K: no control changes them."""
    _, A, _, G = scenario.throughout.robot.linear(reference.states[:-1], reference.controls)
    noise = np.random.default_rng(0).normal(size=(len(A), len(particles), G.shape[-1])) @ G.mT
    offsets = [particles - reference.states[0]]
    for step, pushed in zip(A, noise):
        offsets.append(offsets[-1] @ step.T + pushed)
    return np.array(offsets[1:])


def _rejoined(scenario: Scenario, plan: Reference) -> Reference:
    """A path from the scenario's start back onto `plan`. The program is only right near its
    reference, so the robot has to be able to follow that.
    """
    _, A, B, _ = scenario.throughout.robot.linear(plan.states[:-1], plan.controls)
    rules, K = scenario.execution, scenario.horizon
    gains = lqr_gains(A, B, rules.state_weights[-K:], rules.control_weights[-K:])

    def law(t: int, x: Array, last: Array) -> Array:
        return scenario.limits.saturate(plan.controls[t] - gains[t] @ (x - plan.states[t]))

    return Reference(
        *unrolled(law, noise_free(scenario.system), scenario.mean, scenario.control, K)
    )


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
        reference = _rejoined(rest, self._ahead)
        try:
            sample = particles.sample(method.samples)
            self._ahead = method.solved(rest, reference, sample, method.weight, solves)[0]
            self.replans.append("")
        except PlanningError as error:  # the last plan stays
            self.replans.append(str(error))
