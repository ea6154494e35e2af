"""The Controller and its parts: it tracks a plan, judges arrival, replans and brakes."""
