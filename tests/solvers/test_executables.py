"""Real AMPL solvers, where they are on PATH, and the ways to name one and to see what it does."""

import json
import os
import shutil

import pyomo.environ as pyo
import pytest
from support import POINT, YOUBOT, YOUBOT_COST, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.plan import OPTIMAL
from tlqg_pyomo.model.algebra.expressions import Objective, Recurrence
from tlqg_pyomo.solvers.runner import Runner


def installed(program):
    return shutil.which(program) or pytest.skip(f"{program} is not on PATH")


@pytest.fixture(params=["ipopt-ampl", "bonmin"])
def real(request):
    installed(request.param.removesuffix("-ampl"))
    return request.param


def test_a_plan_says_that_the_ipopt_on_path_stood_for_that_of_idaes(tmp_path, monkeypatch):
    installed("ipopt")
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    monkeypatch.delenv("TLQG_IPOPT_IDAES", raising=False)
    tlqg.plan(scenario(POINT), "ipopt-idaes").save(tmp_path / "plan.json")
    plan = tlqg.load_plan(tmp_path / "plan.json")
    assert plan.solver == "ipopt-idaes"
    assert plan.solver_version.startswith("Ipopt 3.") and "from PATH" in plan.solver_version


def test_a_plan_from_a_file_without_a_version_has_none(youbot_plan, tmp_path):
    youbot_plan.save(path := tmp_path / "plan.json")
    stored = json.loads(path.read_text())
    assert "in CasADi" in stored.pop("solver_version")
    path.write_text(json.dumps(stored))
    assert tlqg.load_plan(path).solver_version == ""


@pytest.mark.parametrize("name", ["ipopt", "pounce"])
def test_tee_shows_the_log_for_one_command(cli, name, request):
    if name == "pounce":
        request.getfixturevalue("pounce")
    words = "plan", YOUBOT, "--solver", name, "--no-plots"
    assert "inf_pr" in cli(*words, "--tee").out
    assert "TLQG_TEE" not in os.environ


def test_any_executable_is_given_on_the_command_line(cli, pounce, tmp_path):
    ran = cli("plan", YOUBOT, "--solver", pounce, "--no-plots", "--out", "out")
    assert "executable)\n  solved by POUNCE" in ran.out and "inf_pr" not in ran.out
    text = (tmp_path / "out/plan.json").read_text()
    assert json.loads(text)["cost"] == pytest.approx(YOUBOT_COST) and str(pounce) not in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--solver", "./missing"], "--solver: ./missing is not an executable"),
        (["--solver", "executable"], "give --solver the path of one, or set TLQG_EXECUTABLE"),
        (["--set", "solver=./mine"], "may not name a program"),
        (["--set", "solver.name=./mine"], "may not name a program"),
        (["--solver", "snopt"], "put `snopt` on PATH, or set TLQG_SNOPT"),
    ],
)
def test_an_executable_that_cannot_be_used_is_refused(cli, monkeypatch, words, message):
    monkeypatch.setenv("PATH", "")
    ran = cli("plan", YOUBOT, *words)
    assert ran.code == 2 and message in ran.err


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("bonmin", "bonmin.file_solution"),
        ("scip", "visual/vbcfilename"),
        ("executable", "writeprob"),
        ("snopt", "specs"),
    ],
)
def test_no_solver_gets_an_option_that_names_a_file(name, option):
    with pytest.raises(tlqg.ScenarioError, match="may not make a solver load or write files"):
        scenario(POINT, solver={"name": name, "options": {option: "x"}})


