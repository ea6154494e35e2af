"""A sweep: one plan for each value of a key, each starting from the plan for its neighbour.

Such a warm start is quick, but stays near the optimum that it came from. So the last value is also
planned from first guesses of its own. If that is cheaper, the sweep walks back from there.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.files import Json
from tlqg_pyomo.planning.loading import load_changed
from tlqg_pyomo.planning.planner import Planner
from tlqg_pyomo.planning.search.choice import check_fits, formulation_for
from tlqg_pyomo.planning.search.horizons import Unmet
from tlqg_pyomo.planning.series import Series
from tlqg_pyomo.scenario.load import Source
from tlqg_pyomo.scenario.stand_ins import with_stand_ins
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner

Changes = Iterable[tuple[str, Entry]]
_SAME_OPTIMUM = 2e-3  # objectives that differ by less than this share count as equal


@dataclass(eq=False)
class Point:
    """One value of a sweep, and what has been found for it."""

    value: Json
    scenario: Scenario
    plan: Plan | None = None
    warm: bool = False  # whether the plan started from a neighbour's
    failure: PlanningError | ScenarioError | None = None

    @property
    def label(self) -> str:
        return label_of(self.value)

    @property
    def done(self) -> bool:
        return bool(self.plan or self.failure)


def label_of(value: Json) -> str:
    """A value as it could be typed again."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _is_cheaper(cost: float | None, than: float | None) -> bool:
    """None stands for no plan."""
    return cost is not None and (than is None or cost < than - _SAME_OPTIMUM * abs(than))


class Sweep:
    """Reads the scenario for every value at once, so that bad input fails before any planning."""

    def __init__(self, source: Source, changes: Changes, key: str, values: Sequence[Json]) -> None:
        self.key, self._source, self._changes = key, source, list(changes)
        self.held = ""  # the swept parameter, if it had to be taken out of `design`
        self.several_optima = False  # whether two searches for one value have ended apart
        scenarios: list[Scenario] = []
        for value in values:
            scenarios.append(self._read(value, scenarios[0] if scenarios else None))
        self.points = list(map(Point, values, with_stand_ins(scenarios)))
        first = self.points[0].scenario.parameters
        self._series = Series(any(point.scenario.parameters != first for point in self.points))

    @property
    def planned(self) -> list[tuple[Point, Plan]]:
        """The points that have a plan, each with it."""
        return [(point, point.plan) for point in self.points if point.plan]

    def _read(self, value: Json, first: Scenario | None) -> Scenario:
        place = f"--over {self.key}={label_of(value)[:60]}"
        changes = [*self._changes, (self.key, document.from_python(value, place))]
        try:
            scenario = load_changed(self._source, changes, first)
            runner = Runner.of(scenario)
            check_fits(scenario, formulation_for(scenario, runner), runner)
        except ScenarioError as error:
            if first and not str(error).startswith(place):  # it is this value that brings it out
                raise ScenarioError(f"{place}: {error}") from None
            raise
        section, _, name = self.key.partition(".")
        name = {"dt": "dt", "parameters": name}.get(section.lower(), "")
        if name in scenario.design:  # or each value would be a mere first guess for it
            self.held, design = name, scenario.source["design"]
            others = {key: entry for key, entry in design.mapping().items() if key != name}
            self._changes.append(("design", Entry(others, design.place)))
            return self._read(value, first)
        return replace(scenario, search=replace(scenario.search, sensitivities=False))

    def run(self, fresh: bool, progress: Callable[[int, int], None]) -> None:
        """Plan for each value. With `fresh`, each is planned alone, as `tlqg plan` would."""
        last: Plan | None = None
        for count, point in enumerate(self.points):
            progress(count, len(self.points))
            try:
                self._plan(point, last, fresh)
            except (PlanningError, ScenarioError) as error:  # as for a path that is unstable
                point.failure = error
            last = point.plan or last
        if not fresh and self.planned:
            self._check_the_last()

    def _plan(self, point: Point, last: Plan | None, fresh: bool) -> None:
        try:
            plan = None if fresh else self._series.plan(point.scenario, last)
        except Unmet:
            if not (last or point.scenario.chose_horizon):
                raise
            plan = None  # a search of its own has more first guesses, and may lengthen a horizon
        self._offer(point, plan or Planner(point.scenario, None).plan(), warm=bool(plan and last))

    def _check_the_last(self) -> None:
        """Plan the last value from its own guesses, and pass a cheaper optimum back down the list.

        The same goes for a last value whose warm start failed, and which so was planned afresh.
        """
        point = self.planned[-1][0]
        with suppress(PlanningError, ScenarioError):
            if point.warm and not self._offer(point, self._series.plan(point.scenario), False):
                return
            for (earlier, _), (later, _) in reversed(list(pairwise(self.planned))):
                if not self._offer(earlier, self._series.plan(earlier.scenario, later.plan), True):
                    return

    def _offer(self, point: Point, plan: Plan, warm: bool) -> bool:
        """Keep `plan` for this point if it is the cheapest so far. Returns whether it is."""
        before = point.plan.objective if point.plan else None
        costs = [attempt.cost for attempt in plan.attempts if attempt.cost is not None]
        for found in (costs, [] if before is None else [before, plan.objective or 0.0]):
            self.several_optima |= bool(found) and _is_cheaper(min(found), max(found))
        if better := not point.plan or _is_cheaper(plan.objective, before):
            point.plan, point.warm = plan, warm
        return better
