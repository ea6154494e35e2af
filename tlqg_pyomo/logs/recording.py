"""Writing a log while the robot drives."""

import csv
import io
import math
from collections import deque
from collections.abc import Iterable, Mapping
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
        self._first_path, self._parts = path.absolute(), 1
        self._dt, self._own = system.dt, len(system.robot.own_states)
        self._step = 0
        self._begin(self._first_path, system, truth)

    def _begin(self, path: Path, system: System, truth: Array | None) -> None:
        columns = Columns(system)
        true_names = () if truth is None else columns.truth
        header = [TIME, *columns.controls, *true_names, *columns.readings]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(as_text, header))
        create(path, text.getvalue())
        self._path, self._labels, self._first_step = path, system.labels, self._step
        self._controls = slice(1, 1 + len(columns.controls))
        self._readings = slice(len(header) - len(system.labels), len(header))
        self._rows: deque[Array] = deque(maxlen=MOST_DELAY + 1)  # those that may still change
        self._offsets: deque[int] = deque(maxlen=MOST_DELAY + 1)  # of each, in the file
        self._end = len(text.getvalue().encode())
        self._append(truth, np.full(len(system.labels), np.nan))
        self._write(1)

    def add(
        self,
        system: System,
        control: Array,
        readings: Array,
        late: Mapping[int, Report],
        truth: Array | None = None,
    ) -> None:
        """Record one step. `late[n]` holds readings of n steps before it.

        Raises ScenarioError or OSError if the file cannot be written.
        """
        if system.labels != self._labels:
            self._begin_another(system)
        self._rows[-1][self._controls] = control
        self._step += 1
        self._append(truth, readings)
        # The first row of a file is the start, or else a step that an earlier file has.
        delays = [delay for delay in late if delay < self._step - self._first_step]
        for delay in delays:
            row = self._rows[-1 - delay][self._readings]
            row[:] = merged_readings(row, late[delay], self._labels, f"late[{delay}]")
        self._write(1 + max([1, *delays]))

    def _begin_another(self, system: System) -> None:
        """Go on in a new file, since a log has one header and the sensors have changed."""
        self._parts += 1
        self._begin(
            self._first_path.with_stem(f"{self._first_path.stem}-{self._parts}"), system, None
        )
        warn(f"the readings have other names now, so the recording goes on in {self._path}")

    def _append(self, truth: Array | None, readings: Array) -> None:
        unknown = np.full(self._controls.stop - 1, np.nan)
        time = round(self._step * self._dt, 9)
        self._rows.append(
            np.r_[time, unknown, () if truth is None else truth[: self._own], readings]
        )
        self._offsets.append(self._end)

    def _write(self, count: int) -> None:
        """Write the last `count` rows over what the file has of them."""
        with self._path.open("r+b") as file:
            file.seek(self._offsets[-count])
            for i in range(-count, 0):
                self._offsets[i] = file.tell()
                file.write(_line(self._rows[i].tolist()))
            self._end = file.tell()


def _line(values: Iterable[float]) -> bytes:
    return (",".join("" if math.isnan(value) else repr(value) for value in values) + "\n").encode()
