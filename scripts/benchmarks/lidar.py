"""A lidar: the time to match a scan, and the memory of its table on a large map."""

import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from PIL import Image

import tlqg_pyomo as tlqg
from benchmarks.measuring import cpu_timed, megabytes, print_header, print_row
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar

_CELLS, _CELL = 2000, 0.05  # along a side of the large map, and the size of one


def _match_seconds(spread: float) -> float:
    """The median over scans beside the hangar's pillars, from beliefs that are this far off."""
    scenario, rng = tlqg.load_scenario("hangar"), np.random.default_rng(0)
    (sensor,), std = scenario.system.sensors, spread * np.array([1, 1, 0.5])
    assert sensor.scanner
    seconds = []
    for x in rng.uniform([4, 6, -np.pi], [18, 7.5, np.pi], (41, 3)):
        belief = x + std * rng.normal(size=3), np.diag(std**2)
        seconds.append(
            cpu_timed(partial(sensor.scanner.reduce, readings_at(scenario, 1, x, rng), *belief))[0]
        )
    return statistics.median(seconds)


def _whole_table(cells: int) -> tuple[float, float]:
    """The seconds to fill the table on a floor with a pillar every 5 m, and the peak in MB."""
    beside_pillar = np.arange(cells) % 100 >= 90
    image = np.where(np.outer(beside_pillar, beside_pillar), 0, 254).astype(np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(image).save(path := Path(folder, "floor.pgm"))
        floor = {"image": str(path), "resolution": _CELL, "origin": [0, 0, 0], "free_thresh": 0.2}
        view = {"max_range": 4, "angle_min": "-135 deg", "angle_max": "135 deg"}
        changes = {"map": floor, **{f"sensors.0.{key}": value for key, value in view.items()}}
        (sensor,) = tlqg.load_scenario("hangar", changes).system.sensors
    assert isinstance(sensor, Lidar)
    along = np.arange(0, cells * _CELL, sensor.table.spacing)
    poses = np.stack(np.meshgrid(along, along, [0.0]), axis=-1)
    return cpu_timed(lambda: sensor.table.nearest_root(poses))[0], megabytes("VmHWM")


def lidar() -> None:
    print_header("Measure", "Result", "Target")
    for spread in (0.03, 0.3):
        measure = f"matching 360 beams, from a belief with a std of {spread} m"
        print_row(measure, f"{1e3 * _match_seconds(spread):.1f} ms", "10 ms")
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that the peak is its own
        seconds, peak = fresh.submit(_whole_table, _CELLS).result()
    table = f"the whole table for {_CELLS:,} by {_CELLS:,} cells"
    print_row(f"peak memory of a process with {table}", f"{peak:.0f} MB", "1,000 MB")
    print_row("filling that table", f"{seconds:.0f} s", "")
