"""Simulation, Monte Carlo, baselines and comparisons."""
