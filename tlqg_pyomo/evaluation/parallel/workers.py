"""What a Monte Carlo worker does: load the plans once, and simulate one chunk of runs at a time."""

import pickle
import platform
import threading
from contextlib import suppress

import numpy as np

from tlqg_pyomo.errors import MachineError, in_brief
from tlqg_pyomo.evaluation.batches import batch_records, batch_size
from tlqg_pyomo.evaluation.planners import MACHINE_FAULTS, Entrants
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.evaluation.statistics.records import Record, records_of
from tlqg_pyomo.planning.edits.carrying import edited_scenario
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import probe
from tlqg_pyomo.solvers.table import SOLVERS

Records = dict[str, Record | str]  # of one run by each planner, or the error that it ended in
SAME_INSTALLATION = "give every worker the same packages, solver and modules as this program"
_local = threading.local()


class Job:
    """All that a worker needs to simulate any of a study's runs.

    They are handed out in chunks of `chunk_size`. That is 1 unless all planners can be batched.
    """

    def __init__(self, scenario: Scenario, entrants: Entrants, seed: int, runs: int) -> None:
        self.scenario, self.entrants, self.seed, self.runs = scenario, entrants, seed, runs
        self.scenarios = {n: edited_scenario(scenario, one.plan) for n, one in entrants.items()}
        self.chunk_size = min(batch_size(self.scenarios[n], one) for n, one in entrants.items())
        self.chunks = -(-runs // self.chunk_size)

    def numbers(self, chunk: int) -> range:
        """The numbers of the runs in a chunk."""
        return range(self.runs)[chunk * self.chunk_size : (chunk + 1) * self.chunk_size]

    def run_chunk(self, chunk: int) -> list[Records]:
        """Simulate a chunk's runs with each planner. Raises MachineError if this machine cannot."""
        numbers, names = self.numbers(chunk), self.entrants
        batched = {name: self._batch(name, numbers) for name in names}
        return [{n: batched[n].get(i) or self.run_alone(n, i) for n in names} for i in numbers]

    def _batch(self, name: str, numbers: range) -> dict[int, Record]:
        if self.chunk_size > 1:
            with suppress(Exception):  # one by one, the runs show whose fault it was
                plan = self.entrants[name].plan
                return batch_records(self.scenarios[name], plan, self.seed, numbers)
        return {}

    def run_alone(self, name: str, number: int) -> Record | str:
        """The record of one planner's run, or the message of the error that it ends in."""
        try:
            own = np.random.SeedSequence(self.seed, spawn_key=(number, 0))  # not the robot's
            loop = self.entrants[name].loop(np.random.default_rng(own))
            return records_of(simulate_run(self.scenarios[name], loop, self.seed, number))[0]
        except MACHINE_FAULTS as error:
            raise MachineError(
                f"run {number} cannot be simulated on {platform.node()} ({in_brief(error)}); "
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
        if used and not SOLVERS[name].in_process and self.scenario.execution.replanning != "off":
            with exclusively():
                probe(name)


def run_packed(packed: bytes, chunk: int) -> list[Records]:
    """Simulate one chunk of a pickled Job, which each thread unpickles only once.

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
