"""Formulas as expressions: recorded once, differentiated, and replayed on numbers or symbols."""
