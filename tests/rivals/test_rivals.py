from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import BERKELEY, POINT, SHELF, YOUBOT_COST, scenario, untimed

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.planners import enter
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.rivals.gaussian.objective import Objective
from tlqg_pyomo.rivals.gaussian.values import Expansion

GAUSSIAN, PARTICLES = ["ilqg", "selqr", "mlo"], ["particle-rhc", "observation-covariance"]
RIVALS = [*GAUSSIAN, *PARTICLES]
BERKELEY_COST = 24.5305  # T-LQG's, which ends on the goal's rim


def berkeley(**more):
    return scenario(BERKELEY, goal__radius=0.3, execution__max_steps=14, starts=1, **more)


@pytest.mark.slow
@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_goes_to_the_light_and_beats_blind(name):
    entrant = enter(name, s := berkeley())
    assert entrant.faults == [] and abs(entrant.plan.states[:, 0]).min() < 0.1
    assert entrant.plan.cost < BERKELEY_COST * (1.05 if name in GAUSSIAN else 1.1)
    runs = [simulate_run(s, entrant.loop(np.random.default_rng(i)), 0, i) for i in range(6)]
    assert sum(run.in_goal for run in runs) >= 5  # blind gets 23%
    assert not any(replan.failure for run in runs for replan in run.replans)


def test_the_innovation_term_predicts_the_cost_of_feedback():
    s = scenario(POINT, start__std=0.5, starts=1, execution__replanning="off")
    entrant = enter("ilqg", s)
    planner, plan = entrant.planner, entrant.plan
    nominal = planner.dynamics.rollout(s, lambda t, *_: plan.controls[t])
    foreseen = Expansion(Objective(s, planner._cost, nominal), nominal).cost - plan.cost
    runs = [simulate_run(s, entrant.loop(None), 0, i) for i in range(150)]
    # The effort of a run's own mean error averages out, and is taken off to see the rest.
    extra = [((run.controls - plan.controls) ** 2).sum() for run in runs]
    misses = [planner._cost.on_goal * s.goal.distance(run.means[-1]) ** 2 for run in runs]
    assert foreseen > 0.05 and np.mean(extra) + np.mean(misses) == pytest.approx(foreseen, 0.2)


@pytest.mark.parametrize("name", ["ilqg", "selqr"])
def test_nonlinear_sensing_reaches_the_same_optimum(name):
    assert enter(name, scenario(starts=1)).plan.cost == pytest.approx(YOUBOT_COST, 0.005)


@pytest.mark.parametrize("name", RIVALS)
def test_obstacles_limits_and_constraints_are_kept(name):
    s = scenario(
        POINT,
        obstacles=[{"circle": {"center": [2, 0.1], "radius": 0.3}}],
        constraints={"slow": {"require": "vx <= 0.4", "steps": [1, 2]}},
        limits={"states": {"x": [-1, 4.1]}, "control_norm": 0.7},
        starts=1,
    )
    entrant = enter(name, s)
    assert entrant.faults == []
    assert entrant.plan.controls[:2, 0] == pytest.approx([0.4, 0.4], abs=0.01)
    assert 0.3 < np.linalg.norm(entrant.plan.states - [2, 0.1], axis=1).min() < 0.6


@pytest.mark.parametrize("name", ["ilqg", "mlo", "particle-rhc"])
def test_a_goal_probability_alone_sends_a_rival_to_the_light(name):
    s = berkeley(cost__uncertainty=0, goal__probability=0.9, horizon=12)
    entrant = enter(name, s)
    assert entrant.faults == [] and entrant.plan.states[:, 0].max() > -1


@pytest.mark.parametrize("name", ["ilqg", "observation-covariance"])
def test_units_and_origin_change_nothing(name):
    origin = np.array([5e8, 4e9])
    sensor = {"model": "light-dark-quadratic", "light": origin[0], "darkness": 0.25, "floor": 1}
    far = scenario(
        BERKELEY,
        robot__noise=10,
        sensors=[sensor],
        start={"mean": origin + [-3500, 2000], "std": 1000},
        goal={"state": origin + [-3500, -2000], "radius": 300},
        cost={"uncertainty": 1e-5, "control": 1e-6},
        limits={"controls": {"vx": [-1000, 1000], "vy": [-1000, 1000]}},
        starts=1,
    )
    assert enter(name, far).plan.cost == pytest.approx(enter(name, berkeley()).plan.cost, 0.005)


@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_goes_on_after_its_plan_until_it_arrives(name):
    s = scenario(POINT, truth__push={"step": 8, "by": {"y": 1}}, sensors__0__noise=0.01, starts=1)
    run = simulate_run(s, enter(name, s).loop(np.random.default_rng(0)), 0)
    assert run.reached and run.in_goal and 8 < len(run.controls) < 14


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("particle-rhc", {}, "linear systems only, and the reading of range, bearing is not"),
        ("particle-rhc", {"robot": {"model": "youbot-heading"}}, "the robot's motion is not"),
        ("observation-covariance", {"constraints": SHELF}, "sure_half_way: its program has no cov"),
        ("ilqg", {"limits__control_rates": {"w1": 50}}, "does not apply with limits.control_rates"),
    ],
)
def test_a_rival_that_does_not_apply_says_why(name, changes, reason):
    with pytest.raises(tlqg.PlanningError, match=f"no plan from {name}: .*{reason}"):
        tlqg.simulate(scenario(**changes), 1, planners=[name])


@pytest.mark.slow
def test_their_figures_do_not_depend_on_the_workers():
    s = scenario(POINT, start__std=0.3, horizon=4, starts=1)
    alone = tlqg.simulate(s, 3, planners=RIVALS)
    with ThreadPoolExecutor(2) as threads:
        assert untimed(tlqg.simulate(s, 3, planners=RIVALS, executor=threads)) == untimed(alone)
    assert [one["in_goal"] for one in alone["planners"].values()] == [1] * 5
