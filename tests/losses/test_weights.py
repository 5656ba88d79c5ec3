"""Weights, an offset and an intercept, cvxpy_losses by CVXPY and by dense formulas."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb.operators import Convolution

from ..helpers import differences, l1, optimum, regression, relaxed
from ..linalg.test_solvers import grid, random_rows
from .losses import WITH_FORMULA, formula, targets

ROUTES = [(np.asarray, "cholesky"), (np.asarray, "cg"), (sp.csr_array, "cholesky")]
ROUTES += [(sp.csr_array, "cg"), (aslinearoperator, "auto")]


def case(loss, m=70, d=12, k=None):
    A, _, truth = regression(m, d, k=k, density=0.5)
    rng = np.random.default_rng(1)
    offset = rng.normal(0, 0.5, (m, *truth.shape[1:]))
    b = targets(loss, A @ truth / d * 3 + offset + 0.5, rng)
    A[:, 2] += 20
    weights = rng.uniform(0, 2, m) * (rng.random(m) < 0.9)
    return A, b, {"loss": loss, "sample_weight": weights, "offset": offset, "fit_intercept": True}


def cvxpy_losses(b, options):
    """Return the loss with its offset and a free intercept, and its value at given predictions."""
    weighted = formula(options["loss"], b, options["sample_weight"])

    def loss(cp, u):
        intercept = (
            np.ones((len(b), 1)) @ cp.Variable((1, b.shape[1])) if b.ndim == 2 else cp.Variable()
        )
        return weighted(cp, u + options["offset"] + intercept)

    return loss, lambda cp, u: weighted(cp, cp.Constant(u + options["offset"])).value


@pytest.mark.parametrize("loss", WITH_FORMULA)
@pytest.mark.parametrize(
    ("d", "k", "C"), [(12, None, None), (12, 2, differences(12)), (90, None, None)]
)
def test_the_optimum_is_cvxpys(loss, d, k, C):
    import cvxpy as cp

    A, b, options = case(loss, d=d, k=k)
    free, fixed = cvxpy_losses(b, options)
    best = optimum(A, b, C, 4.0, l1(2), loss=free)
    for form, linear_solver in ROUTES:
        result = sr3nb.solve(
            form(A), b, lam=2, kappa=4, C=C, linear_solver=linear_solver, **options
        )
        assert result.objective == pytest.approx(best, rel=1e-7)
        prox_residual = (result.x if C is None else C @ result.x) - result.w
        rest = 2 * abs(result.w).sum() + 2 * (prox_residual**2).sum()
        assert fixed(cp, A @ result.x + result.intercept) + rest == pytest.approx(best, rel=1e-7)
        assert np.shape(result.intercept) == b.shape[1:]
        if loss == "least_squares" and C is None:
            assert result.objective - best - 1e-8 <= result.gap < 1e-3 * best


@pytest.mark.parametrize("loss", WITH_FORMULA)
@pytest.mark.parametrize("C", [None, differences(12), differences(11) @ differences(12)])
@pytest.mark.parametrize("constrained", [False, True])
def test_the_refit_and_its_intercept_are_cvxpys(loss, C, constrained):
    import cvxpy as cp

    A, b, options = case(loss, k=2)
    free, fixed = cvxpy_losses(b, options)
    rules = LinearConstraint(np.ones(12), ub=-0.1) if constrained else None
    for form in np.asarray, sp.csr_array, aslinearoperator:
        problem = sr3nb.Problem(form(A), b, C=C, kappa=4, constraints=rules, **options)
        result = problem.solve(lam=problem.lam_max() / 3)
        x = cp.Variable((12, 2))
        given = [cp.multiply(~result.support, x if C is None else C @ x) == 0]
        given += [cp.sum(x, axis=0) <= -0.1] * constrained
        best = cp.Problem(cp.Minimize(free(cp, A @ x)), given).solve(solver="CLARABEL")
        fit = problem.refit(result)
        assert fixed(cp, A @ fit + problem.intercept(fit)) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_least_squares_is_the_plain_problem_of_centred_and_scaled_rows(form, complex_):
    A, b, _ = regression(complex_=complex_)
    A, weights, offset = (
        A + (2j if complex_ else 2),
        1 + np.arange(40) % 3 / 2,
        np.cos(np.arange(40)),
    )
    problem = sr3nb.Problem(form(A), b, sample_weight=weights, offset=offset, fit_intercept=True)
    means, intercept = (np.average(v, axis=0, weights=weights) for v in (A, b - offset))
    A, b = np.sqrt(weights)[:, None] * (A - means), np.sqrt(weights) * (b - offset - intercept)
    assert problem.kappa == pytest.approx((abs(A) ** 2).sum() / 12)
    F, g = relaxed(A, b, None, problem.kappa)
    assert_allclose(problem.F @ np.eye(12), F, atol=1e-9)
    assert_allclose(problem.g, g, atol=1e-9)
    for method in "auto", "fista":
        result = problem.solve(lam=3, method=method, tol=1e-8)
        assert_allclose(result.w, sr3nb.solve(A, b, lam=3, tol=1e-8).w, atol=1e-6)
        assert result.intercept == pytest.approx(intercept - means @ result.x)


@pytest.mark.parametrize("rule", [{}, {"criterion": "aic"}, {"noise": 2.0}])
def test_select_counts_whole_weights_as_rows(rule):
    A, b, _ = regression(60, 24, noise=2)
    counts = np.arange(60) % 4
    weighted = sr3nb.Problem(A, b + 9, sample_weight=counts, fit_intercept=True)
    repeated = sr3nb.Problem(A.repeat(counts, axis=0), b.repeat(counts), fit_intercept=True)
    ours, theirs = (p.select(p.path(n_lams=30), **rule) for p in (weighted, repeated))
    assert_array_equal(ours.support, theirs.support)


def test_select_does_not_take_shares_for_a_count_of_rows():
    A, b, truth = regression(60, 24)
    problem = sr3nb.Problem(A, b, sample_weight=np.full(60, 1 / 60))
    assert_array_equal(problem.select(problem.path()).support, truth != 0)


def test_a_sparse_factor_allows_for_the_intercept():
    A, C = random_rows(3000, 2500, 1), grid(50)
    b, options = 5 + np.sin(np.arange(3000)), {"C": C, "lam": 0.03, "fit_intercept": True}
    factored, plain = (
        sr3nb.solve(abs(A), b, linear_solver=s, **options) for s in ("cholesky", "cg")
    )
    assert factored.factorization in ("superlu", "cholmod") and factored.w.any()
    assert factored.objective == pytest.approx(plain.objective)
    assert 0 <= factored.gap < 1e-3 * factored.objective


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
def test_a_convolution_with_weights_and_an_intercept_matches_its_dense_matrix(loss):
    A, b = Convolution([1, 2, 1], 40), 1.0 + np.arange(40) % 7 * 30
    for options in {}, {"sample_weight": 1 + np.arange(40) % 3, "fit_intercept": True}:
        ours, dense = (
            sr3nb.solve(M, b, lam=1, kappa=2, loss=loss, **options) for M in (A, A @ np.eye(40))
        )
        assert ours.objective == pytest.approx(dense.objective)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_an_intercept_does_not_make_a_sparse_matrix_dense(loss):
    A = random_rows(8000, 20_000, 5)
    options = {"loss": loss, "fit_intercept": True, "sample_weight": 1 + np.arange(8000) % 2}

    def run():
        problem = sr3nb.Problem(A, A[:, :20].sum(axis=1) + np.sin(np.arange(8000)) > 0, **options)
        return problem.refit(problem.solve(lam=problem.lam_max() / 1.5))

    run()  # compiles
    tracemalloc.start()
    assert run().any()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000 * 20_000 / 20


def test_an_unfitted_intercept_is_zero_and_a_fitted_one_survives_pickling():
    A, b, options = case("poisson")
    assert sr3nb.solve(A, b, lam=1).intercept == sr3nb.Problem(A, b).intercept(np.ones(12)) == 0.0
    problem = sr3nb.Problem(A, b, n_starts=2, **options)
    assert (
        pickle.loads(pickle.dumps(problem)).solve(lam=1).intercept == problem.solve(lam=1).intercept
    )


CUSTOM = sr3nb.CustomLoss(np.sum, np.ones_like)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_weight": -np.ones(40)}, "sample_weight must not be negative"),
        ({"sample_weight": np.ones(39)}, r"sample_weight has shape \(39,\).*\(40,\)"),
        ({"sample_weight": np.ones((40, 1))}, "sample_weight has shape"),
        ({"sample_weight": np.zeros(40)}, "sample_weight is all zero"),
        ({"sample_weight": np.full(40, np.nan)}, "sample_weight contains NaN"),
        ({"sample_weight": np.ones(40) * 1j}, "sample_weight must be real"),
        ({"offset": np.ones(12)}, r"offset has shape \(12,\).*the predictions"),
        ({"offset": np.full(40, np.inf)}, "offset contains inf"),
        ({"offset": 1e3, "loss": "poisson", "b": np.ones(40)}, "offset is too large"),
        ({"fit_intercept": 1}, "fit_intercept must be True or False"),
        ({"fit_intercept": True, "loss": "logistic", "b": np.ones(40)}, "only one class"),
        ({"fit_intercept": True, "loss": "poisson", "b": np.zeros(40)}, "no count above zero"),
        ({"fit_intercept": True, "loss": CUSTOM}, "fit_intercept is not supported with a Custom"),
        ({"sample_weight": 2, "loss": CUSTOM}, "sample_weight is not supported with a Custom"),
        ({"offset": 2, "loss": CUSTOM}, "offset is not supported with a Custom"),
        ({"n_starts": 0}, "n_starts must be at least 1"),
        (
            {"n_starts": 2, "method": "pg", "regularizer": sr3nb.L0()},
            "n_starts needs method='auto'",
        ),
    ],
)
def test_a_bad_option_is_refused_by_name(change, message):
    A, b, _ = regression()
    with pytest.raises((TypeError, ValueError), match=message):
        sr3nb.solve(**{"A": A, "b": b, "lam": 1, **change})


@pytest.mark.parametrize("loss", ["least_squares", "huber"])
def test_the_trimmed_intercept_is_not_led_astray_by_two_kinds_of_outliers(loss):
    for seed in range(4):
        A, b, _ = regression(200, 4, seed=seed)
        b += 1 + 10 * (np.arange(200) % 5 < 2)
        b[2:20:5] = 9999
        problem = sr3nb.Problem(A, b, trim=0.45, fit_intercept=True, loss=loss)
        result = problem.solve(lam=0.5)
        for intercept in result.intercept, problem.intercept(problem.refit(result)):
            assert intercept == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("weight", [0.1, 0.3, 1 / 120, 10.5])
def test_equal_weights_that_are_not_whole_change_neither_trimming_nor_select(weight):
    A, b, truth = regression(120)
    problem = sr3nb.Problem(A, b, sample_weight=weight)
    assert_array_equal(problem.select(problem.path(), noise=0.1).support, truth != 0)
    assert sr3nb.solve(A, b, lam=weight, sample_weight=weight, trim=0.1).outliers.sum() == 12


def test_a_target_or_a_trim_that_leaves_one_class_is_named():
    A, rare = regression(100, 2)[0], np.arange(100) < 5
    with pytest.warns(UserWarning, match="no count above zero in column 1"):
        sr3nb.solve(A, np.c_[rare, 0 * rare], lam=1, loss="poisson", fit_intercept=True)
    with pytest.warns(UserWarning, match="once it is trimmed, b has only one class"):
        sr3nb.solve(A, rare, lam=9, loss="logistic", fit_intercept=True, trim=0.1)
