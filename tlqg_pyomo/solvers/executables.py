"""AMPL solvers as separate processes: an NL file goes in, and a SOL file and a log come out."""

import os
import re
import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.solvers.asl_sol_reader import ASLSolFileData, parse_asl_sol_file

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.nl.layout import write_with_pyomo
from tlqg_pyomo.solvers.nl.writer import Writer
from tlqg_pyomo.solvers.process import execute
from tlqg_pyomo.solvers.table import OTHER, WARM, Outcome, Solver, idaes_folder, time_limit

_GRACE = 2.0  # seconds for a solver to stop by itself after its time limit
_BAD_OPTION = re.compile(
    r"not a valid (option|setting)|unknown keyword|OPTION_INVALID|invalid option|bad value"
    r"|illegal value for a user option|unknown parameter <|invalid value <",
    re.I,
)
_NO_LICENCE = re.compile(r"(valid|find an?[\w ]*) licen[sc]e|licen[sc]e (has )?expired", re.I)
# A row of the log: the iteration, KNITRO's fCount if it is shown, the objective, the infeasibility.
_ITERATION = re.compile(r"^ *(\d+)r? +(?:\d+ +)?\S+e[-+]\d+ +(\S+e[-+]\d+)", re.M)
_TINY_STEP = re.compile(r"search.?direction.?(becomes|is becoming).?too.?small", re.I)
# How a solver introduces itself, as in "Ipopt 3.13.2:" or "SCIP version 9.2.0".
_VERSION = re.compile(r"^ *(?:This is )?([A-Za-z][A-Za-z/ -]{1,30} v?\d+\.\d+[\w.-]*)", re.M)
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
    cause = f"{solver.name} is not installed: its package or executable is missing"
    if solver.name == OTHER:
        cause = f"{OTHER} stands for an AMPL solver of your choice, which a scenario cannot name"
    raise ScenarioError(
        f"solver: {cause}; {solver.remedy}, or set {solver.variable} to its executable"
    )


def run(
    solver: Solver,
    model: pyo.ConcreteModel,
    options: Options,
    writer: Writer,
    warm: Multipliers | None = None,
    tee: bool = False,
) -> Outcome:
    """Solve `model` with the solver's executable, in a scratch folder, and load the answer.

    `writer` is kept between the solves of one model, and `warm` are multipliers to start from. With
    `tee`, the log is printed. Raises ScenarioError if the solver is missing, has no licence, or
    refuses an option.
    """
    executable = locate(solver)
    with tempfile.TemporaryDirectory(prefix="tlqg-") as name:
        folder = Path(name)
        with (folder / "model.nl").open("w", newline="") as file:
            try:
                quick = writer.write(model, file, warm) if solver.quick_writer else None
                layout = quick or write_with_pyomo(model, file)
            except InfeasibleConstraintException as error:
                return Outcome("infeasible", str(error))
        own = solver.translate({**(WARM if layout.warm else {}), **options})
        command = [str(executable), solver.stub, "-AMPL", *_pass_options(solver, own, folder)]
        began = time.perf_counter()
        code, log = execute(command, folder, time_limit(options) + _GRACE, tee)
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
    on_bounds = layout.load(model, answer)
    table = _ITERATION.findall(log)
    status = _status(answer.solve_code, answer.message + log[-2000:])
    count, history = int(table[-1][0]) if table else 0, [float(row[1]) for row in table]
    return Outcome(
        status,
        " ".join(answer.message.split())[:200],
        count,
        seconds,
        history,
        writer.multipliers(model, on_bounds) if quick and answer.duals else None,
        on_bounds,
        counts.from_log(log),
        _version(solver, executable, f"{answer.message}\n{log[:2000]}"),
    )


def _version(solver: Solver, executable: Path, words: str) -> str:
    """What ran, by its own `words`. An `ipopt-idaes` that was not IDAES's build says so."""
    found = _VERSION.search(words)
    version = found[1].rstrip(".") if found else f"{executable.name}, of unknown version"
    if solver.name == "ipopt-idaes" and executable.parent != idaes_folder().absolute():
        origin = solver.variable if os.environ.get(solver.variable) else "PATH"
        return f"{version}, from {origin} and not from IDAES's folder"
    return version


def _pass_options(solver: Solver, options: Options, folder: Path) -> list[str]:
    """Write the solver's options file, if it reads one. Returns the rest, for its command line."""
    filed = [name for name in options if solver.options_file and name not in _AMPL_ONLY]
    if solver.options_file:
        lines = (solver.option_line.format(name, options[name]) for name in filed)
        (folder / solver.options_file).write_text("".join(f"{line}\n" for line in lines))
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
    if code == 500 and "Maximum Number of Iterations Exceeded" in words:
        return "iteration limit"  # of Bonmin's IPOPT, which Bonmin reports as a failure
    if code is not None and 400 <= code < 500:
        timed = re.search(r"time ?(limit|exceeded)|maximum \w*\W?\w* ?time", words, re.I)
        return "time limit" if timed else "iteration limit"
    return {0: "solved", 1: "solved", 2: "infeasible"}.get(
        -1 if code is None else code // 100, "failed"
    )
