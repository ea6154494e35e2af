"""Moved to `words`."""

from tlqg_pyomo.report.comparison.words import tabular

__all__ = ["tabular"]
