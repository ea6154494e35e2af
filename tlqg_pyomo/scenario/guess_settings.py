"""The rules of thumb by which first guesses are made, in one place."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GuessSettings:
    """How first guesses are drawn, ranked and timed. Read them as `scenario.search.guesses`."""

    sigmas: float = 4.0
    crowding: float = 4.0
    lattice_corners: int = 200
    lattice_points_per_corner: int = 200
    roomy_margin: float = 0.25
    sides: int = 12
    lattice_sides: int = 5
    viewpoints: int = 8
    tour_stops: int = 3
    open_tours: int = 2
    apart: float = 0.1
    shortest_second: bool = True
    tight_gap_price: float = 0.05
    true_spread: float = 1.4
    easing_rounds: int = 2
    fastest: float = 2.5
    bend: float = 1.0
    thrifty: bool = True
    promising: float = 1.5
    near_sides: float = 1.2
    rounding: float = 2.0
    reverse: bool = True
    random_controls: int = 400
    dodging_rows: int = 5
    gentler: tuple[float, ...] = (1e6, 1e4, 1e2)
    follow_effort: float = 0.05
    follow_settled: float = 0.02
    curiosity: float = 10.0
    horizon_room: tuple[float, float] = (1.5, 3.0)
