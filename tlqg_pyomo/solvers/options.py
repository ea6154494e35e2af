"""Solver options from a scenario, which may tune a solver but never point it at a file."""

import re

from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.table import SOLVERS, Solver

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_WORD = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*")
_REACHES_OUT = re.compile(
    r"lib(name|rary)?$|file|path|dump|json|script|debug|dir$|_out$|^out(name|mode|_csv)|wantsol|_ooc"
    r"|^newpoint$|num_?to_?save$|_outsub$"  # KNITRO's logs of iterates, starts and subproblems
)


def read_solver(entry: Entry) -> tuple[str, Options]:
    """The name and the options of a `solver` section. Common options get their common names."""
    if isinstance(entry.value, str):
        return entry.choice("solver", SOLVERS), {}
    section = entry.fields([], ["name", "options"])
    name = section.otherwise("name", "ipopt").choice("solver", SOLVERS)
    return name, _read_options(section["options"], SOLVERS[name])


def _read_options(entry: Entry, solver: Solver) -> Options:
    options: dict[str, float | str] = {}
    for key, item in entry.mapping().items():
        name, value = key.lower(), item.value
        if _REACHES_OUT.search(name):
            item.fail("a scenario may not make a solver load or write files; remove this option")
        if not _NAME.fullmatch(name):
            item.fail("an option's name holds only letters, digits and _")
        common = next((c for c, own in solver.spelling.items() if name in (c, own)), None)
        common = common or solver.synonyms.get(name)
        if common == "max_iterations":
            value = item.integer(0, 1e9)
        elif common:
            value = item.positive()
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        elif not (isinstance(value, str) and _WORD.fullmatch(value)):
            value = value if isinstance(value, int) and item.number() == value else item.number()
        if (common or name) in options:
            item.fail(f"this sets {common or name} a second time; keep one")
        if solver.places is None and not common:
            from tlqg_pyomo.solvers.embedded.ipopt import option_fault  # imports Pyomo

            if fault := option_fault(name, value):
                item.fail(fault)
        options[common or name] = value
    return options
