"""The rules of thumb by which first guesses are made, in one place.

`planning.guesses` explains the words route, viewpoint and sketch. `scripts/ablation.py` shows
what each rule gains.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GuessSettings:
    """How first guesses are drawn, ranked and timed. Read them as `scenario.search.guesses`."""

    # The roadmap on which routes among obstacles are found.
    corners_for_lattice: int = 200
    """Obstacles with this many corners in all get a lattice in place of a visibility graph."""
    lattice_points_per_corner: int = 200
    """A lattice that needs more points than this for each corner gives way to the graph."""
    wall_toll: float = 4.0
    """On a lattice, an edge that grazes a wall costs this many times its length extra, so that
    routes keep clear."""
    body_margin: float = 0.25
    """A second visibility graph keeps the whole body clear of the walls, by this share of its
    radius or of a step, whichever is longer."""
    margin_sigmas: float = 4.0
    """The gap that routes leave beside the body, in standard deviations of the position."""
    easing_widths: tuple[float, ...] = (4.0, 0.5)
    """A route is smoothed and pushed off the walls once for each of these lengths. Their unit is
    half the sum of the body's radius and that gap."""

    # Which routes are tried, and in which order.
    ways_round: int = 6
    """The most routes on different sides of the obstacles that are rated, for each roadmap."""
    viewpoints: int = 8
    """Tours go by this many landmarks or corners of blind zones, those nearest the way, and by as
    many scouted places."""
    scouted_places: int = 1500
    """A sensor that has no landmarks is tried out at about so many places."""
    lidar_strictness: float = 5.0
    """With a lidar, a route that is too unsure for a gap or the goal is this much more put off:
    no slope leads a solve to the wall that it lacks."""
    tight_gap_price: float = 0.05
    """The share by which a route's rating rises for each factor of e by which its gaps exceed the
    risk budget."""
    distinct_distance: float = 0.1
    """A route is put off if it stays this near an earlier one, as a share of the shortest route's
    length."""

    # Speeds and headings along a route.
    most_speedup: float = 2.5
    """A sketch lingers where sensing is good, and elsewhere goes at up to this many times its mean
    speed."""
    dodging_rows: int = 5
    """The rows of places on each side of a route to which the robot may step, to let a moving
    obstacle pass."""

    # Controls that follow a sketch, by iterated LQR.
    following_effort: float = 0.05
    """The weight on each control, relative to the square of its influence on the tracking error."""
    following_tolerance: float = 0.02
    """The iterations end when one lowers the tracking cost by less than this share."""
    effort_factors_if_lost: tuple[float, ...] = (1e6, 1e4, 1e2)
    """Factors on `following_effort` to try in turn if the rollout ends far from the sketch."""

    # The curious guess.
    curiosity: float = 10.0
    """The curious guess weighs the position's variance so that it adds this many times the plain
    guess's cost. It is the one guess that seeks good sensing when the cost asks for none."""

    # `horizon: auto`.
    horizon_factor: float = 1.5
    """The horizon is this many times the fewest steps that reach the goal, to leave time for
    sensing. It grows further in proportion to the shortest detour by a viewpoint."""
    most_horizon_factor: float = 3.0
    """The limit on the horizon over the fewest steps, however long that detour is."""
