import os
import signal
import subprocess
import sys
import tempfile
import time

import pyomo.environ as pyo
import pytest
from support import POINT, YOUBOT, YOUBOT_COST, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.solvers import runner, table


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_the_embedded_solver_solves_hock_schittkowski_71():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(pyo.SolverFactory("tlqg.ipopt").solve(m))
    assert pyo.value(m.cost) == pytest.approx(17.0140173)
    assert [m.dual[m.product], m.dual[m.sphere]] == pytest.approx([0.5522937, -0.1614686], abs=1e-6)


@pytest.mark.parametrize(
    ("formulation", "horizon"), [("simultaneous", 3), ("simultaneous", 90), ("single-shooting", 4)]
)
def test_the_compiled_derivatives_are_casadis_own(formulation, horizon):
    import casadi as ca
    import numpy as np

    model = tlqg.build_model(
        scenario(robot="unicycle", formulation=formulation, horizon=horizon, dt=8 / horizon)
    )
    solver = pyo.SolverFactory("tlqg.ipopt")
    solver.prepare(model)
    c = solver._kept.compiled
    x, p, f, g = c.problem.values()
    rng = np.random.default_rng(0)
    lam, direction = rng.normal(size=g.numel()), rng.normal(size=x.numel())
    gradient = ca.gradient(2 * f + ca.dot(lam, g), x)
    given = [v.value for v in c.variables + c.parameters] + [0] * g.numel()
    point = 1e-3 * rng.normal(size=x.numel())
    first, second = ca.Function(
        "whole", [x, p], [gradient, ca.jtimes(gradient, x, ca.MX(ca.DM(direction)))]
    )(point, given)
    ours = (
        2 * c.derivatives["grad_f"](point, given)[1]
        + c.derivatives["jac_g"](point, given)[1].T @ lam
    )
    hessian = ca.triu2symm(c.derivatives["hess_lag"](point, given, 2, lam))
    assert ours.full() == pytest.approx(first.full(), rel=1e-6, abs=1e-6)
    assert (hessian @ direction).full() == pytest.approx(second.full(), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", table.SOLVERS)
def test_each_usable_solver_finds_the_same_optimum_and_multipliers(name, youbot_plan):
    try:
        runner.trial(name)
    except tlqg.ScenarioError as error:
        pytest.skip(str(error))
    plan = tlqg.plan(
        scenario(
            solver={
                "name": name,
                "options": {"tolerance": 1e-8, "max_iterations": 200, "time_limit": 60},
            }
        )
    )
    assert (plan.solver, plan.cost) == (name, pytest.approx(YOUBOT_COST))
    assert [s.multiplier for s in plan.slacks] == pytest.approx(
        [s.multiplier for s in youbot_plan.slacks], abs=1e-3
    )


@pytest.mark.parametrize("moved", [False, True])
def test_the_idaes_executable_is_found_where_idaes_puts_it(pounce, tmp_path, monkeypatch, moved):
    pytest.importorskip("importlib.metadata").distribution("idaes-pse")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path)) if moved else monkeypatch.delenv(
        "IDAES_DATA", raising=False
    )
    asked = [sys.executable, "-c", "import idaes; print(idaes.bin_directory)"]
    folder = subprocess.run(asked, check=True, capture_output=True, text=True).stdout.splitlines()[
        -1
    ]
    os.makedirs(folder, exist_ok=True)
    script(tmp_path / "stand-in", f'touch "{tmp_path}/used"; exec "{pounce}" "$@"')
    os.rename(tmp_path / "stand-in", os.path.join(folder, "ipopt"))
    assert tlqg.plan(scenario(solver="ipopt-idaes")).cost == pytest.approx(YOUBOT_COST)
    assert (tmp_path / "used").exists()


def test_knitro_without_a_licence_says_so(cli):
    pytest.importorskip("knitro")
    result = cli("plan", YOUBOT, "--solver", "knitro", "--no-plots")
    if result.code == 0:
        pytest.skip("KNITRO is licensed here")
    assert result.code == 2
    assert "is installed, but has no valid licence" in result.err


