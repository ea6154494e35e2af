"""Bringing a robot to rest, and holding it there."""
