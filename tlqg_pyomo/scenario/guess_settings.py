"""The rules of thumb by which first guesses are made, in one place.

`planning.guesses` explains the words route, viewpoint and sketch. What a rule gains was measured by
switching it off alone, on random problems, trips across maps and examples whose guesses it changes.
Means are geometric, over 4 to 12 problems, so a tenth more or fewer iterations is weak evidence.
`scripts/ablation.py` makes such comparisons of cost and CPU time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GuessSettings:
    """How first guesses are drawn, ranked and timed. Read them as `scenario.search.guesses`."""

    # The roadmap on which routes among obstacles are found.
    corners_for_lattice: int = 200
    """Obstacles with this many corners in all get a lattice in place of a visibility graph. Without
    it, plans on building maps take 1.3 times the CPU time."""
    lattice_points_per_corner: int = 200
    """A lattice that needs more points than this for each corner gives way to the graph."""
    wall_toll: float = 4.0
    """On a lattice, an edge that grazes a wall costs this many times its length extra, so that
    routes keep clear. Without it, solves take 1.09 times the iterations."""
    body_margin: float = 0.25
    """A second visibility graph keeps the whole body clear of the walls, by this share of its
    radius or of a step, whichever is longer. Without it, plans cost up to 0.9% more."""

    # Which routes are tried, and in which order.
    ways_round: int = 12
    """The most routes on different sides of the obstacles that are rated for a visibility graph.
    With 1, plans cost the same on average, and solves take 1.06 times the iterations."""
    ways_round_on_lattice: int = 5
    """The same for a lattice. With 1, plans cost up to 3.2% more."""
    viewpoints: int = 8
    """Detours are rated by this many landmarks or corners of blind zones, the nearest to the way.
    Without them, plans cost up to 2.5% more."""
    scouted_places: int = 1500
    """For a lidar, its viewpoints are chosen from about so many places."""
    lidar_strictness: float = 5.0
    """With a lidar, a route that is too unsure for a gap or the goal is this much more put off."""
    tours_in_the_open: int = 2
    """Without obstacles, the best so many of those detours are tried before random ones. Without
    them, `gps-tunnel` costs 5% more."""
    distinct_distance: float = 0.1
    """A route is put off if it stays this near an earlier one, as a share of the shortest route's
    length. Without that, plans cost up to 8.9% more."""
    tight_gap_price: float = 0.05
    """The share by which a route's rating rises for each factor of e by which its gaps exceed the
    risk budget. Without it, solves take 1.3 times the iterations, and at worst 5 times."""

    # Easing: moving a route away from the walls.
    margin_sigmas: float = 4.0
    """The gap to leave beside the body, in standard deviations of the position's estimate. Without
    it, solves take 1.1 times the iterations, and at worst 2.4 times."""
    easing_rounds: int = 2
    """How often a route is smoothed and then pushed off the walls. With none, solves take 1.24
    times the iterations, and the `office` example costs 1.9% more."""
    easing_length: float = 2.0
    """The first round smooths over this many times the body's radius plus that gap. Without it,
    solves take 1.07 times the iterations, and `office` costs 1.1% more."""

    # Speeds and headings along a route.
    most_speedup: float = 2.5
    """A sketch lingers where sensing is good, and elsewhere goes at up to this many times its mean
    speed. At an even speed, plans cost up to 3.8% more."""
    turning_distance: float = 1.0
    """A steered robot begins to turn before a corner, by up to this many times the distance that
    takes as long as turning a radian. Turning on the spot, plans cost up to 1.7% more."""
    turns_weighed_by_effort: bool = True
    """Whether a sketch turns slowly where turning costs much effort, and not always as fast as the
    limits allow. Without that, plans cost up to 1.7% more."""
    may_reverse: bool = True
    """Whether a steered robot may drive a route backwards. This changed the guesses of one problem,
    a unicycle in a bug trap, which costs 6.7% more without it."""
    dodging_rows: int = 5
    """The rows of places on each side of a route to which the robot may step, to let a moving
    obstacle pass. With none, solves take 1.2 times the iterations, though no more CPU time."""

    # Controls that follow a sketch, by iterated LQR.
    following_effort: float = 0.05
    """The weight on each control, relative to the square of its influence on the tracking error."""
    following_tolerance: float = 0.02
    """The iterations end when one lowers the tracking cost by less than this share."""
    effort_factors_if_lost: tuple[float, ...] = (1e6, 1e4, 1e2)
    """Factors on `following_effort` to try in turn if the rollout ends far from the sketch. This
    changed the guesses of one problem, a quadrotor, and cuts its 118 iterations to 28."""

    # Guesses of other kinds.
    random_controls: int = 400
    """The samples in each round of the cross-entropy method. Without them, the tests' boat at rest
    beside its goal does not find the loop that it must sail."""
    curiosity: float = 10.0
    """The curious guess weighs the position's variance so that it adds this many times the plain
    guess's cost. It is the one guess that seeks good sensing when the cost asks for none. It is no
    sure gain: from the plain guess instead, `narrow-door` ends 4.4% cheaper."""

    # `horizon: auto`.
    horizon_factor: float = 1.5
    """The horizon is this many times the fewest steps that reach the goal, to leave time for
    sensing. It grows further in proportion to the shortest detour by a viewpoint."""
    most_horizon_factor: float = 3.0
    """The limit on the horizon over the fewest steps, however long that detour is."""
