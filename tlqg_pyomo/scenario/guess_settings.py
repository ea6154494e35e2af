"""The rules of thumb by which first guesses are made, in one place."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GuessSettings:
    """How first guesses are drawn, ranked and timed. Read them as `scenario.search.guesses`."""

    margin_sigmas: float = 4.0
    wall_toll: float = 4.0
    corners_for_lattice: int = 200
    lattice_points_per_corner: int = 200
    body_margin: float = 0.25
    ways_round: int = 12
    ways_round_on_lattice: int = 5
    viewpoints: int = 8
    viewpoints_per_tour: int = 3
    tours_in_the_open: int = 2
    distinct_distance: float = 0.1
    shortest_route_second: bool = True
    tight_gap_price: float = 0.05
    true_spread_ratio: float = 1.4
    easing_rounds: int = 2
    most_speedup: float = 2.5
    turning_distance: float = 1.0
    turns_weighed_by_effort: bool = True
    promising_cost_ratio: float = 1.5
    steps_on_corners: bool = True
    easing_length: float = 2.0
    may_reverse: bool = True
    random_controls: int = 400
    dodging_rows: int = 5
    effort_factors_if_lost: tuple[float, ...] = (1e6, 1e4, 1e2)
    following_effort: float = 0.05
    following_tolerance: float = 0.02
    curiosity: float = 10.0
    horizon_factor: float = 1.5
    most_horizon_factor: float = 3.0
