"""The tables of a replay and of a fit, from their summaries, for the terminal and for the page."""

from itertools import product

from tlqg_pyomo.files import Json
from tlqg_pyomo.identification.fit_verdict import LABELS
from tlqg_pyomo.report.page import Section

_FORMATS = {"count": ",", "rejected": ",", "bias": "+.2g", "size": ".2f", "autocorrelation": "+.2f"}


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def innovations(summary: Json, heading: str = "Innovations") -> Section:
    note = (
        "An innovation is a reading less what the filter expected. Their bias, in the reading's "
        "units, and their autocorrelation, from one reading of a landmark to its next, should be "
        "0. Their size, in expected standard deviations, should be 1. Outliers are left out."
    )
    readings = summary["readings"].items()
    rows = [[name, *(_cell(one[k], _FORMATS[k]) for k in _FORMATS)] for name, one in readings]
    return Section(heading, note, ["reading", *_FORMATS], rows)


def parameters(summary: Json) -> Section:
    rows = [
        [name, f"{one['given']:.10g}", f"{one['value']:.15g}", _interval(*one["interval"])]
        for name, one in summary["parameters"].items()
    ]
    header = ["parameter", "given", "fitted", f"{summary['confidence']:.0%} interval"]
    return Section("Parameters", "fitted.yaml is the scenario with these.", header, rows)


def _interval(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return "not determined"
    digits = next((n for n in range(2, 15) if f"{low:.{n}g}" != f"{high:.{n}g}"), 15) + 1
    return f"{low:.{digits}g} to {high:.{digits}g}"


def before_and_after(summary: Json) -> Section:
    note = (
        "Each log is cut into 20 stretches, and every fifth is held out: it is filtered, but not "
        "fitted to. NEES should be near 1. So should NIS, unless a fit to true states has made a "
        "noise larger to allow for errors that last."
    )
    cases = product(("held_out", "fitted_to"), ("before", "after"))
    columns = {f"{part.replace('_', ' ')}, {when}": summary[part][when] for part, when in cases}
    keys = [key for key in LABELS if any(one.get(key) is not None for one in columns.values())]
    rows = [[LABELS[k], *(_cell(one.get(k), ".3g") for one in columns.values())] for k in keys]
    return Section("Before and after", note, ["", *columns], rows)


def correlations(summary: Json) -> Section:
    note = "Between the fitted values. Near 1 or -1, the log cannot tell two of them apart."
    pairs = zip(summary["parameters"], summary["correlations"])
    rows = [[name, *(_cell(value, "+.2f") for value in row)] for name, row in pairs]
    return Section("Correlations", note, ["", *summary["parameters"]], rows)
