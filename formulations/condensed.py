"""States and controls are the variables. The Riccati recursion is one external block."""

from functools import partial

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.external import SPREAD, Outputs, Recursion
from tlqg_pyomo.model.families import Family, Layout, Step, by_step, symmetric
from tlqg_pyomo.model.formulation import Size
from tlqg_pyomo.model.scales import Scales, by_curvature, by_goal
from tlqg_pyomo.model.steps import Sides, each_step
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.feedback import Feedback

EXTERNAL = True


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    states, recursion = model.states, Recursion(scenario)
    model.x = pyo.Var(model.all_steps, states, doc="state")
    model.P = pyo.Var(
        symmetric(model.all_steps, states),
        dense=False,
        initialize=partial(recursion.entry, "P"),
        doc="covariance, after the reading: the entries that something reads",
    )
    model.uncertainty = pyo.Var(model.steps, doc="tr(Wx P[t])")
    x, u, context = by_step(model.x, model.u, model.step_context)

    @model.Constraint(model.steps, states, doc="x[t] = f(x[t-1], u[t-1], 0)")
    @each_step
    def motion(t: Step) -> Sides:
        return x[t], scenario.system.when(*context[t]).f(x[t - 1], u[t - 1])

    model.riccati = ExternalGreyBoxBlock(doc="P[t] = Riccati(P[t-1]), outside the algebra")
    recursion.connect(model.riccati)


def size(scenario: Scenario) -> Size:
    """It holds any scenario that can be read."""
    return Size()


def scale(model: pyo.ConcreteModel, scenario: Scenario, scales: Scales) -> None:
    """For a quasi-Newton method, which starts out expecting the same curvature in all variables."""
    K, factors, sizes = scenario.horizon, model.scaling_factor, by_curvature(scenario, scales)
    _recursion(model).spreads = scales.spread
    factors.update((x, 1 / sizes[name]) for (t, name), x in model.x.items() if t)
    factors.update((u, 1 / sizes[name]) for (_, name), u in model.u.items())
    factors.update((model.x[K, name], 1 / by_goal(scenario, scales)) for name in model.target)
    factors.update((member, K / scales.cost) for member in model.uncertainty.values())
    factors[model.cost] = 2.5 * K / scales.cost  # so that a tolerance means the same for any K


def family(component: Component) -> Family | None:
    """P and the true spread live in the block, and have variables only where they are read."""
    if component.name not in ("P", SPREAD):
        return Family.of(component)
    layout = Layout.of(component)
    return Outputs(component, layout, [], _recursion(component.model())) if layout else None


def declare_spread(model: pyo.ConcreteModel, index: pyo.Set, values: Array) -> pyo.Var:
    _recursion(model).matrices[SPREAD] = values.copy()
    return pyo.Var(index, dense=False, initialize=partial(_recursion(model).entry, SPREAD))


def hold_gains(model: pyo.ConcreteModel, feedback: Feedback) -> None:
    _recursion(model).feedback = feedback


def _recursion(model: pyo.ConcreteModel) -> Recursion:
    return model.riccati.get_external_model()
