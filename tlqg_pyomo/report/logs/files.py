"""The files that a replay and a fit write."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.files import Json, together, write_json, write_text
from tlqg_pyomo.identification.figures import innovations_of
from tlqg_pyomo.identification.fit import Fit, held_out
from tlqg_pyomo.identification.fitted import text_of
from tlqg_pyomo.identification.replay import Replay
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.report.logs import tables
from tlqg_pyomo.report.page import Section, write_page
from tlqg_pyomo.report.tables import write_csv
from tlqg_pyomo.scenario.types import Scenario

REPLAY_FILES = ("replay.csv", "replay.json", "report.html")
FIT_FILES = ("fitted.yaml", "fit.json", "report.html")
_MOST_DRAWN = 4  # logs of a fit


def paths_in(
    folder: Path, names: Sequence[str], scenario: Scenario, logs: Iterable[object]
) -> list[Path]:
    """The files to write. Raises ScenarioError if one of them is the scenario's or a log."""
    given = [str(one) for one in (scenario.file, *logs) if one and os.path.exists(str(one))]
    for path in (paths := [folder / name for name in names]):
        if path.exists() and any(map(path.samefile, given)):
            raise ScenarioError(
                f"{path}: this was given as input, and is never written over; choose another "
                "folder with --out"
            )
    return paths


@together()
def save_replay(replay: Replay, folder: Path, plots: bool) -> list[Path]:
    (track,), summary = replay.tracks, replay.summary
    table, figures, page = paths = paths_in(folder, REPLAY_FILES, track.scenario, [summary["log"]])
    states = track.scenario.robot.states
    header = ["time", *(f"{kind}_{state}" for kind in ("estimate", "std") for state in states)]
    rows = np.c_[replay.times, track.means, track.stds].tolist()
    write_csv(table, [dict(zip(header, row)) for row in rows], header)
    write_json(figures, summary)
    pictures = list(_pictures(track)) if plots else []
    sections = [*pictures[:1], tables.innovations(summary), *pictures[1:], *_notes(summary)]
    title = f"{summary['scenario']}: a replay of {Path(summary['log']).name}"
    write_page(page, title, replay.verdict[:1], summary["warnings"], sections, replay.verdict)
    return paths


@together()
def save_fit(fit: Fit, folder: Path, plots: bool) -> list[Path]:
    given, summary = fit.before[0].scenario, fit.summary
    scenario, figures, page = paths = paths_in(folder, FIT_FILES, given, summary["logs"])
    write_text(scenario, text_of(fit.entries, given, folder))
    write_json(figures, summary)
    sections = [tables.parameters(summary), tables.before_and_after(summary)]
    sections.append(tables.innovations(summary, "Innovations, after the fit"))
    if len(fit.values) > 1:
        sections.append(tables.correlations(summary))
    if plots:
        sections += chain(*map(_pictures, fit.tracks[:_MOST_DRAWN], fit.before))
    title = f"{summary['scenario']}: a fit"
    write_page(page, title, fit.verdict, summary["warnings"], sections + _notes(summary))
    return paths


def _notes(summary: Json) -> list[Section]:
    return [Section("How the log was read", " ".join(summary["notes"]))] if summary["notes"] else []


def _pictures(track: Track, before: Track | None = None) -> Iterator[Section]:
    """Of a replay, or of one with fitted values beside the one `before` the fit."""
    from tlqg_pyomo.canvas import data_uri  # imports Matplotlib
    from tlqg_pyomo.report.logs import charts

    of_log = f": {Path(track.log.name).name}, after the fit" if before else ""
    yield Section(f"Path{of_log}", "", image=data_uri(charts.path(track, before)))
    if readings := innovations_of(track):
        note = (
            "In expected standard deviations. 95% should lie in the grey band, with no pattern; a "
            "red cross was rejected by the gate. On the right, grey is what chance explains."
        )
        picture = data_uri(charts.innovations(track, readings))
        yield Section(f"Innovations over time{of_log}", note, image=picture)
    if track.log.has_truth:
        note = "The estimate less the true state. Grey is three of its standard deviations."
        if before:
            note += " Yellow stretches were held out."
        picture = data_uri(charts.errors(track, held_out(track.log) & bool(before)))
        yield Section(f"Errors{of_log}", note, image=picture)
