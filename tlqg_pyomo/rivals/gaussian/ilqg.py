"""Belief-space iLQG (van den Berg, Patil and Alterovitz, 2012)."""

from tlqg_pyomo.rivals.gaussian.iterative import Iteration, Iterative
from tlqg_pyomo.rivals.gaussian.values import Backup, Expansion, followed

_SHARES = (1, 0.5, 0.2, 0.05)  # of the step, for the line search


class BeliefILQG(Iterative):
    def iterate(self, about: Expansion, damping: float, last: list[Backup] | None) -> Iteration:
        """A backward pass about the path, and a line search on the expected cost of its policy."""
        backups = about.backward(damping)
        for share in _SHARES:
            nominal = followed(about.objective, backups, share)
            if (saved := about.saving(nominal)) > -about.objective.negligible:
                break
        return nominal, saved, backups, share == 1