def test_a_plug_in_adds_a_solver(pounce, tmp_path, monkeypatch, caplog):
    (record := tmp_path / "mine-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (record / "entry_points.txt").write_text(
        "[tlqg_pyomo.solvers]\nmine = my_solvers:GOOD\nbroken = my_solvers:BAD\n"
    )
    good = {"executable": pounce.name, "spelling": {"max_iterations": "max_iter"}}
    (tmp_path / "my_solvers.py").write_text(f"GOOD, BAD = {good!r}, {{'program': 1}}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(pounce.parent), os.pathsep)
    plan = tlqg.plan(scenario(solver={"name": "mine", "options": {"tolerance": 1e-6}}))
    assert (plan.solver, plan.cost) == ("mine", pytest.approx(YOUBOT_COST))
    assert "not passed to mine: tolerance" in caplog.text
    idle = tlqg.plan(scenario(starts=1, solver={"name": "mine", "options": {"max_iterations": 0}}))
    assert idle.cost > 1.01 * YOUBOT_COST and idle.residual > OPTIMAL  # the first guess, verified
    with pytest.raises(tlqg.ScenarioError, match="plug-in 'broken' fails to load.*program"):
        tlqg.plan(scenario(POINT, solver="broken"))


@pytest.mark.parametrize("example", ["quadrotor", "active-slam"])
def test_many_states_are_refused_at_once_with_the_remedy(pounce, monkeypatch, example):
    monkeypatch.setenv("TLQG_IPOPT_AMPL", str(pounce))
    with pytest.raises(tlqg.ScenarioError, match="use the solver ipopt or pounce.*to try anyway"):
        tlqg.plan(tlqg.load_scenario(example), "ipopt-ampl")


def every_operation():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(0.1, 0.9), initialize=0.5)
    m.held = pyo.Var(initialize=0.3)
    m.held.fix()
    m.zero = pyo.Param(initialize=0.0, mutable=True)
    m.endless = pyo.Param(initialize=float("inf"), mutable=True)
    names = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh atanh".split()  # noqa: SIM905
    shared = x[0] * x[1]
    m.mixed = pyo.Constraint(
        expr=sum(getattr(pyo, name)(shared) / i for i, name in enumerate(names, 1)) <= 1.2
    )
    m.kinked = pyo.Constraint(
        expr=pyo.Expr_if(x[2] >= m.zero, abs(x[2] - 2), 7) + pyo.acosh(2 + x[3]) / x[0] == 4
    )
    m.plain = pyo.Constraint(expr=x[3] <= pyo.exp(m.held) / 2 - m.zero * x[1])
    m.idle = pyo.Constraint(expr=x[0] ** 2 <= m.endless)
    m.settled = pyo.Constraint(expr=m.held + m.zero * x[0] <= 1)
    m.gain = pyo.Objective(expr=-sum((v - 0.8) ** 2 for v in x.values()), sense=pyo.maximize)
    m.dual, m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix()
    m.scaling_factor.update([(x[1], 10), (m.mixed, 0.1), (m.gain, 5)])
    return m


def test_the_nl_file_states_the_problem_that_the_embedded_solver_solves():
    installed("ipopt")
    ours, theirs, runner = every_operation(), every_operation(), Runner("ipopt-ampl", {})
    for zero in (0.0, 0.1):  # the second changes which terms are left out
        ours.zero = theirs.zero = zero
        assert runner(ours).status == Runner("ipopt", {})(theirs).status == "solved"
        assert ours.x.extract_values() == pytest.approx(theirs.x.extract_values(), abs=1e-6)
        for name in ("mixed", "kinked", "plain"):
            wanted = theirs.dual[theirs.component(name)]
            assert ours.dual[ours.component(name)] == pytest.approx(wanted, abs=1e-5)
    ours.zero, ours.held.value = 0.0, 2
    assert "settled is fixed" in runner(ours).message


def test_a_whole_number_is_found_from_a_fractional_guess_whatever_its_scale():
    installed("bonmin")
    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.Integers, bounds=(-9, 9), initialize=0.4)
    m.x, m.idle = pyo.Var(initialize=1), pyo.Var(bounds=(2, 3), initialize=5)
    m.off = pyo.Param(initialize=0.0, mutable=True)
    m.tie = pyo.Constraint(expr=m.x == 2 * m.n + m.off * m.idle)
    m.cost = pyo.Objective(expr=(m.x - 6.6) ** 2)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.n] = 7
    assert Runner("bonmin", {})(m).status == "solved"
    assert (m.n.value, m.x.value, m.idle.value) == pytest.approx((3, 6, 3))


