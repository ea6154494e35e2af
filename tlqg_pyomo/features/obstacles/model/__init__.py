"""Obstacles in the model: as separating lines, or as the paper's barrier."""
