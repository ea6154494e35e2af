"""Optimising from one or more first guesses, and keeping the cheapest verified solution."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import OPTIMAL, Plan
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.model.parameters import design_of, set_parameters
from tlqg_pyomo.model.part import (
    approximate_about,
    has_slow_margins,
    make_margins_variable,
    margins,
)
from tlqg_pyomo.model.problem import coefficients_of, load
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning.search.diagnosis import diagnose
from tlqg_pyomo.planning.search.horizons import Unmet
from tlqg_pyomo.planning.search.queue import Search, Start
from tlqg_pyomo.planning.search.rounds import LocalSolve
from tlqg_pyomo.planning.search.starts import Starts
from tlqg_pyomo.planning.verification.undefined import REMEDY, undefined_in
from tlqg_pyomo.planning.verification.validation import Verdict, shortcomings, validate
from tlqg_pyomo.scenario.sections.substeps import check_accurate, check_stable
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


class Multistart(Search):
    """The search for a whole plan: the cheapest that is verified and passes validation."""

    informed = False  # whether it began at an earlier plan

    def run(self, starts: Starts, progress: Progress) -> Plan:
        """The best plan from `starts`. Raises PlanningError, which says why there is none."""
        self.check_equations()
        self.informed = starts.informed

        def reported() -> Iterator[Start]:
            for done, start in enumerate(starts):
                progress(done, max(starts.wanted, done + 1))
                yield start

        try:
            self.take(reported())
            self.take(self._until_optimal())
        except deadline.OutOfTime:
            if not self.found:
                raise
        if not self.found:
            set_parameters(self.problem, self.scenario)
            check_stable(self.problem.scenario, self.tried[0].guess)
            self._explain_or_recover()
        return replace(self._plan(self._validated()), explored=starts.explored)

    def _until_optimal(self) -> Iterator[Start]:
        """The best solution as a start, while it fails the first-order conditions.

        Its rollout has consistent covariances, and the solver forgets what made it stall.
        """
        for _ in range(self.settings.retries):
            stale = self.best
            if not stale.best or (stale.residual or 0) <= OPTIMAL or self.tried[-1].solver_failed:
                return
            yield Start(stale.best.path, stale.ended_in)
            if self.tried[-1].objective > stale.objective + OPTIMAL**2 * abs(stale.objective):
                return
            self.tried.remove(stale)

    def leave_model_at(self, plan: Plan) -> None:
        """Put the plan's path and multipliers into the model, if a later solve has moved it."""
        if self.best is not self.tried[-1] or self.scenario.world or self.problem.spread:
            load(self.problem, plan.path)
        if self.best is not self.tried[-1] or coefficients_of(self.problem).any():
            approximate_about(self.problem, plan.path)
            self.problem.model.dual.clear()
            self.problem.model.dual.update(self.best.duals)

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
                wider = self.solve(Start(solution.path, scenario, Stage(widening=widening)))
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
        if not (diagnosis and usable and self.solve(Start(diagnosis.path, problem.scenario)).best):
            advice = "Try other `waypoints`, more `starts`, or wider solver limits"
            if short := shortcomings(problem, nearest.guess):
                advice += f". On the first guess, {short}"
            raise Unmet(
                f"no plan from {len(self.tried)} first guesses: {nearest.failure}. {advice}"
            )

    def _plan(self, verdict: Verdict) -> Plan:
        problem, solution = self.problem, self.best.best
        assert solution
        check_accurate(problem.scenario, solution.path)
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
            residual=self.best.residual,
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
