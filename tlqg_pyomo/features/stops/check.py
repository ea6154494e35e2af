"""Whether paths pass the stops, and the step at which a plan passes each."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.stops.passing import best_steps, remoteness, sureness
from tlqg_pyomo.scenario.types import RIM, Place, Scenario


@dataclass(frozen=True, eq=False)
class InStop(Requirement):
    """A path is in the stop at the step that its plan has for it, or else at its nearest."""

    stop: Place = field(kw_only=True)

    by_step = False

    def violation(self, paths: Paths) -> Array:
        found, stop = paths.unbroken(), self.stop
        if paths.prediction is None:
            beyond = stop.distance(paths.states) - stop.radius
            nearest = beyond == beyond.min(axis=1, keepdims=True)
            return np.where(nearest & paths.ends_run, beyond, found)
        now = paths.steps - paths.elapsed == paths.prediction.place_steps.get(stop.name, -1)
        found[:, now] = stop.distance(paths.states[:, now]) - stop.radius
        return found

    def chance(self, prediction: Prediction) -> float:
        return prediction.chance_in(self.stop, prediction.place_steps[self.stop.name])

    def failure_cause(self, paths: Paths) -> str:
        step = int(self.violation(paths).max(axis=0).argmax())
        return self.stop.failure_cause(paths.states[:, step], self.scenario.robot.states)


def requirements(scenario: Scenario) -> Iterator[Requirement]:
    for stop in scenario.via:
        yield InStop(scenario, stop.name, stop=stop)
        if stop.probability:
            yield InStop(scenario, f"{stop.name}_probability", stop.probability, stop=stop)


def implied(scenario: Scenario) -> Iterator[Requirement]:
    """No plan promises these, but a stop is passed only by a robot that is this sure of it."""
    for stop in scenario.via:
        if stop.radius and not stop.probability:
            yield InStop(scenario, stop.name, sureness(scenario, stop), stop=stop)


def _steps(prediction: Prediction) -> dict[str, int]:
    """By name, the step at which the path best passes each stop that is still ahead.

    That is where it is nearest to the centre. For a stop with a probability, it is where that
    quantile of the true state's distance from the centre is least.
    """
    scenario, path = prediction.scenario, prediction.path
    if not (stops := scenario.via[prediction.passed :]):
        return {}
    scores = remoteness(stops, path.states)
    sampled = (scores <= RIM) & [[bool(stop.probability)] for stop in stops]
    quantiles = np.zeros(scores.shape)
    for t, i in np.argwhere(sampled.T).tolist():  # by rising steps
        distances, level = stops[i].distance(prediction.true_states(t)), stops[i].probability or 0
        quantiles[i, t] = np.quantile(distances, level, method="higher") / stops[i].radius
    scores = np.where(sampled, quantiles, scores + quantiles.max(axis=1, keepdims=True))
    chosen = best_steps(stops, scores, from_start=path.times[0] < scenario.dt / 2)
    return {stop.name: t for stop, t in zip(stops, chosen)}


PREDICTIONS = {"place_steps": _steps}
