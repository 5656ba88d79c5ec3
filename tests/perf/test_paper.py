"""Small seeded versions of the paper's claims that hold."""

import numpy as np
import pytest

pytest.importorskip("sklearn")

import sr3nb
from perf import paper

pytestmark = pytest.mark.slow


def test_sr3_finds_the_true_features_before_a_false_one_and_the_lasso_does_not():
    curves = paper.discoveries(300, 0)
    assert paper.before_the_first_mistake(curves["SR3"]) > 0.95
    assert paper.before_the_first_mistake(curves["lasso"]) < 0.6


def test_sr3_scores_higher_than_the_lasso_in_noise():
    ours, theirs = np.mean([paper.best_f1_scores(2.0, seed) for seed in range(4)], axis=0)
    assert ours > max(theirs, 0.95)


@pytest.mark.parametrize("kind", ["Gaussian", "uniform"])
def test_nonconvex_sr3_recovers_supports_that_l1_cannot(kind):
    assert paper.recovers("SR3, default", sr3nb.CAD(0.5), kind, 120, 0)
    assert not paper.recovers("SR3, default", sr3nb.L1(), kind, 120, 0)


@pytest.mark.filterwarnings("ignore:the callback stopped")
def test_steps_do_not_grow_with_the_condition_number_as_admms_do():
    found = paper.steps_by_condition(paper.dense_matrix, 60, [5, 50], False, [1.0], 2000)
    ours, admm = found["pg, cholesky, kappa 1"][:, 0], found["ADMM"][:, 0]
    assert ours[1] <= ours[0] < 15
    assert admm[1] > 10 * admm[0]


def test_the_sparse_test_matrix_has_the_given_singular_values():
    values = np.linspace(9, 1, 20)
    A = paper.sparse_matrix(values, np.random.default_rng(0))
    np.testing.assert_allclose(np.linalg.svd(A.toarray())[1], values)


def test_l0_finds_exactly_the_jumps():
    runs = [paper.recovered_steps("L0, default", seed) for seed in range(10)]
    assert sum(paper.has_the_true_jumps(*run) for run in runs) >= 9


def test_regrouping_tasks_cuts_the_error_to_the_noise():
    fused, before, after = paper.fused_tasks(0)
    assert fused.labels.tolist() == paper.TASK_GROUPS
    assert after < 0.015 < 0.4 < before
