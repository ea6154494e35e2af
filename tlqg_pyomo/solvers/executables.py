"""AMPL solvers as separate processes, through Pyomo's NL writer and SOL reader."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.solvers.asl_sol_reader import ASLSolFileData, parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter, NLWriterInfo

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.table import Outcome, Solver

_GRACE = 2.0  # seconds for a solver to stop by itself after its time limit
_BAD_OPTION = re.compile(
    r"not a valid (option|setting)|unknown keyword|OPTION_INVALID|invalid option|bad value"
    r"|illegal value for a user option",
    re.I,
)
_NO_LICENCE = re.compile(r"(valid|find an?[\w ]*) licen[sc]e|licen[sc]e (has )?expired", re.I)
# A row of the log: the iteration, KNITRO's fCount if it is shown, the objective, the infeasibility.
_ITERATION = re.compile(r"^ *(\d+)r? +(?:\d+ +)?\S+e[-+]\d+ +(\S+e[-+]\d+)", re.M)
_TINY_STEP = re.compile(r"search.?direction.?(becomes|is becoming).?too.?small", re.I)
_AMPL_ONLY = ("halt_on_ampl_error", "maxit", "outlev")  # IPOPT takes these in no options file


def locate(solver: Solver) -> Path:
    """The solver's executable. Raises ScenarioError, with the remedy, if there is none."""
    if chosen := os.environ.get(solver.variable):
        if not (os.path.isfile(chosen) and os.access(chosen, os.X_OK)):
            raise ScenarioError(
                f"{solver.variable}: {chosen} is not an executable; correct or unset it"
            )
        return Path(chosen).absolute()
    for path in filter(None, solver.places() if solver.places else ()):
        return path.absolute()
    raise ScenarioError(
        f"solver: {solver.name} is not installed: its package or executable is missing; "
        f"run `{solver.remedy}`, or set {solver.variable} to its executable"
    )


@contextlib.contextmanager
def _signals_as_exits() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into SystemExit, so that the solver is killed on the way out.

    It runs in a session of its own, which neither signal would reach.
    """
    endings = [signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)]
    with contextlib.ExitStack() as undo:
        for ending in endings if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(ending) is signal.SIG_DFL:
                signal.signal(ending, lambda number, frame: sys.exit(128 + number))
                undo.callback(signal.signal, ending, signal.SIG_DFL)
        yield


def execute(command: Sequence[str], folder: Path, seconds: float) -> tuple[int | None, str]:
    """Run `command` in `folder` for at most `seconds`, and kill whatever it leaves running.

    Returns the exit code, which is None if it ran out of time, and all that it printed.
    """
    environment = dict(os.environ)
    home = Path(command[0]).parent  # IDAES keeps its libraries there, and KNITRO beside it
    libraries = [home, home.parent / "lib"] if home.name == "knitroampl" else [home]
    for name in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
        paths = [environment.get(name), *map(str, libraries)]
        environment[name] = os.pathsep.join(filter(None, paths))
    with _signals_as_exits(), (folder / "log").open("w+", errors="replace") as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            raise ScenarioError(
                f"{command[0]}: cannot be run ({error.strerror}); reinstall it"
            ) from None
        try:
            code: int | None = process.wait(seconds)
        except subprocess.TimeoutExpired:
            code = None
        finally:
            with contextlib.suppress(OSError):
                process.kill() if os.name == "nt" else os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        return code, log.read()


def run(solver: Solver, model: pyo.ConcreteModel, options: Options) -> Outcome:
    """Solve `model` with the solver's executable, in a scratch folder, and load the answer.

    Raises ScenarioError if the solver is missing, has no licence, or refuses an option.
    """
    executable, own = locate(solver), solver.translate(options)
    limit = float(own[solver.spelling["time_limit"]])
    with tempfile.TemporaryDirectory(prefix="tlqg-") as name:
        folder = Path(name)
        with (folder / "model.nl").open("w", newline="") as file:
            try:
                written = NLWriter().write(model, file, scale_model=True, linear_presolve=False)
            except InfeasibleConstraintException as error:
                return Outcome("infeasible", str(error))
        command = [str(executable), "model.nl", "-AMPL", *_pass_options(solver, own, folder)]
        began = time.perf_counter()
        code, log = execute(command, folder, limit + _GRACE)
        seconds = time.perf_counter() - began
        if code is None:
            return Outcome("time limit", "it was ended", 0, seconds)
        answer = _answer(folder / "model.sol")
    lines = [line.strip() for line in log.splitlines() if line.strip()]
    # IPOPT and KNITRO name the option on the line after the complaint.
    refusals = (" ".join(lines[i : i + 2]) for i, at in enumerate(lines) if _BAD_OPTION.search(at))
    if refusal := next(refusals, None):
        raise ScenarioError(
            f"solver.options: {solver.name} refuses an option ({refusal[:300]}); "
            f"check {', '.join(options) or 'it'} against the solver's manual"
        )
    if answer is None and _NO_LICENCE.search(log):
        raise ScenarioError(
            f"solver: {solver.name} is installed, but has no valid licence; get a license file "
            "from its vendor and name it in the environment (ARTELYS_LICENSE for KNITRO)"
        )
    if answer is None or code < 0:
        tail = "\n".join(f"    {line[:200]}" for line in lines[-12:])
        return Outcome(
            "crashed", f"exit code {code} and no answer. Its log ends:\n{tail}", 0, seconds
        )
    _load(model, written, answer)
    table = _ITERATION.findall(log)
    status = _status(answer.solve_code, answer.message + log[-2000:])
    count, history = int(table[-1][0]) if table else 0, [float(row[1]) for row in table]
    words, on_bounds = " ".join(answer.message.split())[:200], _bound_multipliers(written, answer)
    return Outcome(
        status, words, count, seconds, history, on_bounds=on_bounds, counts=counts.from_log(log)
    )


def _pass_options(solver: Solver, options: Options, folder: Path) -> list[str]:
    """Write the solver's options file, if it reads one. Returns the rest, for its command line."""
    filed = [name for name in options if solver.options_file and name not in _AMPL_ONLY]
    if solver.options_file:
        (folder / solver.options_file).write_text("".join(f"{k} {options[k]}\n" for k in filed))
    return [f"{name}={value}" for name, value in options.items() if name not in filed]


