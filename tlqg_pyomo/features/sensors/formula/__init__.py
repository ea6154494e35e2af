"""A sensor that is written as formulas, with its landmarks, visibility and line of sight."""
