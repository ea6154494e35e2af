"""The robot's f and h with their Jacobians, evaluated on numbers or on symbols."""
