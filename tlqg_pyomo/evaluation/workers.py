"""What a Monte Carlo worker does: load the plans once, and drive one run at a time."""

import pickle
import platform
import threading
from collections.abc import Mapping

import numpy as np

from tlqg_pyomo.errors import MachineError, in_brief
from tlqg_pyomo.evaluation.planners import MACHINE_FAULTS, Entrant
from tlqg_pyomo.evaluation.simulation import drive
from tlqg_pyomo.evaluation.tally import Record
from tlqg_pyomo.planning.edits.carrying import edited_scenario
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import trial
from tlqg_pyomo.solvers.table import SOLVERS

Records = dict[str, Record | str]  # of one run by each planner, or the error that it ended in
SAME_INSTALLATION = "give every worker the same packages, solver and modules as this program"
_local = threading.local()


class Job:
    """All that a worker needs to drive any run: the scenario, the planners and the seed."""

    def __init__(self, scenario: Scenario, entrants: Mapping[str, Entrant], seed: int) -> None:
        self.scenario, self.entrants, self.seed = scenario, entrants, seed

    def run(self, number: int) -> Records:
        """Drive run `number` with each planner. Raises MachineError if this machine cannot."""
        records: Records = {}
        for name, entrant in self.entrants.items():
            try:
                own = np.random.SeedSequence(self.seed, spawn_key=(number, 0))  # not the robot's
                robot = entrant.loop(np.random.default_rng(own))
                run = drive(edited_scenario(self.scenario, entrant.plan), robot, self.seed, number)
                records[name] = Record.of(run, entrant.plan)
            except MACHINE_FAULTS as error:
                raise MachineError(
                    f"run {number} cannot be driven on {platform.node()} ({in_brief(error)}); "
                    "mend that, and simulate again"
                ) from None
            except Exception as error:  # one run's fault is reported, and must not lose the others
                records[name] = f"{type(error).__name__}: {error}"
        return records

    def try_solver(self) -> None:
        """Raise an error if replans need a solver's executable that cannot start here.

        Otherwise the study would go on, and report that every replan had failed.
        """
        name = self.scenario.solver
        used = any(one.plan.solver in (name, "") for one in self.entrants.values())
        if used and SOLVERS[name].places and self.scenario.execution.replanning != "off":
            with exclusively():
                trial(name)


def run_packed(packed: bytes, number: int) -> Records:
    """Drive one run of a pickled Job, which each thread unpickles only once.

    Raises MachineError if this worker cannot do it.
    """
    if getattr(_local, "packed", None) != packed:
        try:
            job = pickle.loads(packed)
            job.try_solver()
        except Exception as error:  # loading runs the code of any class that was sent
            raise MachineError(
                f"a worker on {platform.node()} cannot take the job ({in_brief(error)}); "
                f"{SAME_INSTALLATION}"
            ) from None
        _local.job, _local.packed = job, packed
    return _local.job.run(number)
