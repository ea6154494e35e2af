"""A trip across a map, written by hand in CasADi: what a user would write without this package.

It optimises one route. Each step keeps behind a few half-planes, which are parameters, so the
problem is compiled once and then solved again about each answer until the cost settles. The
margin is a fixed number of the estimate's standard deviations, so it promises no collision risk.
"""

import casadi as ca
import numpy as np
from problems import trips
from problems.grid import Grid, Lattice
from problems.trips import DT, Trip
from scipy.ndimage import gaussian_filter1d

PLANES = 4  # for each step
RAYS = 90  # along which each step looks for walls
MOVE = 1.2  # metres that one solve may move a position, along each axis
SIGMAS = 4  # the margin
SETTLED, ROUNDS = 2e-3, 10  # the relative change of cost at which to stop, and the most solves
P_UNIT = 1e-3  # of the covariance variables, which brings them near 1
LOWER = np.tril_indices(3)

# The unknowns are a table with a row for each step: its control, and the belief after it.
CONTROL, POSITION, BELIEF, COVARIANCE, WIDTH = np.s_[:2], np.s_[2:4], np.s_[2:], np.s_[5:], 11


def solve(grid: Grid, trip: Trip) -> tuple[np.ndarray, float]:
    """The controls (K, 2) and their cost, which is NaN if the last solve failed."""
    start = np.r_[trip.mean, trip.covariance[LOWER] / P_UNIT]
    kalman = _kalman_step(trip.beacons)
    table = _first_guess(grid, trip, start, kalman)
    solver, low_rows = _compile(trip, start, kalman)

    low, high = np.full((2, *table.shape), np.inf) * [[[-1]], [[1]]]
    low[:, CONTROL], high[:, CONTROL] = [0, -trips.TOP_TURN], [trips.TOP_SPEED, trips.TOP_TURN]
    cost = np.inf
    for _ in range(ROUNDS):
        low[:, POSITION], high[:, POSITION] = table[:, POSITION] - MOVE, table[:, POSITION] + MOVE
        planes = _half_planes(grid, trip.mean[:2], table)
        answer = solver(
            x0=table.ravel(),
            p=planes.ravel(),
            lbx=low.ravel(),
            ubx=high.ravel(),
            lbg=low_rows,
            ubg=0,
        )
        table, before, cost = answer["x"].full().reshape(table.shape), cost, float(answer["f"])
        if abs(before - cost) < SETTLED * cost:
            break
    return table[:, CONTROL], cost if solver.stats()["success"] else np.nan


def _kalman_step(beacons: np.ndarray) -> ca.Function:
    """(belief, control, next state) -> (where the control leads, the next covariance).

    A belief is the state and the lower triangle of P. The readings are taken one at a time.
    """
    belief, u, there = ca.SX.sym("belief", 9), ca.SX.sym("u", 2), ca.SX.sym("there", 3)
    x, P = belief[:3], ca.SX(3, 3)
    for entry, (i, j) in enumerate(zip(*LOWER)):
        P[i, j] = P[j, i] = P_UNIT * belief[3 + entry]
    moved = x + DT * ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])
    A = ca.jacobian(moved, x)
    G = ca.jacobian(moved, u) @ np.diag([trips.SPEED_NOISE, trips.TURN_NOISE])
    P = A @ P @ A.T + G @ G.T

    readings = [(there[0], trips.FIX_NOISE), (there[1], trips.FIX_NOISE)]
    readings.append((there[2], trips.COMPASS_NOISE))
    for beacon in beacons:
        distance = ca.sqrt(ca.sumsqr(there[:2] - beacon) + trips.BEACON_HEIGHT**2)
        readings.append((distance, trips.RANGE_NOISE + trips.RANGE_GROWTH * distance))
    for reading, noise in readings:
        h = ca.gradient(reading, there)
        Ph = P @ h
        P = ca.tril2symm(ca.tril(P - Ph @ (Ph / (h.T @ Ph + noise**2)).T))
    packed = ca.vertcat(*(P[i, j] for i, j in zip(*LOWER))) / P_UNIT
    return ca.Function("kalman", [belief, u, there], [moved, packed], {"cse": True})


def _compile(trip: Trip, start: np.ndarray, kalman: ca.Function) -> tuple[ca.Function, np.ndarray]:
    """IPOPT over the table, with the planes as parameters, and each constraint's lower bound."""
    before, row = ca.SX.sym("before", 9), ca.SX.sym("row", WIDTH)
    planes = ca.SX.sym("planes", 3, PLANES)
    predicted = ca.vertcat(*kalman(before, row[CONTROL], row[BELIEF][:3]))
    beyond = [planes.T @ ca.vertcat(end, -1) for end in (before[:2], row[POSITION])]
    step = ca.Function(
        "step", [before, row, ca.vec(planes)], [ca.vertcat(row[BELIEF] - predicted, *beyond)]
    )

    table, walls = ca.MX.sym("table", WIDTH, trip.steps), ca.MX.sym("walls", 3 * PLANES, trip.steps)
    rows = step.map(trip.steps)(ca.horzcat(start, table[BELIEF, :-1]), table, walls)
    miss = ca.sumsqr(table[POSITION, -1] - trip.goal) / trips.GOAL_RADIUS**2 - 1
    traces = P_UNIT * ca.DM(np.eye(3)[LOWER]).T @ table[COVARIANCE, :]
    cost = trips.UNCERTAINTY_WEIGHT * ca.sum2(traces) + ca.sumsqr(table[CONTROL, :])
    program = {
        "x": ca.vec(table),
        "p": ca.vec(walls),
        "f": cost,
        "g": ca.vertcat(ca.vec(rows), miss),
    }
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_iter": 300}
    solver = ca.nlpsol("trip", "ipopt", program, {"print_time": False, "ipopt": options})
    return solver, np.array(([0.0] * 9 + [-np.inf] * 2 * PLANES) * trip.steps + [-np.inf])


