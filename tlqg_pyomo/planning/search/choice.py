"""Which formulation to use when none is named, and which ones a problem is too large for."""

from tlqg_pyomo import formulations
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.planning.verification.validation import has_probabilities
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner

MANY_STATES = 7  # from here on, `condensed` takes far less time
_MOST_BYTES = 8e9
_SURE_SECONDS = 30  # a problem estimated at less is never refused: machines differ too much
_WITH_CHANCES = 3  # times as long at least, since the spread joins the model and needs more rounds


def formulation_for(scenario: Scenario, runner: Runner | None, edits: Edits | None = None) -> str:
    """The scenario's formulation, or else the fastest one that `runner` can solve.

    With `edits` the default is `simultaneous`, as in `build_model`, on whose model they were made.
    """
    many = len(scenario.mean) >= MANY_STATES and (runner is None or runner.takes_callbacks)
    return scenario.formulation or ("condensed" if many and not edits else "simultaneous")


def _takes_minutes(scenario: Scenario, seconds: float, runner: Runner) -> bool:
    """Whether an executable is left with a far slower formulation than the default, unasked.

    `seconds` is the estimate for the embedded solver, which is several times faster at these sizes.
    """
    unasked = scenario.formulation is None and len(scenario.mean) >= MANY_STATES
    slow = seconds * (_WITH_CHANCES if has_probabilities(scenario) else 1) > _SURE_SECONDS
    return unasked and slow and isinstance(runner.solver, str) and not runner.takes_callbacks


def check_fits(scenario: Scenario, name: str, runner: Runner | None) -> None:
    """Refuse a formulation that `runner` cannot take, or that would not fit in memory or time."""
    formulation, n, K = formulations.load(name), len(scenario.mean), scenario.horizon
    if formulation.EXTERNAL and runner:
        runner.check_external()
    size, cause, remedy = formulation.size(scenario), "", "use the formulation condensed"
    if n > size.most_states:
        cause = f"holds at most {size.most_states} states, and this robot has {n}"
    elif size.bytes > _MOST_BYTES:
        cause = f"would need about {size.bytes / 1e9:.0f} GB for {K} steps of {n} states"
    elif runner and size.seconds > max(runner.seconds, _SURE_SECONDS):
        cause = (
            f"would take about {size.seconds:.0f} s for {K} steps of {n} states, over the time "
            f"limit of {runner.seconds:g} s"
        )
        remedy = "raise solver.options.time_limit, or " + remedy
    elif runner and _takes_minutes(scenario, size.seconds, runner):
        raise ScenarioError(
            f"solver: {runner.name} reads only NL files, so it needs the formulation {name}, in "
            f"which {K} steps of {n} states take it minutes or more; use the solver ipopt or "
            f"pounce, which can run condensed, or set the formulation to {name} to try anyway"
        )
    if cause:
        if runner and not runner.takes_callbacks:
            remedy += ", with the solver ipopt or pounce"
        raise ScenarioError(f"formulation: {name} {cause}; {remedy}")
