"""NL files, in which an AMPL solver gets its problem."""
