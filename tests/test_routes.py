"""Size may change the route, never the answer: one problem down both sides of every threshold."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint

import sr3nb
from sr3nb._linalg import factors
from sr3nb._runtime import costs
from sr3nb.applications import complete_matrix, deblur, denoise, fuse_tasks, inpaint

from .helpers import differences, regression
from .linalg.test_solvers import grid, random_rows

TIGHT = {"tol": 1e-8}


def solved(A, b, share=0.2, **options):
    """w and its refit."""
    problem = sr3nb.Problem(A, b, **options)
    result = problem.solve(lam=share * problem.lam_max(), **TIGHT)
    return np.r_[result.w.ravel(), problem.refit(result).ravel()]


def dense(**options):
    return lambda: solved(*regression(200, 20)[:2], **options)


def one_hot(**options):
    def run():
        rng = np.random.default_rng(0)
        codes = np.c_[rng.integers(2, size=3000), 2 + rng.integers(3, size=3000)]
        codes = np.c_[codes, 5 + rng.integers(1000, size=3000)]
        A = sp.csr_array((np.ones(9000), codes.ravel(), 3 * np.arange(3001)))
        b = A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(3000)
        return sr3nb.solve(A, b, lam=1, kappa=1, **options, **TIGHT).w

    return run


def tall(**options):
    def run():
        A, b, _ = regression(300, 10, k=2, complex_=True)
        b[:9] += 30 * bool(options)
        weights = 1 + np.arange(300) % 2
        return solved(A + 1, b, sample_weight=weights, fit_intercept=True, **options)

    return run


def constrained():
    A, b, _ = regression(120, 60, density=0.1)
    rules = [LinearConstraint(differences(60), -1), Bounds(-1.5, np.inf)]
    return sr3nb.solve(sp.csr_array(A), b, lam=0.5, constraints=rules, **TIGHT).w


def trend():
    d = 150
    b = abs(np.linspace(-1, 2, d)) + 0.01 * np.sin(np.arange(d) ** 2)
    return solved(sp.eye_array(d), b, 0.5, C=differences(d - 1) @ differences(d), kappa=1e4)


def ill_conditioned():
    A = sp.diags_array(np.exp(-(np.arange(-3, 4) ** 2) / 4), offsets=range(-3, 4), shape=(400, 400))
    A = sp.csr_array(A)[:, np.random.default_rng(0).permutation(400)]
    return solved(A, A @ (np.arange(400) % 40 == 0), 0.02, kappa=1e-3)


def scattered():
    return solved(random_rows(400, 300, 3), np.sin(np.arange(400)), linear_solver="cholesky")


def tasks():
    As, bs, _ = zip(*(regression(20, 4, seed=seed) for seed in range(3)), strict=True)
    return fuse_tasks(As, bs, lam=2, **TIGHT).x


def completion():
    A = regression(30, 2)[0] @ regression(2, 20)[0]
    data = sp.csr_array(A * (np.random.default_rng(1).random(A.shape) < 0.7))
    return complete_matrix(data, lam=0.2, n_threads=2, tol=1e-7).w.toarray()


def blocks():
    A, b, _ = regression(60, 8)
    return solved(pytest.importorskip("dask.array").from_array(A, chunks=(30, 8)), b)


def labels_in_blocks():
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X, y, _ = regression(60, 4, noise=3)
    X = pytest.importorskip("dask.array").from_array(X, chunks=(30, 4))
    return estimators.SR3Classifier(0.05).fit(X, y > 0).coef_


def operator():
    A, b, _ = regression(60, 8)
    return solved(sp.linalg.aslinearoperator(A), b)


def correlated(m, d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, d))
    X += 0.8 * np.roll(X, 1, axis=1) + 3
    return X, X[:, :: d // 4].sum(axis=1) + 0.3 * rng.standard_normal(m)


def search(m, d):
    def run():
        estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
        model = estimators.SR3RegressorCV(alphas=12, cv=3, refit=False, tol=1e-8)
        model.fit(*correlated(m, d), 1 + np.arange(m) % 2)
        return np.r_[model.coef_, np.nan_to_num(model.mse_path_).ravel()]

    return run


def sparse_search():
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X, y, _ = regression(150, 200, density=0.1)
    grid = {"alphas": [0.1, 0.02], "kappas": [3], "cv": 2, "tol": 1e-8}
    model = estimators.SR3RegressorCV(refit=False, **grid).fit(sp.csr_array(X), y)
    return np.r_[model.coef_, model.mse_path_.ravel()]


def copies():
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X, y, _ = regression(80, 20)
    return estimators.SR3Regressor(0.01).fit(np.c_[X, X[:, :5]], y).coef_


def eleven_targets():
    b = regression(400, k=11)[1]
    ones = random_rows(400, 300, 3) != 0
    return np.r_[
        solved(random_rows(400, 300, 3), b, linear_solver="cg"), solved(ones, b, linear_solver="cg")
    ]


def path():
    return np.array([result.w for result in sr3nb.Problem(*regression(60, 40)[:2]).path(tol=1e-6)])


def classes(form):
    def run():
        estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
        X, y, _ = regression(150, 12, k=3, density=0.4, noise=3)
        X[:, 1] += 3
        grid = {"alphas": [0.05, 0.02], "kappas": [0.1, 10], "cv": 2, "search_tol": 1e-7}
        searches = [estimators.SR3ClassifierCV(refit=kind, **grid) for kind in (True, False)]
        labels = y.argmax(axis=1), y[:, 0] > 0
        return np.ravel([each.fit(form(X), b).mse_path_ for each in searches for b in labels])

    return run


def by_columns():
    A, b, _ = regression(200, 60, k=2, density=0.3)
    forms, options = (abs(A), 1.0 * (A != 0)), {"n_threads": 4, "linear_solver": "cg"}
    cases = (b, {}), (b[:, 0] > 0, {"loss": "logistic", "fit_intercept": True})
    return np.concatenate(
        [solved(sp.csc_array(M), y, **options, **more) for M in forms for y, more in cases]
    )


def labels():
    A, b, _ = regression(200, 20, noise=3)
    return solved(A, b > 0, loss="logistic", fit_intercept=True, n_threads=3)


def pictures():
    b, options = regression(20, 17)[0], {"lam": 0.3, "n_threads": 3, "tol": 1e-7}
    blurred = [
        deblur(b, np.ones((2, 3)), boundary=edges, **options) for edges in ("free", "periodic")
    ]
    return np.array(
        [each.x for each in (*blurred, denoise(b, **options), inpaint(b, b > 0, **options))]
    )


def mixed():
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    (A, b, _), groups = regression(90, 4), np.arange(90) % 11
    return estimators.SR3MixedEffects().fit(A, b + np.sin(groups), groups).predict(A, groups)


class Case(NamedTuple):
    """A threshold's problem, and how to see which side of the threshold it took.

    `sign` names a function that runs on one side only. Or it is "function:variable", for a local
    variable that differs between the sides, where "return" stands for the function's result.
    `others` are the thresholds that must move too, for a small problem to meet this one.
    """

    run: Callable
    sign: str
    others: dict | None = None


THREADED = {"SPARSE_ENTRIES_PER_THREAD": 1, "COMPILE_BELOW_COST": 0}
UNROLLED = {"UNROLL_FROM_ENTRIES": 0}
TALL = {"COMPRESS_FROM_ENTRIES": 0}
CASES = {
    "COMPILE_BELOW_COST": Case(dense(), "as_records_if_small:return"),
    "COMPILE_AFTER_STEPS": Case(dense(), "QuadraticState.set_direction"),
    "SPARSE_ENTRIES_PER_THREAD": Case(one_hot(n_threads=2), "part_count:return"),
    "DENSE_ENTRIES_PER_THREAD": Case(
        dense(n_threads=2), "_Job.__init__", {"DENSE_KERNELS_FROM_ENTRIES": 0}
    ),
    "COMPLETION_THREADS_FROM_ENTRIES": Case(completion, "_Job.__init__"),
    "DENSE_KERNELS_FROM_ENTRIES": Case(dense(), "DenseOperator._fused_gradient_and_rss"),
    "UNROLL_FROM_ENTRIES": Case(
        one_hot(), "SparseOperator._one_hot_gram", {"COMPILE_BELOW_COST": 0}
    ),
    "UNROLL_UP_TO_WIDTH": Case(
        one_hot(), "SparseOperator._one_hot_gram", UNROLLED | {"COMPILE_BELOW_COST": 0}
    ),
    "THREADED_GRAM_UP_TO_COLUMNS": Case(
        one_hot(n_threads=2), "SparseOperator._sum_over_rows", {"SPARSE_ENTRIES_PER_THREAD": 1}
    ),
    "DENSE_COPY_UP_TO_ENTRIES": Case(scattered, "_iterative"),
    "DENSE_FROM_SHARE": Case(scattered, "SparseOperator.for_factoring:return"),
    "DENSE_COPY_UP_TO_PRODUCTS": Case(operator, "_iterative"),
    "DASK_GRAM_UP_TO_COLUMNS": Case(blocks, "DaskOperator._gram"),
    "DASK_GATHER_UP_TO_ENTRIES": Case(labels_in_blocks, "stacked"),
    "COMPRESS_FROM_ENTRIES": Case(tall(), "LeastSquaresLoss._with_gram"),
    "COMPRESS_FROM_ASPECT": Case(tall(), "LeastSquaresLoss._with_gram", TALL),
    "DOWNDATE_UP_TO_COLUMNS": Case(tall(trim=0.04), "LeastSquaresLoss._downdated", TALL),
    "FACTOR_AT_ONCE_BELOW_COST": Case(ill_conditioned, "Jacobi.__init__"),
    "FACTOR_AFTER_STEPS": Case(ill_conditioned, "SolverChooser.upgrade"),
    "STUDY_FILL_UP_TO_COLUMNS": Case(scattered, "fill_reducing_order"),
    "BLOCKS_UP_TO_ENTRIES": Case(tasks, "TaskBlocksSolver.__init__"),
    "HEAVY_BLOCK_UP_TO_COLUMNS": Case(one_hot(linear_solver="cg"), "_heavy_block:return"),
    "NEWTON_BELOW_COST": Case(dense(), "Preconditioner.is_newton:return"),
    "FULL_MEMORY_UP_TO_UNKNOWNS": Case(dense(linear_solver="cg"), "_history_length:return"),
    "LONG_MEMORY_UP_TO_UNKNOWNS": Case(one_hot(linear_solver="cg"), "_history_length:return"),
    "SHORT_MEMORY_FROM_UNKNOWNS": Case(one_hot(linear_solver="cg"), "_history_length:return"),
    "EXACT_CONSTRAINTS_UP_TO_ROWS": Case(constrained, "LowRankUpdate.__init__"),
    "EXACT_CONSTRAINTS_UP_TO_ENTRIES": Case(constrained, "LowRankUpdate.__init__"),
    "SVD_NULL_SPACE_UP_TO_COLUMNS": Case(trend, "_svd_basis"),
    "NULL_BASIS_UP_TO_ENTRIES": Case(
        trend, "_sampled_basis:return", {"SVD_NULL_SPACE_UP_TO_COLUMNS": 0}
    ),
    "HOMOTOPY_UP_TO_SIDE": Case(search(60, 150), "FewRows.__init__"),
    "HOMOTOPY_LEAST_COLUMNS": Case(search(60, 900), "_follow_among:columns"),
    "MOMENTS_UP_TO_ENTRIES": Case(search(150, 30), "FewColumns.__init__"),
    "COORDINATE_DESCENT_FROM_KAPPA": Case(sparse_search, "NewtonWalk.__init__"),
    "POLISH_BY_NEWTON_UP_TO_ENTRIES": Case(
        sparse_search, "ProxNewtonPath.polished", {"COORDINATE_DESCENT_FROM_KAPPA": 0}
    ),
    "RANK_BY_GRAM_UP_TO_COLUMNS": Case(copies, "_suspects:return"),
    "LANES_FROM_TARGETS": Case(
        eleven_targets, "SparseOperator._lanes_gram", {"COMPILE_BELOW_COST": 0}
    ),
    "HOMOTOPY_PATH_FROM_LAMS": Case(
        path, "HomotopyPath.__init__", {"HOMOTOPY_PATH_FROM_COLUMNS": 0}
    ),
    "HOMOTOPY_PATH_FROM_COLUMNS": Case(path, "HomotopyPath.__init__"),
    "HOMOTOPY_PATH_UP_TO_COLUMNS": Case(
        path, "HomotopyPath.__init__", {"HOMOTOPY_PATH_FROM_COLUMNS": 0}
    ),
    "HESSIAN_UP_TO_PASSES": Case(
        classes(np.asarray), "_MatrixFreeModel.step", {"PYTHON_CALL": 1.0}
    ),
    "SPARSE_UP_TO_SHARE": Case(classes(np.asarray), "SparseColumns.__init__"),
    "PREFETCH_FROM_COLUMNS": Case(
        by_columns, "SparseOperator._prefetching_gradient_and_rss", THREADED
    ),
    "SCRATCH_VECTORS": Case(by_columns, "part_count:return", THREADED),
    "SUMMED_ENTRIES_PER_THREAD": Case(by_columns, "_sum_parts:strips", THREADED),
    "VECTOR_ENTRIES_PER_THREAD": Case(by_columns, "_by_strips:count", THREADED),
    "LOSS_ENTRIES_PER_THREAD": Case(labels, "_Job.__init__"),
    "GROUP_ENTRIES_PER_THREAD": Case(mixed, "_Job.__init__"),
    "PIXELS_PER_THREAD": Case(pictures, "_Job.__init__"),
}


def test_every_threshold_has_a_case():
    names = [name for name in vars(costs) if name.isupper()]
    assert set(names[names.index("UNFACTORED_STEPS") + 1 :]) == set(CASES)


def answer_and_route(case):
    """Run a case. Its route is the set of values that its sign took, or their shapes or types."""
    (function, _, variable), route = case.sign.partition(":"), set()

    def note(frame, event, result):
        if event == "return" and frame.f_code.co_qualname == function:
            value = result if variable == "return" else frame.f_locals.get(variable)
            route.add(value if isinstance(value, int) else getattr(value, "shape", type(value)))

    sys.setprofile(note)
    try:
        return case.run(), route
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("name", CASES)
def test_both_sides_of_a_threshold_give_one_answer(name, monkeypatch):
    case = CASES[name]
    for other, value in (case.others or {}).items():
        monkeypatch.setattr(costs, other, value)
    if name == "COMPILE_AFTER_STEPS":
        monkeypatch.setattr("sr3nb._kernels.compiled_loop.is_ready", lambda *_: False)
    sides = []
    least = 1 if "PER_THREAD" in name else 0
    for value in least, 10**12, 10**12:
        monkeypatch.setattr(costs, name, value)
        sides.append(answer_and_route(case))
    (low, low_route), (high, high_route), (_, repeated_route) = sides
    assert_allclose(low, high, atol=2e-5 * abs(high).max())
    assert low_route != high_route, "the threshold was not met"
    assert repeated_route == high_route, "the sign changes though the threshold does not"


def test_a_path_by_homotopy_shares_an_effect_among_copies_of_a_column(monkeypatch):
    A, b, truth = regression(60, 20)
    j = np.flatnonzero(truth)[0]
    problem, paths = sr3nb.Problem(np.c_[A, A[:, j]], b), []
    for columns in 0, 10**12:
        monkeypatch.setattr(costs, "HOMOTOPY_PATH_FROM_COLUMNS", columns)
        paths.append(np.array([result.w for result in problem.path(tol=1e-6)]))
    # Every split of the effect has the same objective, so no tolerance bounds the split: rounding
    # moves it freely. Only the sum is unique, and users rely only on both copies being chosen.
    assert (paths[0][-1, [j, -1]] != 0).all()
    assert_allclose(paths[0][:, j], paths[0][:, -1], atol=abs(truth[j]) / 10)
    assert_allclose(*(w[:, :-1] + np.outer(w[:, -1], np.eye(20)[j]) for w in paths), atol=1e-5)


@pytest.mark.parametrize("R", [sr3nb.L0(), sr3nb.MCP(1.0)], ids=repr)
@pytest.mark.parametrize("method", ["auto", "pg"])
def test_compiling_a_loop_does_not_change_its_steps(R, method, monkeypatch):
    problem, results = sr3nb.Problem(*regression(18, 24)[:2], kappa=5), []
    monkeypatch.setattr("sr3nb._kernels.compiled_loop.is_ready", lambda *_: False)
    for steps in math.inf, 0:
        monkeypatch.setattr(costs, "COMPILE_AFTER_STEPS", steps)
        results.append(problem.solve(R, lam=0.4, method=method))
    assert results[0].n_iter == results[1].n_iter
    assert_allclose(results[0].x, results[1].x, atol=1e-12)


@pytest.mark.parametrize("R", [sr3nb.L0(), sr3nb.TopK(20)], ids=repr)
def test_a_hard_nonconvex_problem_gets_the_same_effort_with_many_more_rows(R):
    from perf.data.datasets import spikes as signal

    for seed in range(2):
        rng = np.random.default_rng(seed)
        A, truth = rng.standard_normal((110, 500)), signal(rng)
        b = A @ truth + 0.1 * rng.standard_normal(110)
        many = sr3nb.solve(np.tile(A, (64, 1)) / 8, np.tile(b, 64) / 8, R, lam=0.2, kappa=5)
        assert_array_equal(many.support, truth != 0)


@pytest.mark.parametrize("m", [300, 30_000])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.linalg.aslinearoperator])
def test_trimming_finds_a_missing_value_code_at_any_size(m, form):
    A, b, truth = regression(m, 40)
    bad = np.arange(m) % 25 == 0
    A[bad, 4] = -9999
    problem = sr3nb.Problem(form(A), b, trim=0.05, kappa=m / 20)
    result = problem.solve(lam=m / 400)
    assert result.outliers[bad].all()
    assert_allclose(problem.refit(result), truth, atol=0.05)


@pytest.mark.parametrize("d", [300, 1200])
@pytest.mark.parametrize("kind", ["bounds", "differences"])
def test_inequalities_take_few_steps_however_many_they_are(d, kind):
    A, rng = random_rows(2 * d, d, 10), np.random.default_rng(1)
    b = A @ (rng.standard_normal(d) * (rng.random(d) < 0.3)) + 0.3 * rng.standard_normal(2 * d)
    rules = Bounds(0, np.inf) if kind == "bounds" else LinearConstraint(differences(d), -0.1)
    assert sr3nb.solve(A, b, lam=1, constraints=rules).n_iter < 600


@pytest.mark.parametrize(("d", "order"), [(300, 2), (3000, 2), (30_000, 2), (2000, 3)])
@pytest.mark.parametrize("loss", ["least_squares", sr3nb.Huber(10)], ids=["squares", "huber"])
def test_a_trend_filters_refit_is_the_spline_fit_at_any_length(d, order, loss):
    t, knots = np.arange(d) / d, np.array([d // 5, d // 2])
    b = np.sin(5 * t) + 0.01 * np.random.default_rng(0).standard_normal(d)
    C = sp.eye_array(d)
    for n in range(d, d - order, -1):
        C = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) @ C
    pieces = np.arange(d)[:, None] == knots + order
    for _ in range(order):
        pieces = np.cumsum(pieces, axis=0) / d
    basis = np.c_[np.vander(t, order), pieces / pieces.max(axis=0)]
    problem = sr3nb.Problem(sp.eye_array(d), b, C=C, loss=loss, kappa=1)
    result = replace(problem.solve(lam=1e3), w=1.0 * np.isin(np.arange(d - order), knots))
    assert_allclose(
        problem.refit(result), basis @ np.linalg.lstsq(basis, b, rcond=None)[0], atol=1e-6
    )


def test_the_refit_copes_with_rows_of_c_that_repeat_each_other(monkeypatch):
    C = sp.csr_array(grid(12).T @ grid(12))
    C, b = sp.vstack([C, 2 * C]), np.cos(np.arange(144) / 9)
    expected = solved(sp.eye_array(144), b, 0.5, C=C)
    monkeypatch.setattr(costs, "SVD_NULL_SPACE_UP_TO_COLUMNS", 0)
    assert_allclose(solved(sp.eye_array(144), b, 0.5, C=C), expected, atol=1e-8)


@pytest.mark.parametrize("error", [RuntimeError("SUPERLU_MALLOC fails for buf"), MemoryError()])
def test_a_factor_that_its_library_cannot_hold_is_not_called_singular(error, monkeypatch):
    def overflowing(*_, **__):
        raise error

    d = 5000
    C = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(d - 2, d))
    arguments, options = (
        (sp.eye_array(d), np.sin(np.arange(d) / 30)),
        {"C": C, "lam": 10, "kappa": 1e4},
    )
    expected = sr3nb.solve(*arguments, **options)
    assert expected.linear_solver == "cholesky"
    monkeypatch.setattr(factors, "cholmod", lambda: None)
    monkeypatch.setattr(factors, "splu", overflowing)
    result = sr3nb.solve(*arguments, **options)
    assert (result.linear_solver, result.objective) == ("cg", pytest.approx(expected.objective))
    with pytest.raises(ValueError, match="'cholesky' cannot handle 5,000 unknowns"):
        sr3nb.solve(*arguments, linear_solver="cholesky", **options)
