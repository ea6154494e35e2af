"""What iLQG and SELQR do alike: start from a guess, iterate, and tune the penalties in between."""

from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.scales import scales_of
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.rivals.conditions import guesses_of, rest_of, starts_of
from tlqg_pyomo.rivals.gaussian.cost import StepCost
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics, Nominal
from tlqg_pyomo.rivals.gaussian.objective import Objective
from tlqg_pyomo.rivals.gaussian.policy import Feedback, GaussianRival
from tlqg_pyomo.rivals.gaussian.values import Backup, Expansion
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_RETRIES = 2  # further first guesses, if none meets all requirements
_ROUNDS = 8  # of tuning the penalties
_ITERATIONS = 100  # in a round
_SETTLED, _FEW = 1e-4, 3  # a round ends when so many gains add up to this share of the cost
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e5  # in average steps' costs, for a move of typical size
_UNDEFINED = (FloatingPointError, np.linalg.LinAlgError)


# An iteration's path, the expected cost that it saves, its backups, and if its step was whole.
Iteration = tuple[Nominal, float, list[Backup], bool]
_Found = tuple[float, float, Feedback]  # how far short of its requirements it falls, and its cost


class Iterative(GaussianRival):
    def plan(self, scenario: Scenario) -> Feedback:
        guesses = guesses_of(scenario)
        scales = scales_of(scenario, guess := next(guesses))
        self.dynamics = BeliefDynamics(scenario, scales)
        self._cost = StepCost(scenario, self.dynamics, scales)
        return self._best(scenario, chain([guess], guesses), starts_of(scenario))

    def replan(self, belief: Belief, plan: Feedback, t: int) -> Feedback:
        """Only when the plan has ended: neither method replans while its policy lasts."""
        rest = rest_of(self.scenario, belief)
        return self._best(rest, islice(first_guesses(rest), 1), 1)

    @abstractmethod
    def iterate(self, about: Expansion, damping: float, last: list[Backup] | None) -> Iteration: ...

    def _best(self, scenario: Scenario, guesses: Iterable[Trajectory], starts: int) -> Feedback:
        found: list[_Found] = []
        try:
            for count, guess in enumerate(islice(guesses, starts + _RETRIES), 1):
                best = min((cost for short, cost, _ in found if not short), default=np.inf)
                controls = scenario.limits.saturate(guess.controls)
                with suppress(*_UNDEFINED):
                    found.append(self._optimised(scenario, controls, best))
                if count >= starts and not all(short for short, *_ in found):
                    break
        except deadline.OutOfTime:
            if not found:
                raise
        if not found:
            raise PlanningError("its value function is not finite on any first guess")
        return min(found, key=lambda one: one[:2])[2]

    def _optimised(self, scenario: Scenario, controls: Array, best: float) -> _Found:
        """Penalties only rise, so it gives up once it costs more than the `best` so far."""
        nominal = self.dynamics.rollout(scenario, lambda t, *_: controls[t])
        if not np.isfinite(nominal.beliefs).all():
            raise FloatingPointError
        objective = Objective(scenario, self._cost, nominal)
        for _ in range(_ROUNDS):
            about = self._settled(Expansion(objective, nominal))
            short = objective.tighten(nominal := about.nominal, about.spreads())
            if not short or about.cost > best:
                break
        return short, about.cost, about.feedback()

    def _settled(self, about: Expansion) -> Expansion:
        """Iterate. The damping follows Levenberg and Marquardt, once a whole step has failed."""
        objective, damping, last, gains = about.objective, 0.0, None, []
        for _ in range(_ITERATIONS):
            deadline.check("iterating")
            try:
                nominal, saved, last, whole = self.iterate(about, damping, last)
            except _UNDEFINED:  # a step has gone far astray
                saved = -np.inf
            if saved > -objective.negligible:
                about, factor = Expansion(objective, nominal), 1 / 3 if whole else 3
                gains.append(saved)
            else:
                last, factor = None, 10
            damping = damping * factor or (_FIRST_DAMPING if factor > 1 else 0)
            settled = len(gains) >= _FEW and sum(gains[-_FEW:]) < _SETTLED * abs(about.cost)
            if settled or abs(saved) < objective.negligible or damping > _MOST_DAMPING:
                break
        return about
