"""The goal: the place in which a plan ends, if need be with a probability."""
