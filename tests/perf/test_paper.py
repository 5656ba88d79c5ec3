"""Small seeded versions of the paper's claims that hold."""

import numpy as np
import pytest

pytest.importorskip("sklearn")

import sr3nb
from perf import conditioning
from perf.paper import noise, path, sensing, steps, tasks

pytestmark = pytest.mark.slow


def test_sr3_finds_the_true_features_before_a_false_one_and_the_lasso_does_not():
    curves = path.discoveries(300, 0)
    assert path.before_the_first_mistake(curves["SR3"]) > 0.95
    assert path.before_the_first_mistake(curves["lasso"]) < 0.6


def test_sr3_scores_higher_than_the_lasso_in_noise():
    ours, theirs = np.mean([noise.best_scores(2.0, seed) for seed in range(4)], axis=0)
    assert ours > max(theirs, 0.95)


@pytest.mark.parametrize("kind", ["Gaussian", "uniform"])
def test_nonconvex_sr3_recovers_supports_that_l1_cannot(kind):
    assert sensing.recovers("SR3, default", sr3nb.CAD(0.5), kind, 120, 0)
    assert not sensing.recovers("SR3, default", sr3nb.L1(), kind, 120, 0)


@pytest.mark.filterwarnings("ignore:the callback stopped")
def test_steps_do_not_grow_with_the_condition_number_as_admms_do():
    found = conditioning.study(conditioning.dense_matrix, 60, [5, 50], False, [1.0], 2000)
    ours, admm = found["pg, cholesky, kappa 1"][:, 0], found["ADMM"][:, 0]
    assert ours[1] <= ours[0] < 15
    assert admm[1] > 10 * admm[0]


def test_the_sparse_test_matrix_has_the_given_singular_values():
    values = np.linspace(9, 1, 20)
    A = conditioning.sparse_matrix(values, np.random.default_rng(0))
    np.testing.assert_allclose(np.linalg.svd(A.toarray())[1], values)


def test_l0_finds_exactly_the_jumps():
    assert sum(steps.is_exact(*steps.run("L0, default", seed)) for seed in range(10)) >= 9


def test_regrouping_tasks_cuts_the_error_to_the_noise():
    fused, before, after = tasks.run(0)
    assert fused.labels.tolist() == tasks.GROUPS
    assert after < 0.015 < 0.4 < before
