import json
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
from tlqg_pyomo import deadline
from tlqg_pyomo.solvers import executables, runner, table


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


# All that the command line of IPOPT 3.13.2 takes, as `ipopt -=` lists it.
IPOPT_KEYWORDS = """
acceptable_compl_inf_tol acceptable_constr_viol_tol acceptable_dual_inf_tol acceptable_tol
alpha_for_y bound_frac bound_mult_init_val bound_push bound_relax_factor compl_inf_tol
constr_mult_init_max constr_viol_tol diverging_iterates_tol dual_inf_tol expect_infeasible_problem
file_print_level halt_on_ampl_error hessian_approximation honor_original_bounds
linear_scaling_on_demand linear_solver linear_system_scaling ma27_pivtol ma27_pivtolmax
ma57_pivot_order ma57_pivtol ma57_pivtolmax max_cpu_time max_iter max_refinement_steps max_soc maxit
min_refinement_steps mu_init mu_max mu_oracle mu_strategy nlp_scaling_max_gradient
nlp_scaling_method obj_scaling_factor option_file_name outlev output_file pardiso_matching_strategy
print_level print_options_documentation print_user_options required_infeasibility_reduction
slack_bound_frac slack_bound_push tol wantsol warm_start_bound_push warm_start_init_point
warm_start_mult_bound_push watchdog_shortened_iter_trigger
"""
STAND_IN = """
import json, os, pathlib, re, subprocess, sys

given, file = dict(word.split("=") for word in sys.argv[3:]), pathlib.Path("ipopt.opt")
for name in given.keys() - keywords.split():
    sys.exit(f'Unknown keyword "{name}"')
filed = dict(map(str.split, file.read_text().splitlines())) if file.exists() else {}
seen = {"given": given, "filed": filed, "path": os.environ["PATH"].split(os.pathsep)}
pathlib.Path(sys.argv[0]).with_name("seen.json").write_text(json.dumps(seen))
file.unlink(missing_ok=True)
words = [f"{name}={value}" for name, value in filed.items()]
done = subprocess.run([pounce, *sys.argv[1:3], *words], capture_output=bool(log))
print(log)
if ending:
    answer = pathlib.Path("model.sol")
    values = re.sub(r"objno 0 \\d+", "objno 0 500", answer.read_text().partition("Options")[2])
    answer.write_text(f"{ending}\\n\\nOptions{values}")
sys.exit(done.returncode)
"""
KNITRO_KEYWORDS = "feastol maxit maxtime_cpu maxtime_real opttol outlev"  # as before `maxtime`


def stand_in(path, pounce, keywords, log="", ending=""):
    """An executable that takes only `keywords` as arguments, and lets POUNCE solve.

    It may print another `log`, and report code 500 with the message `ending`.
    """
    path.parent.mkdir(exist_ok=True)
    settings = f"pounce, keywords, log, ending = {(str(pounce), keywords, log, ending)!r}"
    path.write_text(f"#!{sys.executable} -S\n{settings}\n{STAND_IN}")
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
    given = [v.value for v in c.nlp.variables + c.nlp.parameters] + [0] * g.numel()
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


def test_a_model_is_compiled_again_only_when_a_named_expression_is_replaced():
    m = pyo.ConcreteModel()
    m.x, m.target = pyo.Var(initialize=0), pyo.Expression(expr=1.2345)
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2)
    solver = pyo.SolverFactory("tlqg.ipopt")
    solver.solve(m)
    first = solver._kept
    solver.solve(m)
    assert solver._kept is first
    m.target.set_value(3.0)
    solver.solve(m)
    assert m.x.value == pytest.approx(3)


GLOBAL = ("couenne", "scip")  # these would go on to prove that no plan is better


@pytest.mark.parametrize("name", [name for name in table.SOLVERS if name not in GLOBAL])
def test_each_usable_solver_finds_the_same_optimum_and_multipliers(name, youbot_plan):
    try:
        runner.probe(name)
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


def test_ipopt_3_13_gets_its_options_through_a_file(pounce, tmp_path, monkeypatch):
    monkeypatch.setenv("TLQG_IPOPT_IDAES", stand_in(tmp_path / "ipopt", pounce, IPOPT_KEYWORDS))
    options = {"time_limit": 50, "acceptable_iter": 7, "halt_on_ampl_error": True}
    plan = tlqg.plan(scenario(solver={"name": "ipopt-idaes", "options": options}))
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert plan.cost == pytest.approx(YOUBOT_COST)
    assert seen["given"] == {"halt_on_ampl_error": "yes"}
    wanted = {"theta_max_fact": "10.0", "max_cpu_time": "50.0", "acceptable_iter": "7"}
    assert wanted.items() <= seen["filed"].items()
    with pytest.raises(tlqg.ScenarioError, match="refuses an option.*max_itre"):
        tlqg.plan(scenario(POINT, solver={"name": "ipopt-idaes", "options": {"max_itre": 5}}))


