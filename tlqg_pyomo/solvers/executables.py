"""AMPL solvers as separate processes: an NL file goes in, and a SOL file and a log come out."""

import os
import re
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyomo.contrib.solver.solvers.asl_sol_reader import ASLSolFileData, parse_asl_sol_file

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.ampl.nl import NlFile
from tlqg_pyomo.solvers.ampl.process import execute
from tlqg_pyomo.solvers.embedded.session import Session
from tlqg_pyomo.solvers.nlp import Instance, Nlp
from tlqg_pyomo.solvers.table import (
    OTHER,
    WARM,
    Outcome,
    Solver,
    idaes_folder,
    shows_log,
    time_limit,
)

_GRACE = 2.0  # seconds for a solver to stop by itself after its time limit
_BAD_OPTION = re.compile(
    r"not a valid (option|setting)|unknown keyword|OPTION_INVALID|invalid option|bad value"
    r"|illegal value for a user option|unknown parameter <|invalid value <",
    re.I,
)
_NO_LICENCE = re.compile(r"(valid|find an?[\w ]*) licen[sc]e|licen[sc]e (has )?expired", re.I)
# A row of the log: the iteration, KNITRO's fCount if it is shown, the objective, the infeasibility.
_ITERATION = re.compile(r"^ *(\d+)r? +(?:\d+ +)?\S+e[-+]\d+ +(\S+e[-+]\d+)", re.M)
# How a solver introduces itself, as in "Ipopt 3.13.2:" or "SCIP version 9.2.0".
_VERSION = re.compile(r"^ *(?:This is )?([A-Za-z][A-Za-z/ -]{1,30} v?\d+\.\d+[\w.-]*)", re.M)
# The first row whose result codes and closing words apply gives the status. AMPL's codes are, by
# hundreds: solved, nearly solved, infeasible, unbounded, at a limit, and failed. An answer at a
# limit is verified like any other, so KNITRO's feasible ones, 400 to 406, need no row of their own.
_ENDINGS = (
    (range(200), "", "solved"),
    (range(200, 300), "", "infeasible"),
    (range(400, 500), r"time ?(limit|exceeded)|maximum \w*\W?\w* ?time", "time limit"),
    (range(400, 500), "", "iteration limit"),
    # The limit of precision. Like every other result, it is verified.
    (range(500, 501), r"search.?direction.?(becomes|is becoming).?too.?small", "solved"),
    (range(500, 501), "Maximum Number of Iterations Exceeded", "iteration limit"),  # in Bonmin
)
_AMPL_ONLY = ("halt_on_ampl_error", "maxit", "outlev")  # IPOPT takes these in no options file


def locate(solver: Solver) -> Path:
    """The solver's executable. Raises ScenarioError, with the remedy, if there is none."""
    if chosen := os.environ.get(name := solver.variable):
        if not (os.path.isfile(chosen) and os.access(chosen, os.X_OK)):
            raise ScenarioError(f"{name}: {chosen} is not an executable; correct or unset it")
        return Path(chosen).absolute()
    cause = f"{OTHER} stands for an AMPL solver of your choice, which a scenario cannot name"
    if solver.name != OTHER:
        cause = f"{solver.name} is not installed: its package or executable is missing"
        for folder in (*solver.folders(), None):  # None is PATH
            if found := shutil.which(solver.executable or solver.name, path=folder):
                return Path(found).absolute()
    raise ScenarioError(f"solver: {cause}; {solver.remedy}, or set {name} to its executable")


class Executable(Session):
    """A model's structure, which is written out anew for each solve."""

    def run(self, instance: Instance, options: Options) -> Outcome:
        """Solve from moves of 0. The result is still scaled.

        Raises ScenarioError if the solver is missing, has no licence, or refuses an option.
        """
        if (file := NlFile(self.nlp, instance, self.cache.pattern)).unmet:
            return Outcome("infeasible", f"{file.unmet[0].name} is fixed, and is not met")
        if not self.nlp.variables:
            return Outcome("solved", "every variable is fixed")
        outcome, result = _solve(self.solver, file, options, WARM if instance.warm else {})
        if result and result.primals:
            outcome = replace(outcome, moves=np.array(result.primals))
        if result and result.duals and self.solver.warm_starts:  # others leave out the bounds'
            outcome = replace(outcome, multipliers=_multipliers(self.nlp, file.stated, result))
        return outcome


def _multipliers(nlp: Nlp, stated: list[int], result: ASLSolFileData) -> Multipliers:
    """In IPOPT's sign, from the rows' duals and IPOPT's suffixes for the bounds."""
    on_bounds, on_rows = np.zeros(len(nlp.variables)), np.zeros(len(nlp.rows))
    on_rows[stated] = np.negative(result.duals)
    for suffix in ("ipopt_zL_out", "ipopt_zU_out"):
        told = result.var_suffixes.get(suffix, {})
        on_bounds[list(told)] -= list(told.values())
    return Multipliers(on_bounds, on_rows)


def _solve(
    solver: Solver, file: NlFile, options: Options, defaults: Options
) -> tuple[Outcome, ASLSolFileData | None]:
    """Run the executable in a scratch folder. Returns how it ended, and its SOL file if any."""
    executable = locate(solver)
    with tempfile.TemporaryDirectory(prefix="tlqg-") as name:
        folder = Path(name)
        (folder / "model.nl").write_text("".join(file.lines()), newline="")
        words = _pass_options(solver, solver.translate({**defaults, **options}), folder)
        command, began = [str(executable), solver.stub, "-AMPL", *words], time.perf_counter()
        code, log = execute(command, folder, time_limit(options) + _GRACE, shows_log())
        seconds, result = time.perf_counter() - began, _result(folder / "model.sol")
    if code is None:
        return Outcome("time limit", "it was ended", 0, seconds), None
    lines = [line.strip() for line in log.splitlines() if line.strip()]
    for i, line in enumerate(lines):
        if _BAD_OPTION.search(line):  # IPOPT and KNITRO name the option on the next line
            said = " ".join(lines[i : i + 2])
            raise ScenarioError(
                f"solver.options: {solver.name} refuses an option ({said[:300]}); "
                f"check {', '.join(options) or 'it'} against the solver's manual"
            )
    if result is None and _NO_LICENCE.search(log):
        raise ScenarioError(
            f"solver: {solver.name} is installed, but has no valid licence; get a license file "
            "from its vendor and name it in the environment (ARTELYS_LICENSE for KNITRO)"
        )
    if result is None or code < 0:
        tail = "\n".join(f"    {line[:200]}" for line in lines[-12:])
        message = f"exit code {code} and no result. Its log ends:\n{tail}"
        return Outcome("crashed", message, 0, seconds), None
    table, message = _ITERATION.findall(log), " ".join(result.message.split())[:200]
    last, number = result.message + log[-2000:], result.solve_code
    ends = (s for codes, said, s in _ENDINGS if number in codes and re.search(said, last, re.I))
    count, history = int(table[-1][0]) if table else 0, [float(row[1]) for row in table]
    version = _version(solver, executable, f"{result.message}\n{log[:2000]}")
    outcome = Outcome(next(ends, "failed"), message, count, seconds, history)
    return replace(outcome, counts=counts.from_log(log), version=version), result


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


def _result(path: Path) -> ASLSolFileData | None:
    try:
        with path.open(errors="replace") as file:
            return parse_asl_sol_file(file)
    except Exception:  # the file is missing or cut short, which Pyomo reports in many ways
        return None
