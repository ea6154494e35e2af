"""The summaries of one plan and of one run, for the terminal and for notebooks.

A feature's "words" role, which must not import Matplotlib, may define any of these:

| Hook | Gives |
| --- | --- |
| `summary(plan)`, `advice(plan)` | lines for the beginning of a plan's summary, and for its end |
| `outcomes(scenario)` | pairs of a requirement and a format, for a chance that is always reported |
| `UNREPORTED_SLACKS` | names of constraints whose slack means nothing to a user |
| `costs(scenario, formula)` | pairs of a name and LaTeX: its terms in the objective |
| `equations(scenario, formula)` | likewise, its constraints |

`formula` turns a formula of the scenario into LaTeX.
"""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tlqg_pyomo.display import deviations, listing, shortened
from tlqg_pyomo.errors import counted, ranges
from tlqg_pyomo.execution.plan import OPTIMAL, Plan
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.report.spread import outcomes, shown_spread
from tlqg_pyomo.scenario.types import Scenario

if TYPE_CHECKING:  # showing a plan must not import the planner
    from tlqg_pyomo.evaluation.simulation import Run

_MOST_FAILURES = 5  # different ones in a summary; `plan.json` has all


def choice_lines(scenario: Scenario, formulation: str) -> Iterator[str]:
    """Says so if the horizon or the formulation was chosen for the user."""
    if scenario.chose_horizon:
        yield f"The horizon auto came to {scenario.horizon} steps."
    if scenario.formulation is None and formulation == "condensed":
        yield (
            f"The formulation condensed was chosen as the fastest for {len(scenario.mean)} states; "
            "--formulation names another."
        )


def _result_lines(plan: Plan) -> Iterator[str]:
    scenario, robot = plan.scenario, plan.scenario.robot
    if plan.objective is not None and not np.isclose(plan.objective, plan.cost, 1e-6, 0):
        yield f"objective, with your own terms and weights: {plan.objective:.6g}"
    if scenario.time_price:
        seconds = len(plan.controls) * scenario.dt
        yield f"time: {seconds:.5g} s, which is {scenario.time_price * seconds:.5g} of the cost"
    if plan.solver_version:
        yield f"solved by {plan.solver_version}"
    if plan.residual is not None:
        verdict = "locally optimal" if plan.residual <= OPTIMAL else "feasible but not optimal"
        yield f"{verdict}: first-order residual {plan.residual:.1g}"
    own, mapped = np.split(deviations(plan.covariances[-1]), [len(robot.own_states)])
    final = listing([f"{name} {deviation:.3g}" for name, deviation in zip(robot.states, own)])
    landmarks = f", landmarks {mapped.min():.3g} to {mapped.max():.3g}" if len(mapped) else ""
    yield f"final std: {final}{landmarks}"


def _outlook_lines(plan: Plan) -> Iterator[str]:
    """How the plan will do without replans: as predicted, or as simulated where that is wrong."""
    prediction, spread, chances = plan.prediction, shown_spread(plan), outcomes(plan)
    cost = f"predicted without replanning: cost {prediction.expected_cost:.5g}"
    saturation = f"saturates a control {prediction.saturation.max():.0%} at the worst step"
    yield ", ".join([cost, saturation] if spread.validation else [cost, *chances, saturation])
    if spread.validation:
        runs = f"over {spread.validation.runs:,} simulated runs"
        yield f"the predicted spread does not hold, as controls saturate: {runs}, {spread.worst}"
        if chances:
            yield f"simulated without replanning: {', '.join(chances)}"


