"""Optimising from one or more first guesses, and keeping the cheapest verified answer."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import Multipliers, Plan
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.chances.margin import make_chances_live
from tlqg_pyomo.features.obstacles.model.base import avoidance_of
from tlqg_pyomo.features.obstacles.model.separation import Separation, make_margins_live
from tlqg_pyomo.features.sensors.spec import check_stable
from tlqg_pyomo.features.stops.guess import retimed
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.model.parameters import design_of, free_parameters, set_parameters
from tlqg_pyomo.model.problem import Problem, fit_to, fits_of, load
from tlqg_pyomo.model.requirement import Stage
from tlqg_pyomo.planning.guesses.designs import other_designs
from tlqg_pyomo.planning.guesses.first import curious_guess
from tlqg_pyomo.planning.guesses.routing.routes import unsureness
from tlqg_pyomo.planning.search.diagnosis import Unmet, diagnose
from tlqg_pyomo.planning.search.rounds import LocalSolve, solve_locally
from tlqg_pyomo.planning.verification.undefined import REMEDY, undefined_in
from tlqg_pyomo.planning.verification.validation import Verdict, drive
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
    """One search for a whole plan. `edited` says that the model has been in the user's hands."""

    def __init__(self, problem: Problem, runner: Runner, progress: Progress, edited: bool) -> None:
        self.problem, self.runner, self.progress, self.edited = problem, runner, progress, edited
        self.scenario, self.settings = problem.scenario, problem.scenario.search
        found = avoidance_of(problem)
        self.separation = found if isinstance(found, Separation) else None
        self.tried: list[LocalSolve] = []
        self._informed = False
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
        self._informed = informed
        try:
            for count, guess in enumerate(guesses, 1):
                if self._is_promising(guess):
                    self._optimise(guess, self.scenario, warm=warm if count == 1 else None)
                retries = self.settings.retries if self.incumbent == math.inf else 0
                if self.tried[-1].solver_failed or count >= self._starts() + retries:
                    break
            self._try_other_designs()
            for guess, scenario in self._guesses_for_live_margins():
                set_parameters(self.problem, scenario)
                make_margins_live(self.problem, guess)
                if self._optimise(guess, scenario).solver_failed:
                    break
            self._retime_stops()
        except deadline.OutOfTime:
            if self.incumbent == math.inf:
                raise
        if self.incumbent == math.inf:
            set_parameters(self.problem, self.scenario)
            self._check_stable(self.tried[0].guess)
            self._explain_or_recover()
        return self._plan(self._drive_and_mend())

    def leave_model_at(self, plan: Plan) -> None:
        """Put the plan's path and multipliers into the model, if a later solve has moved it."""
        if self.best is not self.tried[-1] or self.scenario.world or self.problem.spread:
            load(self.problem, plan.path)
        if self.best is not self.tried[-1] or fits_of(self.problem).any():
            fit_to(self.problem, plan.path)
            self.problem.model.dual.clear()
            self.problem.model.dual.update(self._duals[self.best])

    def _try_other_designs(self) -> None:
        """Optimise from other values of the free parameters that have a range."""
        if (self._informed or self.scenario.starts == 1) and self.incumbent < math.inf:
            return
        bounds = {name: member.bounds for name, member in free_parameters(self.problem).items()}
        ranges = {
            name: ends for name, ends in bounds.items() if None not in ends and ends[0] < ends[1]
        }
        for scenario, guess in other_designs(self.scenario, ranges) if ranges else ():
            if self.tried[-1].solver_failed:
                break
            self._optimise(guess, scenario)

    def _retime_stops(self) -> None:
        """Optimise the best plan again with other steps for its stops, while that promises a gain.

        A solve cannot do this itself, since it holds each stop at one step.
        """
        boldness = 1.0
        for _ in range(self.settings.retimings if self.scenario.stops else 0):
            best = self.best
            if not (best.best and best.ended_in) or self.tried[-1].solver_failed:
                return
            set_parameters(self.problem, best.ended_in)
            steps = [*self.problem.predict(best.best.path).place_steps.values()]
            if not (guess := retimed(best.ended_in, best.best.path, steps, boldness)):
                return
            if self._optimise(guess, best.ended_in) is not self.best:
                boldness /= 2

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
        incumbent = math.inf if stage else self.incumbent  # a mend is finished, whatever it costs
        patience = self.settings.patience if incumbent < math.inf else None
        result = solve_locally(
            self.problem, self.runner, guess, stage or Stage(), patience, incumbent, warm
        )
        if self.edited and result.best:
            self._duals[result] = list(self.problem.model.dual.items())
        self.tried.append(result)
        return result

    def _starts(self) -> int:
        """How many guesses to optimise."""
        scenario, settings = self.scenario, self.settings
        if scenario.starts or len(scenario.waypoints) or self._informed:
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
        slow = settings.slow_iterations * (3 if scenario.has_chances else 1)
        was_slow = self.tried and self.tried[0].outcomes[0].iterations > slow
        return settings.starts_with_several_optima if was_slow else 1

    def _is_promising(self, guess: Trajectory) -> bool:
        """Whether a further route among obstacles is worth its solves, once there is a plan.

        A route whose guess costs far more than the best one's is long or dark. The robot would rush
        it, with a wide spread, and so it tends to end over the risk budget.
        """
        scenario, settings = self.scenario, self.settings
        if scenario.starts or self.incumbent == math.inf or not self.separation:
            return True
        if scenario.system.is_local and unsureness(scenario, guess) > settings.hopelessly_unsure:
            return False  # no slope leads to a wall that is out of sight
        if self.edited or scenario.cost_terms:
            return True  # the cost of a guess, which knows nothing of these, then says too little
        cluttered = len(self.separation.in_use) >= settings.cluttered_lines
        slow = cluttered or scenario.system.is_local
        factor = settings.dearer_route_if_cluttered if slow else settings.dearer_route
        ours, theirs = (scenario.cost(g.covariances, g.controls) for g in (guess, self.best.guess))
        return ours <= factor * max(theirs, self.incumbent)

    def _guesses_for_live_margins(self) -> list[tuple[Trajectory, Scenario]]:
        """Guesses to optimise again, with obstacle margins that the plan can shrink by sensing.

        Fixed margins solve faster. They are optimised too only if they raise the objective by much,
        or block a route that is much cheaper.
        """
        if not self.separation or self.separation.live or self.tried[-1].solver_failed:
            return []
        best, much, plane = self.best, self.settings.costly_margins, self.scenario.robot.plane
        guesses = []
        if best.best and best.ended_in and best.margin_cost > much * best.objective:
            guesses.append((best.best.path, best.ended_in))
        blocked = [
            result
            for result in self.tried
            if not result.best and result.risky_objective < (1 - much) * best.objective
        ]
        if blocked:
            surest = min(blocked, key=lambda one: one.guess.covariances[:, plane, plane].sum())
            guesses += [(curious_guess(self.scenario), self.scenario)]
            guesses += [(surest.guess, surest.began_in)]
        return guesses

    def _drive_and_mend(self) -> Verdict:
        """Drive the best plan, until one passes. Raises Unmet if none does.

        A plan that fails is struck out, and solved again with margins as wide as its runs needed.
        The next to be driven is the cheapest that is left, which may be one on another route.
        """
        settings, failures, driven = self.settings, list[Verdict](), list[Array]()
        cautions: dict[LocalSolve, tuple[dict[str, Term], float]] = {}  # and the next overshoot
        while answer := (result := self.best).best:
            scenario = result.ended_in or self.scenario
            set_parameters(self.problem, scenario)
            verdict = drive(self.problem, answer.path, thorough=result in cautions)
            if not verdict.failed:
                return verdict
            stuck = any(
                np.allclose(answer.path.controls, u, 0, 1e-6 * abs(u).max()) for u in driven
            )
            driven.append(answer.path.controls)
            failures.append(verdict)
            for twin in [one for one in self.tried if _same_route(one, answer.path)]:
                twin.best, twin.failure = None, str(verdict)
            if len(failures) <= settings.mends and not stuck:
                before, overshoot = cautions.get(result, ({}, settings.first_overshoot))
                caution = verdict.caution(before, overshoot)
                if "obstacles" in before and self.separation in verdict.failed:
                    make_margins_live(self.problem, answer.path)  # keeping further off was in vain
                mended = self._optimise(answer.path, scenario, Stage(caution=caution))
                cautions[mended] = caution, 2 * overshoot
        nearest = min(failures, key=lambda verdict: verdict.shortfall)
        raise Unmet(
            f"no plan: {nearest}. Ask for less, allow more steps, widen the controls' limits, "
            f"or sense better. {_LOCAL}",
            nearest.shortfall,
            only_risk=True,
        )

    def _explain_or_recover(self) -> None:
        """Raise the reason why all guesses failed, unless looking for it turns up a plan."""
        problem, nearest = self.problem, min(self.tried, key=lambda result: result.risk)
        if nearest.risk <= 1:
            excess = nearest.risk - (self.scenario.risk_budget or 0)
            raise Unmet(f"no plan: {nearest.failure}. {_LOCAL}", excess, only_risk=True)
        if self.tried[-1].solver_failed:
            raise PlanningError(
                f"no plan: {self.tried[-1].failure}\nTry another solver or formulation, or a "
                "longer solver.options.time_limit"
            )
        set_parameters(problem, nearest.began_in)
        make_chances_live(problem, nearest.guess)
        load(problem, nearest.guess)
        fit_to(problem, nearest.guess)
        if undefined := undefined_in(problem):
            raise PlanningError(f"no plan: {undefined}, on the first guess; {REMEDY}")
        diagnosis = diagnose(problem, self.runner, nearest.guess)
        if diagnosis and diagnosis.finding:
            raise Unmet(f"no plan: {diagnosis.finding}. {_LOCAL}", diagnosis.shortfall)
        # A path that met every requirement without having to relax one is a good guess.
        usable = diagnosis and diagnosis.path.finite
        if not (diagnosis and usable and self._optimise(diagnosis.path, problem.scenario).best):
            goal = problem.requirement("goal_probability")
            short = goal.shortcoming(nearest.guess) if goal else ""
            raise Unmet(
                f"no plan from {len(self.tried)} first guesses: {nearest.failure}. Try other "
                "`waypoints`, more `starts`, or wider solver limits"
                + f". On the first guess, {short}"
                * bool(short)
            )

    def _plan(self, verdict: Verdict) -> Plan:
        problem, answer = self.problem, self.best.best
        assert answer
        self._check_stable(answer.path)
        ranked = sorted(self.tried, key=lambda result: result.objective)
        return Plan(
            problem.scenario,
            answer.path,
            problem.formulation.name,
            self.runner.name,
            answer.slacks,
            attempts=tuple(result.attempt() for result in ranked),
            objective=objective_of(problem.model).sense * answer.objective,
            live_margins=bool(self.separation and self.separation.live),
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
                "riccati: without it, no answer can be verified; build the model again"
            )
        if off := [part.name for part in equations if part is not None and not part.active]:
            raise PlanningError(
                f"{off[0]}: with it switched off, no answer can be verified; switch it on"
            )

    def _check_stable(self, path: Trajectory) -> None:
        at = path.states[:-1], path.controls, path.times[:-1]
        check_stable(self.problem.scenario.system, self.scenario.source["robot"], *at)
