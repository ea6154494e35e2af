"""The constants of the search for a plan, in one place.

The search optimises one or more first guesses. Each goes through rounds, in which the surrogates
are placed about the last path, the model is solved, and the solution is verified.
`scripts/ablation.py` shows what each rule of thumb gains.
"""

from dataclasses import dataclass

from tlqg_pyomo.scenario.guess_settings import GuessSettings


@dataclass(frozen=True)
class SearchSettings:
    """How the planner looks for a plan. Every scenario carries these as `scenario.search`.

    Lengths are shares of the problem's length, and prices are shares of its typical cost.
    """

    guesses: GuessSettings = GuessSettings()
    """How first guesses are made."""

    # How many first guesses are optimised, unless the scenario says `starts`.
    starts_among_obstacles: int = 4
    most_explored: int = 72
    """Starts that single shooting compares, if it keeps finding new optima."""
    retries: int = 2
    """Further guesses to try when none of the starts has given a plan."""
    dearer_route: float = 1.5
    """Once there is a plan, a route whose guess costs this many times the best one's is skipped."""
    dearer_route_if_cluttered: float = 1.05
    cluttered_rows: int = 200
    """A path with this many rows for obstacles is cluttered, and its solves are slow."""

    # A lidar, whose information the model has as a surrogate about the last path.
    slight_surprise: float = 1.1
    """If a solution's true variance is this many times the model's, the next round moves less,"""
    tolerable_surprise: float = 2.0
    """and beyond this the round is done again."""
    hopelessly_unsure: float = 0.5
    """Once there is a plan, a guess that ends too unsure for the goal by this share is skipped."""
    least_reach: float = 0.1
    """The rounds end when a path may move by only this share of what the first could,"""
    lidar_settled: float = 0.01
    """or when one changes the objective by less than this share."""

    # A design.
    design_starts: int = 2
    """Further first guesses for each designed parameter, spread over the ranges,"""
    most_design_starts: int = 6
    dt_reach: float = 0.2
    """Among moving obstacles, the share by which one round may change a designed `dt`."""

    sensitivities: bool = True
    """Whether a plan keeps what its sensitivities need. A sweep is a little faster without."""

    # The rounds from one first guess.
    rounds: int = 20
    settled: float = 2e-3
    """A round that changes the objective by less than this share is the last."""
    catching_up: float = 2.0
    """A start is dropped if it lags the best plan by over this many times its last round's gain,"""
    hopeless_lag: float = 0.1
    """or by over this share of the best objective."""
    diagnosis_rounds: int = 2
    """When there is no plan: the relaxed solves, each about the solution to the last."""

    # The kinks of abs, min, max and hypot, which the solver sees rounded.
    first_rounding: float = 0.02
    final_rounding: float = 2e-3
    """A first plan goes on narrowing to this, and further only while its solution fails."""
    least_rounding: float = 5e-8
    narrowing: float = 4.0
    """The factor from one round to the next."""

    # Probabilities.
    averaged_noise: bool = True
    """Margins count on the sensors' noise averaged over the true spread, and not on that at the
    planned pose. Only plans from older files are judged without it."""
    extra_margin: float = 0.004
    """The share that is asked beyond a margin, since the gains move with the path. It doubles
    whenever a solution falls short,"""
    most_extra_margin: float = 0.2
    costly_chances: float = 0.03
    """Their margins are optimised too, by sensing, if they raise the objective by this share."""
    shortfall_price: float = 3.0
    """What a replan pays for doing without a whole margin, which it may rather than fail."""
    reserve_sigmas: float = 2.0
    """With `goal.probability`, the last controls keep this much feedback clear of their limits,"""
    most_reserve: float = 0.5
    """but at most this share of a limit."""

    # Monte Carlo validation, and the solves with wider margins for a plan that fails it.
    first_runs: int = 250
    """A plan that is clearly safe passes after this many runs, or a few more for a small rate."""
    runs: tuple[int, int] = (2000, 6000)
    """Any other gets enough runs for 100 failures at the asked rate, within these bounds."""
    cheap_driving: float = 3e6
    """Work is runs K n (n + readings)^2. This much is quick, and is always spent, since
    more runs leave less doubt and so need less margin."""
    driving_work: float = 2e9
    """A large robot gets fewer runs, so that the work is at most this: a few seconds."""
    widenings: int = 6
    widened_shortfall_price: float = 100.0
    """So high that a solve does without a part of a widened margin only if that is out of reach."""
    first_overshoot: float = 0.2
    """A wider margin has this share more than the runs lacked, since a changed plan saturates
    differently. It doubles with each further try."""

    # Obstacles, as separating lines.
    lines: int = 4
    """The model has this many for each step and ball."""
    turning_lines: int = 1
    """The nearest this many may always turn. Others may if they are crossed, or add risk."""
    reach_steps: float = 6.0
    """One round may move a position by this many mean steps,"""
    reach_of_path: float = 0.2
    """or by this share of the path's length, so that a few rounds cross a room."""
    further_turn: float = 0.1
    """The radians that a line at its limit is expected to turn in the next round."""
    clearance: float = 2e-4
    """Kept beyond the body's radius, for the solver's tolerance."""

    # The collision budget.
    budget_share: float = 0.97
    """What the model may spend, since the spreads move with the path."""
    budget_reserve: float = 4.0
    """A plan tries for this many times less risk than the budget, as its replans spend some too."""
    replan_budget_reserve: float = 30.0
    reserve_price: float = 0.02
    """What a plan pays for each factor of e in that reserve."""
    excess_price: float = 3.0
    """What it pays for each factor of e over the budget."""
    replan_excess_price: float = 0.5
    """Less, since a replan must make the best of where the robot is."""
    costly_margins: float = 0.25
    """Fixed margins solve faster. They are optimised too only if they raise the objective by this
    share, or block a route that is as much cheaper."""

    # Obstacles, as the paper's barrier.
    barrier_ellipses: int = 6
    """The most that count for each step and ball, the nearest first."""
    stiffest_barrier: float = 300.0
    """Beyond this many times its first weight the barrier swamps the cost, and cannot help."""

    # Stops.
    retimings: int = 3
    """Solves in which the best plan is tried with other steps for its stops."""
    worth_retiming: float = 0.003
    """The share of the cost that such a solve must be expected to save."""
    stop_pull: float = 8.0
    """Draws a replan to a stop's centre: the cost on its rim, over the trip's cost per radius."""

    # A new task.
    rescaling: float = 30.0
    """A new task whose length or cost differs by this factor gets a model with its own scales."""
