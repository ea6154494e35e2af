"""A comparison's cells and its verdict, for the terminal, the page and LaTeX."""

from collections.abc import Mapping, Sequence

from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.files import Json

# Each column's heading, and the format of its figures.
_COLUMNS = {
    "scenario": ("scenario", ""),
    "formulation": ("formulation", ""),
    "solver": ("solver", ""),
    "states": ("n", ""),
    "horizon": ("K", ""),
    "variables": ("variables", ""),
    "constraints": ("constraints", ""),
    "nonzeros": ("Jacobian non-zeros", ""),
    "hessian_nonzeros": ("Hessian non-zeros", ""),
    "rounds": ("rounds", ""),
    "iterations": ("iterations", ""),
    "objective_evaluations": ("f", ""),
    "gradient_evaluations": ("∇f", ""),
    "constraint_evaluations": ("g", ""),
    "jacobian_evaluations": ("∇g", ""),
    "hessian_evaluations": ("∇²L", ""),
    "build_seconds": ("build s", ".3f"),
    "solve_seconds": ("solve s", ".3f"),
    "cpu_seconds": ("CPU s", ".3f"),
    "least_seconds": ("best run s", ".3f"),
    "most_seconds": ("worst run s", ".3f"),
    "cost": ("cost", ".6g"),
    "violation": ("violation", ".0e"),
}
NAMES = ("scenario", "formulation", "solver")


def cell(row: Mapping[str, Json], key: str) -> str:
    """A figure as text. One that was not reported is empty."""
    if key == "cost" and not row["ok"]:
        return "failed"
    return "" if row[key] is None else format(row[key], _COLUMNS[key][1])


def table(rows: Rows, keys: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of these columns, after those that name a row."""
    keys = [*NAMES, "horizon", *keys]
    return [_COLUMNS[key][0] for key in keys], [[cell(row, key) for key in keys] for row in rows]


def repeats(rows: Rows) -> int:
    return max(row["repeats"] or 1 for row in rows)


def time_keys(rows: Rows) -> list[str]:
    """The columns of times. The range of the whole time is shown only if there were repeats."""
    ends = ["least_seconds", "most_seconds"] * (repeats(rows) > 1)
    return ["build_seconds", "solve_seconds", "cpu_seconds", *ends]


def what_a_row_is(rows: Rows) -> str:
    runs = repeats(rows)
    times = f"medians of {runs} runs" if runs > 1 else "from a single run"
    return (
        "Each row optimises one first guess and verifies the answer, without the check by driving. "
        f"Times are {times}."
    )


def method(row: Mapping[str, Json]) -> str:
    return f"{row['formulation']}, {row['solver']}"


def problem(row: Mapping[str, Json]) -> str:
    return f"{row['scenario']}, K = {row['horizon']}"


def power(fit: Mapping[str, Json]) -> str:
    """A fit's power law, or nothing if it had too few sizes for one."""
    if fit["exponent"] is None:
        return ""
    if fit["exponent"] <= 0:  # at these sizes, noise and fixed costs hide it
        return "too little to measure"
    return f"{'K' if fit['along'] == 'horizon' else 'n'}^{fit['exponent']:.2f}"


def held(fit: Mapping[str, Json]) -> str:
    """What is the same at all the sizes of a fit."""
    if fit["along"] == "horizon":
        return fit.get("scenario", "")
    return f"K = {fit['horizon']}" if "horizon" in fit else ""


def _winner(rows: Rows) -> str:
    """The verdict on the rows of one problem."""
    solved = sorted((row for row in rows if row["ok"]), key=lambda row: row["seconds"])
    if not solved:
        return "none found a plan."
    best, *others = solved
    name = f"{best['formulation']} with {best['solver']}"
    if not others:
        return f"{'only ' * (len(rows) > 1)}{name} found a plan."
    close = any(row["least_seconds"] < best["most_seconds"] for row in others)
    low, high = min(row["cost"] for row in solved), max(row["cost"] for row in solved)
    agree = high - low <= 0.001 * abs(low)
    costs = "agree within 0.1%" if agree else f"run from {low:.5g} to {high:.5g}: local optima"
    return (
        f"{name} is fastest{', but within the spread of the repeats' * close}. The costs {costs}."
    )


def verdict(rows: Rows, fits: Rows) -> list[str]:
    lines = [
        f"{name}: {_winner([row for row in rows if problem(row) == name])}"
        for name in dict.fromkeys(map(problem, rows))
    ]
    fitted = [fit for fit in fits if power(fit)]
    for where in dict.fromkeys(map(held, fitted)):
        laws = "; ".join(f"{power(fit)} ({method(fit)})" for fit in fitted if held(fit) == where)
        lines.append(f"{where}: the growth of an iteration's time is {laws}.")
    return lines + ["No exponent is fitted to fewer than three sizes."] * (len(fitted) < len(fits))


def failures(rows: Rows) -> list[str]:
    return [f"{problem(row)}, {method(row)}: {row['reason']}" for row in rows if not row["ok"]]
