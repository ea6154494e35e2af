"""A comparison of formulations and solvers, as words, tables, pictures and a page."""
