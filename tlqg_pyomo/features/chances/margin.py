"""What the requirements on the true state share: a margin that grows with its spread.

A margin's weights are parameters. They are taken from the last path, so that on that path the row
says just what the prediction does.

At first the spread is a parameter too, which halves the size of the problem. Since another path may
have a better one, such a margin gives way at a price. Margins become *variable*, and read
`model.true_spread`, once it would pay the optimiser to narrow them by sensing.
"""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.rates import aimed_failures
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.chances.spread import add_spread
from tlqg_pyomo.model.algebra.expressions import Member, Named, summands
from tlqg_pyomo.model.part import Margin, Window, make_margins_variable
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.model.slacks import measure
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory

_USED = 1e-3  # a shortfall beyond this share is more than the solver's tolerance
_WIDEST = 30.0  # times its Gaussian size, beyond which no validation widens a margin


def passing_quantile(samples: Array, allowed: float) -> Array:
    """The value that so few of the runs (..., runs) exceed that they would pass validation."""
    runs = samples.shape[-1]
    return np.sort(samples)[..., runs - 1 - aimed_failures(allowed, runs)]


def widened_factor(before: Term, needed: Term, lacking: Term, more: float) -> Term:
    """The new factor on a margin, from the one that the runs `needed` and what they lacked."""
    wanted = needed + more * np.maximum(lacking, 0)
    return np.clip(np.nan_to_num(wanted, nan=1.0), 1 if before is None else before, _WIDEST)


