"""Shapes in the plane: obstacles, occupancy grids, distances to them and routes among them."""
