"""The components that keep the body behind separating lines. They are declared once.

Each step and ball has the same few slots for lines. A line touches an obstacle at a `pivot`, and
its `angle` is that of its normal. The ball must be beyond the line at both ends of the step, by its
radius and by `sigmas` standard deviations. A slot that is not in use has a `clearance` of minus
infinity, which leaves its rows without a bound.

The corners of a footprint's convex part share their lines and margins, and each has its own rows.
"""

import math
from itertools import cycle, product, repeat

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import InequalityExpression, RangedExpression

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.symbols import SYMBOLS, record, unknowns
from tlqg_pyomo.expressions.tape import Array, Tape, Term
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.algebra.terms import ExpressionWriter, SharedTerms
from tlqg_pyomo.model.families import total
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.system.feedback import margin
from tlqg_pyomo.system.system import Robot

ENDS, _SIDES, ENTRIES = ("from", "to"), ("low", "high"), ("xx", "xy", "yy")
# Lin's fit to the normal tail, exp(-a z - b z^2) / 2: within 2% up to 3 sigma, and above it beyond.
TAIL_A, TAIL_B = 0.717, 0.416


def _numbers(*index: object, doc: str, value: float = 0.0) -> pyo.Param:
    """A mutable parameter, which `Separation.approximate` fills in each round."""
    return pyo.Param(*index, initialize=value, mutable=True, doc=doc)


def declare_lines(problem: Problem, with_risk: bool) -> None:
    """Add the block `separation` and the constraints `obstacles` and `obstacle_side`.

    `with_risk` adds a margin to each line, and the constraint `collision_risk` on their sum of
    risks.
    """
    model, robot = problem.model, problem.scenario.robot
    parts, slots = range(len(robot.parts)), range(problem.scenario.search.lines)

    model.separation = block = pyo.Block(doc="the lines between each ball and the obstacles")
    block.lines = pyo.Set(initialize=[(t, p, s) for t in model.steps for p in parts for s in slots])
    block.angle = pyo.Var(block.lines, initialize=0.0, doc="direction of a line's normal")
    block.turn = _numbers(block.lines, _SIDES, doc="the angles between which a line may turn")
    block.pivot = _numbers(block.lines, ENDS, ("x", "y"), doc="where a line touches its obstacle")
    block.clearance = _numbers(block.lines, ENDS, doc="of a ball's centre, without its margin")
    block.term = SharedTerms(pyo.Any)
    if with_risk:
        _declare_risk(problem)

    names = [row_names(robot, part) for part in parts]
    model.obstacles = pyo.Constraint(
        [(*line, name) for line in block.lines for name in names[line[1]]],
        doc="a ball is beyond the line at both ends of a step, by its radius, arc and margin",
    )
    state_clearances(problem, variable=False)
    turns = {
        line: RangedExpression((low, angle, high), (False, False))
        for (line, angle), (low, high) in zip(block.angle.items(), _grouped(block.turn, 2))
    }
    doc = "a line turns only so far that its obstacle stays behind it"
    model.obstacle_side = pyo.Constraint(block.lines, rule=turns, doc=doc)
    model.scaling_factor.update(zip(model.obstacles.values(), repeat(2 / problem.scales.length)))


def row_names(robot: Robot, part: int) -> list[str]:
    """The last index of a line's rows: each end of the step, for each corner if it has those."""
    if not robot.footprint:
        return list(ENDS)
    return [f"{end} {corner}" for corner in np.unique(robot.parts[part]) for end in ENDS]


def _grouped(component: pyo.Param, size: int) -> list[tuple[Member, ...]]:
    """The members of a parameter in index order, as tuples of `size` consecutive ones."""
    return list(zip(*[iter(component.values())] * size))


def _declare_risk(problem: Problem) -> None:
    """Add each line's margin, and the constraint that the lines' risks fit the budget.

    The constraint is elastic, so that a solve always has a solution: risk <= budget * exp(excess -
    reserve). The objective charges much for `excess`, and gives a little for `reserve`.
    """
    model, block, balls = problem.model, problem.model.separation, len(problem.scenario.robot.body)
    block.sigmas = pyo.Var(block.lines, initialize=0.0, doc="margin, in standard deviations")
    block.spread = _numbers(model.all_steps, range(balls), ENTRIES, doc="of a ball", value=1.0)
    block.weight = _numbers(doc="half, over the risk that the model may spend", value=1.0)
    block.excess_price = _numbers(doc="of each factor of e over the budget")
    block.reserve = pyo.Var(bounds=(0, 0), initialize=0.0, doc="log of the budget over the risk")
    block.excess = pyo.Var(bounds=(0, None), initialize=0.0, doc="log of the risk over the budget")
    block.wanted_reserve = _numbers(doc="the reserve beyond which nothing more is gained")
    z = unknowns(1)
    tail = record([z], [SYMBOLS["exp"](-(TAIL_A + TAIL_B * z[0]) * z[0])])
    write = ExpressionWriter(tail, block.term)
    tails = total(write([sigmas])[0] for sigmas in block.sigmas.values())
    model.collision_risk = pyo.Constraint(
        expr=block.weight * tails - pyo.exp(block.excess - block.reserve) <= 0,
        doc="the chances of crossing each line add up to the budget at most",
    )
    unreserved = problem.scenario.search.reserve_price * (block.wanted_reserve - block.reserve)
    penalty = block.excess_price * block.excess + unreserved
    model.obstacle_cost.set_value(problem.scales.cost * penalty)


