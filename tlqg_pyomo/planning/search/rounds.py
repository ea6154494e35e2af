"""From one first guess to a verified answer: refit the requirements, solve, verify, and repeat."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from tlqg_pyomo.deadline import OutOfTime
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Attempt, Multipliers
from tlqg_pyomo.model.parameters import set_parameters, take_parameters
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.requirement import Answer, Next, Review, Stage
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
    # A mend, or a replan with probabilities, keeps its last valid answer. Verification does not
    # hold it to its full margins, so a cheaper one from an earlier round may lack them.
    keeps_last: bool = False
    best: Answer | None = None  # otherwise, the cheapest valid answer
    ended_in: Scenario | None = None  # with that answer's values of the parameters
    sensitivities: Lagrangian | None = None
    multipliers: Multipliers | None = None  # of that answer
    on_bounds: Mapping[int, float] = field(default_factory=dict)  # likewise, by a variable's id
    margin_cost: float = 0.0  # what it would save, to first order, with no obstacle margins
    failure: str = ""  # why the most telling of the other rounds failed
    risk: float = math.inf  # the least of a path that failed on the collision budget alone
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
        if self.risk == math.inf:
            self.failure = failure

    def note_answer(self, answer: Answer, reviews: list[Review], solver: str) -> None:
        """Keep the last round's answer if it is the best valid one, or else why it is not valid."""
        objection = next((review for review in reviews if review.fault), None)
        if answer.faults:
            self.note_failure(f"{solver}'s answer fails verification: {'; '.join(answer.faults)}")
        elif objection and objection.risk is None:
            self.note_failure(objection.fault)
        elif objection and objection.risk is not None:
            if objection.risk < self.risk:
                self.failure, self.risk = objection.fault, objection.risk
                self.risky_objective = answer.objective
        elif self.keeps_last or not answer.objective >= self.objective:
            slacks = (slack for review in reviews for slack in review.slacks)
            self.best = replace(answer, slacks=(*answer.slacks, *slacks))
            self.multipliers = self.outcomes[-1].multipliers
            self.on_bounds = self.outcomes[-1].on_bounds
            self.margin_cost = sum(review.margin_cost for review in reviews)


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
    keeps_last = bool(stage.caution) or (stage.replanning and problem.scenario.has_chances)
    result, settings = LocalSolve(guess, problem.scenario, keeps_last), problem.scenario.search
    path, scenario, last_objective = guess, problem.scenario, math.inf
    scale_added_rows(problem)
    for requirement in problem.requirements:
        requirement.begin(stage)

    for _ in range(settings.rounds):
        requirements = list(problem.requirements)  # a review may add to them
        for requirement in requirements:
            requirement.refit(path)
        try:
            outcome = runner(problem.model, patience, warm, keep=not stage.replanning)
        except OutOfTime:  # an earlier round's answer still counts
            outcome = Outcome("time limit", "it ran out while compiling the model")
        result.outcomes.append(outcome)

        if outcome.status != "solved":
            result.note_failure(f"{runner.name} stopped: {outcome.status} ({outcome.message})")
            if result.solver_failed or incumbent < math.inf:
                break
            if not any(requirement.give_way(outcome.status) for requirement in requirements):
                break
            set_parameters(problem, scenario)
            load(problem, path)
            warm = None
            continue

        try:
            take_parameters(problem)
        except ScenarioError as error:
            result.note_failure(f"at the values that {runner.name} chose for the design, {error}")
            break
        answer = verify(problem, stage)
        if not answer.path.finite:
            result.note_answer(answer, [], runner.name)
            break
        gain, last_objective = last_objective - answer.objective, answer.objective
        settled = abs(gain) < settings.settled * abs(answer.objective)
        reviews = [requirement.review(answer, settled) for requirement in requirements]
        before = result.best
        result.note_answer(answer, reviews, runner.name)
        if result.best is not before:
            result.ended_in = problem.scenario
            if settings.sensitivities and not stage.replanning:
                result.sensitivities = lagrangian_of(problem, answer.path, outcome.on_bounds)

        valid = not (answer.faults or any(review.fault for review in reviews))
        if valid and any(review.enough for review in reviews):
            break
        wish = max(review.next for review in reviews)
        lag = answer.objective - incumbent
        lagging = lag > min(
            settings.catching_up * max(gain, 0), settings.hopeless_lag * abs(incumbent)
        )
        if wish in (Next.CONTENT, Next.GIVE_UP) or (lagging and (result.best or gain < math.inf)):
            break
        if wish is Next.ONWARD:
            path, scenario, warm = answer.path, problem.scenario, outcome.multipliers
        set_parameters(problem, scenario)
        load(problem, path)
    return result
