"""What a Monte Carlo worker does: load the plans once, and drive one chunk of runs at a time."""

import pickle
import platform
import threading
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from tlqg_pyomo.errors import MachineError, in_brief
from tlqg_pyomo.evaluation.batches import batch_records, batch_size
from tlqg_pyomo.evaluation.planners import MACHINE_FAULTS, Entrant
from tlqg_pyomo.evaluation.simulation import drive
from tlqg_pyomo.evaluation.statistics.records import Record, record_of
from tlqg_pyomo.planning.edits.carrying import edited_scenario
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import trial
from tlqg_pyomo.solvers.table import SOLVERS

Records = dict[str, Record | str]  # of one run by each planner, or the error that it ended in
SAME_INSTALLATION = "give every worker the same packages, solver and modules as this program"
_local = threading.local()


class Job:
    """All that a worker needs to drive any of a study's runs.

    They are handed out in chunks of `chunk_size`. That is 1 unless all planners can be batched.
    """

    def __init__(
        self, scenario: Scenario, entrants: Mapping[str, Entrant], seed: int, runs: int
    ) -> None:
        self.scenario, self.entrants, self.seed, self.runs = scenario, entrants, seed, runs
        self.scenarios = {n: edited_scenario(scenario, one.plan) for n, one in entrants.items()}
        self.chunk_size = min(batch_size(self.scenarios[n], one) for n, one in entrants.items())
        self.chunks = -(-runs // self.chunk_size)

    def numbers(self, chunk: int) -> range:
        """The numbers of the runs in a chunk."""
        return range(self.runs)[chunk * self.chunk_size : (chunk + 1) * self.chunk_size]

    def run_chunk(self, chunk: int) -> list[Records]:
        """Drive a chunk's runs with each planner. Raises MachineError if this machine cannot."""
        numbers = self.numbers(chunk)
        batched = {name: dict[int, Record]() for name in self.entrants}
        for name, entrant in self.entrants.items() if self.chunk_size > 1 else ():
            with suppress(Exception):  # driven one by one, the runs show whose fault it was
                batched[name] = batch_records(
                    self.scenarios[name], entrant.plan, self.seed, numbers
                )
        return [
            {
                name: done.get(number) or self._run_alone(name, number)
                for name, done in batched.items()
            }
            for number in numbers
        ]

    def _run_alone(self, name: str, number: int) -> Record | str:
        entrant = self.entrants[name]
        try:
            own = np.random.SeedSequence(self.seed, spawn_key=(number, 0))  # not the robot's
            robot = entrant.loop(np.random.default_rng(own))
            return record_of(drive(self.scenarios[name], robot, self.seed, number), entrant.plan)
        except MACHINE_FAULTS as error:
            raise MachineError(
                f"run {number} cannot be driven on {platform.node()} ({in_brief(error)}); "
                "mend that, and simulate again"
            ) from None
        except Exception as error:  # one run's fault is reported, and must not lose the others
            return f"{type(error).__name__}: {error}"

    def try_solver(self) -> None:
        """Raise an error if replans need a solver's executable that cannot start here.

        Otherwise the study would go on, and report that every replan had failed.
        """
        name = self.scenario.solver
        used = any(one.plan.solver in (name, "") for one in self.entrants.values())
        if used and SOLVERS[name].places and self.scenario.execution.replanning != "off":
            with exclusively():
                trial(name)


def run_packed(packed: bytes, chunk: int) -> list[Records]:
    """Drive one chunk of a pickled Job, which each thread unpickles only once.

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
    return _local.job.run_chunk(chunk)
