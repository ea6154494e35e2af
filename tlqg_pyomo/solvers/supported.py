"""Refusing Pyomo components that the solvers and verification would silently ignore."""

from collections.abc import Iterable, Iterator

import pyomo.environ as pyo
from pyomo.core.base.set import SetOf
from pyomo.network import Port

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.external import recursion_block

_READ = {pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Objective, pyo.Suffix}
_INERT = {pyo.Set, SetOf, pyo.RangeSet, pyo.BuildAction, pyo.BuildCheck, Port}
_INERT |= {pyo.BooleanVar, pyo.ExternalFunction}  # these act only through what uses them
_NAMED = 10  # components in one message


def check_supported(model: pyo.ConcreteModel) -> None:
    """Raise ScenarioError, with their names, if the model has parts that no solver here honours."""
    if hasattr(model, "component_scaling_factor_map"):
        raise ScenarioError(
            "solve: this model has been through core.scale_model, so its variables are no longer "
            "in the scenario's units; solve the unscaled model, whose scaling_factor is applied"
        )
    if unread := list(dict.fromkeys(_unread(model))):
        raise ScenarioError(
            f"{', '.join(unread[:_NAMED])}: such components would be neither solved nor verified; "
            "state them as smooth constraints, or solve once for each alternative, and deactivate "
            "or delete them"
        )
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            continue
        value, (low, high) = variable.value, variable.bounds
        if value is None:
            raise ScenarioError(f"{variable.name}: fixed without a value; give one, or unfix it")
        if (low is not None and value < low) or (high is not None and value > high):
            cause = f"fixed at {value:g}, outside its bounds [{low}, {high}]"
            raise ScenarioError(f"{variable.name}: {cause}; change the value or the bounds")


def _unread(model: pyo.ConcreteModel) -> Iterator[str]:
    """The active components of a kind that is neither solved nor verified, such as a Disjunct."""
    ours = recursion_block(model)
    for component in model.component_objects(active=True):
        states_sos = component.ctype is pyo.Suffix and component.local_name == "sosno"  # in AMPL
        if states_sos or (component.ctype not in _READ | _INERT and component is not ours):
            members = component.values() if component.is_indexed() else [component]
            if isinstance(block := component.parent_block().parent_component(), pyo.Piecewise):
                yield f"{block.name} (Piecewise)"  # what the user wrote, and not what it is made of
            elif any(getattr(member, "active", True) for member in members):
                yield f"{component.name} ({component.ctype.__name__})"


def check_continuous(variables: Iterable[Member], solver: str) -> None:
    """Raise ScenarioError for a free integer variable, which `solver` would treat as real."""
    if discrete := [v.name for v in variables if not (v.fixed or v.is_continuous())]:
        raise ScenarioError(f"{discrete[0]} is not continuous, as {solver} needs; fix or relax it")
