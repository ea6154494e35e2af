"""Whether paths keep the scenario's own constraints, and the chance that the true robot does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.rules.spec import Rule, constraints_of, cost_terms_of
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.feedback import ClosedLoop, margin
from tlqg_pyomo.system.rollout import Trajectory

# The samples on each side of a quantile whose slopes give the directions that a margin depends on.
_NEIGHBOURS = 40


@dataclass(frozen=True, eq=False)
class KeepsRule(Requirement):
    rule: Rule = field(kw_only=True)
    soft: bool = False

    joint = False

    def violation(self, paths: Paths) -> Array:
        rule, found = self.rule, paths.unbroken()
        applies = rule.steps_after(paths.elapsed, paths.end)
        t = np.flatnonzero((applies.start <= paths.steps) & (paths.steps < applies.stop))
        if not len(t):
            return found
        times = self.scenario.dt * paths.steps[t - 1]
        x, u, P = paths.states[:, t], paths.controls[:, t - 1], paths.covariances[:, t]
        found[:, t] = rule.excess(times, x, u, P)
        if rule.chance and paths.spreads is not None:
            tape = rule.chance.excess.when(np.c_[times, np.zeros(len(t))])
            reads = np.array(rule.chance.reads)
            slope = tape(x, u, P[..., *rule.entries.T])[1][..., reads < x.shape[-1]]
            states = reads[reads < x.shape[-1]]
            spread = paths.spreads[t][:, states][:, :, states]
            found[:, t] += margin(ndtri(rule.chance.probability), slope, spread)
        return found

    def chances(self, prediction: Prediction) -> dict[int, float]:
        """There are none if the plan was made without this very constraint."""
        for rule in constraints_of(prediction.scenario):
            if rule.chance and (rule.name, rule.text) == (self.name, self.rule.text):
                steps = rule.steps(len(prediction.gains))
                return dict(zip(steps, prediction.probabilities[self.name].tolist()))
        return {}

    def due(self, end: int) -> int:
        """It must have begun. With a probability it must be over, unless it lasts the whole run."""
        rule, steps = self.rule, self.rule.steps_after(0, end)
        begins = rule.first if rule.first > 1 else 0
        if not steps or (rule.first, rule.last) == (1, -1):
            return begins
        return steps[-1] if rule.chance else steps[0] if rule.first < 0 else begins


def requirements(scenario: Scenario) -> Iterator[Requirement]:
    for rule in constraints_of(scenario):
        if rule.name not in scenario.disabled:
            probability = rule.chance.probability if rule.chance else None
            yield KeepsRule(scenario, rule.name, probability, bool(rule.soft), rule=rule)


def depends_on_time(scenario: Scenario, step: int) -> bool:
    """Whether it matters to a constraint or a cost term when a plan begins, from `step` on."""
    return any(
        step < rule.last if rule.last > 0 else rule.sides.contextual or rule.first > step + 1
        for rule in (*constraints_of(scenario), *cost_terms_of(scenario))
    )


def _probabilities(prediction: Prediction) -> dict[str, Array]:
    """The chance that each constraint with a `probability` holds, at each of its steps."""
    scenario, path = prediction.scenario, prediction.path
    return {
        rule.name: odds(
            scenario, rule, path, prediction.averaged.loop, rule.steps(len(path.controls))
        )[0]
        for rule in constraints_of(scenario)
        if rule.chance
    }


PREDICTIONS = {"probabilities": _probabilities}


def loop_indices(scenario: Scenario, reads: list[int]) -> list[int]:
    """The indices in the closed loop's state of `reads`, which count states and then controls."""
    nx = len(scenario.mean)
    return [i if i < nx else nx + scenario.carried.index(i - nx) for i in reads]


def odds(
    scenario: Scenario, rule: Rule, path: Trajectory, loop: ClosedLoop, steps: Sequence[int]
) -> tuple[Array, Array]:
    """At each of `steps`: the chance that a rule holds, and the weights C of its margin.

    The rule holds with the probability that it asks for where excess + sqrt(tr(C spread)) <= 0.
    For a linear one that is exact, with C = z^2 c c'. Any other is corrected by samples.
    """
    assert rule.chance
    reads, nx, wanted = rule.chance.reads, len(scenario.mean), rule.chance.probability
    within, z = loop_indices(scenario, reads), float(ndtri(wanted))
    chances, weights = np.zeros(len(steps)), np.zeros((len(steps), len(reads), len(reads)))
    for k, t in enumerate(steps):
        tape = rule.chance.excess.when(np.array([path.times[t - 1], 0.0]))
        point = np.r_[path.states[t], path.controls[t - 1]]
        entries = path.covariances[t][*rule.entries.T]
        excess, slope = tape(point[:nx], point[nx:], entries)
        spread = loop.spread[t][np.ix_(within, within)]
        sigma = np.sqrt(max(slope @ spread @ slope, 0))
        chances[k] = ndtr(-excess / sigma) if sigma else excess <= 0
        weights[k] = z**2 * np.outer(slope, slope)
        if tape.varying == [0]:
            continue
        offsets = normal_points(len(reads)) @ smooth_root(spread).T
        true = np.tile(point, (len(offsets), 1))
        true[:, reads] += offsets
        values, slopes = tape(true[:, :nx], true[:, nx:], entries)
        values, linear = np.nan_to_num(values, nan=np.finfo(float).max), excess + offsets @ slope
        chances[k] += np.mean(values <= 0) - np.mean(linear <= 0)
        at, order = int(wanted * len(values)), np.argsort(values)
        needed = z * sigma + values[order[at]] - np.sort(linear)[at]
        near = np.nan_to_num(slopes[order[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]])
        shape = near.T @ near
        weights[k] = shape * np.clip(needed, 0, 1e100) ** 2 / (np.vdot(shape, spread) + 1e-300)
    return np.clip(chances, 0, 1), weights