@pytest.mark.parametrize(
    ("ending", "iterations", "failure"),
    [
        ("Search Direction becomes Too Small.", 100, None),
        ("Search Direction becomes Too Small.", 1, "no plan"),
        ("Restoration Phase Failed.", 100, "stopped: failed"),
    ],
)
def test_a_result_at_the_limit_of_precision_is_verified(
    pounce, tmp_path, monkeypatch, ending, iterations, failure
):
    ipopt = stand_in(tmp_path / "ipopt", pounce, IPOPT_KEYWORDS, "-", f"Ipopt 3.13.2: {ending}")
    monkeypatch.setenv("TLQG_IPOPT_IDAES", ipopt)
    s = scenario(solver={"name": "ipopt-idaes", "options": {"max_iter": iterations}}, starts=1)
    if failure:
        with pytest.raises(tlqg.PlanningError, match=failure):
            tlqg.plan(s)
    else:
        assert tlqg.plan(s).cost == pytest.approx(YOUBOT_COST)


@pytest.mark.parametrize("calls", ["", "12"])
def test_an_older_knitro_is_found_and_understood(pounce, tmp_path, monkeypatch, calls):
    log = f"""
  Iter {"fCount" * bool(calls)}     Objective      FeasError   OptError    ||Step||    CGits
       0  {calls}    9.090000e+02   3.000e+00
       7  {calls}   -7.992179e+02   2.500e-09   2.191e+01   7.245e-02        0"""
    stand_in(tmp_path / "knitroampl" / "knitroampl", pounce, KNITRO_KEYWORDS, log)
    monkeypatch.setenv("KNITRODIR", str(tmp_path))
    s = scenario(POINT, solver={"name": "knitro", "options": {"maxtime": 9}})
    outcome = runner.Runner.of(s)(tlqg.build_model(s))
    assert (outcome.status, outcome.iterations, outcome.infeasibility) == ("solved", 7, [3, 2.5e-9])
    seen = json.loads((tmp_path / "knitroampl" / "seen.json").read_text())
    assert seen["given"]["maxtime_real"] == "9.0" and str(tmp_path / "lib") in seen["path"]


def test_a_value_that_knitro_would_replace_is_an_error(pounce, tmp_path, monkeypatch):
    log = "WARNING:  Detected an illegal value for a user option."
    monkeypatch.setenv("TLQG_KNITRO", stand_in(tmp_path / "knitro", pounce, KNITRO_KEYWORDS, log))
    with pytest.raises(tlqg.ScenarioError, match="refuses an option.*check outlev"):
        tlqg.plan(scenario(POINT, solver={"name": "knitro", "options": {"outlev": 99}}))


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
    assert {"opttol=1e-05", "maxit=7", "maxtime_real=9.0", "algorithm=1"} <= set(
        str(caught.value).split()
    )


@pytest.mark.slow
@pytest.mark.parametrize("killed", [False, True])
def test_a_solver_that_hangs_is_ended_and_leaves_nothing(tmp_path, monkeypatch, killed):
    import psutil

    hang = f'sleep 600 & echo $! >"{tmp_path}/child"; {"sleep 0.2; kill $PPID; " * killed}wait'
    monkeypatch.setenv("TLQG_POUNCE", script(tmp_path / "hang", hang))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    ending = (SystemExit, "143") if killed else (tlqg.PlanningError, "time limit")
    monkeypatch.setattr(executables, "_GRACE", 0)
    options = {"time_limit": 60 if killed else 2}
    with pytest.raises(ending[0], match=ending[1]):
        tlqg.plan(scenario(POINT, solver={"name": "pounce", "options": options}))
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
        tlqg.plan(scenario(starts=1, solver__options=option))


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
                "newpoint",
                "ms_num_to_save",
                "ms_outsub",
                "tuner_outsub",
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


@pytest.mark.slow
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


def test_options_that_cannot_reach_another_solver_are_named(pounce, caplog):
    s = scenario(POINT, solver__options={"tolerance": 1e-7, "mu_strategy": "monotone"})
    tlqg.plan(s)
    assert not caplog.text
    tlqg.plan(s, "pounce")
    assert "not passed to pounce: mu_strategy, since" in caplog.text
    tlqg.plan(s, pyo.SolverFactory("ipopt", executable=str(pounce)))
    assert "tolerance, mu_strategy, since a solver object has its own options" in caplog.text


def test_running_out_of_time_quotes_the_users_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("TLQG_POUNCE", script(tmp_path / "hang", "exec sleep 600"))
    monkeypatch.setattr(executables, "_GRACE", 0)
    s = scenario(POINT, solver={"name": "pounce", "options": {"time_limit": 0.5}})
    model = tlqg.build_model(s)
    with deadline.within(0.5):
        time.sleep(0.2)  # as guesses, building and earlier solves would
        outcome = runner.Runner.of(s)(model)
    assert (outcome.status, outcome.message) == ("time limit", "ended at the time limit of 0.5 s")