@pytest.mark.parametrize("name", ["ipopt", "ipopt-ampl"])
def test_a_recurrence_that_doubles_its_terms_at_each_step_is_solved(name):
    """x[t] = sqrt(x[t-1] x[t-1]) + u has 2^60 terms as a tree, and ends at 1 + 60 u."""
    if name != "ipopt":
        installed("ipopt")
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=0), Recurrence(range(61), initialize=1.0)
    for t in range(1, 61):
        m.x[t].set_value(pyo.sqrt(m.x[t - 1] * m.x[t - 1]) + m.u)
    m.cost = Objective(expr=(m.x[60] - 4) ** 2)
    assert Runner(name, {})(m).status == "solved"
    assert m.u.value == pytest.approx(0.05)


def test_a_model_with_nothing_free_needs_no_solve(pounce):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.x.fix()
    m.low, m.cost = pyo.Constraint(expr=m.x <= 2), pyo.Objective(expr=m.x**2)
    assert Runner("pounce", {})(m).status == "solved"
    m.x.fix(3)
    assert Runner("pounce", {})(m).message == "low is fixed, and is not met"


@pytest.mark.slow
def test_any_executable_meets_the_riccati_rows_with_a_lidar(monkeypatch):
    monkeypatch.setenv("TLQG_EXECUTABLE", installed("ipopt"))
    problem = tlqg.load_scenario("two-rooms")
    assert tlqg.plan(problem, "executable").cost == pytest.approx(tlqg.plan(problem).cost, 2e-2)


def test_ipopt_starts_from_the_last_multipliers():
    installed("ipopt")
    model, runner = tlqg.build_model(scenario()), Runner("ipopt-ampl", {})
    first = runner(model)
    assert runner(model, warm=first.multipliers).iterations < runner(model).iterations


def test_an_executable_refuses_a_misspelt_option_and_keeps_to_its_iterations(real):
    with pytest.raises(tlqg.ScenarioError, match="refuses an option.*max_itre"):
        tlqg.plan(scenario(POINT, solver={"name": real, "options": {"max_itre": 5}}))
    outcome = Runner(real, {"max_iterations": 2})(tlqg.build_model(scenario()))
    assert outcome.status == "iteration limit"


@pytest.mark.slow
@pytest.mark.parametrize("example", ["arm", "ferry", "cluttered-room"])
def test_probabilities_and_obstacles_cost_what_they_do_by_default(real, example):
    problem = tlqg.load_scenario(example)
    assert tlqg.plan(problem, real).cost == pytest.approx(tlqg.plan(problem).cost, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["textbook", "single-shooting"])
def test_the_other_formulations_cost_the_same(real, formulation):
    short = {"horizon": 6, "dt": 2.0, "starts": 1}
    wanted = tlqg.plan(scenario(**short)).cost
    assert tlqg.plan(scenario(formulation=formulation, **short), real).cost == pytest.approx(wanted)


@pytest.mark.slow
def test_a_design_and_its_replan(real):
    changes = {"design": {"dt": [0.1, 2]}, "cost__time": 5}
    wanted, plan = tlqg.plan(scenario(**changes)), tlqg.plan(scenario(solver=real, **changes))
    assert plan.design == pytest.approx(wanted.design, 1e-4)
    assert plan.sensitivities == pytest.approx(wanted.sensitivities, abs=1e-2)
    controller = tlqg.Controller(plan.scenario, plan)
    controller.act()
    controller.observe({})
    assert controller.replan() and controller.plan.solver_version == plan.solver_version


@pytest.mark.slow
def test_bonmin_takes_an_integer_variable():
    installed("bonmin")
    model = tlqg.build_model(
        scenario(solver={"name": "bonmin", "options": {"bonmin.node_limit": 9}})
    )
    model.halves = pyo.Var(within=pyo.Integers, bounds=(-9, 9), initialize=2)
    model.on_a_line = pyo.Constraint(expr=model.x[12, "y"] == model.halves / 2)
    doubled = 2 * tlqg.solve(model).states[12, 1]
    assert doubled == pytest.approx(round(doubled), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["drone", "office"])
def test_ipopts_executable_takes_at_most_five_times_the_defaults_time(example):
    installed("ipopt")

    def seconds(solver):
        began = sum(os.times()[:4])  # of CPU, with that of child processes
        tlqg.plan(tlqg.load_scenario(example), solver)
        return sum(os.times()[:4]) - began

    assert seconds("ipopt-ampl") <= 5 * seconds("ipopt")
