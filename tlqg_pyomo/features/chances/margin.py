"""What the requirements on the true state share: a margin that grows with its spread.

A margin's weights are parameters. They are fitted to the last path, so that on that path the row
says just what the prediction does.

At first the spread is a parameter too, which halves the size of the problem. Since another path may
have a better one, such a margin gives way at a price. Margins go *live*, and read
`model.true_spread`, once it would pay the optimiser to narrow them by sensing.
"""

import math

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.rates import aimed_failures
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.chances.spread import add_spread
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Answer, Next, Requirement, Review, Stage
from tlqg_pyomo.model.slacks import measure
from tlqg_pyomo.system.rollout import Trajectory

_USED = 1e-3  # a shortfall beyond this share is more than the solver's tolerance
_WIDEST = 30.0  # times its Gaussian size, beyond which no trial widens a margin


def passing_quantile(samples: Array, allowed: float) -> Array:
    """The value that so few of the runs (..., runs) exceed that a trial would be passed."""
    runs = samples.shape[-1]
    return np.sort(samples)[..., runs - 1 - aimed_failures(allowed, runs)]


def make_chances_live(problem: Problem, path: Trajectory) -> None:
    """Let the margins of all probabilities follow the model's own spread, from `path` on."""
    if held := [one for one in problem.requirements if isinstance(one, Margin) and not one.live]:
        add_spread(problem, path)
        problem.model.scenario_data.del_component("held_spread")
        for margin in held:
            margin.live = True
            margin.restate()
            for shortfall, _ in margin.shortfalls():
                shortfall.upper = shortfall.value = 0


