"""A planning problem as a LaTeX document."""

import re
from collections.abc import Iterable, Iterator, Mapping

import pyomo.environ as pyo
import sympy

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.sensors.spec import KINDS
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.report.export.algebra import SYMPY, exact
from tlqg_pyomo.report.tex import escaped
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import NAME

# Those of the core, by their names in the model. The features give their own.
_EQUATIONS = {
    "motion": r"x_t = f(x_{t-1}, u_{t-1}, 0)",
    "riccati": r"L_t = \operatorname{chol}\big(((A L_{t-1} L_{t-1}^\top A^\top + G G^\top)^{-1}"
    r" + H^\top (M M^\top)^{-1} H)^{-1}\big)",
    "covariance": r"P_t = L_t L_t^\top",
    "prediction": r"P^-_t = A P_{t-1} A^\top + G G^\top",
    "innovation": r"S_t = H P^-_t H^\top + M M^\top",
    "kalman_gain": r"K_t S_t = P^-_t H^\top",
    "update": r"P_t = (I - K_t H) P^-_t",
    "closed_loop": r"\Sigma_t = F (\Sigma_{t-1} - P_{t-1}) F^\top + A P_{t-1} A^\top + G G^\top",
}
_SIGNS = {"<=": r" \le ", ">=": r" \ge ", "==": " = "}
_NO_FORMULA = r"Its $H^\top (M M^\top)^{-1} H$ is not written as a formula."


def _words(text: str) -> str:
    return rf"\texttt{{{escaped(text)}}}"


def _symbol(name: str) -> sympy.Symbol:
    is_plain = re.fullmatch(r"[A-Za-z]+\d*", name)
    return sympy.Symbol(name if is_plain else _words(name).replace(r"\_", "-"))


def _formula(text: Term, relation: bool = False) -> str:
    formula, maths = Entry(text, "").formula(), dict(SYMPY)
    names = {name: _symbol(name) for name in NAME.findall(str(text))}
    for name in ("std", "cov"):
        maths[name] = lambda fail, *states, name=name: sympy.Function(name)(*map(_symbol, states))
    if not relation:
        return sympy.latex(exact(formula.value(names, maths)), mul_symbol="dot")
    left, sign, right = formula.relation(names, maths)
    return _SIGNS[sign].join(sympy.latex(exact(side), mul_symbol="dot") for side in (left, right))


def _aligned(lines: Iterable[str]) -> str:
    body = " \\\\\n".join(lines)
    return body and f"\\begin{{align*}}\n{body}\n\\end{{align*}}"


def _definitions(section: Mapping[str, Json], *keys: str) -> str:
    marks = {"next": "'", "rates": r"\,\text{changes at the rate}"}
    return _aligned(
        f"{{{sympy.latex(_symbol(name))}}}{marks.get(key, '')} &= {_formula(text)}"
        for key in keys
        for name, text in (section.get(key) or {}).items()
    )


def _statement(problem: Problem) -> Iterator[tuple[str, str]]:
    """The name and the LaTeX of each term of the objective, and then of each constraint."""
    scenario, equations = problem.scenario, dict(_EQUATIONS)
    yield "cost", r"\min \sum_{t=1}^{K} \operatorname{tr}(W^x_t P_t) + u_{t-1}^\top W^u_t u_{t-1}"
    if scenario.time_price:
        yield "cost.time", rf"+ {_formula(scenario.time_price)} \, K \, dt"
    for costs in scenario.hooks("words", "costs"):
        yield from ((name, f"+ {term}") for name, term in costs(scenario, _formula))
    if not problem.equations:
        yield "substituted", _EQUATIONS["motion"] + r",\; P_t = \operatorname{Riccati}(P_{t-1})"
    if recursion_block(problem.model) is not None:
        yield "riccati, external", r"P_t = \operatorname{Riccati}(P_{t-1})"
    for listed in scenario.hooks("words", "equations"):
        equations.update(listed(scenario, _formula))
    for family in problem.model.component_objects(pyo.Constraint, active=True):
        name = problem.label(family)
        yield name, equations.get(name) or _words(family.doc or "")
    for name, (low, high) in scenario.design.items():
        yield "design; given values are guesses", r" \le ".join(map(_formula, (low, name, high)))


def document(problem: Problem) -> str:
    """A document with the problem, f and h."""
    scenario, content = problem.scenario, problem.scenario.content
    parts = [
        r"\documentclass{article}\usepackage{amsmath}\usepackage[landscape,margin=2cm]{geometry}",
        r"\begin{document}",
        rf"\section*{{{_words(scenario.name)}, {_words(problem.formulation.name)}}}",
        f"With $K = {scenario.horizon}$ and $dt = {scenario.dt:g}$. $A$ and $G$ are the Jacobians "
        "of $f$ at step $t - 1$, and $H$ and $M$ those of $h$ at step $t$.",
        _aligned(f"& {line} && {_words(name)}" for name, line in _statement(problem)),
        _definitions(content, "parameters"),
        r"\subsection*{Motion $f$}",
        _definitions(content["robot"], "parameters", "let", "next", "rates"),
    ]
    for i, sensor in enumerate(content["sensors"]):
        if kind := KINDS.get(sensor.get("model")):
            text = f"{escaped(kind.description)} {_NO_FORMULA}"
        else:
            text = _definitions(sensor, "parameters", "let", "measure")
        parts += [rf"\subsection*{{Sensor {i} of $h$}}", text]
    return "\n".join([*filter(None, parts), r"\end{document}"]) + "\n"
