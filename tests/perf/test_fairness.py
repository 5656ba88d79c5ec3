"""Both sides meet one criterion, and a peer gets its cheapest way to it."""

import numpy as np
import pytest

from perf import accuracy
from perf.data import workloads


def test_an_objective_far_from_the_least_known_is_refused_on_either_side():
    accuracy.check({"near": 2 + 1e-8}, 2.0)
    for objective in 2 + 1e-7, 2 - 1e-7, np.nan:
        with pytest.raises(accuracy.Inaccurate, match="far"):
            accuracy.check({"far": objective}, 2.0)


@pytest.mark.parametrize("needed", [1.0, 0.5, 0.02, 3e-7])
def test_the_search_ends_within_one_grid_step_of_the_loosest_good_tolerance(needed):
    found = accuracy.cheapest(lambda tol: tol, [{}], lambda tol: tol <= needed)
    assert needed / 1.34 < found["tol"] <= needed


def test_the_search_passes_over_a_variant_that_never_gets_there():
    def fit(tol, floor):
        return max(tol, floor)

    variants = [{"floor": 1}, {"floor": 0}]
    assert accuracy.cheapest(fit, variants, lambda error: error < 1e-3)["floor"] == 0
    assert accuracy.cheapest(fit, variants[:1], lambda error: error < 1e-3) is None


@pytest.mark.parametrize("make", [workloads.text, workloads.logistic])
def test_the_benchmarks_objective_is_the_one_that_sr3nb_minimises(make):
    work = make(0.02)
    result = work.solve()
    assert work.objective(result.x) == pytest.approx(result.objective, rel=1e-9)
    accuracy.check({"the default": work.objective(result.x)}, work.least())


def test_the_columns_of_text_are_not_sorted_by_frequency():
    counts = np.bincount(workloads.text(0.02).A.indices, minlength=1000)
    assert counts[:500].sum() == pytest.approx(counts[500:].sum(), rel=0.3)


def test_the_relaxed_lasso_is_least_squares_on_the_true_support_if_the_signal_is_strong():
    pytest.importorskip("sklearn")
    from perf.peers.tuned import relaxed_lasso

    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 20))
    y = 5 + X[:, :3] @ [2, -2, 1] + 0.1 * rng.standard_normal(100)
    model = relaxed_lasso(X, y)
    wanted = np.linalg.lstsq(np.c_[np.ones(100), X[:, :3]], y, rcond=None)[0]
    found = np.r_[model.intercept_, model.coef_]
    np.testing.assert_allclose(found, np.pad(wanted, (0, 17)), atol=0.02)
