import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb._selection import criteria

from ..helpers import regression


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("rule", [{}, {"noise": 0.1}, {"nonzeros": 6}])
def test_each_rule_finds_the_planted_support(form, rule):
    A, b, truth = regression(60, 24)
    problem = sr3nb.Problem(form(A), b)
    assert_array_equal(problem.select(problem.path(), **rule).support, truth != 0)


@pytest.mark.parametrize(("criterion", "penalty"), [("aic", 2), ("bic", np.log(80))])
def test_criteria_match_their_formulas(criterion, penalty):
    A, b, _ = regression(80, 24, noise=6)
    problem = sr3nb.Problem(A, b)
    path = problem.path()

    def score(result):
        part = A[:, result.support]
        residual = b - part @ np.linalg.pinv(part) @ b
        return 80 * np.log(residual @ residual) + penalty * part.shape[1]

    assert score(problem.select(path, criterion)) == pytest.approx(min(map(score, path)))


def test_rules_that_cannot_be_met_say_so():
    problem = sr3nb.Problem(*regression()[:2])
    path = problem.path(n_lams=4)
    with pytest.warns(sr3nb.ConvergenceWarning, match="noise"):
        problem.select(path, noise=1e-6)
    with pytest.raises(ValueError, match="only one"):
        problem.select(path, "bic", nonzeros=3)


def test_the_extended_bic_adds_twice_the_log_of_the_number_of_supports():
    expected = 3 * 2 * math.log(50) + 2 * math.log(math.comb(20, 3))
    assert criteria.penalty("ebic", 3, 20, rows=50, targets=2) == pytest.approx(expected)


def test_no_column_adds_more_than_the_one_column_penalty():
    increments = np.diff([criteria.penalty("ebic", k, 20, rows=50) for k in range(21)])
    assert criteria.one_column_penalty(20, rows=50) == pytest.approx(math.log(50 * 20**2))
    assert increments.max() == pytest.approx(criteria.one_column_penalty(20, rows=50))


def test_a_monotone_search_penalty_is_the_running_maximum():
    plain = [2 * math.log(math.comb(9, k)) for k in range(10)]
    capped = [criteria.search_penalty(k, 9, monotone=True) for k in range(10)]
    assert capped == pytest.approx(np.maximum.accumulate(plain))


def test_a_set_nearer_to_the_required_size_wins_whatever_its_deviance():
    criterion = criteria.SubsetCriterion("ebic", 5, rows=50, targets=1, columns=20, kept=0)
    assert criterion.score(5, 1e100).beats(criterion.score(4, -1e100), margin=1)
    assert criterion.score(4, 1.0).beats(criterion.score(4, 3.0), margin=1)
    assert not criterion.score(4, 2.5).beats(criterion.score(4, 3.0), margin=1)