def state_clearances(problem: Problem, variable: bool) -> None:
    """Write, or overwrite, the rows of `model.obstacles`.

    A margin is `sigmas` times the ball's standard deviation along the line's normal. That comes
    from the parameter `separation.spread`, or if `variable` from the variable `model.true_spread`,
    which the solver can shrink by choosing a path with better sensing.
    """
    model, block, robot = problem.model, problem.model.separation, problem.scenario.robot
    with_risk, balls = block.component("sigmas") is not None, len(robot.body)
    writers = [ExpressionWriter(_gaps(robot, ball, with_risk), block.term) for ball in robot.body]
    spreads: list[tuple[Term, ...]] = _grouped(block.spread, 3) if with_risk else []
    if variable:
        block.counts = _numbers(
            model.all_steps, doc="the share of the spread that counts", value=1.0
        )
        block.floor = _numbers(block.spread.index_set(), doc="added to the true spread", value=1.0)
        places = zip(product(model.all_steps, robot.body), _grouped(block.floor, 3))
        spreads = [_variable_spread(problem, *place, floor) for place, floor in places]
    numbers = zip(block.angle.items(), _grouped(block.pivot, 4), _grouped(block.clearance, 2))
    members = [np.unique(part).tolist() for part in robot.parts]
    names = [row_names(robot, part) for part in range(len(members))]
    for (line, angle), pivot, clearances in numbers:
        deadline.check("building the model")
        t, part, slot = line
        gaps: list[Term] = []
        for ball in members[part]:
            inputs = [*problem.x.members(t - 1), *problem.x.members(t), angle, *pivot]
            if with_risk:
                before, after = spreads[(t - 1) * balls + ball], spreads[t * balls + ball]
                inputs += [block.sigmas[line], *before, *after]
            gaps += writers[ball](inputs, t, ball, slot, variable)
        for name, gap, clearance in zip(names[part], gaps, cycle(clearances)):
            model.obstacles[*line, name] = InequalityExpression((clearance, gap), False)


def _variable_spread(
    problem: Problem, t: int, ball: Array, floor: tuple[Term, ...]
) -> tuple[Term, ...]:
    """The covariance (xx, xy, yy) of a ball's centre at step `t`, from `model.true_spread`.

    `floor` is added to it, so that its square root stays differentiable.
    """
    model, robot = problem.model, problem.scenario.robot
    states = list(robot.plane)
    if robot.heading is not None and ball[:2].any():
        states.append(robot.heading)
    jacobian = robot.placed_jacobians(ball[None], problem.x[t])[0][:, states]
    names = [robot.states[i] for i in states]
    spread = np.array([[model.true_spread[t, a, b] for b in names] for a in names], object)
    entries = (jacobian @ spread @ jacobian.T)[[0, 0, 1], [0, 1, 1]]
    return tuple(least + model.separation.counts[t] * one for least, one in zip(floor, entries))


def _gaps(robot: Robot, ball: Array, with_risk: bool) -> Tape:
    """A tape for how far a ball's centre is beyond a line and its margin, at both ends of a step.

    Its inputs are the two poses, the line's angle and its two pivots; and `with_risk`, the margin
    in standard deviations and the ball's two covariances.
    """
    poses, angle, pivots = unknowns(2, len(robot.states)), unknowns(1), unknowns(2, 2)
    sigmas, spreads = unknowns(1), unknowns(2, 3)
    normal = np.array([SYMBOLS["cos"](angle[0]), SYMBOLS["sin"](angle[0])])
    turn = 0.0 if robot.heading is None else poses[1, robot.heading] - poses[0, robot.heading]
    gaps = []
    for pose, pivot, (xx, xy, yy) in zip(poses, pivots, spreads):
        gap = normal @ robot.placed(ball[None], pose, pivot)[0] - bulge(ball, turn)
        spread = np.array([[xx, xy], [xy, yy]])
        gaps.append(gap - margin(sigmas[0], normal, spread) if with_risk else gap)
    return record([poses, angle, pivots, *([sigmas, spreads] if with_risk else [])], [gaps])


def bulge(ball: Array, turn: Term) -> Term:
    """A bound on how far an off-centre ball strays from a straight line as the body turns.

    The ball moves on an arc, whose sagitta is at most arm * turn^2 / 8, with `turn` in radians.
    """
    return turn**2 * (math.hypot(*ball[:2]) / 8)
