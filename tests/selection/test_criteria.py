import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import sr3nb

from ..helpers import regression


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("rule", [{}, {"noise": 0.1}, {"nonzeros": 6}])
def test_each_rule_finds_the_planted_support(form, rule):
    A, b, truth = regression(60, 24)
    problem = sr3nb.Problem(form(A), b)
    assert_array_equal(problem.select(problem.path(), **rule).support, truth != 0)


@pytest.mark.parametrize(("criterion", "charge"), [("aic", 2), ("bic", np.log(80))])
def test_criteria_match_their_formulas(criterion, charge):
    A, b, _ = regression(80, 24, noise=6)
    problem = sr3nb.Problem(A, b)
    path = problem.path()

    def score(result):
        part = A[:, result.support]
        misfit = b - part @ np.linalg.pinv(part) @ b
        return 80 * np.log(misfit @ misfit) + charge * part.shape[1]

    assert score(problem.select(path, criterion)) == pytest.approx(min(map(score, path)))


def test_rules_that_cannot_be_met_say_so():
    problem = sr3nb.Problem(*regression()[:2])
    path = problem.path(n_lams=4)
    with pytest.warns(sr3nb.ConvergenceWarning, match="noise"):
        problem.select(path, noise=1e-6)
    with pytest.raises(ValueError, match="only one"):
        problem.select(path, "bic", nonzeros=3)
