"""Checking a scenario against a log."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from tlqg_pyomo.display import viewer
from tlqg_pyomo.errors import joined
from tlqg_pyomo.expressions.tape import altered
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.identification import replay_verdict as words
from tlqg_pyomo.identification.faults import biases_of, faults_of, undecided_design
from tlqg_pyomo.identification.figures import innovations_of, overall
from tlqg_pyomo.identification.parameters import all_that_matter
from tlqg_pyomo.identification.suspects import MOST_PARAMETERS, suspects_of
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.logs.reading import LogSource, read_logs
from tlqg_pyomo.scenario.load import Source, for_filtering
from tlqg_pyomo.scenario.types import Scenario

_SPARSE = "The verdict judges only the steps near a true state, and replay.json also those between."


class Replay:
    """What a scenario's filter made of a log of T steps.

    `times` (T + 1,) are as in the log, and `means` and `covariances` are the belief at each.
    `summary` is what `replay.json` holds, and `verdict` says it in words.
    """

    def __init__(self, filtered: Track) -> None:
        self.tracks, log, scenario = [filtered], filtered.log, filtered.scenario
        self.times, self.means, self.covariances = log.times, filtered.means, filtered.covariances
        readings, unknowns = innovations_of(filtered), all_that_matter(scenario)
        suspects, likeliest = suspects_of(unknowns, filtered)
        # A bias that is still there with the likeliest values is one that has no parameter.
        biases = {finding: of for of, finding in biases_of(filtered, likeliest)}
        every_step, notes = [np.ones(len(log.times), bool)], list(log.notes)
        figures: Json = overall([filtered], every_step)

        self.verdict = [words.headline(filtered, figures), *biases]
        if suspects and not (log.has_truth or any(group[0].shifts for group, _ in suspects)):
            self.verdict += [words.cause_of(one) for one in readings if one.is_biased]
        if suspects or biases:
            self.verdict += words.of_suspects(suspects, biases.values())
        else:
            self.verdict += words.without_suspects(filtered, readings)

        if (log.measured != np.isfinite(log.truth)).any():
            along_lines = altered(filtered, log=log._replace(measured=np.isfinite(log.truth)))
            figures = {**overall([along_lines], every_step), "near_true_rows": figures}
            notes.append(_SPARSE)
        if unjudged := [one.name for one in unknowns.parameters[MOST_PARAMETERS:]]:
            remedy = f"To judge {joined(unjudged)}, give them to `tlqg fit`."
            notes.append(f"The verdict judges the first {MOST_PARAMETERS} parameters. {remedy}")
        summary = {
            "scenario": scenario.name,
            "log": log.name,
            "steps": len(log.controls),
            **figures,
            "lost": bool(filtered.lost.any()),
            "recoveries": filtered.recovered.sum(),
            "readings": {one.name: one.summary for one in readings},
            "suspects": {one.name: way for group, way in suspects for one in group},
            "verdict": self.verdict,
            "warnings": [*log.cautions, *undecided_design(scenario), *faults_of(filtered)],
            "notes": notes,
        }
        self.summary: dict[str, Json] = plain(summary)

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> list[Path]:
        """Write `replay.csv`, `replay.json` and `report.html`, and return their paths."""
        return viewer().save_replay(self, Path(folder), plots)

    def __repr__(self) -> str:
        return "\n".join([f"<Replay of {self.summary['log']!r}>", *self.verdict])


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
    (read,) = read_logs([log], for_filtering(scenario), topics, ignore)
    return Replay(Track(read.scenario, read))
