"""Short summaries in words, for the terminal and for the pages."""

from collections import Counter

import numpy as np

from tlqg_pyomo.errors import counted, ranges
from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.plan import Plan, Slack
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.report.spread import shown_chances, shown_spread
from tlqg_pyomo.scenario.types import Scenario

_LISTED = 12  # states in a summary
_AT_AN_END = 1e-3  # of a range; an interior-point solver stops just short of a bound


def choice_lines(scenario: Scenario, formulation: str) -> list[str]:
    """Says so if the horizon or the formulation was chosen for the user."""
    chosen = scenario.formulation is None and formulation == "condensed"
    lines = [f"The horizon auto came to {scenario.horizon} steps."] * scenario.chose_horizon
    return (
        lines
        + [
            f"The formulation condensed was chosen as the fastest for {len(scenario.mean)} states; "
            "--formulation names another."
        ]
        * chosen
    )


def _final_spread(plan: Plan) -> str:
    robot, deviations = plan.scenario.robot, np.sqrt(np.abs(plan.covariances[-1].diagonal()))
    own = len(robot.own_states)
    parts = [f"{name} {d:.3g}" for name, d in zip(robot.own_states[:_LISTED], deviations)]
    parts += [f"and {own - _LISTED} more in plan.csv"] * (own > _LISTED)
    if robot.mapped:
        parts.append(f"landmarks {deviations[own:].min():.3g} to {deviations[own:].max():.3g}")
    return ", ".join(parts)


def _outlook_lines(plan: Plan) -> list[str]:
    """How the plan will do without replans: as predicted, or as driven where that is wrong."""
    scenario, prediction, spread = plan.scenario, plan.prediction, shown_spread(plan)
    in_goal, collided = shown_chances(plan)
    cost = f"cost {prediction.expected_cost:.5g}"
    saturation = f"saturates a control {prediction.saturation.max():.0%} at the worst step"
    goal = [f"ends in the goal {in_goal:.0%}"] * (scenario.goal.radius > 0)
    risk = [f"collision risk {collided:.1%}"] * (scenario.world is not None)
    if not spread.trial:
        return ["  predicted without replanning: " + ", ".join([cost, *goal, saturation, *risk])]
    return [
        f"  predicted without replanning: {cost}, {saturation}",
        f"  the predicted spread does not hold: over {spread.trial.runs:,} driven runs, that of "
        f"{spread.where} is {spread.ratio:.2g} times as wide",
        *["  driven without replanning: " + ", ".join(goal + risk)] * bool(goal + risk),
    ]


def _gaussian_figure(plan: Plan, rate: Rate) -> float:
    """What the prediction gives for the requirement that a rate is of."""
    if rate.step is not None:
        return float(plan.prediction.probabilities[rate.name].min())
    for stop, step in zip(plan.scenario.stops, plan.stop_steps):
        if rate.name == f"{stop.name}_probability":
            return plan.prediction.chance_in(stop, step)
    return plan.prediction.collision_risk if rate.is_risk else plan.prediction.goal_probability


def _rate_line(plan: Plan, rate: Rate) -> str:
    line = f"  {rate.name}: asked {'at most ' * rate.is_risk}{rate.asked:.12g}, driven {rate}"
    if rate.refuted:
        return f"{line}; that falls short"
    if rate.too_small and not rate.confirmed:
        figure = rate.digits(_gaussian_figure(plan, rate))
        return (
            f"{line}; failures are too rare to sample, so it rests on the Gaussian figure, {figure}"
        )
    return line


def _chance_lines(plan: Plan) -> list[str]:
    """Each probability that was asked for: its prediction where that holds, and its driven rate."""
    rates = {rate.name: rate for rate in plan.driven if rate.step is not None}
    lines, misleads = [], shown_spread(plan).trial is not None
    for name, chances in plan.prediction.probabilities.items():
        if not (misleads and name in rates):
            figure = rates[name].digits(chances.min()) if name in rates else f"{chances.min():.3f}"
            caveat = ", if no control saturated" * misleads
            lines.append(f"  {name}: holds with probability {figure} at its worst step{caveat}")
    return lines + [_rate_line(plan, rate) for rate in plan.driven]


def end_of_range(plan: Plan, name: str) -> str:
    """The end of its range at which a designed value lies, "low" or "high"; else empty."""
    if name not in plan.scenario.design:  # it was set free in the model
        return ""
    low, high = plan.scenario.design[name]
    share = (plan.design[name] - low) / (high - low)
    return "low" if share < _AT_AN_END else "high" if share > 1 - _AT_AN_END else ""


