"""A Monte Carlo study, as words, tables, pictures and a page."""
