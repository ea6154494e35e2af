"""Comparing many starts cheaply, to find the basin in which the solver should begin.

Nothing here knows what a state means. A start is a first guess's controls plus smooth random
waves, so it is never at a point of symmetry, where a solver would stay although it is no minimum.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.planning.search.shooting import MOST_CONTROLS, Point, Shooting
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.rollout import Trajectory, rollout

_WAVES = 7  # cosines, from a constant to three periods over the horizon
_HEIGHTS = (0.1, 0.7, 0.25)  # of each wave in turn, as shares of what a control can afford
_PART = 0.15  # half the share of the horizon on which an optimum is disturbed
_NUDGE = 2e-3  # the height that only breaks a symmetry
_SAME = 2e-3  # optima whose objectives differ by less than this share are taken for one
_NEAR = 0.06  # the root mean square distance from an optimum within which a descent will join it
_PER_OPTIMUM = 4  # further starts that the best must outlast, for each optimum seen
_PACE = 8  # the iterations over which a descent's gain is measured


def _waves(problem: Problem) -> Iterator[Array]:
    """(K, nu): endless disturbances of unit height, and always the same."""
    rng, sizes = np.random.default_rng(0), problem.scales.affordable
    clock = np.linspace(0, np.pi, problem.scenario.horizon)
    cosines = np.cos(np.outer(clock, np.arange(_WAVES)))
    while True:
        yield cosines @ rng.normal(size=(_WAVES, len(sizes))) * sizes


def nudged(problem: Problem, guess: Trajectory) -> Trajectory:
    """The guess with its controls disturbed, and its states as far as that moves them."""
    change, shift = _NUDGE * next(_waves(problem)), np.zeros_like(guess.states)
    shift[1:] = (guess.B @ change[..., None])[..., 0]
    return replace(guess, controls=guess.controls + change, states=guess.states + shift)


class Exploration:
    """Descents by single shooting from starts about `guesses`, for as long as they find new optima.

    `outcomes` counts how they ended, in words for the summary.
    """

    def __init__(self, problem: Problem, guesses: Sequence[Trajectory]) -> None:
        self._problem, self._shooting = problem, Shooting(problem)
        self._optima: list[Point] = []  # the cheapest first
        self._ends: list[Point | str] = []
        with one_thread(MOST_CONTROLS):
            for start in self._starts(guesses):
                self._descend(self._shooting.at(problem.scenario.limits.saturate(start)))
                if self._has_seen_enough() or deadline.left() < deadline.allowed() / 2:
                    break

    def _starts(self, guesses: Sequence[Trajectory]) -> Iterator[Array]:
        """The guesses, and then ever other controls about the first, or about the best optimum.

        The best is disturbed on a part of the horizon, since a better one often shares the rest.
        """
        yield from (guess.controls + _NUDGE * next(_waves(self._problem)) for guess in guesses)
        rng, clock = np.random.default_rng(1), np.linspace(0, 1, len(guesses[0].controls))[:, None]
        for pair, wave in enumerate(_waves(self._problem)):
            about, wave = guesses[0].controls, _HEIGHTS[pair % len(_HEIGHTS)] * wave
            if len(self._optima) > 1 and pair > len(_HEIGHTS) and pair % 2:
                about = self._shooting.controls(self._optima[0])
                wave = 2 * wave * np.exp(-(((clock - rng.uniform()) / _PART) ** 2))
            yield from (about + wave, about - wave)

    def _has_seen_enough(self) -> bool:
        """Whether the best has stood for long. The more optima there are, the longer it must."""
        best = self._optima[0] if self._optima else None
        since = (i for i, end in enumerate(self._ends) if best and self._same(end, best))
        seen = len(self._optima) + any(isinstance(end, str) for end in self._ends)
        enough = next(since, 2 * _PER_OPTIMUM) + _PER_OPTIMUM * (seen + 1)
        return len(self._ends) >= min(enough, self._problem.scenario.search.most_explored)

    def _descend(self, start: Point) -> None:
        trail = self._shooting.descend(start, lambda trail: bool(self._verdict(trail)))
        end = self._verdict(trail[:-1]) or trail[-1]
        if isinstance(end, Point) and not end.feasible:
            unmet = self._shooting.most_violated(end)
            end = f"could not meet {unmet}" if unmet else "met an undefined formula"
        self._ends.append(end)
        if isinstance(end, Point):
            twins = [one for one in self._optima if self._same(one, end)]
            others = [one for one in self._optima if not self._same(one, end)]
            kept = min(end, *twins, key=_objective) if twins else end
            self._optima = sorted([*others, kept], key=_objective)

    def _verdict(self, trail: list[Point]) -> Point | str:
        """The known optimum that a descent is about to join, or why it is dropped; else nothing."""
        now = trail[-1]
        for optimum in self._optima:
            apart = math.sqrt(np.mean((now.unknowns - optimum.unknowns) ** 2))
            if apart < _NEAR and now.objective >= optimum.objective:
                return optimum
        if self._optima and len(trail) > 2 * _PACE:
            lag = now.objective - self._optima[0].objective
            gain = abs(trail[-1 - _PACE].objective - now.objective)
            if lag > self._problem.scenario.search.catching_up * _PACE * gain:
                return "fell behind"
        return ""

    @staticmethod
    def _same(one: Point | str, other: Point) -> bool:
        return isinstance(one, Point) and math.isclose(
            one.objective, other.objective, rel_tol=_SAME
        )

    @property
    def outcomes(self) -> dict[str, int]:
        def words(end: Point | str) -> str:
            if isinstance(end, str):
                return end
            best = self._same(end, self._optima[0])
            return "reached the best optimum" if best else "ended at a dearer one"

        return dict(Counter(map(words, self._ends)))

    def paths(self, below: float = math.inf) -> Iterator[Trajectory]:
        """The optima whose objective is `below` a figure, the cheapest first."""
        system, belief = self._problem.scenario.system, self._problem.belief(0)
        for optimum in self._optima:
            if optimum.objective >= below:
                break
            path = rollout(system, *belief, self._shooting.controls(optimum))
            if path.finite:
                yield path


def _objective(point: Point) -> float:
    return point.objective
