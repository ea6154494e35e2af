"""A folder for each feature. The core finds them through `registry`, and imports none."""
