from tlqg_pyomo.solvers.runner import Embedded  # noqa: F401
