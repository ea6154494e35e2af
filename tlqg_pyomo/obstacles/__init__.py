"""Shapes, routes among them, clearance and collision risk."""
