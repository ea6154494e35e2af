"""Checking a scenario against a recorded drive."""

import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from tlqg_pyomo.display import viewer
from tlqg_pyomo.errors import joined
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.identification import findings
from tlqg_pyomo.identification.figures import Reading, overall, readings_of
from tlqg_pyomo.identification.parameters import Unknowns, all_that_matter
from tlqg_pyomo.identification.suspects import MOST_PARAMETERS, diagnosis_of
from tlqg_pyomo.identification.tracking import Track, track
from tlqg_pyomo.identification.troubles import troubles_of, undecided_design
from tlqg_pyomo.logs.drive import Drive
from tlqg_pyomo.logs.reading import LogSource, read_drives
from tlqg_pyomo.scenario.load import Source, for_filtering
from tlqg_pyomo.scenario.types import Scenario


class Replay:
    """What a scenario's filter made of a log of T steps.

    `times` (T + 1,) are as in the log, and `means` and `covariances` are the belief at each.
    `summary` is what `replay.json` holds, and `verdict` says it in words.
    """

    def __init__(self, filtered: Track) -> None:
        self.track, self.readings = filtered, readings_of([filtered])
        drive = filtered.drive
        self.times, self.means, self.covariances = drive.times, filtered.means, filtered.covariances
        unknowns = all_that_matter(filtered.scenario)
        figures, diagnosis = _figures(filtered), diagnosis_of(unknowns, filtered)
        self.verdict = [
            findings.headline(filtered, figures),
            *filter(None, map(findings.of_reading, self.readings)),
            *findings.conclusion(diagnosis, self.readings, filtered, bool(unknowns.parameters)),
        ]
        self.summary: dict[str, Json] = plain(
            {
                "scenario": filtered.scenario.name,
                "log": drive.name,
                "steps": len(drive.controls),
                **_reported_figures(filtered, figures),
                "lost": bool(filtered.lost.any()),
                "recoveries": len(filtered.recoveries),
                "readings": {one.name: summary_of(one) for one in self.readings},
                "suspects": {
                    parameter.name: "too small" if one.too_small else "too large"
                    for one in diagnosis.suspects
                    for parameter in one.parameters
                },
                "verdict": self.verdict,
                "warnings": [
                    *drive.cautions,
                    *undecided_design(filtered.scenario),
                    *troubles_of(filtered, self.readings),
                ],
                "notes": [*drive.notes, *_notes(filtered, unknowns)],
            }
        )

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> list[Path]:
        """Write `replay.csv`, `replay.json` and `report.html`, and return their paths."""
        return viewer().save_replay(self, Path(folder), plots)

    def __repr__(self) -> str:
        return "\n".join([f"<Replay of {self.track.drive.name!r}>", *self.verdict])


def _has_sparse_truth(drive: Drive) -> bool:
    """Whether some true states are only points on a line between rows that lie far apart."""
    return bool((drive.measured != np.isfinite(drive.truth)).any())


def _figures(filtered: Track) -> dict[str, float | None]:
    return overall([filtered], [np.ones(len(filtered.means), bool)])


def _reported_figures(filtered: Track, figures: dict[str, float | None]) -> dict[str, Json]:
    """Over all steps. Where true states are sparse, also over the steps near one of their rows."""
    drive = filtered.drive
    if not _has_sparse_truth(drive):
        return figures
    along_lines = replace(filtered, drive=drive._replace(measured=np.isfinite(drive.truth)))
    return {**_figures(along_lines), "near_true_rows": figures}


def _notes(filtered: Track, unknowns: Unknowns) -> Iterator[str]:
    """What the verdict has left out."""
    if _has_sparse_truth(filtered.drive):
        yield (
            "Some true states are several steps apart. The verdict judges only the steps near "
            "one; replay.json also judges those between, by a straight line."
        )
    if unjudged := [one.name for one in unknowns.parameters[MOST_PARAMETERS:]]:
        yield (
            f"The verdict judges only the first {MOST_PARAMETERS} parameters. To judge "
            f"{joined(unjudged)}, give them to `tlqg fit`."
        )


def summary_of(reading: Reading) -> dict[str, Json]:
    names = "count", "rejected", "outliers", "bias", "relative_bias", "size"
    return {name: getattr(reading, name) for name in names} | {
        "autocorrelation": reading.autocorrelation[0]
    }


def replay(
    scenario: Scenario | Source,
    log: LogSource,
    *,
    topics: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
) -> Replay:
    """Run a scenario's filter over a log: a CSV file, a ROS 2 bag, or a mapping of columns.

    `topics` says where in a bag the columns are, and `ignore` names columns to leave out.
    Raises ScenarioError.
    """
    scenario = for_filtering(scenario)
    (drive,) = read_drives([log], scenario, topics, ignore)
    return Replay(track(scenario, drive))
