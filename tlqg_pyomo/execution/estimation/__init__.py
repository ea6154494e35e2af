"""The filter over a whole run: readings that come late, and a gate that keeps rejecting."""
