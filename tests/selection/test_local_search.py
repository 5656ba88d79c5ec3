"""The shared local search, and the predicted gains that rank its moves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from sr3nb._linalg.move_gains import move_gains
from sr3nb._solvers.local_search import LocalSearch, backward_elimination, ranked_neighbours


def search_among(values, **options):
    """Return a search for the index of a low value, and the list of the indices that it tries."""
    trials = []

    def improve(best, index):
        trials.append(index)
        return index if values[index] < values[best] else None

    return LocalSearch(0, improve, **options), trials


def test_descent_takes_the_first_improvement_and_ends_at_a_local_minimum():
    search, trials = search_among([5, 4, 3, 6, 7, 0])
    assert search.descend(lambda i: [i + 1, i + 2]) == 2
    assert trials == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("limits", "best", "count"),
    [({}, 5, 5), ({"patience": 2}, 2, 4), ({"patience": 3}, 5, 5), ({"max_trials": 2}, 2, 2)],
)
def test_descent_stops_at_its_limits_without_drawing_another_neighbour(limits, best, count):
    search, trials = search_among([5, 6, 4, 7, 8, 0])
    remaining = iter(range(1, 6))
    assert search.descend(lambda _: remaining, **limits) == best
    assert (len(trials), len(list(remaining))) == (count, 5 - count)


def test_a_record_prevents_repeated_trials():
    search, trials = search_among([5, 6, 4, 3], key=int, tried=[0])
    assert search.descend(lambda _: range(4)) == 3
    assert trials == [1, 2, 3]


def test_backward_elimination_refits_after_every_drop():
    def without_least(values):
        if values.min() < -1:
            yield np.delete(values, values.argmin())

    def centred(values):
        return values - values.mean()

    left = backward_elimination(centred(np.array([0.0, 6, 9, 10])), without_least, centred)
    assert_allclose(left, [-0.5, 0.5])


def test_neighbours_come_in_order_of_their_predicted_change():
    changes = np.array([[np.inf, -1, 5], [0, 9, -2], [-1, 1, 9]])
    found = ranked_neighbours(np.array([3, 4]), [None, 3, 4], [None, 7, 8], changes, threshold=1)
    assert [support.tolist() for support in found] == [[4, 8], [3, 4, 7], [3], [4]]


def gains_of_four_among_ten(targets, **options):
    """Return A, b, and the gains for the support 0 to 3. Column 9 is a copy of column 0."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 10)) + rng.standard_normal((30, 1))
    A[:, 9] = A[:, 0]
    A /= np.linalg.norm(A, axis=0)
    b = rng.standard_normal((30, targets))
    K = np.linalg.inv(A[:, :4].T @ A[:, :4])
    beta = b.T @ A[:, :4] @ K
    r = (b.T - beta @ A[:, :4].T) @ A[:, 4:]
    return A, b, move_gains(K, beta, A[:, :4].T @ A[:, 4:], r, min_unexplained=1e-10, **options)


@pytest.mark.parametrize("targets", [1, 3])
def test_the_gains_of_moves_are_those_of_refits(targets):
    A, b, gains = gains_of_four_among_ten(targets)

    def change(toggled):
        fits = (A[:, sorted(support)] for support in ({0, 1, 2, 3} ^ toggled, range(4)))
        after, before = (((b - M @ np.linalg.pinv(M, 1e-10) @ b) ** 2).sum() for M in fits)
        return after - before

    assert_allclose(-gains.add, [change({j}) for j in range(4, 10)], atol=1e-10)
    assert_allclose(gains.drop, [change({i}) for i in range(4)], atol=1e-10)
    swaps = [[change({i, j}) for j in range(4, 10)] for i in range(4)]
    assert_allclose(gains.swap_changes, swaps, atol=1e-10)


def test_a_nonnegative_candidate_gains_what_nonnegative_least_squares_does():
    A, b, gains = gains_of_four_among_ten(1, nonnegative=np.ones(6, bool))

    def gain(support, j):
        Q = np.linalg.qr(A[:, support])[0]
        column, residual = (v - Q @ (Q.T @ v) for v in (A[:, j], b[:, 0]))
        return residual @ residual - nnls(column[:, None], residual)[1] ** 2

    supports = [range(4), *(np.delete(range(4), i) for i in range(4))]
    expected = np.array([[gain(support, j) for j in range(4, 9)] for support in supports])
    assert 0 < np.mean(expected > 1e-10) < 1
    assert_allclose(np.vstack([gains.add, gains.add_after_drop])[:, :5], expected, atol=1e-10)
