"""Loading a scenario, with the names that only the planner can check: solver and formulation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from tlqg_pyomo import formulations
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.planning.guesses.horizon import auto_horizon
from tlqg_pyomo.scenario.changes import Update, read_update
from tlqg_pyomo.scenario.load import (
    Source,
    Written,
    open_entries,
    open_for_filtering,
    open_scenario,
    warn,
)
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.options import read_solver


def load_scenario(source: Source, overrides: Mapping[str, Json] | None = None) -> Scenario:
    """Read and check a scenario: a YAML or JSON file, a bundled example's name, or a mapping.

    `overrides` maps dotted keys to new values, as `--set` does. A scenario that has none of
    `horizon`, `goal` and `cost` serves only for `replay` and `fit`. Raises ScenarioError.
    """
    changes = [] if overrides is None else read_overrides(overrides)
    return load_written(open_entries(source, changes))


def load_written(written: Written) -> Scenario:
    """As `load_scenario`, for entries that have been parsed already."""
    return _open_for_planning(written) if written.has_task else open_for_filtering(written)


def read_overrides(overrides: Mapping[str, Json]) -> list[tuple[str, Entry]]:
    """Each dotted key with its value as an entry, whose errors name "overrides" as their place."""
    if not isinstance(overrides, Mapping):
        raise ScenarioError("overrides: expected a mapping, as in {'goal.radius': 0.2}")
    return [(str(k), document.from_python(v, "overrides")) for k, v in overrides.items()]


def load_changed(
    source: Source | Scenario, changes: Iterable[tuple[str, Entry]], like: Scenario | None = None
) -> Scenario:
    """A scenario to plan, with changes that have been read already, such as those of `--set`.

    It shares what it can with `like`, which was loaded from the same source.
    """
    return _open_for_planning(open_entries(source, changes), like)


def _open_for_planning(written: Written, like: Scenario | None = None) -> Scenario:
    return with_choices(open_scenario(written, lambda s: auto_horizon(with_choices(s)), like))


def load_update(
    scenario: Scenario, overrides: Mapping[str, Json], mean: Array, covariance: Array, last: Array
) -> Update:
    """Apply `overrides` to the scenario of a run that has this belief and this last control.

    A requirement that was switched off in the plan's model stays off, unless the overrides restate
    it or give `disable` anew. Raises ScenarioError.
    """
    update = read_update(scenario, read_overrides(overrides), mean, covariance, last)
    changed = with_choices(update.scenario)
    if "solver" in update.sections:
        from tlqg_pyomo.solvers.runner import Runner  # which imports Pyomo

        Runner.of(changed)  # refuses a solver that is not installed
    off_in_model = scenario.disabled - with_choices(scenario).disabled
    before, after = scenario.switches, changed.switches
    restated = {name for name in {*before, *after} if before.get(name) != after.get(name)}
    for name in sorted(restated & changed.disabled):
        warn(f"overrides: {name} has changed, but is switched off; take it out of `disable`")
    if "disable" not in update.sections:
        changed = replace(changed, disabled=changed.disabled | (off_in_model - restated))
    return replace(update, scenario=changed)


def with_choices(scenario: Scenario) -> Scenario:
    """Check the keys `formulation`, `solver` and `disable`, and fill in their fields.

    The scenario's own reader cannot, since only the layers above it know the valid names.
    """
    named, formulation = scenario.source["formulation"], None
    if named.value is not None:
        formulation = named.choice("formulation", formulations.names(named.text()))
    solver, options = read_solver(scenario.source["solver"])
    disable = scenario.source["disable"]
    items = [disable] if isinstance(disable.value, str) else disable.items()
    if (equations := formulations.EQUATIONS.get(formulation or "simultaneous")) is not None:
        known = [*scenario.switches, *equations]
        off = frozenset(item.choice("constraint", known) for item in items)
    else:  # a plug-in's names are known only once its model is built
        off = frozenset(item.text() for item in items)
    return replace(
        scenario, formulation=formulation, solver=solver, solver_options=options, disabled=off
    )
