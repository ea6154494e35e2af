"""Replays and fits: their time on simulated logs, and their time and accuracy on real ones."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from problems.drives import GUESSED, TRUE, YARD, wander, write_log

import tlqg_pyomo as tlqg
from benchmarks.measuring import print_header, print_ratio_header, print_row, report, timed
from tlqg_pyomo.files import Json

_STEPS = 4500  # 15 minutes
_WITHOUT_TRUTH = ["true_*"]


def _growth() -> None:
    guess, names = YARD | {"parameters": GUESSED}, list(GUESSED)
    tasks: dict[str, Callable[[Path], object]] = {
        "`replay`": partial(tlqg.replay, guess),
        "`fit` to true states": partial(tlqg.fit, guess, parameters=names),
        "`fit` to innovations": partial(tlqg.fit, guess, parameters=names, ignore=_WITHOUT_TRUTH),
    }
    tlqg.replay(guess, wander(30))  # for its imports
    print_ratio_header()
    with tempfile.TemporaryDirectory() as folder:
        paths = [write_log(Path(folder, f"{n}.csv"), wander(n)) for n in (10 * _STEPS, _STEPS)]
        for name, task in tasks.items():
            seconds = [timed(partial(task, path))[0] for path in paths]
            report(f"{name}, on a log ten times as long", seconds, "12")


def _replay_row(folder: Path, log: str, words: str, values: dict[str, float] | None = None) -> None:
    def replay() -> dict[str, Json]:
        scenario = tlqg.load_scenario(folder / f"{log}.yaml", values and {"parameters": values})
        return tlqg.replay(scenario, folder / f"{log}.csv").summary

    seconds, summary = timed(replay)
    figures = (
        f"{summary[key]:.3g}" for key in ("position_rmse", "nees_per_state", "nis_per_reading")
    )
    print_row(f"`{log}`", words, *figures, "yes" if summary["lost"] else "no", f"{seconds:.1f} s")


def _real(folder: Path) -> None:
    own = folder / "utias-6-3.yaml", folder / "utias-6-3.csv"
    fits = {
        words: timed(partial(tlqg.fit, *own, list(GUESSED), ignore=ignore))
        for words, ignore in (
            ("fitted to true poses", []),
            ("fitted to innovations", _WITHOUT_TRUTH),
        )
    }
    print_header("Log", "Parameters", "Error (m)", "NEES", "NIS", "Lost", "Replay")
    for log in ("utias-6-3", "utias-6-2"):
        _replay_row(folder, log, "guessed")
        for words, (_, fit) in fits.items():
            _replay_row(folder, log, words, fit.values)
    _replay_row(folder, "intel", "guessed")
    print_header("On `utias-6-3`", *GUESSED, "Fit")
    for words, (seconds, fit) in fits.items():
        print_row(words, *fit.values.values(), f"{seconds:.0f} s")


def intervals(count: int = 100) -> None:
    """How often the 95% intervals hold the true values, over simulated logs of two minutes."""
    print_header("Fitted to", "Intervals that hold", *(f"Error in {name}" for name in TRUE))
    guess, true = YARD | {"parameters": GUESSED}, np.array([*TRUE.values()])
    made = [wander(600, seed) for seed in range(count)]
    for words, ignore in (("true states", []), ("innovations", _WITHOUT_TRUTH)):
        fits = [tlqg.fit(guess, log, list(TRUE), ignore=ignore) for log in made]
        low, high = np.moveaxis(np.array([[*fit.intervals.values()] for fit in fits]), -1, 0)
        errors = np.array([[*fit.values.values()] for fit in fits]) / true - 1
        typical = (f"{error:.1%}" for error in np.sqrt(np.mean(errors**2, axis=0)))
        print_row(words, f"{np.mean((low <= true) & (true <= high)):.1%}", *typical)


def logs(folder: Path | None) -> None:
    """`folder` has `utias-6-3`, `utias-6-2` and `intel`, each as a .csv and a .yaml."""
    if folder:
        _real(folder)
    _growth()
