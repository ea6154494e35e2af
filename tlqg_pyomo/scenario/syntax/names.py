"""The names that a section of formulas defines: states, parameters and named parts."""

from collections.abc import Mapping, Sequence

from tlqg_pyomo.expressions.singularities import GUARDED, with_kinks
from tlqg_pyomo.expressions.symbols import Symbol, nominal
from tlqg_pyomo.expressions.tape import FLOATS, Maths, Term
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import NAME


def _check_name(entry: Entry, name: str, taken: Sequence[str]) -> str:
    if not NAME.fullmatch(name):
        entry.fail(f"{name!r} cannot be used in a formula; use letters, digits and _")
    if name in (*taken, "dt", "pi"):
        entry.fail(f"the name {name!r} is already in use; choose another")
    return name


def read_names(entry: Entry, taken: Sequence[str]) -> tuple[str, ...]:
    names: list[str] = []
    if len(entry.items()) > 1000:
        entry.fail("more than 1,000 names; use fewer")
    for item in entry.items():
        names.append(_check_name(item, item.text(), [*taken, *names]))
    return tuple(names)


def value_of(entry: Entry, constants: Mapping[str, Term]) -> Term:
    """A formula of parameters: a number, unless some of them are symbols."""
    symbolic = any(isinstance(value, Symbol) for value in constants.values())
    return entry.formula().value(constants, with_kinks(GUARDED, 0.0) if symbolic else FLOATS)


def read_parameters(
    entry: Entry, outer: Mapping[str, Term], changed: Mapping[str, Term]
) -> dict[str, Term]:
    """`outer` and the section's own parameters, of which those in `changed` take that value."""
    constants = dict(outer)
    for name, item in entry.mapping().items():
        _check_name(item, name, ())
        constants[name] = changed.get(name, value_of(item, constants))
    return constants


def true_time(time: Term, constants: Mapping[str, Term]) -> Term:
    """A context's time counts steps of the given `dt`. This counts those of a symbolic one."""
    dt = constants["dt"]
    return time * (dt / nominal(dt)) if isinstance(dt, Symbol) else time


def with_lets(
    section: Fields, names: dict[str, Term], unknowns: Sequence[str], maths: Maths
) -> dict[str, Term]:
    for name, item in section["let"].mapping().items():
        names[_check_name(item, name, unknowns)] = item.formula().value(names, maths)
    return names
