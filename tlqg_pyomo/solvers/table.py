"""The table of solvers. An AMPL solver is added by one entry here, or by an entry point."""

import importlib.util
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.plug_ins import PlugIns
from tlqg_pyomo.scenario.types import Options

COMMON = ("tolerance", "max_iterations", "time_limit")  # options that every solver takes
# Until this share of the time limit is spent, a solver is given the whole limit and not what is
# left, so that its options stay the same and it need not be set up again.
_OVERRUN = 0.05
MOST_ITERATIONS = 1000  # of one solve, unless the scenario sets `max_iterations`
TIME_LIMIT = 300.0  # seconds for one plan, unless the scenario sets `time_limit`
OTHER = "executable"  # the solver that is whichever executable the user's environment names
TEE = "TLQG_TEE"  # the environment variable that has every solver's log printed
# For an IPOPT that starts from the multipliers of a problem that was much the same.
WARM: dict[str, float | str] = {"warm_start_init_point": "yes", "mu_init": 1e-3}
WARM |= {"tol": 1e-5, "constr_viol_tol": 1e-7}


def shows_log() -> bool:
    """Whether the user has asked to see each solver's log."""
    return os.environ.get(TEE, "") not in ("", "0")


def time_limit(options: Options) -> float:
    """The seconds that a solve may take: the limit in `options`, or what is left of the plan's."""
    limit = float(options.get("time_limit", TIME_LIMIT))
    if deadline.left() < (1 - _OVERRUN) * limit:
        return float(f"{deadline.for_a_solver():.3g}")
    return limit


@dataclass(frozen=True)
class Solver:
    """Where to find a solver, and how to give it options. A plug-in gives these as a dict."""

    name: str
    spelling: Mapping[str, str] = field(default_factory=dict)  # its names for the common options
    defaults: Options = field(default_factory=dict)
    install: str = ""  # the command that installs it
    executable: str = ""  # the name of its program, if that is not its own
    folders: Callable[[], list[Path]] = list  # where that is sought before PATH, best first
    options_file: str | None = None  # what it reads its options from, if not its command line
    option_line: str = "{} {}"  # how that file holds a name and a value
    stub: str = "model.nl"  # how its command line names the file model.nl
    synonyms: Mapping[str, str] = field(default_factory=dict)  # other names of common options
    in_process: bool = False  # whether it is always embedded, and has no executable
    callbacks: str | None = None  # the package through which it can call an external block
    integers: bool = False  # whether it takes integer variables
    warm_starts: bool = False  # whether its executable takes multipliers as IPOPT's does

    @property
    def remedy(self) -> str:
        """How to get it."""
        if self.name == OTHER:
            return "give --solver the path of one"
        program = self.executable or self.name
        return f"run `{self.install}`" if self.install else f"put `{program}` on PATH"

    @property
    def variable(self) -> str:
        """The environment variable that gives the executable's path."""
        return "TLQG_" + re.sub(r"\W", "_", self.name.upper())

    def translate(self, options: Options) -> Options:
        """The defaults, overlaid by `options`, in the solver's spelling and the time left.

        A common option that the solver lacks is left out.
        """
        chosen = {"max_iterations": MOST_ITERATIONS, **self.defaults, **options}
        chosen["time_limit"] = time_limit(options)
        lacking = set(COMMON) - set(self.spelling)
        return {self.spelling.get(k, k): value for k, value in chosen.items() if k not in lacking}


@dataclass(frozen=True)
class Outcome:
    """How one solve ended. The values themselves are loaded into the model."""

    status: str  # solved, infeasible, iteration limit, time limit, failed or crashed
    message: str
    iterations: int = 0
    seconds: float = 0.0  # inside the solver, without the translation of the model
    infeasibility: list[float] = field(default_factory=list)  # at each iteration
    moves: Array | None = None  # the scaled result; see `solvers.nlp`
    multipliers: Multipliers | None = None  # to start the next solve from, if the solver can
    on_bounds: Mapping[int, float] = field(default_factory=dict)  # multipliers, by a variable's id
    counts: Mapping[str, int] = field(default_factory=dict)  # see `solvers.counts`
    version: str = ""  # the name and version of the program that ran, if it gave them
    residual: float | None = None  # of the first-order conditions, if checked; see `optimality`

    @property
    def has_answer(self) -> bool:
        """Whether the model now holds a point to verify: a solution, or the last before a limit."""
        loaded = self.moves is not None and bool(np.isfinite(self.moves).all())
        return self.status == "solved" or (loaded and self.status.endswith("limit"))


