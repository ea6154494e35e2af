"""The queue of starts for a whole plan: explored optima, first guesses, and the features' own."""

import itertools
import math
from collections.abc import Iterator

import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.parameters import set_parameters
from tlqg_pyomo.model.part import approximate_about, margins
from tlqg_pyomo.model.slacks import surrogate_rows
from tlqg_pyomo.planning.guesses.routing.routes import unsureness
from tlqg_pyomo.planning.search.exploration import Exploration, nudged
from tlqg_pyomo.planning.search.queue import Search, Start
from tlqg_pyomo.system.rollout import Trajectory

_MOST_STATES = 10  # beyond this, exploring takes longer than the solver does
_WORTH_A_SOLVE = 0.01  # the share of the best plan's objective that an explored optimum must save


class Starts:
    """The starts for `search`, from the first `guesses`.

    If the first of those is `informed`, as an earlier plan is, others are tried only if it fails or
    the scenario asks for `starts`. `warm` are multipliers for it. One that is the `users_own` is
    solved as it is, but is not trusted that far.
    """

    def __init__(
        self,
        search: Search,
        guesses: Iterator[Trajectory],
        informed: bool = False,
        warm: Multipliers | None = None,
        users_own: bool = False,
    ) -> None:
        self._search, self._problem, self._scenario = search, search.problem, search.scenario
        self._first, self._others = next(guesses), guesses
        self._warm, self._as_it_is = warm, informed or users_own
        self.informed = informed
        self._asked = self._scenario.starts or int(informed or len(self._scenario.waypoints) > 0)
        self._explores = self._asked != 1 and not self._as_it_is and self._can_explore()
        # No slope leads round an obstacle, or out of a zone in which a sensor is blind.
        self._blind = any(sensor.blind for sensor in self._scenario.system.sensors)
        several = self._scenario.obstacles or (self._blind and not self._explores)
        usual = search.settings.starts_among_obstacles if several else 1
        self.wanted = self._asked or usual  # how many are solved, if one gives a plan
        self.explored: dict[str, int] = {}  # how the explored starts ended

    def __iter__(self) -> Iterator[Start]:
        search, scenario, explores = self._search, self._scenario, self._explores
        # Exploring knows no obstacles, and holds the margins of the path that it is given.
        at_once = explores and not (scenario.obstacles or margins(self._problem))
        queue = itertools.chain(self._explore(self._first) if at_once else (), self._guesses())
        for count, start in enumerate(queue, 1):
            if self._asked or self._is_promising(start.guess):
                yield start
            if count >= self.wanted + (0 if search.found else search.settings.retries):
                break
        if explores and not at_once:
            yield from itertools.islice(self._explore_afterwards(), 1)
        for further_starts in reversed(scenario.hooks("guess", "further_starts")):
            yield from (Start(guess, its) for its, guess in further_starts(search))

    def _guesses(self) -> Iterator[Start]:
        first = self._first
        in_the_open = not (self._as_it_is or self._scenario.obstacles)
        yield Start(nudged(self._problem, first) if in_the_open else first, warm=self._warm)
        yield from map(Start, self._others)

    def _can_explore(self) -> bool:
        """Whether the model is small, and the same smooth program wherever the path goes."""
        scenario, model = self._scenario, self._problem.model
        if len(scenario.mean) > _MOST_STATES or scenario.system.needs_surrogate:
            return False
        if scenario.design or scenario.via:  # which bring starts of their own
            return False
        variables = model.component_data_objects(pyo.Var) if self._problem.edited else ()
        return not any(variable.is_integer() for variable in variables)

    def _explore(self, about: Trajectory, below: float = math.inf) -> Iterator[Start]:
        seeds = [about, *itertools.islice(self._others, 2 if self._blind else 0)]
        set_parameters(self._problem, self._scenario)
        approximate_about(self._problem, about, averaged_noise=True)
        exploration = Exploration(self._problem, seeds)
        self.explored = exploration.outcomes
        return map(Start, exploration.paths(below))

    def _explore_afterwards(self) -> Iterator[Start]:
        """The optima that are well below the best plan and meet no obstacle, if none binds it."""
        result, world = self._search.best, self._scenario.obstacles
        if not result.best and not world:
            yield from self._explore(self._first)
        elif result.best and not result.hemmed_in:
            below = result.objective - _WORTH_A_SOLVE * abs(result.objective)
            for start in self._explore(result.best.path, below):
                at = self._scenario.robot, start.guess.states, start.guess.times
                if not (world and world.overlaps(*at).any()):
                    yield start

    def _is_promising(self, guess: Trajectory) -> bool:
        """Whether a further route among obstacles is worth its solves, once there is a plan.

        A route whose guess costs far more than the best one's is long or dark. The robot would rush
        it, with a wide spread, and so it tends to end over the risk budget.
        """
        search, scenario, settings = self._search, self._scenario, self._search.settings
        if not (search.found and scenario.obstacles):
            return True
        if (
            scenario.system.needs_surrogate
            and unsureness(scenario, guess) > settings.hopelessly_unsure
        ):
            return False  # no slope leads to a wall that is out of sight
        if self._problem.edited or any(
            own(scenario, guess) for own in scenario.hooks("model", "cost_range")
        ):
            return True  # the cost of a guess, which knows nothing of these, then says too little
        slow = (
            scenario.system.needs_surrogate
            or len(surrogate_rows(self._problem)) >= settings.cluttered_rows
        )
        factor = settings.dearer_route_if_cluttered if slow else settings.dearer_route
        ours, theirs = (
            scenario.cost(g.covariances, g.controls) for g in (guess, search.best.guess)
        )
        # A route by way of stops differs on one leg, so it is held to one leg's share of that.
        return ours <= (1 + (factor - 1) / len(scenario.places)) * max(theirs, search.incumbent)
