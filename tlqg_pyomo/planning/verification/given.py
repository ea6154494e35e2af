"""Judging controls that no search of ours has found: a stored plan's, or a plain solve's."""

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.model.parameters import design_of
from tlqg_pyomo.model.part import approximate_about, has_slow_margins, margins
from tlqg_pyomo.model.problem import Problem, load, restart
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.model.slacks import scale_added_rows
from tlqg_pyomo.planning.verification.rollout import verify
from tlqg_pyomo.planning.verification.undefined import undefined_on
from tlqg_pyomo.planning.verification.validation import validate
from tlqg_pyomo.scenario.sections.substeps import check_accurate
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import rollout

_ONE_ROUND = (
    "Obstacles, probabilities and kinks are stated about the last path, so one plain solve is only "
    "one round of the search. The model is now stated about this path: solve it again, or use "
    "tlqg.solve"
)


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
    check_accurate(scenario, path)
    load(problem, path)
    restart(problem, path)
    approximate_about(problem, path)
    scale_added_rows(problem)
    solution = verify(problem, Stage(searching=False))
    if not (faults := solution.faults):
        verdict = validate(problem, path)
        faults = [
            f"{r.name}: {r.asked:g} is asked, and simulation gives {r}"
            for r in verdict.failed.values()
        ]
    if faults:
        has_rounds = margins(problem) or scenario.system.has_kinks
        advice = _ONE_ROUND if has_rounds else "Solve the model first, or to a tighter tolerance"
        raise PlanningError(f"no plan: the model's controls fail: {'; '.join(faults)}. {advice}")
    return Plan(
        scenario,
        path,
        problem.formulation.name,
        "none",
        solution.slacks,
        objective=objective_of(model).sense * solution.objective,
        live_margins=has_slow_margins(problem),
        driven=tuple(verdict.rates.values()),
        design=design_of(problem),
    )
