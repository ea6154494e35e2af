"""Replanning in another process, so that the control loop never waits."""
