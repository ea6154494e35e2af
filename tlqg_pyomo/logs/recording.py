"""Writing a log while the robot drives."""

import csv
import io
import os
from collections import deque
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tlqg_pyomo.execution.estimation.estimator import MOST_DELAY
from tlqg_pyomo.execution.estimation.readings import Report, merged_readings
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import as_text, create
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.system.system import System


class Recorder:
    """Writes a row for each step, at once, so that a crash loses nothing but the step under way.

    A row is written again when the control that leaves it is known, and when a reading for it
    comes late. The file is open only while that happens, so there is nothing to close.

    With `truth`, the state at step 0, the log has true states too.
    """

    def __init__(self, path: Path, system: System, truth: Array | None = None) -> None:
        self._first_path, self._files, self._step = path.absolute(), 1, 0
        self._begin(self._first_path, system, truth)

    def _begin(self, path: Path, system: System, truth: Array | None) -> None:
        self._path, self._columns, self._first_step = path, Columns(system), self._step
        true_names = () if truth is None else self._columns.truth
        header = [TIME, *self._columns.controls, *true_names, *system.labels]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(as_text, header))
        # The rows that may still change.
        self._rows = deque([self._row(truth, np.full(len(system.labels), np.nan))], MOST_DELAY + 2)
        create(path, text.getvalue() + self._text(1))

    def add(
        self,
        system: System,
        control: Array,
        readings: Array,
        late: Mapping[int, Report],
        truth: Array | None = None,
    ) -> None:
        """Record one step. `late[n]` holds readings of n steps before it.

        Raises ScenarioError, MachineError or OSError if the file cannot be written.
        """
        if system.labels != self._columns.readings:  # a log has one header
            self._files += 1
            stem = f"{self._first_path.stem}-{self._files}"
            self._begin(self._first_path.with_stem(stem), system, None)
            warn(f"the readings have other names now, so the recording goes on in {self._path}")
        self._step += 1
        # The first row of a file is the start, or else a step that an earlier file has.
        delays = [delay for delay in late if delay < self._step - self._first_step]
        changed = max([1, *delays])  # of the rows that the file has
        stale = len(self._text(changed))
        self._rows[-1][1 : 1 + len(control)] = control
        self._rows.append(self._row(truth, readings))
        for delay in delays:
            row = self._rows[-1 - delay][len(self._rows[0]) - len(readings) :]
            row[:] = merged_readings(row, late[delay], system.labels, f"late[{delay}]")
        with self._path.open("r+b") as file:
            file.seek(-stale, os.SEEK_END)
            file.write(self._text(changed + 1).encode())

    def _row(self, truth: Array | None, readings: Array) -> Array:
        """The row of this step, whose control is not known yet."""
        columns = self._columns
        time, state = self._step * columns.system.dt, () if truth is None else truth
        unknown = np.full(len(columns.controls), np.nan)
        return np.r_[round(time, 9), unknown, state[: len(columns.truth)], readings]

    def _text(self, count: int) -> str:
        """The last `count` rows, as the file has them."""
        rows = (",".join(map(repr, self._rows[i].tolist())) for i in range(-count, 0))
        return "\n".join(rows).replace("nan", "") + "\n"
