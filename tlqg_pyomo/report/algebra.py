"""A model's constraints and a scenario's formulas, as readable algebra and as LaTeX."""

import operator
import re
from collections import Counter
from collections.abc import Mapping

import pyomo.environ as pyo
import sympy

from tlqg_pyomo.errors import ScenarioError, ranges, unknown
from tlqg_pyomo.expressions.tape import ARITHMETIC, FUNCTIONS, Maths, Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.algebra.expressions import Graph
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.report.tex import escaped
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import NAME

_RECURSION = """\
  prior = A P[t-1] A' + G G'
  P[t] = (I + prior H' (M M')^-1 H)^-1 prior
  uncertainty[t] = tr(Wx P[t])"""
_LONGEST = 14  # operations in a line, beyond which a part gets a name of its own
_LIDAR = (
    r"A lidar, whose scan is matched against the map to give the pose. Its $H^\top (M M^\top)^{-1} "
    r"H$ is no formula: it is tabulated over the map, and fitted about each step of the last path."
)


def _exact(value: Term) -> Term:
    if not isinstance(value, int | float):
        return value
    return (
        sympy.Integer(int(value))
        if value == int(value) and abs(value) < 1e15
        else sympy.Float(value, 10)
    )


def _on_exact(function: Term) -> Term:
    return lambda *operands: function(*map(_exact, operands))


_SYMPY: Maths = {
    name: _on_exact(function)
    for name, function in {
        **ARITHMETIC,
        **{name: getattr(sympy, name) for name in FUNCTIONS},
        "pow": lambda a, b: sympy.sqrt(a) if float(b.is_Float and b) == 0.5 else operator.pow(a, b),
        **dict.fromkeys(("abs", "fabs"), sympy.Abs),
        **{name: sympy.Function(name) for name in ("min", "max", "hypot")},
        "sum": sympy.Add,
        "if_else": sympy.Function("if"),
        "le": sympy.Function("at_most"),
        "lt": sympy.Function("below"),
    }.items()
}


def _text(expression: Term) -> str:
    return sympy.sstr(_exact(expression), full_prec=False)


def constraint_text(problem: Problem, name: str, step: int | None) -> str:
    """The rows of one constraint at one step; by default its first."""
    found = {problem.label(f): f for f in problem.model.component_objects(pyo.Constraint)}
    if (block := recursion_block(problem.model)) is not None and name == block.name:
        return f"{name}: {block.doc}\n{_RECURSION}"
    if name not in found:
        raise ScenarioError(f"--show: {unknown('constraint', name, found)}")
    steps: dict[int | None, list[Term]] = {}
    for index, row in found[name].items():
        steps.setdefault(index[0] if isinstance(index, tuple) else index, []).append(row)
    if step is not None and step not in steps and None not in steps:
        raise ScenarioError(f"--step: {name} has no row at step {step}; it has rows{ranges(steps)}")
    rows = steps.get(step) or next(iter(steps.values()), [])
    stated = [row.to_bounded_expression(True) for row in rows]
    graph = Graph([body for _, body, _ in stated])

    uses = Counter(i for step in graph.code if not isinstance(step, str) for i in step[1:])
    leaves, constants = iter(graph.leaves), iter(graph.constants)
    slots: list[tuple[Term, int]] = []  # a term, and its size
    parts: list[str] = []
    for slot, code in enumerate(graph.code):
        if isinstance(code, str):
            slots.append(
                (next(constants) if code == "constant" else sympy.Symbol(next(leaves).name), 0)
            )
            continue
        term = _SYMPY[code[0]](*(slots[i][0] for i in code[1:]))
        size = 1 + sum(slots[i][1] for i in code[1:])
        if uses[slot] and size > (3 if uses[slot] > 1 else _LONGEST):
            parts.append(f"  s{len(parts) + 1} = {_text(term)}")
            term, size = sympy.Symbol(f"s{len(parts)}"), 0
        slots.append((term, size))

    lines = [f"{name}: {found[name].doc}" + ("" if found[name].active else " (switched off)")]
    for row, (low, _, high), output in zip(rows, stated, graph.outputs):
        body = _text(slots[output][0])
        sides = (
            [body, _text(high)]
            if low == high
            else [_text(s) for s in (low, body, high) if s is not None]
        )
        lines.append(f"  {row.name}:  " + (" == " if low == high else " <= ").join(sides))
    return "\n".join([*lines, *(["where", *parts] if parts else [])])


_EQUATIONS = {
    "motion": r"x_t = f(x_{t-1}, u_{t-1}, 0)",
    "riccati": r"L_t = \operatorname{chol}\big(((A L_{t-1} L_{t-1}^\top A^\top + G G^\top)^{-1}"
    r" + H^\top (M M^\top)^{-1} H)^{-1}\big)",
    "covariance": r"P_t = L_t L_t^\top",
    "prediction": r"P^-_t = A P_{t-1} A^\top + G G^\top",
    "innovation": r"S_t = H P^-_t H^\top + M M^\top",
    "kalman_gain": r"K_t S_t = P^-_t H^\top",
    "update": r"P_t = (I - K_t H) P^-_t",
    "goal": r"\lVert x_K - x_g \rVert \le r_g",
    "control_norm": r"\lVert u_{t-1} \rVert \le r_u",
    "control_limits": r"\underline{u} \le u_{t-1} \le \overline{u}",
    "control_rates": r"\dot{u}_{\min}\, dt \le u_{t-1} - u_{t-2} \le \dot{u}_{\max}\, dt",
    "closed_loop": r"\Sigma_t = F (\Sigma_{t-1} - P_{t-1}) F^\top + A P_{t-1} A^\top + G G^\top",
    "goal_probability": r"\Pr(\lVert x_K - x_g \rVert \le r_g) \ge p_g",
    "state_limits": r"\underline{x} \le x_t \le \overline{x}",
    "obstacle_side": r"n^\top v \le d \text{ for each corner } v",
    "obstacles": r"n^\top c_s - d \ge r + \ell (\theta_t - \theta_{t-1})^2 / 8"
    r" + z \sqrt{n^\top \Sigma_s n},\; s = t - 1, t",
    "collision_risk": r"\textstyle\sum Q(z) \le \text{budget}",
}


