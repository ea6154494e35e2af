"""Optimising from one or more first guesses, and keeping the cheapest verified solution."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import Multipliers, Plan
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.model.parameters import design_of, set_parameters
from tlqg_pyomo.model.part import (
    approximate_about,
    has_quick_margins,
    has_slow_margins,
    make_margins_variable,
    margins,
)
from tlqg_pyomo.model.problem import Problem, coefficients_of, load
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.model.slacks import surrogate_rows
from tlqg_pyomo.planning.guesses.routing.routes import unsureness
from tlqg_pyomo.planning.search.diagnosis import diagnose
from tlqg_pyomo.planning.search.horizons import Unmet
from tlqg_pyomo.planning.search.rounds import LocalSolve, solve_locally
from tlqg_pyomo.planning.verification.undefined import REMEDY, undefined_in
from tlqg_pyomo.planning.verification.validation import Verdict, shortcomings, validate
from tlqg_pyomo.scenario.sections.system import check_stable
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory

Progress = Callable[[int, int], None]  # is told how many starts are done, and out of how many

_LOCAL = "This is a local solver's finding, not a proof that no plan exists."


def _same_route(result: LocalSolve, path: Trajectory) -> bool:
    """Whether a start has ended near `path` too: within a tenth of its extent, at every step."""
    if not result.best:
        return False
    plane = result.began_in.robot.plane
    ours, theirs = path.states[:, plane], result.best.path.states[:, plane]
    return bool(np.abs(ours - theirs).max() <= 0.1 * np.ptp(ours, axis=0).max() + 1e-12)


class Multistart:
    """One search for a whole plan."""

    def __init__(self, problem: Problem, runner: Runner, progress: Progress) -> None:
        self.problem, self.runner, self.progress = problem, runner, progress
        self.scenario, self.settings = problem.scenario, problem.scenario.search
        self.tried: list[LocalSolve] = []
        self.informed = False
        self._duals: dict[LocalSolve, list[tuple[Member, float]]] = {}

    @property
    def best(self) -> LocalSolve:
        return min(self.tried, key=lambda result: result.objective)

    @property
    def incumbent(self) -> float:
        """The objective of the best plan so far; infinite while there is none."""
        return self.best.objective if self.tried else math.inf

    def run(
        self, guesses: Iterator[Trajectory], informed: bool = False, warm: Multipliers | None = None
    ) -> Plan:
        """The best plan from `guesses`. The model must stand at the first of them.

        If that is `informed`, as an earlier plan is, others are tried only if it fails or the
        scenario asks for `starts`. `warm` are multipliers for it to start from.
        """
        self.check_equations()
        self.informed = informed
        try:
            for count, guess in enumerate(guesses, 1):
                if self._is_promising(guess):
                    self._optimise(guess, self.scenario, warm=warm if count == 1 else None)
                retries = self.settings.retries if self.incumbent == math.inf else 0
                if self.tried[-1].solver_failed or count >= self._starts() + retries:
                    break
            for further_starts in reversed(self.scenario.hooks("guess", "further_starts")):
                for scenario, guess in further_starts(self):
                    if self.tried[-1].solver_failed:
                        break
                    self._optimise(guess, scenario)
        except deadline.OutOfTime:
            if self.incumbent == math.inf:
                raise
        if self.incumbent == math.inf:
            set_parameters(self.problem, self.scenario)
            self._check_stable(self.tried[0].guess)
            self._explain_or_recover()
        return self._plan(self._validated())

    def leave_model_at(self, plan: Plan) -> None:
        """Put the plan's path and multipliers into the model, if a later solve has moved it."""
        if self.best is not self.tried[-1] or self.scenario.world or self.problem.spread:
            load(self.problem, plan.path)
        if self.best is not self.tried[-1] or coefficients_of(self.problem).any():
            approximate_about(self.problem, plan.path)
            self.problem.model.dual.clear()
            self.problem.model.dual.update(self._duals[self.best])

    def _optimise(
        self,
        guess: Trajectory,
        scenario: Scenario,
        stage: Stage | None = None,
        warm: Multipliers | None = None,
    ) -> LocalSolve:
        """Take one guess through its rounds. `scenario` has the parameters that it was made for."""
        set_parameters(self.problem, scenario)
        self.progress(len(self.tried), max(self._starts(), len(self.tried) + 1))
        if self.tried:
            load(self.problem, guess)
        incumbent = (
            math.inf if stage else self.incumbent
        )  # a solve with wider margins is finished, whatever it costs
        patience = self.settings.patience if incumbent < math.inf else None
        result = solve_locally(
            self.problem, self.runner, guess, stage or Stage(), patience, incumbent, warm
        )
        if self.problem.edited and result.best:
            self._duals[result] = list(self.problem.model.dual.items())
        self.tried.append(result)
        return result

    def _starts(self) -> int:
        """How many guesses to optimise."""
        scenario, settings = self.scenario, self.settings
        if scenario.starts or len(scenario.waypoints) or self.informed:
            return scenario.starts or 1
        if scenario.obstacles:
            return settings.starts_among_obstacles
        if any(sensor.blind for sensor in scenario.system.sensors):  # no slope leads out of a zone
            return settings.starts_with_several_optima
        if scenario.design:  # whose other values bring starts of their own
            return 1
        if self.problem.formulation.EXTERNAL:  # its iterations are many, whatever the problem
            return 1
        if scenario.limits.rated:  # which way to swerve first is then a choice between optima
            return settings.starts_with_several_optima
        slow = settings.slow_iterations * (3 if has_quick_margins(self.problem) else 1)
        was_slow = self.tried and self.tried[0].outcomes[0].iterations > slow
        return settings.starts_with_several_optima if was_slow else 1

    def _is_promising(self, guess: Trajectory) -> bool:
        """Whether a further route among obstacles is worth its solves, once there is a plan.

        A route whose guess costs far more than the best one's is long or dark. The robot would rush
        it, with a wide spread, and so it tends to end over the risk budget.
        """
        scenario, settings = self.scenario, self.settings
        if scenario.starts or self.incumbent == math.inf or not scenario.obstacles:
            return True
        if (
            scenario.system.needs_surrogate
            and unsureness(scenario, guess) > settings.hopelessly_unsure
        ):
            return False  # no slope leads to a wall that is out of sight
        if self.problem.edited or any(
            own(scenario, guess) for own in scenario.hooks("model", "cost_range")
        ):
            return True  # the cost of a guess, which knows nothing of these, then says too little
        slow = (
            scenario.system.needs_surrogate
            or len(surrogate_rows(self.problem)) >= settings.cluttered_rows
        )
        factor = settings.dearer_route_if_cluttered if slow else settings.dearer_route
        ours, theirs = (scenario.cost(g.covariances, g.controls) for g in (guess, self.best.guess))
        return ours <= factor * max(theirs, self.incumbent)

    def _validated(self) -> Verdict:
        """Validate the best plan, until one passes. Raises Unmet if none does.

        A plan that fails is struck out, and solved again with margins as wide as its runs needed.
        The next to be validated is the cheapest that is left, which may be one on another route.
        """
        settings, failures, simulated = self.settings, list[Verdict](), list[Array]()
        widenings: dict[LocalSolve, tuple[dict[str, Term], float]] = {}  # and the next overshoot
        while solution := (result := self.best).best:
            scenario = result.ended_in or self.scenario
            set_parameters(self.problem, scenario)
            verdict = validate(self.problem, solution.path, thorough=result in widenings)
            if not verdict.failed:
                return verdict
            stuck = any(
                np.allclose(solution.path.controls, u, 0, 1e-6 * abs(u).max()) for u in simulated
            )
            simulated.append(solution.path.controls)
            failures.append(verdict)
            for twin in [one for one in self.tried if _same_route(one, solution.path)]:
                twin.best, twin.failure = None, str(verdict)
            if len(failures) <= settings.widenings and not stuck:
                before, overshoot = widenings.get(result, ({}, settings.first_overshoot))
                widening = verdict.widening(self.problem, before, overshoot)
                failed = {requirement.name for requirement in verdict.failed}
                for margin in margins(self.problem):  # if widening was in vain, sensing may help
                    again = margin.name in before and margin.validated_as in failed
                    if again and margin.slow_if_variable and not margin.variable:
                        margin.make_variable(solution.path)
                wider = self._optimise(solution.path, scenario, Stage(widening=widening))
                widenings[wider] = widening, 2 * overshoot
        nearest = min(failures, key=lambda verdict: verdict.shortfall)
        raise Unmet(
            f"no plan: {nearest}. Ask for less, allow more steps, widen the controls' limits, "
            f"or sense better. {_LOCAL}",
            nearest.shortfall,
            only_risk=True,
        )

    def _explain_or_recover(self) -> None:
        """Raise the reason why all guesses failed, unless looking for it turns up a plan."""
        problem, nearest = self.problem, min(self.tried, key=lambda result: result.excess_risk)
        if nearest.excess_risk <= 1:
            raise Unmet(
                f"no plan: {nearest.failure}. {_LOCAL}", nearest.excess_risk, only_risk=True
            )
        if self.tried[-1].solver_failed:
            raise PlanningError(
                f"no plan: {self.tried[-1].failure}\nTry another solver or formulation, or a "
                "longer solver.options.time_limit"
            )
        set_parameters(problem, nearest.began_in)
        make_margins_variable(problem, nearest.guess)
        load(problem, nearest.guess)
        approximate_about(problem, nearest.guess)
        if undefined := undefined_in(problem):
            raise PlanningError(f"no plan: {undefined}, on the first guess; {REMEDY}")
        diagnosis = diagnose(problem, self.runner, nearest.guess)
        if diagnosis and diagnosis.finding:
            raise Unmet(f"no plan: {diagnosis.finding}. {_LOCAL}", diagnosis.shortfall)
        # A path that met every requirement without having to relax one is a good guess.
        usable = diagnosis and diagnosis.path.finite
        if not (diagnosis and usable and self._optimise(diagnosis.path, problem.scenario).best):
            advice = "Try other `waypoints`, more `starts`, or wider solver limits"
            if short := shortcomings(problem, nearest.guess):
                advice += f". On the first guess, {short}"
            raise Unmet(
                f"no plan from {len(self.tried)} first guesses: {nearest.failure}. {advice}"
            )

    def _plan(self, verdict: Verdict) -> Plan:
        problem, solution = self.problem, self.best.best
        assert solution
        self._check_stable(solution.path)
        ranked = sorted(self.tried, key=lambda result: result.objective)
        return Plan(
            problem.scenario,
            solution.path,
            problem.formulation.name,
            self.runner.name,
            solution.slacks,
            attempts=tuple(result.attempt() for result in ranked),
            objective=objective_of(problem.model).sense * solution.objective,
            live_margins=has_slow_margins(problem),
            multipliers=self.best.multipliers,
            driven=tuple(verdict.rates.values()),
            solver_version=self.runner.version,
            design=design_of(problem),
            slopes=self.best.sensitivities,
        )

    def check_equations(self) -> None:
        """Refuse a model in which the user has removed or switched off one of the equations."""
        model = self.problem.model
        equations = [*map(model.component, self.problem.equations), recursion_block(model)]
        if self.problem.formulation.EXTERNAL and equations[-1] is None:
            raise PlanningError(
                "riccati: without it, no solution can be verified; build the model again"
            )
        if off := [part.name for part in equations if part is not None and not part.active]:
            raise PlanningError(
                f"{off[0]}: with it switched off, no solution can be verified; switch it on"
            )

    def _check_stable(self, path: Trajectory) -> None:
        at = path.states[:-1], path.controls, path.times[:-1]
        check_stable(self.problem.scenario.system, self.scenario.source["robot"], *at)
