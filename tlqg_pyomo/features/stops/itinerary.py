"""One robot's progress past the stops."""

from collections import Counter
from itertools import takewhile

from tlqg_pyomo.execution.beliefs import are_sure_of
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.stops.passing import stops_behind, stops_due, sureness
from tlqg_pyomo.scenario.types import Scenario

_MOST_RETURNS = 3  # replans that go back to one stop, before it is given up


class Itinerary:
    """Which of a scenario's stops lie behind the robot, and which of those it has missed.

    Given the itinerary of an `earlier` task, the stops that lay behind it then still do, up to the
    first that did not, as it was switched off. The rest are to be passed after that one.
    """

    def __init__(self, scenario: Scenario, earlier: "Itinerary | None" = None) -> None:
        self._scenario, self.stops = scenario, scenario.via
        settled, names = earlier.settled if earlier else {}, [stop.name for stop in self.stops]
        self.behind = len([*takewhile(settled.__contains__, names)])
        self.missed = [name for name in names[: self.behind] if not settled[name]]  # given up
        self._switched_off = {name: one for name, one in settled.items() if name not in names}
        self.returns: Counter[int] = Counter()  # replans that went back to a stop, by its index

    @property
    def settled(self) -> dict[str, bool]:
        """For each stop that lies behind, even if it is now switched off: whether it was passed."""
        behind = (stop.name for stop in self.stops[: self.behind])
        return self._switched_off | {name: name not in self.missed for name in behind}

    @property
    def finished(self) -> bool:
        return self.behind == len(self.stops)

    @property
    def unpassed(self) -> str:
        """The names of the stops that were given up or are still ahead; empty if there are none."""
        return ", ".join([*self.missed, *(stop.name for stop in self.stops[self.behind :])])

    def advance(self, mean: Array, covariance: Array, plan: Plan | None, progress: int) -> None:
        """Count the stops that a belief is sure enough of, at a step of the plan that it tracks."""
        due = stops_due(self._scenario, plan, progress) if plan else 0
        self.behind = int(stops_behind(self._scenario, self.behind, mean, covariance, due))

    def has_gone_by(self, plan: Plan, progress: int) -> bool:
        """Whether the plan has left the next stop behind, and the robot was never sure of it."""
        if self.finished or self.behind >= stops_due(self._scenario, plan, progress):
            return False
        return not self._promises_next(plan, progress + 1)

    def should_aim(self, plan: Plan, progress: int, approach: int) -> bool:
        """Whether the plan is `approach` steps from the next stop, and only touches its rim."""
        if self.finished or not self.stops[self.behind].radius:
            return False
        step = plan.prediction.place_steps.get(self.stops[self.behind].name, 0)
        is_time = step > progress == max(step - approach, 1)
        return is_time and not self._promises_next(plan, step)

    def give_up_if_futile(self) -> str:
        """Give up the next stop if replans have gone back to it often enough, and then say so."""
        if self.returns[self.behind] < _MOST_RETURNS:
            return ""
        self.missed.append(name := self.stops[self.behind].name)
        self.behind += 1
        return (
            f"{name} is given up, as {_MOST_RETURNS} replans did not make the robot sure of being "
            "in it. Widen it, ask for less, or sense better"
        )

    def _promises_next(self, plan: Plan, t: int) -> bool:
        """Whether the plan has a step `t`, and is sure enough of the next stop there."""
        stop = self.stops[self.behind]
        wanted, ahead = sureness(self._scenario, stop), t < len(plan.states)
        return ahead and bool(are_sure_of(stop, wanted, plan.states[t], plan.covariances[t]))
