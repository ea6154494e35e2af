"""The limits in LaTeX."""

from collections.abc import Callable, Iterator

from tlqg_pyomo.scenario.types import Scenario


def equations(scenario: Scenario, formula: Callable[[object], str]) -> Iterator[tuple[str, str]]:
    yield "control_norm", r"\lVert u_{t-1} \rVert \le r_u"
    yield "control_limits", r"\underline{u} \le u_{t-1} \le \overline{u}"
    yield "control_rates", r"\dot{u}_{\min}\, dt \le u_{t-1} - u_{t-2} \le \dot{u}_{\max}\, dt"
    yield "state_limits", r"\underline{x} \le x_t \le \overline{x}"
