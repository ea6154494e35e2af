"""Judging controls that no search of ours has found: a stored plan's, or a plain solve's."""

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.features.obstacles.model.base import avoidance_of
from tlqg_pyomo.model.parameters import design_of
from tlqg_pyomo.model.problem import Problem, fit_to, load, restart
from tlqg_pyomo.model.slacks import scale_added_rows
from tlqg_pyomo.planning.verification.rollout import verify
from tlqg_pyomo.planning.verification.undefined import undefined_on
from tlqg_pyomo.planning.verification.validation import drive
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory, rollout

_ONE_ROUND = (
    "Obstacles, probabilities and kinks are stated about the last path, so one plain solve is only "
    "one round of the search. The model is now fitted about this path: solve it again, or use "
    "tlqg.solve"
)


def obstacle_faults(problem: Problem, path: Trajectory) -> list[str]:
    """Where `path` touches an obstacle, and its risk if that is over the budget."""
    if not (obstacles := avoidance_of(problem)):
        return []
    risk, over = obstacles.risk(path)
    faults = (
        obstacles.collision(obstacles.depths(path)),
        over and f"collision_risk: it is {risk:.2g}",
    )
    return list(filter(None, faults))


def plan_as_it_stands(problem: Problem) -> Plan:
    """The verified plan for the model's controls. The model ends at their rollout.

    Raises PlanningError, naming what they break.
    """
    scenario, model = problem.scenario, problem.model
    if unset := [member.name for member in model.u.values() if member.value is None]:
        raise PlanningError(f"no plan: {unset[0]} has no value; solve the model first")
    path = rollout(scenario.system, *problem.belief(0), problem.u.read())
    if not path.finite:
        raise PlanningError(f"no plan: {undefined_on(scenario, path)}")
    load(problem, path)
    restart(problem, path)
    fit_to(problem, path)
    scale_added_rows(problem)
    answer = verify(problem)
    if not (faults := answer.faults + obstacle_faults(problem, path)):
        verdict = drive(problem, path)
        faults = [
            f"{r.name}: {r.asked:g} is asked, and driving gives {r}"
            for r in verdict.failed.values()
        ]
    if faults:
        has_rounds = scenario.obstacles or scenario.has_chances or scenario.system.has_kinks
        advice = _ONE_ROUND if has_rounds else "Solve the model first, or to a tighter tolerance"
        raise PlanningError(f"no plan: the model's controls fail: {'; '.join(faults)}. {advice}")
    return Plan(
        scenario,
        path,
        problem.formulation.name,
        "none",
        answer.slacks,
        objective=objective_of(model).sense * answer.objective,
        live_margins=bool(getattr(avoidance_of(problem), "live", False)),
        driven=tuple(verdict.rates.values()),
        design=design_of(problem),
    )
