"""A comparison's cells and its verdict, for the terminal, the page and LaTeX."""

import itertools
from collections.abc import Mapping, Sequence

from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.tables import Table
from tlqg_pyomo.report.tex import escaped

_LATEX_HEADINGS = {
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
_FORMATS = {"seconds": ".3f", "cost": ".6g", "violation": ".0e"}  # by a column's last word
_NAMES = ("scenario", "formulation", "solver")


def cell(row: Mapping[str, Json], key: str) -> str:
    """A figure as text. One that was not reported is empty."""
    if key == "cost" and not row["ok"]:
        return "failed"
    return "" if row[key] is None else format(row[key], _FORMATS.get(key.split("_")[-1], ""))


def table(rows: Rows, keys: Sequence[str]) -> Table:
    """The header and the cells of these columns, after those that name a row."""
    keys = [*_NAMES, "horizon", *keys]
    header = [key.replace("_seconds", " s").replace("_", " ") for key in keys]
    return header, [[cell(row, key) for key in keys] for row in rows]


def tabular(rows: Rows) -> str:
    """A LaTeX table for `\\input`, with a rule after each problem. It needs no package."""
    alignment = "".join("l" if key in _NAMES else "r" for key in _LATEX_HEADINGS)
    lines = [
        f"% {what_a_row_is(rows)}",
        r"{\footnotesize\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.15}%",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        " & ".join(_LATEX_HEADINGS.values()) + r" \\",
    ]
    for _, own in itertools.groupby(rows, problem):
        lines.append(r"\hline")
        cells = ((escaped(cell(row, key)) for key in _LATEX_HEADINGS) for row in own)
        lines += [" & ".join(row) + r" \\" for row in cells]
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", ""])


def _repeats(rows: Rows) -> int:
    return max(row["repeats"] or 1 for row in rows)


def time_keys(rows: Rows) -> list[str]:
    """The columns of times. The range of the whole time is shown only if there were repeats."""
    extremes = ["least_seconds", "most_seconds"] if _repeats(rows) > 1 else []
    return ["build_seconds", "solve_seconds", "cpu_seconds", *extremes]


def what_a_row_is(rows: Rows) -> str:
    times = f"medians of {_repeats(rows)} runs" if _repeats(rows) > 1 else "from a single run"
    row = "Each row is one verified solve from one first guess, without Monte Carlo validation."
    return f"{row} Times are {times}."


def method(row: Mapping[str, Json]) -> str:
    return f"{row['formulation']}, {row['solver']}"


def problem(row: Mapping[str, Json]) -> str:
    return f"{row['scenario']}, K = {row['horizon']}"


def power(law: Mapping[str, Json]) -> str:
    """A power law in words, or nothing if it had too few sizes for one."""
    if law["exponent"] is None:
        return ""
    return f"{'K' if law['along'] == 'horizon' else 'n'}^{law['exponent']:.2f}"


def held(law: Mapping[str, Json]) -> str:
    """What is the same at all the sizes of a power law."""
    if law["along"] == "horizon":
        return law.get("scenario", "")
    return f"K = {law['horizon']}" if "horizon" in law else ""


def _winner(rows: Rows) -> str:
    """The verdict on the rows of one problem."""
    solved = sorted((row for row in rows if row["ok"]), key=lambda row: row["seconds"])
    if not solved:
        return "none found a plan."
    best, *others = solved
    close = any(row["least_seconds"] < best["most_seconds"] for row in others)
    low, high = min(row["cost"] for row in solved), max(row["cost"] for row in solved)
    agree = high - low <= 0.001 * abs(low)
    costs = "agree within 0.1%" if agree else f"run from {low:.5g} to {high:.5g}: local optima"
    doubt = ", but within the spread of the repeats" if close else ""
    name = f"{best['formulation']} with {best['solver']}"
    return f"{name} is fastest{doubt}. The costs {costs}."


def verdict(rows: Rows, laws: Rows) -> list[str]:
    names = dict.fromkeys(map(problem, rows))
    lines = [f"{name}: {_winner([row for row in rows if problem(row) == name])}" for name in names]
    known = [law for law in laws if power(law)]
    for where in dict.fromkeys(map(held, known)):
        found = "; ".join(f"{power(law)} ({method(law)})" for law in known if held(law) == where)
        lines.append(f"{where}: the growth of an iteration's time is {found}.")
    return lines


def failures(rows: Rows) -> list[str]:
    return [f"{problem(row)}, {method(row)}: {row['reason']}" for row in rows if not row["ok"]]
