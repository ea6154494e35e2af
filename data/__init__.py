"""Bundled robots, sensors, example scenarios and maps."""
