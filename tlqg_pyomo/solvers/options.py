"""Solver options from a scenario, which may tune a solver but never point it at a file."""

import re

from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.table import COMMON, SOLVERS, Solver

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_GROUPED_NAME = re.compile(r"(bonmin\.|couenne\.|([a-z]+/)+)\w+", re.A)  # the last are SCIP's
_WORD = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*")
_REACHES_OUT = re.compile(
    r"lib(name|rary)?$|file|path|dump|json|script|debug|dir$|_out$|^out(name|mode|_csv)|wantsol|_ooc"
    r"|^newpoint$|num_?to_?save$|_outsub$"  # KNITRO's logs of iterates, starts and subproblems
    r"|(^|[._/])(write|save)|^(specs|visual/)"  # as other AMPL solvers name theirs
)


def read_solver(entry: Entry) -> tuple[str, Options]:
    """The name and the options of a `solver` section. Common options get their common names."""
    section = None if isinstance(entry.value, str) else entry.fields([], ["name", "options"])
    named = entry if section is None else section.otherwise("name", "ipopt")
    if re.search(r"[/\\]", named.text()):
        named.fail("a scenario may not name a program; give its path as --solver instead")
    name = named.choice("solver", SOLVERS)
    return name, {} if section is None else _read_options(section["options"], SOLVERS[name])


def _read_options(entry: Entry, solver: Solver) -> Options:
    options: dict[str, float | str] = {}
    for key, item in entry.mapping().items():
        name, value = key.lower(), item.value
        if _REACHES_OUT.search(name):
            item.fail("a scenario may not make a solver load or write files; remove this option")
        if not (_NAME.fullmatch(name) or solver.options_file and _GROUPED_NAME.fullmatch(name)):
            item.fail("an option's name holds only letters, digits and _")
        common = next((c for c in COMMON if name in (c, solver.spelling.get(c))), None)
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
        if solver.in_process and not common:
            from tlqg_pyomo.solvers.embedded.ipopt import option_fault  # imports Pyomo

            if fault := option_fault(name, value):
                item.fail(fault)
        options[common or name] = value
    return options
