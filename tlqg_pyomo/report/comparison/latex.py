"""A comparison as a LaTeX table, which needs no package."""

import itertools

from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.report.comparison import words
from tlqg_pyomo.report.tex import escaped

_HEADINGS = {
    "scenario": "Scenario",
    "formulation": "Formulation",
    "solver": "Solver",
    "horizon": "$K$",
    "variables": "Var.",
    "constraints": "Con.",
    "hessian_nonzeros": r"nnz $\nabla^2 L$",
    "iterations": "Iter.",
    "objective_evaluations": r"\#$f$",
    "build_seconds": "Build (s)",
    "solve_seconds": "Solve (s)",
    "cpu_seconds": "CPU (s)",
    "cost": "Cost",
}


def tabular(rows: Rows) -> str:
    """A `tabular` for `\\input`, with a rule after each problem."""
    alignment = "".join("l" if key in words.NAMES else "r" for key in _HEADINGS)
    lines = [
        f"% {words.what_a_row_is(rows)}",
        r"{\footnotesize\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.15}%",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        " & ".join(_HEADINGS.values()) + r" \\",
        r"\hline",
    ]
    for _, own in itertools.groupby(rows, words.problem):
        for row in own:
            lines.append(" & ".join(escaped(words.cell(row, key)) for key in _HEADINGS) + r" \\")
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}}", ""])
