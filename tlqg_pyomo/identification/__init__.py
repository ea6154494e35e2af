"""Checking a scenario against a recorded drive, and fitting its parameters to one."""
