"""Checking a scenario against a log, and fitting its parameters to one."""
