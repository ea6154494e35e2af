"""The table of solvers. An AMPL solver is added by one entry here."""

import importlib.util
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tlqg_pyomo import deadline
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.scenario.types import Options

COMMON = ("tolerance", "max_iterations", "time_limit")  # options that every solver takes
# Until this share of the time limit is spent, a solver is given the whole limit and not what is
# left, so that its options stay the same and it need not be set up again.
_OVERRUN = 0.05
TIME_LIMIT = 300.0  # seconds for one plan, unless the scenario sets `time_limit`


@dataclass(frozen=True)
class Solver:
    """Where to find a solver, and how to give it options. `places` is None if it is embedded."""

    name: str
    spelling: Mapping[str, str]  # its own names for the common options
    defaults: Options
    places: Callable[[], Iterable[Path | None]] | None  # where its executable may be, best first
    remedy: str
    options_file: str | None = None  # what it reads its options from, if not its command line
    synonyms: Mapping[str, str] = field(default_factory=dict)  # other names of common options
    callbacks: str | None = None  # the package through which it can call an external block

    @property
    def variable(self) -> str:
        """The environment variable that gives the executable's path."""
        return "TLQG_" + self.name.upper().replace("-", "_")

    def translate(self, options: Options) -> Options:
        """The defaults, overlaid by `options`, in the solver's spelling and the time left."""
        chosen = {"time_limit": TIME_LIMIT, "max_iterations": 1000, **self.defaults, **options}
        if deadline.left() < (1 - _OVERRUN) * float(chosen["time_limit"]):
            chosen["time_limit"] = float(f"{deadline.for_a_solver():.3g}")
        return {self.spelling.get(name, name): value for name, value in chosen.items()}


@dataclass(frozen=True)
class Outcome:
    """How one solve ended. The values themselves are loaded into the model."""

    status: str  # solved, infeasible, iteration limit, time limit, failed or crashed
    message: str
    iterations: int = 0
    seconds: float = 0.0  # inside the solver, without the translation of the model
    infeasibility: list[float] = field(default_factory=list)  # at each iteration
    multipliers: Multipliers | None = None  # from an embedded solver, to start its next solve from
    on_bounds: Mapping[int, float] = field(default_factory=dict)  # multipliers, by a variable's id
    counts: Mapping[str, int] = field(default_factory=dict)  # see `solvers.counts`


def _on_path(name: str, folder: Path | None = None) -> Path | None:
    found = shutil.which(name, path=folder)
    return Path(found) if found else None


def _in_package(package: str, folder: str, name: str) -> Path | None:
    spec = importlib.util.find_spec(package)
    return _on_path(name, Path(spec.origin).parent / folder) if spec and spec.origin else None


def idaes_folder() -> Path:
    """Where `idaes get-extensions` puts its executables. Importing idaes to ask takes seconds."""
    if "IDAES_DATA" in os.environ:
        return Path(os.environ["IDAES_DATA"]) / "bin"
    if os.name == "nt":
        return Path(os.environ.get("LOCALAPPDATA", "")) / "idaes" / "bin"
    return Path.home() / ".idaes" / "bin"


def _knitro_places() -> Iterator[Path | None]:
    """In the order in which Pyomo looks."""
    if installation := os.environ.get("KNITRODIR"):
        yield _on_path("knitroampl", Path(installation) / "knitroampl")
    yield _in_package("knitro", "knitroampl", "knitroampl")
    yield _on_path("knitroampl")


_IPOPT_SPELLING = {"tolerance": "tol", "max_iterations": "max_iter", "time_limit": "max_wall_time"}
_IPOPT_DEFAULTS: Options = {
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # it widens a bound by its size: centimetres, in UTM coordinates
    "theta_max_fact": 10.0,  # far from the Riccati equations, a variance can be negative and cheap
    "expect_infeasible_problem": "yes",  # or an unreachable goal takes every iteration there is
}

SOLVERS = {
    solver.name: solver
    for solver in (
        Solver(
            "ipopt",
            _IPOPT_SPELLING,
            _IPOPT_DEFAULTS,
            None,
            "pip install --upgrade casadi",
            callbacks="casadi",
        ),
        Solver(
            "ipopt-idaes",
            _IPOPT_SPELLING | {"time_limit": "max_cpu_time"},  # IPOPT 3.13 has no max_wall_time
            _IPOPT_DEFAULTS,
            lambda: (_on_path("ipopt", idaes_folder()), _on_path("ipopt")),
            "pip install idaes-pse && idaes get-extensions",
            options_file="ipopt.opt",  # the command line of IPOPT 3.13 takes only some of them
        ),
        Solver(
            "knitro",
            # Older versions lack `maxtime`, and newer ones still take `maxtime_real`.
            {"tolerance": "opttol", "max_iterations": "maxit", "time_limit": "maxtime_real"},
            {"feastol": 1e-8},
            _knitro_places,
            "pip install knitro",
            synonyms={"maxtime": "time_limit"},
        ),
        Solver(
            "pounce",
            _IPOPT_SPELLING,
            _IPOPT_DEFAULTS,
            lambda: (_in_package("pounce", "bin", "pounce"), _on_path("pounce")),
            "pip install pounce-solver",
            callbacks="pounce",
        ),
    )
}
