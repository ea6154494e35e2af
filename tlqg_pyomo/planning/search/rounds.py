"""From one first guess to a verified solution: approximate, solve, verify, and repeat."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from tlqg_pyomo.deadline import OutOfTime
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Attempt, Multipliers
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.parameters import set_parameters, take_parameters
from tlqg_pyomo.model.part import has_quick_margins, surrogates
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.model.slacks import scale_added_rows
from tlqg_pyomo.planning.sensitivities import Lagrangian, lagrangian_of
from tlqg_pyomo.planning.verification.rollout import verify
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.table import Outcome
from tlqg_pyomo.system.rollout import Trajectory


@dataclass(eq=False)
class LocalSolve:
    """What the rounds from one first guess have found."""

    guess: Trajectory
    began_in: Scenario  # with the values of the parameters that the guess was made for
    # With widened margins, or in a replan with probabilities, the last valid solution is kept.
    # Verification does not ask for those margins, so a cheaper, earlier one may lack them.
    keeps_last: bool = False
    best: Solution | None = None  # otherwise, the cheapest valid solution
    ended_in: Scenario | None = None  # with that solution's values of the parameters
    sensitivities: Lagrangian | None = None
    multipliers: Multipliers | None = None  # of that solution
    on_bounds: Mapping[int, float] = field(default_factory=dict)  # likewise, by a variable's id
    residual: float | None = None  # of its first-order conditions, if they were checked
    margin_cost: float = 0.0  # what it would save, to first order, with no obstacle margins
    hemmed_in: bool = False  # whether a row binds that its surrogate judges, as an obstacle's does
    duals: list[tuple[Member, float]] = field(default_factory=list)  # of a model that is the user's
    failure: str = ""  # why the most telling of the other rounds failed
    excess_risk: float = math.inf  # the least of a path that failed on a risk budget alone
    shortfalls: Mapping[str, float] = field(default_factory=dict)  # of `best`, by a margin's name
    risky_objective: float = math.inf  # of that path
    outcomes: list[Outcome] = field(default_factory=list)  # of each round's solve

    @property
    def solver_failed(self) -> bool:
        """Whether it crashed or ran out of time, as it would again from another first guess."""
        return self.outcomes[-1].status in ("crashed", "time limit")

    @property
    def objective(self) -> float:
        return self.best.objective if self.best else math.inf

    def attempt(self) -> Attempt:
        """The record of it that a plan keeps."""
        seconds = sum(outcome.seconds for outcome in self.outcomes)
        if not (self.best and self.ended_in):
            return Attempt(self.guess.states, None, None, self.failure, seconds)
        cost = self.ended_in.cost(self.best.path.covariances, self.best.path.controls)
        return Attempt(self.guess.states, self.best.path.states, cost, "", seconds)

    def note_failure(self, failure: str) -> None:
        """A path that missed only the collision budget says more than any other failure."""
        if self.excess_risk == math.inf:
            self.failure = failure

    def note_solution(self, solution: Solution, reviews: list[Review], solver: str) -> None:
        """Keep a round's solution if it is the best valid one, or else why it is not valid."""
        objection = next((review for review in reviews if review.fault), None)
        if solution.faults:
            self.note_failure(
                f"{solver}'s solution fails verification: {'; '.join(solution.faults)}"
            )
        elif objection and objection.excess_risk is None:
            self.note_failure(objection.fault)
        elif objection and objection.excess_risk is not None:
            if objection.excess_risk < self.excess_risk:
                self.failure, self.excess_risk = objection.fault, objection.excess_risk
                self.risky_objective = solution.objective
        elif self.keeps_last or not solution.objective >= self.objective:
            slacks = [slack for review in reviews for slack in review.slacks]
            self.hemmed_in = any(slack.binding for slack in slacks)
            self.best = replace(solution, slacks=(*solution.slacks, *slacks))
            self.multipliers = self.outcomes[-1].multipliers
            self.on_bounds, self.residual = self.outcomes[-1].on_bounds, self.outcomes[-1].residual
            self.margin_cost = sum(review.margin_cost for review in reviews)


def _verified(problem: Problem, outcome: Outcome, stage: Stage) -> Solution | None:
    """The solver's answer, rolled out. One stopped at a limit counts if it has no fault."""
    if not outcome.has_answer:
        return None
    take_parameters(problem)
    solution = verify(problem, stage)
    return solution if outcome.status == "solved" or not solution.faults else None


def solve_locally(
    problem: Problem,
    runner: Runner,
    guess: Trajectory,
    stage: Stage = Stage(),  # noqa: B008 (it is frozen)
    patience: int | None = None,
    incumbent: float = math.inf,
    warm: Multipliers | None = None,
) -> LocalSolve:
    """Optimise from the model's values, which are those of `guess`, until all are content.

    A solve gives up after `patience` iterations. The rounds give up when they are not catching up
    with the objective `incumbent`. `warm` are multipliers for the first solve to start from.
    """
    keeps_last = bool(stage.widening) or (stage.replanning and has_quick_margins(problem))
    result, settings = LocalSolve(guess, problem.scenario, keeps_last), problem.scenario.search
    path, scenario, last_objective = guess, problem.scenario, math.inf
    in_full = not stage.replanning  # a waiting robot needs a valid plan, and not a proof
    scale_added_rows(problem)
    for part in surrogates(problem):
        part.begin(stage)

    for _ in range(settings.rounds):
        parts = surrogates(problem)  # a review may add to them
        for part in parts:
            part.approximate(path)
        try:
            outcome = runner(problem.model, patience, warm, keep=in_full, check=in_full)
        except OutOfTime:  # an earlier round's solution still counts
            outcome = Outcome("time limit", "it ran out while compiling the model")
        result.outcomes.append(outcome)

        try:
            solution = _verified(problem, outcome, stage)
        except ScenarioError as error:
            result.note_failure(f"at the values that {runner.name} chose for the design, {error}")
            break
        if solution is None:
            result.note_failure(f"{runner.name} stopped: {outcome.status} ({outcome.message})")
            if result.solver_failed or incumbent < math.inf:
                break
            if not any(part.relax(outcome.status) for part in parts):
                break
            set_parameters(problem, scenario)
            load(problem, path)
            warm = None
            continue

        if not solution.path.finite:
            result.note_solution(solution, [], runner.name)
            break
        gain, last_objective = last_objective - solution.objective, solution.objective
        settled = abs(gain) < settings.settled * abs(solution.objective)
        reviews = [part.review(solution, settled) for part in parts]
        before = result.best
        result.note_solution(solution, reviews, runner.name)
        if result.best is not before:
            result.ended_in = problem.scenario
            result.duals = list(problem.model.dual.items()) if problem.edited else []
            result.shortfalls = {part.name: one.shortfall for part, one in zip(parts, reviews)}
            if settings.sensitivities and in_full:
                result.sensitivities = lagrangian_of(
                    problem, solution.path, outcome.on_bounds, outcome.residual
                )

        valid = not (solution.faults or any(review.fault for review in reviews))
        if valid and any(review.enough for review in reviews):
            break
        wish = max(review.next for review in reviews)
        lag = solution.objective - incumbent
        hope = min(settings.catching_up * max(gain, 0), settings.hopeless_lag * abs(incumbent))
        if wish in (Next.CONTENT, Next.GIVE_UP) or (
            lag > hope and (result.best or gain < math.inf)
        ):
            break
        if wish is Next.ONWARD:
            path, scenario, warm = solution.path, problem.scenario, outcome.multipliers
        set_parameters(problem, scenario)
        load(problem, path)
    return result