class Margin(Requirement):
    """A requirement that is to hold with a probability."""

    price = 0.1  # so that a diagnosis meets all else, and says what probability can then be had
    problem: Problem
    live = False
    _stage, _extra, _rounds = Stage(), 0.0, 0

    def restate(self) -> None:
        """Write its rows again, now that `live` has changed."""
        raise NotImplementedError

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        """Each weight with its value on `path`, for a margin that is wider by the share `extra`."""
        raise NotImplementedError

    def _probabilities(self, path: Trajectory) -> tuple[float, float]:
        """The probability that is asked for, and the one that `path` gives."""
        raise NotImplementedError

    def begin(self, stage: Stage) -> None:
        self._stage, self._rounds = stage, 0
        self._fits: list[Array] = []  # the weights of each round so far
        self._extra = self.problem.scenario.search.extra_margin * stage.searching

    def refit(self, path: Trajectory) -> None:
        extra = (1 + self._extra) * self._stage.caution.get(self.name, 1.0) - 1
        for parameter, value in self._damped(self._weights(path, extra)) + self._held_spread(path):
            parameter.value = value
        # A margin that a trial has widened may be out of reach. The next trial judges what is left.
        # So may any, within the one round's reach of a sensor that is only fitted.
        fitted = self._stage.searching and self.problem.scenario.system.is_local
        elastic = not self.live or fitted or self.name in self._stage.caution
        for shortfall, most in () if self._stage.replanning else self.shortfalls():
            shortfall.upper = most if elastic else 0
        settings = self.problem.scenario.search
        price = settings.mend_shortfall_price if self._stage.caution else settings.shortfall_price
        self.model.scenario_data.shortfall_price.value = price

    def _damped(self, weights: list[tuple[Member, float]]) -> list[tuple[Member, float]]:
        """The weights for this round. If they swing back, as a curved rule's do, go half way."""
        new = np.array([value for _, value in weights])
        if len(self._fits) > 2 and (new - self._fits[-1]) @ (self._fits[-1] - self._fits[-2]) < 0:
            new = (new + self._fits[-1]) / 2
        self._fits.append(new)
        return [(member, value) for (member, _), value in zip(weights, new.tolist())]

    def exact_values(self, path: Trajectory) -> list[tuple[Member, float]]:
        in_full = [(shortfall, 0.0) for shortfall, _ in self.shortfalls()]
        return self._weights(path, 0.0) + self._held_spread(path) + in_full

    def review(self, answer: Answer, settled: bool) -> Review:
        """An answer that falls short was fitted about another path, so ask for more next time."""
        self._rounds += 1
        if not self.active:
            return Review()
        if not self.live and self._is_costly(answer):
            if self._rounds > 1:  # the first fit was only to a guess
                make_chances_live(self.problem, answer.path)
            return Review(Next.ONWARD)
        if self.name not in answer.broken:
            unsettled = self._stage.thorough and not settled and self._binds(answer)
            return Review(Next.ONWARD if unsettled else Next.CONTENT)
        if self._extra >= self.problem.scenario.search.most_extra_margin:
            return Review(Next.GIVE_UP)
        self._extra *= 2 if self._rounds > 1 else 1  # the first fit was only to a guess
        return Review(Next.ONWARD)

    def allowed_failures(self, path: Trajectory) -> float | None:
        asked = self._probabilities(path)[0]
        return 1 - asked if asked and self.active else None

    def _widened(self, caution: Term, needed: Term, lacking: Term, overshoot: float) -> Term:
        """The new factor on a margin, from the one that the runs `needed` and what they lacked."""
        wanted = needed + overshoot * np.maximum(lacking, 0)
        return np.clip(np.nan_to_num(wanted, nan=1.0), 1 if caution is None else caution, _WIDEST)

    def _binds(self, answer: Answer) -> bool:
        """Whether it shaped the answer. If not, a better fit would change nothing."""
        return any(slack.binding for slack in answer.slacks if slack.name == self.name)

    def _is_costly(self, answer: Answer) -> bool:
        """Whether the answer would gain much, to first order, if the spread were 0."""
        if any(shortfall.value > _USED for shortfall, _ in self.shortfalls()):
            return True
        rows = [row for row in self.model.component(self.component_name).values() if row.active]
        none = {id(entry): 0.0 for entry in self.model.scenario_data.held_spread.values()}
        slacks, room = measure(self.problem, rows, {})
        if any(slack.multiplier is None and slack.binding for slack in slacks):
            return True
        freed = zip(slacks, room, measure(self.problem, rows, none)[1])
        saving = sum((slack.multiplier or 0) * (more - now) for slack, now, more in freed)
        return saving > self.problem.scenario.search.costly_chances * abs(answer.objective)

    def shortcoming(self, path: Trajectory) -> str:
        wanted, had = self._probabilities(path)
        if had >= wanted or not self.active:
            return ""
        most = math.floor(1000 * had) / 1000
        return f"{self.name}: a probability of {wanted:g} cannot be met; the most found is {most:g}"

    def _variance(self, t: int, row: str, column: str) -> Term:
        """An entry of the true spread, with the floor that keeps a margin's root smooth."""
        model, data = self.model, self.model.scenario_data
        floor = model.floor[row] if row == column and row in model.floor else 0.0
        if self.live:
            return model.true_spread[t, row, column] + floor
        if data.component("held_spread") is None:
            data.held_spread = pyo.Param(
                pyo.Any, mutable=True, within=pyo.Reals, doc="the true spread on the last path"
            )
        data.held_spread[t, row, column] = 0.0
        return data.held_spread[t, row, column] + floor

    def _held_spread(self, path: Trajectory) -> list[tuple[Member, float]]:
        """Each entry of the spread that is a parameter, with its value on a whole path."""
        if self.live:
            return []
        spread, place = (
            self.problem.predict(path).averaged.loop.spread,
            self.problem.scenario.loop_names.index,
        )
        entries = self.model.scenario_data.held_spread.items()
        return [(entry, float(spread[t, place(a), place(b)])) for (t, a, b), entry in entries]

    def _shortfall_price(self) -> Term:
        """What doing without a whole margin costs. All margins share this parameter."""
        data, settings = self.model.scenario_data, self.problem.scenario.search
        if data.component("shortfall_price") is None:
            data.shortfall_price = pyo.Param(initialize=settings.shortfall_price, mutable=True)
        return data.shortfall_price * self.problem.scales.cost
