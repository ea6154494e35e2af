"""A run that never ran is no miss: it is run again, or the summary says that it is partial."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import psutil
import pytest
from support import POINT, scenario, untimed

import tlqg_pyomo as tlqg
from tlqg_pyomo import processes
from tlqg_pyomo.errors import MachineError
from tlqg_pyomo.evaluation import montecarlo
from tlqg_pyomo.evaluation.parallel import clusters, workers
from tlqg_pyomo.evaluation.parallel.pool import Pool


def disturbed(s, runs, act, jobs=1, pool=None):
    """The summary of a study in which `act` is called after the third run."""
    return montecarlo.study(
        s, runs, 0, ["tlqg"], jobs, pool, None, lambda done, total: done == 3 and act()
    ).summary


class Faulty(Executor):
    """Runs in this process, and gives `fault(number)` the chance to raise or to answer first."""

    def __init__(self, fault):
        self.fault = fault

    def submit(self, call, packed, number):
        future = Future()
        try:
            future.set_result(self.fault(number) or call(packed, number))
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.mark.slow
def test_a_local_worker_that_is_killed_loses_no_run():
    s, killed = scenario(POINT), []

    def pool():
        return [p for p in psutil.Process().children() if processes.__name__ in p.cmdline()]

    def kill():
        for worker in pool():
            killed.append(worker)
            worker.kill()

    found = disturbed(s, 40, kill, jobs=2)
    assert (found["partial"], found["stopped"]) == (False, None)
    assert untimed(found) == untimed(tlqg.simulate(s, 40))
    assert killed and not pool()


def test_a_call_that_kills_every_worker_is_given_up():
    with Pool(1) as pool:
        with pytest.raises(MachineError, match="3 workers in turn died.*exit code 9"):
            pool.submit(os._exit, 9).result()
        assert pool.submit(abs, -1).result() == 1


def test_more_workers_than_one_windows_pool_holds(monkeypatch):
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        pool = Pool(100)
    with pool:
        assert pool.submit(abs, -1).result() == 1


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_busy_worker_ends_with_its_parent(ending):
    program = """
import os, time
from tlqg_pyomo.evaluation.parallel.pool import Pool
pool = Pool(1)
worker = pool.submit(os.getpid).result()
pool.submit(exec, f"print({worker}, flush=True); import time; time.sleep(600)").result()
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stderr.readline()))
        parent.send_signal(ending)
        try:
            parent.communicate(timeout=60)  # the output ends once no process holds it
        except subprocess.TimeoutExpired:
            worker.kill()
            raise


@pytest.mark.slow
def test_a_script_needs_no_guard_and_its_own_classes_reach_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation import planners

class Mine(planners.load("blind")):
    pass

