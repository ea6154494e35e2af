"""The embedded solvers as a Pyomo solver."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.algebra.expressions import deep_recursion
from tlqg_pyomo.model.external import connected
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import structure
from tlqg_pyomo.solvers.embedded import secant
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.session import Session
from tlqg_pyomo.solvers.embedded.templates import Template
from tlqg_pyomo.solvers.supported import check_supported
from tlqg_pyomo.solvers.table import SOLVERS, Outcome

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
        recursion = connected(model)
        if self._kept and self._kept.covers(model, active):
            return self._kept
        if len(self._templates) > 100:
            self._templates.clear()
        with deep_recursion():
            objective = structure.read_objective(structure.objective_of(model))
            known = self._kept.compiled.constraints if self._kept else ()
            constraints = structure.read_constraints(model, known)
            recurrences = structure.read_recurrences([objective, *constraints])
        scaling = model.component("scaling_factor")
        scaling = scaling if isinstance(scaling, pyo.Suffix) else pyo.ComponentMap()
        external = recursion.inputs if recursion else ()
        curved = True
        if recursion:
            count = sum(map(len, model.component_objects(pyo.Var)))
            curved = secant.pays(recursion, count > len(external) + recursion.scenario.horizon)
        stated = objective, constraints, recurrences
        compiled = Compiled(*stated, scaling, self._templates, external, curved)
        return Session(compiled, recursion, self.name)

    def prepare(self, model: pyo.ConcreteModel) -> None:
        """Compile the model as it stands, unless what is kept still covers it."""
        self._kept = self._session(model, _active(model))

    def run(
        self,
        model: pyo.ConcreteModel,
        options: Options,
        warm: Multipliers | None = None,
        keep: bool = True,
    ) -> Outcome:
        """Solve, and load the answer. `warm` and `keep` are as for a `Runner`."""
        active = _active(model)
        session = self._session(model, active)
        if keep:
            self._kept = session
        options = SOLVERS[self.name].translate({**session.defaults, **options})
        return replace(session.run(model, active, options, warm), version=_version(self.name))

    def solve(
        self, model: pyo.ConcreteModel, tee: bool = False, options: Options | None = None
    ) -> SolverResults:
        """Pyomo's usual entry point."""
        check_supported(model)
        outcome = self.run(model, {"print_level": 5 * tee, **self.options, **(options or {})})
        results = SolverResults()
        results.solver.status = (
            SolverStatus.ok if outcome.status == "solved" else SolverStatus.warning
        )
        results.solver.termination_condition = _CONDITIONS.get(
            outcome.status, TerminationCondition.error
        )
        results.solver.message = outcome.message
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


def _active(model: pyo.ConcreteModel) -> set[int]:
    """The ids of the model's active constraint rows."""
    families = model.component_objects(pyo.Constraint, active=True)
    return {id(row) for family in families for row in family.values() if row.active}
