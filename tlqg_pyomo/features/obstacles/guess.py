"""Starts with obstacle margins that the plan can narrow by sensing."""

from collections.abc import Iterator

from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.model.parameters import set_parameters
from tlqg_pyomo.model.part import has_slow_margins, make_margins_variable
from tlqg_pyomo.planning.guesses.first import curious_guess
from tlqg_pyomo.planning.search.multistart import Multistart
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def further_starts(search: Multistart) -> Iterator[tuple[Scenario, Trajectory]]:
    """Guesses to optimise again, with the margins as variables.

    Fixed margins solve faster. They become variable only if they raise the objective by much, or
    block a route that is much cheaper.
    """
    if has_slow_margins(search.problem) or avoidance_in(search.scenario).method == "barrier":
        return
    best, much, plane = search.best, search.settings.costly_margins, search.scenario.robot.plane
    starts = []
    if best.best and best.ended_in and best.margin_cost > much * abs(best.objective):
        starts.append((best.ended_in, best.best.path))
    failed = (result for result in search.tried if not result.best)
    if blocked := [one for one in failed if one.risky_objective < (1 - much) * best.objective]:
        surest = min(blocked, key=lambda one: one.guess.covariances[:, plane, plane].sum())
        starts += [
            (search.scenario, curious_guess(search.scenario)),
            (surest.began_in, surest.guess),
        ]
    for scenario, guess in starts:
        set_parameters(search.problem, scenario)
        make_margins_variable(search.problem, guess, slow_ones=True)
        yield scenario, guess
