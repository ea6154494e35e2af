"""Stops: places that the robot passes in order, on its way to the goal."""