def test_knitro_without_its_package_says_so(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "knitro", None)
    monkeypatch.setenv("PATH", "")
    result = cli("plan", YOUBOT, "--solver", "knitro")
    assert result.code == 2
    assert "is not installed" in result.err and "pip install knitro" in result.err


def test_the_common_options_are_translated(tmp_path, monkeypatch):
    monkeypatch.setenv(
        "TLQG_KNITRO", script(tmp_path / "crash", 'echo "$@"; echo last words; kill -SEGV $$')
    )
    options = {"tolerance": 1e-5, "max_iterations": 7, "time_limit": 9, "algorithm": 1}
    with pytest.raises(tlqg.PlanningError, match=r"crashed[\s\S]*last words") as caught:
        tlqg.plan(scenario(POINT, solver={"name": "knitro", "options": options}))
    assert {"opttol=1e-05", "maxit=7", "maxtime=9.0", "algorithm=1"} <= set(
        str(caught.value).split()
    )


@pytest.mark.parametrize("killed", [False, True])
def test_a_solver_that_hangs_is_ended_and_leaves_nothing(tmp_path, monkeypatch, killed):
    import psutil

    hang = f'sleep 600 & echo $! >"{tmp_path}/child"; {"sleep 0.2; kill $PPID; " * killed}wait'
    monkeypatch.setenv("TLQG_POUNCE", script(tmp_path / "hang", hang))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    ending = (SystemExit, "143") if killed else (tlqg.PlanningError, "time limit")
    with pytest.raises(ending[0], match=ending[1]):
        tlqg.plan(scenario(POINT, solver={"name": "pounce", "options": {"time_limit": 0.1}}))
    child = int((tmp_path / "child").read_text())
    time.sleep(0.2)
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize(
    ("option", "status"),
    [({"max_iterations": 2}, "iteration limit"), ({"time_limit": 1e-6}, "time limit")],
)
def test_the_embedded_solver_keeps_to_its_limits(option, status):
    with pytest.raises(tlqg.PlanningError, match=status):
        tlqg.plan(scenario(solver__options=option))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({name: "x"}, "may not make a solver load or write files")
            for name in (
                "hsllib",
                "HSLlib",
                "pardisolib",
                "output_file",
                "option_file_name",
                "resto.output_file",
                "outdir",
            )
        ),
        ({"mu_strategy": "adaptive hsllib=x"}, "expected a number"),
        ({"a b=c": 1}, "holds only letters"),
        ({"max_itre": 5}, "no option 'max_itre'"),
        ({"mu_strategy": "adaptiv"}, "does not accept"),
        ({"tol": 1e-6, "tolerance": 1e-7}, "a second time"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        scenario(POINT, solver__options=options)


def test_an_executable_refuses_a_misspelt_option(pounce):
    with pytest.raises(tlqg.ScenarioError, match="refuses an option.*max_itre"):
        tlqg.plan(scenario(POINT, solver={"name": "pounce", "options": {"max_itre": 5}}))


def test_an_options_file_in_the_working_folder_is_ignored(cli, tmp_path):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\noutput_file leak.txt\n")
    assert cli("plan", YOUBOT, "--no-plots").code == 0
    assert not (tmp_path / "leak.txt").exists()


def test_ones_own_solver_object(pounce):
    assert tlqg.plan(
        scenario(), pyo.SolverFactory("ipopt", executable=str(pounce))
    ).cost == pytest.approx(YOUBOT_COST)


def test_ctrl_c_stops_ipopt(tmp_path):
    endless = (
        "{print_level: 5, tol: 1e-300, acceptable_iter: 0, tiny_step_tol: 0, max_iter: 1000000}"
    )
    words = [
        "plan",
        YOUBOT,
        "--set",
        "horizon=200",
        "--set",
        f"solver.options={endless}",
        "--out",
        tmp_path / "out",
    ]
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "tlqg_pyomo", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if line.startswith("   2 "))
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    assert process.returncode == 130
    assert "Traceback" not in err
    assert not (tmp_path / "out").exists()
