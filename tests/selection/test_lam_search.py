"""The walk along a ladder of thresholds, and the refinement of its minimum."""

import math
from itertools import count

import numpy as np
import pytest

from sr3nb._selection.lam_search import parabolic_offset, walk


def test_a_walk_evaluates_in_order_and_nothing_after_its_stop():
    visited = []

    def score(rung):
        visited.append(rung)
        return abs(rung - 3)

    assert walk(count(), score, lambda scores: scores[-1] > min(scores)) == [3, 2, 1, 0, 1]
    assert visited == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("ladder", [[], [1], [1, 2, 3]])
def test_a_walk_that_never_stops_ends_with_its_ladder(ladder):
    assert walk(ladder, str, lambda trials: False) == [str(rung) for rung in ladder]


def test_the_offset_is_the_vertex_of_the_interpolating_parabola():
    for before, after in 1 + np.random.default_rng(0).exponential(size=(20, 2)):
        a, b, _ = np.polyfit([-1, 0, 1], [before, 1, after], 2)
        offset = parabolic_offset(before, 1, after)
        assert offset == pytest.approx(-b / (2 * a))
        assert abs(offset) <= 0.5


@pytest.mark.parametrize(
    "scores", [(1, 1, 1), (math.inf, 1, 2), (2, 1, math.inf), (math.inf, 1, math.inf)]
)
def test_level_or_missing_neighbours_leave_the_minimum_on_its_rung(scores):
    assert parabolic_offset(*scores) == 0
