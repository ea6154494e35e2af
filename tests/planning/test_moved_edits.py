"""A term that was added to the objective stays at its step, in a replan of another length."""

import pytest
from support import FORMULATIONS, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg


def replanned(edit, formulation="simultaneous", times=1):
    """After two of eight steps, over eight again: the run's step t is the new plan's t - 2."""
    s = scenario(POINT, formulation=formulation, execution__replanning="paper", goal__radius=2)
    edit(model := tlqg.build_model(s))
    controller = tlqg.Controller(s, tlqg.solve(model))
    quiet_steps(s, controller, 2)
    assert all(controller.replan() for _ in range(times)) and len(controller.plan.controls) == 8
    return controller.plan


def pull(model, t):
    return 1e4 * (model.x[t, "y"] - 1) ** 2


def at_one(plan):
    return [t + 2 for t, y in enumerate(plan.states[:, 1]) if t and abs(y - 1) < 0.002]


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_term_for_one_step_stays_at_that_step(formulation):
    def edit(model):
        model.cost.expr += pull(model, 5) + 1e4 * (model.x[7, "y"] + 0.5) ** 2

    plan = replanned(edit, formulation, times=2)
    assert at_one(plan) == [5] and plan.states[5, 1] == pytest.approx(-0.5, abs=0.002)


@pytest.mark.parametrize(
    ("steps", "expected"), [([8], [10]), ([7, 8], [7, 8, 9, 10]), ([4, 8], [4, 10])], ids=str
)
def test_a_final_term_follows_the_end_and_a_running_one_goes_on_to_it(steps, expected):
    def edit(model):
        model.own_cost += sum(pull(model, t) for t in steps) + 1e4 * (model.x[6, "y"] + 1) ** 2

    assert at_one(replanned(edit)) == expected


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_the_cost_of_one_step_moves_and_the_models_own_sums_do_not(formulation):
    def edit(model):
        model.cost.expr = 2 * (model.cost.expr + 3 * model.effort[5] + model.uncertainty[1])

    speeds = replanned(edit, formulation).controls[:, 0]
    assert speeds / speeds[0] == pytest.approx([1, 1, 1 / 4, 1, 1, 1, 1, 1], abs=1e-3)


@pytest.mark.parametrize(("steps", "expected"), [([8], [10]), ([7, 8], [7, 8, 9, 10])], ids=str)
def test_a_final_bound_follows_the_end_and_a_running_one_goes_on_to_it(steps, expected):
    def edit(model):
        model.own_cost += sum(10 * (model.x[t, "y"] - 1.5) ** 2 for t in model.steps)
        for t in steps:
            model.x[t, "y"].setub(1)

    assert at_one(replanned(edit)) == expected


def test_an_edit_to_one_step_that_is_not_moved_is_named_once(caplog):
    replanned(lambda model: model.effort[5].set_value(4 * model.effort[5].expr), times=2)
    assert caplog.text.count("effort: edited at a single step") == 1
