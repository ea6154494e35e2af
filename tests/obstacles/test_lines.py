"""The separating lines of one step, against what plane geometry says they must be."""

import numpy as np
import pytest
from support import POINT, scenario

from tlqg_pyomo.features.obstacles.lines import nearest_lines
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.system.rollout import along

TRIANGLE = {"polygon": [[0, 0], [-2, -1], [1, -2]]}  # its tip, at the origin, points up
ABOVE = [[-0.5, 1], [0.5, 1]]


def circle(x, y, radius):
    return {"circle": {"center": [x, y], "radius": radius}}


def lines_for(obstacles, chord, count=4):
    """The encounters and lines of a robot that moves along `chord`, with no uncertainty."""
    s = scenario(POINT, obstacles=obstacles, start__mean=chord[0], goal__state=[9, 9])
    states = np.array(chord, float)
    path = along(s.system, states, np.diff(states, axis=0), s.covariance)
    met = encounters(s.world, s.robot, path, np.zeros((2, 2, 2)), reach=10)
    return met, nearest_lines(met, s.robot.centres(states), count)


def test_a_line_turns_about_a_corner_until_it_lies_on_either_edge():
    _, lines = lines_for([TRIANGLE], ABOVE)
    assert lines.pivot == pytest.approx(np.zeros((1, 2, 2)))
    assert lines.angle == pytest.approx([np.pi / 2])
    outward_normals = np.arctan2(1, 2), np.arctan2(2, -1)
    assert lines.turns[0] == pytest.approx(outward_normals)


def test_a_line_stops_turning_where_it_would_touch_a_piece_that_it_hides():
    met, lines = lines_for([TRIANGLE, circle(4, -1.5, 0.5)], ABOVE)
    assert met.hidden.tolist() == [False, True] and len(lines.angle) == 1
    tangent = np.arctan2(-1.5, 4) + np.arcsin(0.5 / np.hypot(4, 1.5))  # from the tip, over the top
    assert lines.turns[0] == pytest.approx([tangent + np.pi / 2, np.arctan2(2, -1)])


@pytest.mark.parametrize(("x", "corner"), [(1, 0), (3, 4)])
def test_a_line_along_an_edge_pivots_about_the_nearer_end(x, corner):
    wall = {"polygon": [[0, -1], [4, -1], [4, 0], [0, 0]]}
    _, lines = lines_for([wall], [[x - 0.2, 1], [x + 0.2, 1]])
    assert lines.pivot[0, 0] == pytest.approx([corner, 0])
    assert lines.turns[0] == pytest.approx([0, np.pi / 2] if corner else [np.pi / 2, np.pi])


def test_the_nearest_pieces_get_the_lines_and_the_rest_are_unguarded():
    pillars = [circle(4, 1, 0.2), circle(0, 3, 0.2), circle(0, 0, 0.2)]
    met, lines = lines_for(pillars, ABOVE, count=2)
    assert lines.slot.tolist() == [0, 1]
    assert lines.pivot[:, 0] == pytest.approx(np.array([[0, 0], [0, 3]]))
    assert met.corners[lines.unguarded, 0].tolist() == [[4, 1]]


def test_the_pivot_moves_with_its_obstacle():
    _, lines = lines_for([TRIANGLE | {"track": [[0, 0, 0], [2, 0.6, 0]]}], ABOVE)
    assert lines.pivot[0] == pytest.approx(np.array([[0, 0], [0.3, 0]]))
