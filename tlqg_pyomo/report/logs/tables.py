"""The tables of a replay and of a fit, for the terminal and for the page."""

from collections.abc import Mapping

from tlqg_pyomo.files import Json
from tlqg_pyomo.identification.fit_verdict import LABELS

Table = tuple[list[str], list[list[str]]]  # a header and rows


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}"


def innovations(summary: Mapping[str, Json]) -> Table:
    """For the summary of a replay or of a fit."""
    rows = [
        [name, f"{one['count']:,}", f"{one['rejected']:,}", f"{one['bias']:+.2g}"]
        + [f"{one['size']:.2f}", f"{one['autocorrelation']:+.2f}"]
        for name, one in summary["readings"].items()
    ]
    return ["reading", "count", "rejected", "bias", "size", "autocorrelation"], rows


def parameters(summary: Mapping[str, Json]) -> Table:
    def interval(one: Mapping[str, Json]) -> str:
        if None in one["interval"]:
            return "not determined"
        low, high = one["interval"]
        digits = next((n for n in range(1, 15) if f"{low:.{n}g}" != f"{high:.{n}g}"), 15) + 1
        return f"{low:.{max(digits, 3)}g} to {high:.{max(digits, 3)}g}"

    rows = [
        [name, f"{one['given']:.10g}", f"{one['value']:.15g}", interval(one)]
        for name, one in summary["parameters"].items()
    ]
    return ["parameter", "given", "fitted", f"{summary['confidence']:.0%} interval"], rows


def judged(summary: Mapping[str, Json]) -> Table:
    """A fit's figures before and after, on the part that was held out and on the rest."""
    columns = [
        summary[part][when] for part in ("held_out", "fitted_to") for when in ("before", "after")
    ]
    rows = [
        [label, *(_figure(column.get(key)) for column in columns)]
        for key, label in LABELS.items()
        if any(column.get(key) is not None for column in columns)
    ]
    return [
        "",
        "held out, before",
        "held out, after",
        "fitted to, before",
        "fitted to, after",
    ], rows


def correlations(summary: Mapping[str, Json]) -> Table:
    names = list(summary["parameters"])
    rows = [
        [name, *("-" if value is None else f"{value:+.2f}" for value in row)]
        for name, row in zip(names, summary["correlations"])
    ]
    return ["", *names], rows
