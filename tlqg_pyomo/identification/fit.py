"""Fitting a scenario's parameters to logs, by maximum likelihood."""

import os
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tlqg_pyomo.display import viewer
from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.identification import fit_verdict as words
from tlqg_pyomo.identification.correlation import stretches_of
from tlqg_pyomo.identification.faults import true_start, undecided_design
from tlqg_pyomo.identification.figures import innovations_of, overall
from tlqg_pyomo.identification.fitted import entries_with
from tlqg_pyomo.identification.parameters import Unknowns, changes_for, to_fit
from tlqg_pyomo.identification.replay_verdict import FEWEST_STEPS, allowance
from tlqg_pyomo.identification.search.rounds import Report, search
from tlqg_pyomo.identification.search.uncertainty import CONFIDENCE, uncertainty_of
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.logs.reading import LogSource, read_logs
from tlqg_pyomo.logs.sampling import SampledLog
from tlqg_pyomo.scenario.angles import angular
from tlqg_pyomo.scenario.load import Source, Written, for_filtering
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.types import Scenario

_STRETCHES, _HELD_OUT_EVERY, _FIRST_HELD_OUT = 20, 5, 2
_PARAMETER_KEYS = "key", "given", "value", "std", "interval"  # in `fit.json`


def held_out(log: SampledLog) -> Array:
    """(T + 1,): a mask of the steps that a fit is judged on, and not fitted to."""
    stretches = stretches_of(log.moving, _STRETCHES)
    return log.moving & (stretches % _HELD_OUT_EVERY == _FIRST_HELD_OUT)


class Fit:
    """The values that explain some logs best.

    `values` and `intervals` are by name, and `scenario` has those values. `summary` is what
    `fit.json` holds, and `verdict` says it in words.
    """

    def __init__(self, unknowns: Unknowns, before: list[Track], progress: Report) -> None:
        parameters, given, logs = unknowns.parameters, before[0].scenario, [t.log for t in before]
        # A parked robot has less noise than a plan will meet, so its steps are in neither part.
        fitted_to = [log.moving & ~held_out(log) for log in logs]
        masks = {"held_out": [held_out(log) for log in logs], "fitted_to": fitted_to}
        score, values, after = search(unknowns, before, fitted_to, progress)
        parts = {
            part: {"before": overall(before, own), "after": overall(after, own)}
            for part, own in masks.items()
        }

        known, names = uncertainty_of(score), [one.name for one in parameters]
        warnings = [caution for log in logs for caution in log.cautions]
        warnings += undecided_design(given, names)
        warnings += words.doubts_of_values(parameters, known)
        warnings += words.doubts_of_filter(after, parts["held_out"]["after"])
        spreads = np.sqrt(known.covariance.diagonal())

        self.before, self.tracks, self.values = before, after, dict(zip(names, values.tolist()))
        self.intervals = dict(zip(names, map(tuple, known.intervals.tolist())))
        self.entries = entries_with(given, changes_for(parameters, values.tolist()))
        self.verdict = list(words.verdict(len(names), len(logs), **parts["held_out"]))
        self.verdict += allowance(innovations_of(*after))
        summary = {
            "scenario": given.name,
            "logs": [log.name for log in logs],
            "parameters": {
                one.name: dict(zip(_PARAMETER_KEYS, (one.key, one.value, *found)))
                for one, *found in zip(parameters, values, known.stds, known.intervals)
            },
            "confidence": CONFIDENCE,
            "correlations": known.covariance / np.outer(spreads, spreads),
            "cannot_tell_apart": [[names[i] for i in tie] for tie in known.ties],
            "converged": True,
            **parts,
            "readings": {one.name: one.summary for one in innovations_of(*after)},
            "verdict": self.verdict,
            "warnings": warnings,
            "notes": list(dict.fromkeys(note for log in logs for note in log.notes)),
        }
        self.summary: dict[str, Json] = plain(summary)

    @cached_property
    def scenario(self) -> Scenario:
        from tlqg_pyomo.planning.loading import load_written  # which imports the planner

        given = self.before[0].scenario
        return load_written(Written(self.entries, given.folder, given.name, given))

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> list[Path]:
        """Write `fitted.yaml`, `fit.json` and `report.html`, and return their paths."""
        return viewer().save_fit(self, Path(folder), plots)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.values.items())
        return "\n".join([f"<Fit: {values}>", *self.verdict, *self.summary["warnings"]])


def fit(
    scenario: Scenario | Source,
    logs: LogSource | Sequence[LogSource],
    parameters: Sequence[str] | str,
    *,
    topics: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    starts: Sequence[ArrayLike] = (),
    progress: Report = lambda line: None,
) -> Fit:
    """Choose the named parameters so that the scenario explains one or more logs best.

    `topics` and `ignore` are as for `replay`. `starts` has the mean at which each log begins, if
    that is not the scenario's. `progress`, such as `print`, is given a line after each pass over
    the logs. Raises ScenarioError.
    """
    scenario = for_filtering(scenario)
    names = parameters.split(",") if isinstance(parameters, str) else parameters
    read = read_logs(logs if isinstance(logs, list | tuple) else [logs], scenario, topics, ignore)
    if not read:
        raise ScenarioError("fit: there is no log; give one or more")
    unknowns = to_fit(scenario := read[-1].scenario, names)
    if len(starts) not in (0, len(read)):
        found = f"{counted(len(starts), 'start')} for {counted(len(read), 'log')}"
        raise ScenarioError(f"--start: {found}; give one for each log, in their order")
    read = [_prepared(scenario, log, start) for log, start in zip_longest(read, starts)]
    if (steps := sum(len(log.controls) for log in read)) < FEWEST_STEPS:
        raise ScenarioError(
            f"{read[0].name}: with {counted(steps, 'step')}, it is too short to fit to; record at "
            f"least {FEWEST_STEPS}, and better some hundreds, or give more logs"
        )
    progress(f"replaying {steps:,} steps with the given values")
    return Fit(unknowns, [Track(scenario, log) for log in read], progress)


def _prepared(scenario: Scenario, log: SampledLog, given: ArrayLike | None) -> SampledLog:
    """The log with its own start: the one given, or else a first true state that differs."""
    robot = scenario.robot
    if not (log.has_truth or np.isfinite(log.readings).any()):
        raise ScenarioError(
            f"{log.name}: there is nothing to fit to, since the log has neither readings nor true "
            "states; add their columns, or with a bag choose their topics"
        )
    if given is not None:
        own = document.from_python(given, "--start").vector(robot.own_states, angles=angular(robot))
        return log._replace(start=np.r_[own, log.start[len(own) :]])
    if (start := true_start(scenario, log)) is None:
        return log
    note = f"{log.name} is filtered from its first true state, which is not the start."
    return log._replace(start=start, notes=[*log.notes, note])