def _in_package(package: str, folder: str) -> list[Path]:
    spec = importlib.util.find_spec(package)
    return [Path(spec.origin).parent / folder] if spec and spec.origin else []


def idaes_folder() -> Path:
    """Where `idaes get-extensions` puts its executables. Importing idaes to ask takes seconds."""
    on_windows = Path(os.environ.get("LOCALAPPDATA", ""), "idaes")
    usual = on_windows if os.name == "nt" else Path.home() / ".idaes"
    return Path(os.environ.get("IDAES_DATA", usual), "bin")


def _knitro_folders() -> list[Path]:
    """In the order in which Pyomo looks."""
    named = [Path(os.environ["KNITRODIR"], "knitroampl")] if os.environ.get("KNITRODIR") else []
    return named + _in_package("knitro", "knitroampl")


_IPOPT_SPELLING = {"tolerance": "tol", "max_iterations": "max_iter", "time_limit": "max_wall_time"}
_IPOPT_DEFAULTS: Options = {
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # it widens a bound by its size: centimetres, in UTM coordinates
    "theta_max_fact": 10.0,  # far from the Riccati equations, a variance can be negative and cheap
    "expect_infeasible_problem": "yes",  # or an unreachable goal takes every iteration there is
}
_CONDA = "conda install -c conda-forge "

_IPOPT = Solver("ipopt", _IPOPT_SPELLING, _IPOPT_DEFAULTS, "pip install --upgrade casadi")
_IPOPT_AMPL = Solver(
    "ipopt-ampl",
    _IPOPT_SPELLING | {"time_limit": "max_cpu_time"},  # IPOPT 3.13 has no max_wall_time
    _IPOPT_DEFAULTS,
    _CONDA + "ipopt",
    executable="ipopt",
    options_file="ipopt.opt",  # the command line of IPOPT 3.13 takes only some of them
    warm_starts=True,
)
_IDAES = replace(_IPOPT_AMPL, name="ipopt-idaes", folders=lambda: [idaes_folder()])
_KNITRO = Solver(
    "knitro",
    # Older versions lack `maxtime`, and newer ones still take `maxtime_real`.
    {"tolerance": "opttol", "max_iterations": "maxit", "time_limit": "maxtime_real"},
    {"feastol": 1e-8},
    "pip install knitro",
    executable="knitroampl",
    folders=_knitro_folders,
    synonyms={"maxtime": "time_limit"},
    integers=True,
)
_POUNCE = replace(_IPOPT, name="pounce", install="pip install pounce-solver", callbacks="pounce")
_BONMIN = Solver(
    "bonmin",
    _IPOPT_SPELLING | {"time_limit": "bonmin.time_limit"},
    {**_IPOPT_DEFAULTS, "bonmin.nlp_log_at_root": 5},  # so that its log has IPOPT's iterations
    _CONDA + "coin-or-bonmin",
    options_file="bonmin.opt",
    integers=True,
)
_COUENNE = Solver("couenne", _IPOPT_SPELLING | {"time_limit": "couenne.time_limit"}, integers=True)
_SCIP = Solver("scip", {"time_limit": "limits/time"}, install=_CONDA + "scip", integers=True)
_ROWS = (
    replace(_IPOPT, in_process=True, callbacks="casadi"),
    replace(_IDAES, install="pip install idaes-pse && idaes get-extensions"),
    _IPOPT_AMPL,
    _KNITRO,
    replace(_POUNCE, folders=lambda: _in_package("pounce", "bin")),
    _BONMIN,
    replace(_COUENNE, options_file="couenne.opt", synonyms={"bonmin.time_limit": "time_limit"}),
    replace(_SCIP, options_file="scip.set", option_line="{} = {}", stub="model"),
    Solver("conopt", {"max_iterations": "iterlim", "time_limit": "maxftime"}),
    Solver("loqo", {"max_iterations": "iterlim", "time_limit": "timlim"}),
    Solver("minos"),
    Solver("snopt"),
    Solver(OTHER, integers=True),
)
_BUILT_IN = {solver.name: solver for solver in _ROWS}
SOLVERS = PlugIns("solver", _BUILT_IN, lambda name, settings: Solver(name, **settings))
