"""From one first guess to a verified answer, or to the reason why there is none."""

import math
from dataclasses import dataclass, field, replace

from tlqg_pyomo.deadline import OutOfTime
from tlqg_pyomo.execution.plan import Attempt, Slack
from tlqg_pyomo.model.avoidance.base import Avoidance
from tlqg_pyomo.model.chances.margins import refit
from tlqg_pyomo.model.problem import Problem, load, set_context
from tlqg_pyomo.model.slacks import measure, scale_added_rows, step_of
from tlqg_pyomo.planning.build import avoidance
from tlqg_pyomo.planning.verify import Verdict, verify
from tlqg_pyomo.scenario.sections.rules import AVOIDING
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.table import Outcome
from tlqg_pyomo.system.rollout import Trajectory

_ROUNDINGS = [0.02 / 4**i for i in range(10)]  # of the problem's length: widths of kinks, in turn
_NARROW = 2e-3  # likewise; a first plan that holds when they are wider is only a fallback
_EXTRA, _MOST_EXTRA = 0.004, 0.2  # of a margin, asked beyond it, since the gains move with the path
_SETTLED = 2e-3  # of the objective


@dataclass(eq=False)
class LocalSolve:
    guess: Trajectory
    best: Verdict | None = None
    failure: str = ""
    risk: float = math.inf  # the least of a path that failed on the collision budget alone
    risky_objective: float = math.inf  # of that path
    margin_cost: float = 0.0  # what the best path would save, to first order, with no spread
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def hopeless(self) -> bool:
        """Whether another first guess would only crash or run out of time again."""
        return self.outcomes[-1].status in ("crashed", "time limit")

    @property
    def objective(self) -> float:
        return self.best.objective if self.best else math.inf

    def attempt(self, scenario: Scenario) -> Attempt:
        seconds = sum(outcome.seconds for outcome in self.outcomes)
        if not self.best:
            return Attempt(self.guess.states, None, None, self.failure, seconds)
        cost = scenario.cost(self.best.path.covariances, self.best.path.controls)
        return Attempt(self.guess.states, self.best.path.states, cost, "", seconds)

    def failed(self, failure: str) -> "LocalSolve":
        """A path that missed only the collision budget says more than a later failure."""
        self.failure = failure if self.risk == math.inf else self.failure
        return self


def solve_locally(
    problem: Problem,
    runner: Runner,
    guess: Trajectory,
    first: int = 0,
    replanning: bool = False,
    patience: int | None = None,
    rival: float = math.inf,
) -> LocalSolve:
    """Optimise the steps after `first`, from the model's values, which are those of `guess`.

    It gives up after `patience` iterations, or when it is not gaining on the objective `rival`.
    """
    result, obstacles, previous = LocalSolve(guess), avoidance(problem, first, replanning), math.inf
    scale_added_rows(problem)
    extra, reserve, model = _EXTRA, 1.0, problem.model
    for done in range(problem.scenario.search.rounds):
        if problem.spread:
            refit(problem, guess, extra, reserve)
            if not done and problem.scenario.goal.probability:  # a guess saturates in other ways
                model.goal_fit = 1 + extra
        if obstacles:
            obstacles.place(guess)
        verdict = _solve_exactly(problem, runner, result, first, replanning, patience)
        if isinstance(verdict, str):
            if result.hopeless or not (reserve and model.component("control_reserve") is not None):
                return result.failed(verdict)
            reserve = 0.0
            load(problem, guess)
            continue
        gain, previous = previous - verdict.objective, verdict.objective
        if verdict.faults:
            result.failed(f"{runner.name}'s answer fails verification: {'; '.join(verdict.faults)}")
            if not (problem.spread and verdict.path.finite and extra < _MOST_EXTRA):
                return result
            onward, finished, extra = True, False, extra * (2 if done else 1)  # gains have moved
        elif obstacles:
            onward, finished = _judge(problem, obstacles, verdict, result)
        else:
            result.best = result.best if verdict.objective >= result.objective else verdict
            onward = finished = True
        if problem.scenario.has_chances and not replanning and onward:  # till the fit has settled
            finished &= abs(gain) < _SETTLED * abs(verdict.objective)
        behind = verdict.objective - rival > min(2 * max(gain, 0), 0.1 * abs(rival))
        if finished or (behind and (result.best or done)):
            break
        guess = verdict.path if onward else guess
        load(problem, guess)
    return result


