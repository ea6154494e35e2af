"""Moved to `studies.findings`."""

from tlqg_pyomo.report.studies.findings import side_by_side, verdict, warnings

__all__ = ["side_by_side", "verdict", "warnings"]