planners._OWN["mine"] = Mine
found = tlqg.simulate(tlqg.load_scenario({POINT}), 1, planners=["mine"], jobs=2)
print(found["partial"], found["planners"]["mine"]["runs"])
""")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("False 1\n", "")


def test_a_run_that_an_executor_loses_is_run_again():
    s, losses = scenario(POINT), [2, 2, 4]

    def lose(number):
        if number in losses:
            losses.remove(number)
            raise ConnectionError

    found = tlqg.simulate(s, 6, executor=Faulty(lose))
    assert not losses and untimed(found) == untimed(tlqg.simulate(s, 6))


def test_an_executor_that_breaks_keeps_the_finished_runs(caplog):
    def lose(number):
        if number >= 3:
            raise BrokenExecutor("no power")

    found = tlqg.simulate(s := scenario(POINT), 6, executor=Faulty(lose))
    assert found["partial"] and "no power" in found["stopped"] and "no power" in caplog.text
    assert untimed(found) == untimed(tlqg.simulate(s, 3))
    (closed := ThreadPoolExecutor()).shutdown()
    assert "after shutdown" in tlqg.simulate(s, 6, executor=closed)["stopped"]


def test_an_error_that_only_a_worker_has_is_no_miss():
    pool = Faulty(lambda number: number == 2 and [{"tlqg": "AttributeError: no 'rule'"}])
    found = tlqg.simulate(scenario(POINT), 6, executor=pool)
    assert "run 2 fails on a worker (AttributeError: no 'rule'), but not here" in found["stopped"]
    assert (found["planners"]["tlqg"]["runs"], found["planners"]["tlqg"]["in_goal"]) == (2, 1)


def test_a_worker_that_cannot_load_the_job_says_so():
    with pytest.raises(MachineError, match="cannot take the job.*No module named 'my_rules'"):
        workers.run_packed(b"cmy_rules\nrule\n.", 0)


@pytest.mark.parametrize("broken", [False, True])
def test_workers_without_the_solver_count_no_runs(pounce, tmp_path, monkeypatch, broken):
    plan = tlqg.plan(s := scenario(POINT, solver="pounce"))
    if broken:
        (tmp_path / "pounce").write_text("#!/bin/sh\necho no libblas; exit 127\n")
        (tmp_path / "pounce").chmod(0o755)
    monkeypatch.setenv("TLQG_POUNCE", str(tmp_path / "pounce"))
    with ThreadPoolExecutor(1) as thread:
        found = tlqg.simulate(s, 4, plan=plan, executor=thread)
    assert ("no libblas" if broken else "TLQG_POUNCE") in found["stopped"]
    assert found["planners"]["tlqg"]["runs"] == 0


@pytest.mark.parametrize("finished", [0, 2])
def test_the_command_keeps_what_finished_and_exits_1(cli, tmp_path, monkeypatch, finished):
    def simulate_run(s, robot, seed, number, simulate_run=workers.simulate_run):
        if number == finished:
            raise OSError("the disk is full")
        return simulate_run(s, robot, seed, number)

    monkeypatch.setattr(workers, "simulate_run", simulate_run)
    (tmp_path / "point.json").write_text(json.dumps(POINT))
    result = cli("simulate", "point.json", "--out", ".", *(["--no-plots"] if finished else []))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (result.code, summary["partial"]) == (1, True)
    assert summary["planners"]["tlqg"]["runs"] == finished
    for text in (result.err, summary["stopped"], (tmp_path / "report.html").read_text()):
        assert "the disk is full" in text


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        threads_per_worker=1, host="127.0.0.1", dashboard_address=None, protocol="tcp", **options
    )


@pytest.mark.slow
def test_a_dask_worker_that_is_stopped_loses_no_run():
    s = scenario("light-dark")
    with local_cluster(n_workers=2) as cluster:
        victim = next(iter(cluster.workers.values()))
        killed = []

        def stop_one():
            killed.append(victim.pid)
            victim.process.process._process.kill()

        with clusters.cluster(cluster.scheduler_address) as pool:
            found = disturbed(s, 24, stop_one, pool=pool)
    assert killed and untimed(found) == untimed(tlqg.simulate(s, 24))


@pytest.mark.parametrize("lost", ["worker", "scheduler"])
@pytest.mark.slow
def test_a_dask_cluster_that_is_gone_ends_the_study(monkeypatch, lost):
    monkeypatch.setattr(clusters, "_RETURN_SECONDS", 0)
    monkeypatch.setattr(clusters, "_ANSWER_SECONDS", 2)
    brief = pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"})
    with brief, local_cluster(n_workers=1, processes=False) as cluster:

        def close():
            cluster.sync(cluster.workers[0].close)
            if lost == "scheduler":
                cluster.sync(cluster.scheduler.close)

        with clusters.cluster(cluster.scheduler_address) as pool:
            found = disturbed(scenario(POINT), 300, close, pool=pool)
    figures = found["planners"]["tlqg"]
    assert found["partial"] and lost in found["stopped"] and "Dask" in found["stopped"]
    assert figures["runs"] >= 3 and figures["failed_runs"] == []


@pytest.mark.slow
def test_a_dask_worker_without_this_package_is_sent_no_run(monkeypatch):
    with local_cluster(n_workers=1, processes=False) as cluster, cluster.get_client() as client:
        monkeypatch.setitem(sys.modules, workers.__name__, None)
        found = tlqg.simulate(scenario(POINT), 2, executor=client.get_executor())
    assert "cannot import tlqg_pyomo" in found["stopped"]