class ChanceMargin(Margin):
    """Rows that are to hold with a probability."""

    price = 0.1  # so that a diagnosis meets all else, and says what probability can then be had
    most_shortfall: float | None = None  # the bound of each of its `shortfalls`, if it gives way
    _extra, _rounds = 0.0, 0

    def __init__(self, problem: Problem, *named: Term) -> None:
        super().__init__(problem, *named)
        self._held: dict[tuple[int, str, str], Term] = {}  # the entries of the spread it reads
        self.managed += ("scenario_data.shortfall_price",)
        data, price = self.model.scenario_data, problem.scenario.search.shortfall_price
        if data.component("shortfall_price") is None:  # all margins share these
            data.shortfall_price = pyo.Param(initialize=price, mutable=True)
            doc = "the true spread on the last path"
            data.held_spread = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc=doc)
        self._shortfall_price = data.shortfall_price * problem.scales.cost  # of a whole margin

    def restate(self) -> None:
        """Write its rows again, now that the margin is variable."""
        raise NotImplementedError

    def shortfalls(self) -> list[Member]:
        """The variables by which a solution may fall short of it."""
        raise NotImplementedError

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        """Each weight with its value on `path`, for a margin that is wider by the share `extra`."""
        raise NotImplementedError

    def make_variable(self, path: Trajectory) -> None:
        add_spread(self.problem, path)
        self.model.scenario_data.del_component("held_spread")
        self.variable = True
        self.restate()
        for shortfall in self.shortfalls():
            shortfall.upper = shortfall.value = 0

    def restrict(self, window: Window) -> None:
        """A replan may miss it at a price, unless the user's own objective does not charge that."""
        super().restrict(window)
        named: Named = []
        list(summands(objective_of(self.model).expr, named))
        if any(member is self.model.scenario_data.rule_cost for member, _ in named):
            for shortfall in self.shortfalls():
                shortfall.setub(self.most_shortfall)
                window.undo.callback(shortfall.setub, 0)

    def begin(self, stage: Stage) -> None:
        self.stage, self._rounds = stage, 0
        self._history: list[Array] = []  # the weights of each round so far
        self._extra = self.problem.scenario.search.extra_margin * stage.searching

    def approximate(self, path: Trajectory) -> None:
        widening = self.stage.widening
        extra = (1 + self._extra) * widening.get(self.name, 1.0) - 1
        for parameter, value in self._damped(self._weights(path, extra)) + self._held_spread(path):
            parameter.value = value
        # A margin that has been widened may be out of reach. The next validation judges the rest.
        # So may any, within the one round's reach of a sensor's surrogate.
        confined = self.stage.searching and self.problem.scenario.system.needs_surrogate
        elastic = not self.variable or confined or self.name in widening
        if not self.stage.replanning:
            for shortfall in self.shortfalls():
                shortfall.upper = self.most_shortfall if elastic else 0
        settings, price = self.problem.scenario.search, self.model.scenario_data.shortfall_price
        price.value = settings.widened_shortfall_price if widening else settings.shortfall_price

    def _damped(self, weights: list[tuple[Member, float]]) -> list[tuple[Member, float]]:
        """The weights for this round. If they swing back, as a curved rule's do, go half way."""
        new, past = np.array([value for _, value in weights]), self._history
        if len(past) > 2 and (new - past[-1]) @ (past[-1] - past[-2]) < 0:
            new = (new + past[-1]) / 2
        past.append(new)
        return [(member, value) for (member, _), value in zip(weights, new.tolist())]

    def values_on(self, path: Trajectory, exact: bool) -> list[tuple[Member, float]]:
        if not exact:
            return []
        in_full = [(shortfall, 0.0) for shortfall in self.shortfalls()]
        return self._weights(path, 0.0) + self._held_spread(path) + in_full

    def review(self, solution: Solution, settled: bool) -> Review:
        short = sum(shortfall.value or 0.0 for shortfall in self.shortfalls())
        return Review(self._next(solution, settled), shortfall=short)

    def _next(self, solution: Solution, settled: bool) -> Next:
        """A solution that falls short had another path's weights, so ask for more next time."""
        self._rounds += 1
        if not self.active:
            return Next.CONTENT
        if not self.variable and self._is_costly(solution):
            if self._rounds > 1:  # the first round was about a mere guess
                make_margins_variable(self.problem, solution.path)
            return Next.ONWARD
        if self.name not in solution.broken:
            # If it did not shape the solution, better weights would change nothing.
            binds = any(slack.binding for slack in solution.slacks if slack.name == self.name)
            return Next.ONWARD if self.stage.thorough and not settled and binds else Next.CONTENT
        if self._extra >= self.problem.scenario.search.most_extra_margin:
            return Next.GIVE_UP
        self._extra *= 2 if self._rounds > 1 else 1  # the first round was about a mere guess
        return Next.ONWARD

    def _is_costly(self, solution: Solution) -> bool:
        """Whether the solution would gain much, to first order, if the spread were 0."""
        if any(shortfall.value > _USED for shortfall in self.shortfalls()):
            return True
        rows = [row for row in self.model.component(self.component_name).values() if row.active]
        none = {id(entry): 0.0 for entry in self._held.values()}
        slacks, room = measure(self.problem, rows, {})
        if any(slack.multiplier is None and slack.binding for slack in slacks):
            return True
        freed = zip(slacks, room, measure(self.problem, rows, none)[1])
        saving = sum((slack.multiplier or 0) * (more - now) for slack, now, more in freed)
        return saving > self.problem.scenario.search.costly_chances * abs(solution.objective)

    def _variance(self, t: int, row: str, column: str) -> Term:
        """An entry of the true spread, with the floor that keeps a margin's root smooth."""
        model, data = self.model, self.model.scenario_data
        floor = model.floor[row] if row == column and row in model.floor else 0.0
        if self.variable:
            return model.true_spread[t, row, column] + floor
        if (key := (t, row, column)) not in data.held_spread:
            data.held_spread[key] = 0.0
        self._held[key] = data.held_spread[key]
        return self._held[key] + floor

    def _held_spread(self, path: Trajectory) -> list[tuple[Member, float]]:
        """Each entry of the spread that is a parameter, with its value on a whole path."""
        if self.variable:
            return []
        spread = self.problem.predict(path).averaged.loop.spread
        place = self.problem.scenario.loop_names.index
        entries = self._held.items()
        return [(entry, float(spread[t, place(a), place(b)])) for (t, a, b), entry in entries]