def _solve_exactly(
    problem: Problem,
    runner: Runner,
    result: LocalSolve,
    first: int,
    replanning: bool,
    patience: int | None,
) -> Verdict | str:
    """Solve and verify, with kinks rounded ever less until it holds. Or else say why not."""
    scenario = problem.scenario
    rules = (*scenario.constraints, *scenario.cost_terms)
    kinked = scenario.system.has_kinks or any(rule.sides.has_kinks for rule in rules)
    priced, warm = not replanning or scenario.world is not None, False
    valid: Verdict | None = None
    for rounding in _ROUNDINGS if kinked else [0.0]:
        if kinked:
            set_context(problem, "rounding", rounding * problem.scales.length)
        try:
            outcome = runner(problem.model, replanning, patience, warm)
        except OutOfTime:  # an earlier round's answer still counts
            outcome = Outcome("time limit", "it ran out while compiling the model")
        result.outcomes.append(outcome)
        if not (warm := outcome.status == "solved"):
            if outcome.status == "infeasible" and rounding > _NARROW and not replanning:
                continue  # a rounded rule may leave no room
            if valid:
                load(problem, valid.path)
                return valid
            return f"{runner.name} stopped: {outcome.status} ({outcome.message})"
        verdict = verify(problem, first, priced, strict=not replanning)
        refit_will_do = (
            problem.spread and verdict.faults and not verify(problem, first, False, False).faults
        )
        if not verdict.faults or refit_will_do:
            valid = verdict
            if replanning or rounding <= _NARROW:
                break
    return verdict


def _judge(
    problem: Problem, obstacles: Avoidance, verdict: Verdict, result: LocalSolve
) -> tuple[bool, bool]:
    """Hold an answer to the obstacles. Returns whether to go on from it, and whether to stop."""
    fault = obstacles.collision(verdict.path)
    risk, over = (math.inf, "") if fault else obstacles.risk(verdict.path)
    if over and risk < result.risk:
        result.risk, result.failure, result.risky_objective = risk, over, verdict.objective
    elif fault:
        result.failed(fault)
    elif not over and verdict.objective < result.objective:
        result.best = replace(verdict, slacks=verdict.slacks + _obstacle_slacks(problem))
        result.margin_cost = obstacles.margin_cost()
    return obstacles.revise(verdict.path, verdict.objective, not (fault or over))


def _obstacle_slacks(problem: Problem) -> tuple[Slack, ...]:
    """For each step, the obstacle row that presses hardest; and the row of the risk budget."""
    families = filter(None, map(problem.model.component, AVOIDING))
    rows, duals = [row for family in families for row in family.values()], problem.model.dual
    if duals:  # then only each step's hardest needs to be evaluated
        pressing = sorted(rows, key=lambda row: abs(duals.get(row, 0.0)))
        rows = list({step_of(problem, row): row for row in pressing}.values())
    slacks = measure(problem, rows, {})[0]
    weak = 1e-4 * problem.scales.cost / problem.scales.length
    ordered = sorted(slacks, key=lambda s: (s.multiplier or 0, -s.slack))
    hardest = {(s.name, s.step): s for s in ordered}.values()
    # A margin that is free to grow always fills its row, so there only a real push counts.
    return tuple(
        replace(s, binding=s.binding and (s.multiplier is None or s.multiplier > weak))
        for s in sorted(hardest, key=lambda s: s.step or math.inf)
    )
