"""The scenario's own constraints and cost terms, which are written as formulas."""
