"""Spreading Monte Carlo runs over worker processes or a Dask cluster."""