def _probability_lines(plan: Plan) -> Iterator[str]:
    """Each probability that was asked: its prediction where that holds, and its simulated rate."""
    rates, misleads = {rate.name: rate for rate in plan.driven}, shown_spread(plan).validation
    asked = {one.name: one for one in requirements_of(plan.scenario) if one.probability}
    for name, requirement in asked.items():
        if not (requirement.joint or misleads and name in rates):
            chance = requirement.chance(plan.prediction)
            figure = rates[name].digits(chance) if name in rates else f"{chance:.3f}"
            caveat = ", if no control saturated" if misleads else ""
            yield f"{name}: holds with probability {figure} at its worst step{caveat}"
    for name, rate in rates.items():
        doubt = "; that falls short" if rate.refuted else ""
        if not doubt and rate.too_small and not rate.confirmed and name in asked:
            chance = asked[name].chance(plan.prediction)
            figure = rate.digits(1 - chance if rate.is_risk else chance)
            doubt = f"; too rare to sample, so it rests on the Gaussian figure, {figure}"
        bound = "at most " if rate.is_risk else ""
        yield f"{name}: asked {bound}{rate.asked:.12g}, simulated {rate}{doubt}"


def _solution_lines(plan: Plan) -> Iterator[str]:
    """Which constraints bind, and how much room the others have."""
    unreported = set().union(*plan.scenario.hooks("words", "UNREPORTED_SLACKS"))
    for name in dict.fromkeys(row.name for row in plan.slacks):
        rows = [row for row in plan.slacks if row.name == name]
        if binding := [row for row in rows if row.binding]:
            multipliers = [abs(row.multiplier) for row in binding if row.multiplier is not None]
            price = f", multiplier up to {max(multipliers):.3g}" if multipliers else ""
            yield f"{name}: binds{ranges(row.step for row in binding)}{price}"
        elif name not in unreported:
            yield f"{name}: slack at least {min(row.slack for row in rows):.3g}"


def _search_lines(plan: Plan) -> Iterator[str]:
    """How the plan was found, and what the other first guesses led to."""
    if plan.explored:
        endings = ", ".join(f"{count} {how}" for how, count in plan.explored.items())
        starts = counted(sum(plan.explored.values()), "start")
        finish = f"{plan.formulation} and {plan.solver} finished the best"
        yield f"search: {starts} explored by single shooting, of which {endings}; {finish}"
    if costs := [f"{one.cost:.5g}" for one in plan.attempts[1:] if one.cost is not None]:
        yield f"costs from other first guesses: {listing(costs)}"
    causes = (one.failure.partition(";")[0] for one in plan.attempts if one.cost is None)
    failures = Counter(shortened(cause, 120) for cause in causes)
    for failure, count in failures.most_common(_MOST_FAILURES):
        yield f"no plan from {counted(count, 'other start')}: {failure}"


def plan_lines(plan: Plan) -> list[str]:
    """A heading, and then indented details."""
    first, last = (plan.scenario.hooks("words", name) for name in ("summary", "advice"))
    own = _result_lines, _outlook_lines, _probability_lines, _solution_lines, _search_lines
    return [
        f"Verified plan for {plan.scenario.name}: cost {plan.cost:.6g} "
        f"over {counted(len(plan.controls), 'step')} ({plan.formulation}, {plan.solver})",
        *(f"  {line}" for part in (*first, *own, *last) for line in part(plan)),
        *choice_lines(plan.scenario, plan.formulation),
    ]


def run_lines(run: "Run") -> list[str]:
    scenario, replans = run.scenario, Counter(replan.outcome for replan in run.replans)
    declined = f", {replans['declined']} declined" if replans["declined"] else ""
    scaled = ", to which `within` is scaled" if scenario.goal.within else ""
    ending = "Reached the goal" if run.reached else "Did not reach the goal"
    lines = [
        f"{'Stopped' if 'goal' in scenario.disabled else ending} "
        f"after {counted(len(run.controls), 'step')}: {run.reason}",
        f"  true distance from the goal's centre {run.final_error:.3g} "
        f"(radius {scenario.goal.radius:g}{scaled}), "
        f"{counted(replans['taken'], 'replan')}, {replans['failed']} failed{declined}",
    ]
    if stops := len(scenario.via):
        passed = round(float(run.stops_passed) * stops)
        lines.append(f"  the true robot passed {passed} of {counted(stops, 'stop')}")
    if run.rejected:
        lines.append(f"  the gate rejected {counted(run.rejected, 'reading')}")
    if run.collided:
        lines.append("  the true robot collided with an obstacle")
    return lines