def _design_lines(plan: Plan) -> list[str]:
    """The values that the planner chose, and what the time costs."""
    scenario, lines = plan.scenario, []
    for name, value in plan.design.items():
        lines.append(f"  design: {name} = {value:.5g}")
        if name in scenario.design:
            end, ends = end_of_range(plan, name), "{:g} to {:g}".format(*scenario.design[name])
            where = f"at the {end} end of {ends}; a wider range may cost less"
            lines[-1] += f", {where}" if end else f", within {ends}"
    if scenario.time_price:
        seconds = len(plan.controls) * scenario.dt
        price = scenario.cost_parts(plan.covariances, plan.controls)[-1]
        lines.append(f"  time: {seconds:.5g} s, which is {price:.5g} of the cost")
    return lines


def _stop_lines(plan: Plan) -> list[str]:
    """When the plan passes its stops."""
    if not (steps := plan.stop_steps):
        return []
    return [f"  passes {counted(len(steps), 'stop')}, at step {', '.join(map(str, steps))}"]


def plan_lines(plan: Plan) -> list[str]:
    scenario, prediction = plan.scenario, plan.prediction
    lines = [
        f"Verified plan for {scenario.name}: cost {plan.cost:.6g} "
        f"over {counted(len(plan.controls), 'step')} ({plan.formulation}, {plan.solver})",
        *_design_lines(plan),
        *_stop_lines(plan),
        *[f"  solved by {plan.solver_version}"] * bool(plan.solver_version),
        f"  final std: {_final_spread(plan)}",
        *_outlook_lines(plan),
        *_chance_lines(plan),
    ]
    if plan.objective is not None and not np.isclose(plan.objective, plan.cost, 1e-6, 0):
        lines.insert(1, f"  objective, with your own terms and weights: {plan.objective:.6g}")
    if scenario.goal.radius and not scenario.goal.probability and prediction.goal_probability < 0.8:
        lines.append(
            "  the plan need only end in the goal, and the rim is cheapest; replans aim inside. "
            "To plan for it, set goal.probability, as in --set goal.probability=0.9"
        )
    binding: dict[str, list[Slack]] = {}
    for slack in plan.slacks:
        binding.setdefault(slack.name, []).append(slack)
    for name, slacks in binding.items():
        if bound := [slack for slack in slacks if slack.binding]:
            strongest = max(
                (abs(s.multiplier) for s in bound if s.multiplier is not None), default=None
            )
            price = "" if strongest is None else f", multiplier up to {strongest:.3g}"
            lines.append(f"  {name}: binds{ranges(slack.step for slack in bound)}{price}")
        elif name not in ("obstacles", "collision_risk"):
            lines.append(f"  {name}: slack at least {min(slack.slack for slack in slacks):.3g}")
    if len(plan.attempts) > 1:
        others = ["no plan" if a.cost is None else f"{a.cost:.5g}" for a in plan.attempts[1:]]
        lines.append(f"  other {'routes' if scenario.obstacles else 'starts'}: {', '.join(others)}")
    return lines + choice_lines(scenario, plan.formulation)


def run_lines(run: Run) -> list[str]:
    outcomes = Counter(replan.outcome for replan in run.replans)
    declined = f", {outcomes['declined']} declined" * bool(outcomes["declined"])
    scaled = ", to which `within` is scaled" * bool(run.scenario.goal.within)
    ending = "Reached the goal" if run.reached else "Did not reach the goal"
    lines = [
        f"{'Stopped' if 'goal' in run.scenario.disabled else ending} "
        f"after {counted(len(run.controls), 'step')}: {run.reason}",
        f"  true distance from the goal's centre {run.final_error:.3g} "
        f"(radius {run.scenario.goal.radius:g}{scaled}), "
        f"{counted(outcomes['taken'], 'replan')}, {outcomes['failed']} failed{declined}",
    ]
    if stops := len(run.scenario.stops):
        passed = round(float(run.as_batch.stops_passed[0]) * stops)
        lines.append(f"  the true robot passed {passed} of {counted(stops, 'stop')}")
    if run.scenario.execution.gate:
        lines.append(f"  the gate rejected {counted(run.rejected, 'reading')}")
    return lines + ["  the true robot collided with an obstacle"] * run.collided