def _words(text: str) -> str:
    return rf"\texttt{{{escaped(text)}}}"


def _symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(
        name if re.fullmatch(r"[A-Za-z]+\d*", name) else _words(name).replace(r"\_", "-")
    )


def _formula(text: Term, relation: bool = False) -> str:
    names = {name: _symbol(name) for name in NAME.findall(str(text))}
    moments = {
        name: lambda fail, *states, name=name: sympy.Function(name)(*map(_symbol, states))
        for name in ("std", "cov")
    }
    formula, maths = Entry(text, "").formula(), {**_SYMPY, **moments}
    if not relation:
        return sympy.latex(_exact(formula.value(names, maths)), mul_symbol="dot")
    left, sign, right = formula.relation(names, maths)
    signs = {"<=": r" \le ", ">=": r" \ge ", "==": " = "}
    return signs[sign].join(sympy.latex(_exact(side), mul_symbol="dot") for side in (left, right))


def _aligned(lines: list[str]) -> str:
    return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}" if lines else ""


def _section(section: Mapping[str, Json], *keys: str, mark: str = "") -> str:
    return _aligned(
        [
            f"{{{sympy.latex(_symbol(name))}}}{mark * (key == keys[-1])} &= {_formula(text)}"
            for key in keys
            for name, text in (section.get(key) or {}).items()
        ]
    )


def latex(problem: Problem) -> str:
    """A document with the problem, f and h."""
    scenario = problem.scenario
    content, rules = scenario.content, {rule.name: rule for rule in scenario.constraints}
    lines = [
        r"\min \quad & \sum_{t=1}^{K} \operatorname{tr}(W^x_t P_t) + u_{t-1}^\top W^u_t u_{t-1}"
    ]
    if scenario.time_price:
        lines.append(rf"& + {_formula(scenario.time_price)} \, K \, dt && \texttt{{cost.time}}")
    lines += [
        rf"& + \textstyle\sum_t {_formula(term.text)} && {_words(term.name)}"
        for term in scenario.cost_terms
    ]
    if scenario.obstacles and scenario.avoidance == "barrier":
        lines.append(r"& + \textstyle\sum_t \int_{x_{t-1}}^{x_t} \Phi && \texttt{barrier}")
    if not problem.equations:
        lines.append(
            rf"\text{{with}} \quad & {_EQUATIONS['motion']},\; "
            r"P_t = \operatorname{Riccati}(P_{t-1})"
        )
    if recursion_block(problem.model) is not None:
        lines.append(r"& P_t = \operatorname{Riccati}(P_{t-1}) && \texttt{riccati, external}")
    for family in problem.model.component_objects(pyo.Constraint, active=True):
        if rule := rules.get(name := problem.label(family)):
            note = ranges(rule.steps(scenario.horizon)) + ", soft" * bool(rule.soft)
            note += f", with probability {rule.chance.probability}" if rule.chance else ""
            lines.append(rf"& {_formula(rule.text, True)} && {_words(name + note)}")
        else:
            lines.append(rf"& {_EQUATIONS.get(name) or _words(family.doc or '')} && {_words(name)}")
    lines += [
        rf"& {_formula(low)} \le {_formula(name)} \le {_formula(high)} && \texttt{{design}}"
        for name, (low, high) in scenario.design.items()
    ]
    lines += [
        rf"& |{name}_K - {name}_g| \le {width:g} && \texttt{{goal.within}}"
        for i, width in scenario.goal.within.items()
        for name in [f"{{{_formula(scenario.robot.states[i])}}}"]
    ]
    chosen = ", ".join(f"${_formula(name)}$" for name in scenario.design)
    parts = [
        r"\documentclass{article}\usepackage{amsmath}\usepackage[landscape,margin=2cm]{geometry}",
        r"\begin{document}",
        rf"\section*{{{_words(scenario.name)}, {_words(problem.formulation.name)}}}",
        f"With $K = {scenario.horizon}$, $dt = {scenario.dt:g}$ and "
        f"$r_g = {scenario.goal.radius:g}$. $A$ and $G$ are the Jacobians of $f$ at step $t - 1$, "
        "and $H$ and $M$ those of $h$ at step $t$.",
        f"The solver also chooses {chosen}; a value given here is a first guess." * bool(chosen),
        _aligned(lines),
        _section(content, "parameters"),
        r"\subsection*{Motion $f$}",
        _section(content["robot"], "parameters", "let", "next", mark="'"),
        _section(content["robot"], "rates", mark=r"\,\text{changes at the rate}"),
    ]
    for i, sensor in enumerate(content["sensors"]):
        parts += [
            rf"\subsection*{{Sensor {i} of $h$}}",
            _LIDAR
            if sensor.get("model") == "lidar"
            else _section(sensor, "parameters", "let", "measure"),
        ]
    return "\n".join([*filter(None, parts), r"\end{document}"]) + "\n"
