"""The embedded solvers as a Pyomo solver."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.external import connected
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.embedded.session import Session
from tlqg_pyomo.solvers.embedded.templates import Template
from tlqg_pyomo.solvers.nlp import Nlp
from tlqg_pyomo.solvers.structure import active_rows
from tlqg_pyomo.solvers.supported import check_supported
from tlqg_pyomo.solvers.table import Outcome

_CONDITIONS = {
    "solved": TerminationCondition.optimal,
    "infeasible": TerminationCondition.infeasible,
    "iteration limit": TerminationCondition.maxIterations,
    "time limit": TerminationCondition.maxTimeLimit,
}


@pyo.SolverFactory.register("tlqg.ipopt", doc="IPOPT in process, with repeated steps compiled once")
class Embedded:
    """Solves any smooth Pyomo model, and keeps it compiled for as long as its structure lasts."""

    def __init__(self, options: Options | None = None, name: str = "ipopt") -> None:
        self.options, self.name = dict(options or {}), name
        self._kept: Session | None = None
        self._templates: dict[object, Template] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.options, self.name)

    def twin(self) -> "Embedded":
        """A solver for another model, which shares the algebra that this one has differentiated."""
        twin = Embedded(self.options, self.name)
        twin._templates = self._templates  # noqa: SLF001
        return twin

    def available(self, exception_flag: bool = False) -> bool:
        return bool(ca.has_nlpsol("ipopt"))

    def _session(self, model: pyo.ConcreteModel, active: set[int]) -> Session:
        """The kept compilation if it still covers the model's `active` rows, or else a new one."""
        block, kept = connected(model), self._kept
        inputs, outputs = (block.inputs, block.outputs) if block else ([], [])
        if kept and kept.outputs == len(outputs) and kept.nlp.covers(model, active):
            return kept
        if len(self._templates) > 100:
            self._templates.clear()
        nlp = Nlp(model, kept.nlp if kept else None, inputs, boxes=True)
        return Session(nlp, block, self._templates, self.name)

    def prepare(self, model: pyo.ConcreteModel) -> None:
        """Compile the model as it stands, unless what is kept still covers it."""
        self._kept = self._session(model, active_rows(model))

    def run(
        self, model: pyo.ConcreteModel, options: Options, warm: Multipliers | None, keep: bool
    ) -> Outcome:
        """Solve, and load the result. `warm` and `keep` are as for a `Runner`."""
        session = self._session(model, active := active_rows(model))
        if keep:
            self._kept = session
        return replace(session.run(model, active, options, warm), version=_version(self.name))

    def solve(
        self, model: pyo.ConcreteModel, tee: bool = False, options: Options | None = None
    ) -> SolverResults:
        """Pyomo's usual entry point."""
        check_supported(model)
        chosen = {"print_level": 5 if tee else 0, **self.options, **(options or {})}
        outcome, results = self.run(model, chosen, None, keep=True), SolverResults()
        report, solved = results.solver, outcome.status == "solved"
        report.status = SolverStatus.ok if solved else SolverStatus.warning
        report.termination_condition = _CONDITIONS.get(outcome.status, TerminationCondition.error)
        report.message = outcome.message
        return results


@functools.cache
def _version(name: str) -> str:
    """The name and version of an in-process solver. CasADi's headers state that of its IPOPT."""
    if name == "pounce":
        import pounce  # an extra

        return f"POUNCE {pounce.__version__}"
    headers = Path(ca.__file__).parent.glob("include/*/IpoptConfig.h")
    stated = re.search(r'IPOPT_VERSION "(.+)"', "".join(file.read_text() for file in headers))
    return f"Ipopt {stated[1] + ' ' if stated else ''}in CasADi {ca.__version__}"