def _first_guess(grid: Grid, trip: Trip, start: np.ndarray, kalman: ca.Function) -> np.ndarray:
    """The table of a robot that turns on the spot, then follows the shortest way at one speed."""
    way = Lattice(grid, trips.RADIUS + 0.8 * trips.ROOM).way(trip.mean[:2], trip.goal)
    way[1:-1] = gaussian_filter1d(way, 1.5, axis=0, mode="nearest")[1:-1]  # rounds off the lattice
    legs = np.diff(way @ [1, 1j])
    headings = np.unwrap(np.r_[trip.mean[2], np.angle(legs[abs(legs) > 1e-6])])
    travelled = np.r_[0, abs(legs[abs(legs) > 1e-6]).cumsum()]
    poses = np.c_[way[np.r_[True, abs(legs) > 1e-6]], np.r_[headings[1:], headings[-1]]]

    turning = int(np.ceil(abs(headings[1] - headings[0]) / (trips.TOP_TURN * DT)))
    stations = np.linspace(0, travelled[-1], trip.steps - turning + 1)
    driven = np.transpose([np.interp(stations, travelled, column) for column in poses.T])
    states = np.vstack([np.linspace(trip.mean, driven[0], turning, endpoint=False), driven])

    changes, table = np.diff(states, axis=0) / DT, np.empty((trip.steps, WIDTH))
    table[:, CONTROL] = np.c_[np.hypot(*changes.T[:2]), changes[:, 2]]
    belief = start
    for row, state in zip(table, states[1:]):
        row[BELIEF] = belief = np.r_[state, kalman(belief, row[CONTROL], state)[1].nonzeros()]
    return table


def _walls_in_sight(grid: Grid, points: np.ndarray) -> np.ndarray:
    """(K, RAYS, 2): the first blocked cell on each ray from each point, or a place far along it."""
    turns = np.linspace(0, 2 * np.pi, RAYS, endpoint=False)
    directions = np.c_[np.cos(turns), np.sin(turns)]
    ranges = np.arange(0, 1.5 * MOVE + 2 * trips.RADIUS, 0.8 * grid.resolution)
    cells = grid.cells(points[:, None, None] + directions[:, None] * ranges[:, None])
    hits = grid.blocked[cells[..., 0], cells[..., 1]]
    first = np.take_along_axis(cells, hits.argmax(axis=2)[..., None, None], axis=2)[:, :, 0]
    far = points[:, None] + 100 * directions
    return np.where(hits.any(axis=2)[..., None], grid.centres(first), far)


def _half_planes(grid: Grid, origin: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(K, PLANES, 3): rows (n, c), such that a position p is clear where n . p <= c.

    For all steps at once, each plane faces the nearest wall that the earlier planes leave in view.
    """
    ends = np.vstack([origin, table[:, POSITION]])
    middles, halves = (ends[1:] + ends[:-1]) / 2, np.diff(ends, axis=0) / 2
    walls = _walls_in_sight(grid, middles) - middles[:, None]
    along = np.einsum("kri,ki->kr", walls, halves) / ((halves**2).sum(axis=1)[:, None] + 1e-12)
    towards = walls - along.clip(-1, 1)[..., None] * halves[:, None]  # from the step's chord
    gaps = np.linalg.norm(towards, axis=2) + 1e-9

    xx, xy, yy = P_UNIT * table[:, COVARIANCE].T[:3]
    steps, in_view, planes = np.arange(len(table)), np.ones(gaps.shape, bool), []
    for _ in range(PLANES):
        ray = np.where(in_view, gaps, np.inf).argmin(axis=1)
        normal = towards[steps, ray] / gaps[steps, ray, None]
        depths = np.einsum("kri,ki->kr", walls, normal)
        in_view &= depths < depths[steps, ray, None] - grid.resolution / 2
        a, b = normal.T
        spread = np.sqrt(np.abs(a * a * xx + 2 * a * b * xy + b * b * yy))
        margin = trips.RADIUS + grid.resolution / np.sqrt(2) + SIGMAS * spread
        planes.append(np.c_[normal, depths[steps, ray] + (normal * middles).sum(axis=1) - margin])
    return np.stack(planes, axis=1)
