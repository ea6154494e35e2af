"""The work that a solver reports for one solve, under the same names for every solver.

A count that a solver does not report is left out, and is never given as 0.
"""

import re
from collections.abc import Mapping

# Each count's key in CasADi's statistics, its key in POUNCE's, and its words in a log. The words
# are IPOPT's, which POUNCE also uses, and then KNITRO's.
_EVALUATIONS = {
    "objective_evaluations": ("n_call_nlp_f", "n_obj_evals", "objective function|function"),
    "gradient_evaluations": ("n_call_nlp_grad_f", "n_grad_evals", "objective gradient|gradient"),
    "constraint_evaluations": ("n_call_nlp_g", "n_constr_evals", "(?:in)?equality constraint"),
    "jacobian_evaluations": ("n_call_nlp_jac_g", "n_jac_evals", r"\w+ constraint Jacobian"),
    "hessian_evaluations": ("n_call_nlp_hess_l", "n_hess_evals", "Lagrangian Hessian|Hessian"),
}
EVALUATIONS = tuple(_EVALUATIONS)
HESSIAN = "hessian_nonzeros"  # in one triangle; left out if the solver approximates the Hessian
_HESSIAN_LINE = r"^Number of nonzeros in (?:Lagrangian )?Hessian\.*: *(\d+)"


def from_statistics(statistics: Mapping[str, int], hessian_nonzeros: int) -> dict[str, int]:
    """The counts of an in-process solver, from CasADi's or POUNCE's statistics."""
    told = [(name, key) for name, keys in _EVALUATIONS.items() for key in statistics.keys() & keys]
    return _with_hessian({name: int(statistics[key]) for name, key in told}, hessian_nonzeros)


def from_log(log: str) -> dict[str, int]:
    """The counts that an executable has printed.

    IPOPT counts equalities and inequalities apart, though one call gives both, so the larger count
    is taken.
    """
    found = {}
    for name, (*_, words) in _EVALUATIONS.items():
        if printed := re.findall(rf"^(?:Number|#) of (?:{words}) evaluations *= *(\d+)", log, re.M):
            found[name] = max(map(int, printed))
    nonzeros = re.search(_HESSIAN_LINE, log, re.M)
    return _with_hessian(found, int(nonzeros[1])) if nonzeros else found


def _with_hessian(found: dict[str, int], nonzeros: int) -> dict[str, int]:
    return found | {HESSIAN: nonzeros} if found.get("hessian_evaluations") else found
