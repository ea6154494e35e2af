"""Fitting a scenario's parameters to recorded drives, by maximum likelihood."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tlqg_pyomo.display import viewer
from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.identification import judgement
from tlqg_pyomo.identification.correlation import stretches_of
from tlqg_pyomo.identification.figures import overall, readings_of
from tlqg_pyomo.identification.fitted import entries_with
from tlqg_pyomo.identification.parameters import Parameter, to_fit
from tlqg_pyomo.identification.replay import summary_of
from tlqg_pyomo.identification.search.rounds import Found, Report, search
from tlqg_pyomo.identification.search.uncertainty import CONFIDENCE, uncertainty_of
from tlqg_pyomo.identification.tracking import Track, track
from tlqg_pyomo.identification.troubles import true_start, undecided_design
from tlqg_pyomo.logs.drive import Drive
from tlqg_pyomo.logs.reading import LogSource, read_drives
from tlqg_pyomo.scenario.angles import angular
from tlqg_pyomo.scenario.load import Source, Written, for_filtering
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.types import Scenario

_STRETCHES, _HELD_OUT_EVERY = 20, 5
_FEWEST_STEPS = 20


def held_out(drive: Drive) -> Array:
    """(T + 1,): a mask of the steps that a fit is judged on, and not fitted to."""
    stretches = stretches_of(drive.driven, _STRETCHES)
    return drive.driven & (stretches % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2)


def fitted_to(drive: Drive) -> Array:
    """Likewise, those that it is fitted to. A parked robot has less noise than a plan will meet."""
    return drive.driven & ~held_out(drive)


class Fit:
    """The values that explain some logs best.

    `values` and `intervals` are by name, and `scenario` has those values. `summary` is what
    `fit.json` holds, and `verdict` says it in words.
    """

    def __init__(self, parameters: list[Parameter], before: list[Track], found: Found) -> None:
        maximum, values, after = found
        self.before, self.after = before, after
        known, names = uncertainty_of(maximum), [one.name for one in parameters]
        if not maximum.converged:  # the curvature away from a maximum says nothing
            known = known.of_nothing()
        self.values = dict(zip(names, values))
        self.intervals = dict(zip(names, map(tuple, known.intervals.tolist())))
        self.entries = entries_with(before[0].scenario, parameters, values)
        masks = {
            "held_out": [held_out(one.drive) for one in before],
            "fitted_to": [fitted_to(one.drive) for one in before],
        }
        parts = {
            part: {"before": overall(before, own), "after": overall(after, own)}
            for part, own in masks.items()
        }
        self.verdict = judgement.verdict(parameters, after, parts["held_out"])
        warnings = [caution for one in after for caution in one.drive.cautions]
        warnings += undecided_design(before[0].scenario, fitted=names)
        warnings += judgement.doubts_of_values(parameters, maximum, known)
        warnings += judgement.doubts_of_filter(after, parts)
        self.summary: dict[str, Json] = plain(
            {
                "scenario": before[0].scenario.name,
                "logs": [one.drive.name for one in before],
                "fitted_by": [judgement.method(one.drive) for one in before],
                "parameters": {
                    one.name: {"key": one.key, "given": one.value, "value": self.values[one.name]}
                    | {"std": std, "interval": self.intervals[one.name]}
                    for one, std in zip(parameters, known.stds)
                },
                "confidence": CONFIDENCE,
                "correlations": known.correlations,
                "cannot_tell_apart": [[names[i] for i in tie] for tie in known.ties],
                "converged": maximum.converged,
                **parts,
                "readings": {one.name: summary_of(one) for one in readings_of(after)},
                "verdict": self.verdict,
                "warnings": warnings,
                "notes": list(dict.fromkeys(note for one in after for note in _notes(one.drive))),
            }
        )

    @cached_property
    def scenario(self) -> Scenario:
        from tlqg_pyomo.planning.loading import load_written  # which imports the planner

        given = self.before[0].scenario
        return load_written(Written(self.entries, given.folder, given.name, given.content))

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> list[Path]:
        """Write `fitted.yaml`, `fit.json` and `report.html`, and return their paths."""
        return viewer().save_fit(self, Path(folder), plots)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.values.items())
        return "\n".join([f"<Fit: {values}>", *self.verdict, *self.summary["warnings"]])


def _notes(drive: Drive) -> list[str]:
    parked = (
        f"In {drive.name}, {(~drive.driven).sum():,} steps with all controls at 0 do not count."
    )
    return drive.notes + [parked] * bool(drive.driven.mean() < 0.9)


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
    unknowns = to_fit(scenario, names)
    sources = logs if isinstance(logs, list | tuple) else [logs]
    drives = list(_started(scenario, read_drives(sources, scenario, topics, ignore), starts))
    _check_enough(drives)
    progress(f"replaying {sum(len(one.controls) for one in drives):,} steps with the given values")
    before, masks = [track(scenario, one) for one in drives], [fitted_to(one) for one in drives]
    return Fit(unknowns.parameters, before, search(unknowns, before, masks, progress))


def _started(
    scenario: Scenario, drives: Sequence[Drive], starts: Sequence[ArrayLike]
) -> Iterator[Drive]:
    """Each drive with its own start: the one given, or else a first true state that differs."""
    robot = scenario.robot
    if len(starts) not in (0, len(drives)):
        raise ScenarioError(
            f"--start: {counted(len(starts), 'start')} for {counted(len(drives), 'log')}; give one "
            "for each log, in their order"
        )
    for drive, given in zip(drives, starts):
        own = document.from_python(given, "--start").vector(robot.own_states, angles=angular(robot))
        yield drive._replace(start=np.r_[own, drive.start[len(own) :]])
    for drive in () if len(starts) else drives:
        if (start := true_start(scenario, drive)) is not None:
            note = f"{drive.name} is filtered from its first true state, which is not the start."
            drive = drive._replace(start=start, notes=[*drive.notes, note])
        yield drive


def _check_enough(drives: Sequence[Drive]) -> None:
    if not drives:
        raise ScenarioError("fit: there is no log; give one or more")
    for drive in drives:
        if not (drive.has_truth or np.isfinite(drive.readings).any()):
            raise ScenarioError(
                f"{drive.name}: there is nothing to fit to, since the log has neither readings nor "
                "true states; add their columns, or with a bag choose their topics"
            )
    if (steps := sum(len(drive.controls) for drive in drives)) < _FEWEST_STEPS:
        raise ScenarioError(
            f"{drives[0].name}: with {counted(steps, 'step')}, it is too short to fit to; "
            f"record at least {_FEWEST_STEPS}, and better some hundreds, or give more logs"
        )