def _answer(path: Path) -> ASLSolFileData | None:
    try:
        with path.open(errors="replace") as file:
            return parse_asl_sol_file(file)
    except Exception:  # the file is missing or cut short, which Pyomo reports in many ways
        return None


def _status(code: int | None, words: str) -> str:
    """The `Outcome.status` for a solver's result code and its closing `words`.

    AMPL's codes are 0 solved, 100 nearly, 200 infeasible, 300 unbounded, 400 limit and 500 failed.
    """
    if code == 500 and _TINY_STEP.search(words):
        return "solved"  # at the limit of precision; like every other answer, it is verified
    if code is not None and 400 <= code < 500:
        timed = re.search(r"time ?(limit|exceeded)|maximum \w*\W?\w* ?time", words, re.I)
        return "time limit" if timed else "iteration limit"
    return {0: "solved", 1: "solved", 2: "infeasible"}.get(
        -1 if code is None else code // 100, "failed"
    )


def _load(model: pyo.ConcreteModel, written: NLWriterInfo, answer: ASLSolFileData) -> None:
    """Put the answer's values and multipliers into the model, with the scaling undone."""
    scaling = written.scaling
    for i, (variable, value) in enumerate(zip(written.variables, answer.primals or ())):
        variable.set_value(value / (scaling.variables[i] if scaling else 1), True)
    if isinstance(duals := model.component("dual"), pyo.Suffix):
        duals.clear()
        for i, (row, value) in enumerate(zip(written.constraints, answer.duals or ())):
            duals[row] = value * (scaling.constraints[i] / scaling.objectives[0] if scaling else 1)


def _bound_multipliers(written: NLWriterInfo, answer: ASLSolFileData) -> dict[int, float]:
    """The multipliers of the variables' bounds, by id. Empty unless reported as IPOPT does."""
    found: dict[int, float] = {}
    for suffix in ("ipopt_zL_out", "ipopt_zU_out"):
        for i, value in answer.var_suffixes.get(suffix, {}).items():
            scaling, key = written.scaling, id(written.variables[i])
            factor = scaling.variables[i] / scaling.objectives[0] if scaling else 1
            found[key] = found.get(key, 0.0) + value * factor
    return found
