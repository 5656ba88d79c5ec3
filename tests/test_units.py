"""Whatever the columns' units and offsets, the answer is right or a warning names the cause.

The references work in coordinates where the columns are standard again.
"""

import re
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb._runtime import costs

from .helpers import regression
from .losses.losses import NAMES, WITH_FORMULA, formula, targets

CAUSE = re.compile("units of column|beside (its|their) mean|kappa dwarfs")
FORMS = [np.asarray, sp.csr_array, aslinearoperator]


class GLMDesign(NamedTuple):
    """A is ``Z * scales + offsets``, to the last digit that A holds."""

    A: np.ndarray
    Z: np.ndarray
    scales: np.ndarray
    offsets: np.ndarray


def design(rng, m=80, d=6):
    scales, offsets = np.ones(d), np.zeros(d)
    for j in rng.choice(d, rng.integers(1, 4), replace=False):
        scales[j] = 10 ** rng.uniform(-18, 18) if rng.random() < 0.7 else 1
        offsets[j] = min(scales[j] * 10 ** rng.uniform(0, 12), 1e18) * (rng.random() < 0.6)
    A = rng.standard_normal((m, d)) * scales + offsets
    return GLMDesign(A, (A - offsets) / scales, scales, offsets)


@contextmanager
def causes():
    """Collects the warnings, each of which must name a cause."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield caught
    assert all(CAUSE.search(str(warning.message)) for warning in caught), caught[0].message


def least(data, loss, fit_intercept, lam=0.0, kappa=1.0, support=True):
    """CVXPY's objective at its solution, over the columns of the support; None if it fails."""
    import cvxpy as cp

    d, offsets = len(data.scales), data.offsets * support
    T, M = np.diag(support / data.scales), data.Z * support  # x = T y, and A x = M y
    if offsets.any() and not fit_intercept:  # the most constant column carries the level
        k = np.argmax(offsets / data.scales)
        T[k], T[k, k] = -offsets / data.scales / offsets[k], 1 / offsets[k]
        M = data.Z @ (data.scales[:, None] * T) + np.eye(d)[k]
    y, lag = cp.Variable(d), cp.Variable(d)
    total = loss(cp, M @ y + (cp.Variable() if fit_intercept else 0)) + cp.sum_squares(lag) / 2
    problem = cp.Problem(cp.Minimize(total + cp.norm1(lam * T @ y - lam * lag / np.sqrt(kappa))))
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    return problem.objective.value if problem.status == "optimal" else None


@pytest.mark.parametrize("loss", WITH_FORMULA)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_solves_and_refits_are_right_or_say_why_not(loss, fit_intercept):
    import cvxpy as cp

    solves = refits = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = design(rng)
        b = targets(loss, data.Z @ rng.choice([0, 0.5, -0.5], 6) + 0.5, rng)
        R = sr3nb.L1(weights=np.ones(6) if seed % 2 else None)  # they have different kernels
        options = {"loss": loss, "fit_intercept": fit_intercept, "kappa": [None, 10][seed % 4 // 2]}
        with causes() as caught:
            problem = sr3nb.Problem(FORMS[seed % 3](data.A), b, **options)
            result = problem.solve(R, lam=3, max_iter=1000)
        best = least(data, formula(loss, b), fit_intercept, 3, problem.kappa)
        if best is not None and not caught:
            solves += 1
            assert result.objective <= best + 1e-5 * abs(best), seed
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = problem.refit(result)
        best = least(data, formula(loss, b), fit_intercept, support=result.support)
        if best is not None and not caught:
            refits += 1
            u = (data.A.astype(np.longdouble) @ fit + problem.intercept(fit)).astype(float)
            assert formula(loss, b)(cp, cp.Constant(u)).value <= best + 1e-3 * abs(best), seed
    assert solves >= 6 and refits >= 12  # a warning is no answer


@pytest.mark.parametrize("loss", NAMES)
@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("offset", [1e9, 1e15, 2.0**60])
def test_an_intercept_absorbs_any_offset(loss, form, offset):
    rng, step = np.random.default_rng(0), np.spacing(offset)
    A = np.round(regression(90, 5)[0] * 50)
    b = targets(loss, A[:, :2].sum(axis=1) / 100, rng)
    A *= max(step, 1)  # so that adding the offset is exact
    problems = [sr3nb.Problem(form(M), b, loss=loss, fit_intercept=True) for M in (A + offset, A)]
    far, near = (problem.solve(lam=problem.lam_max() / 5) for problem in problems)
    assert_allclose(far.w, near.w, rtol=1e-5)


def test_a_spread_that_rounding_has_taken_is_named():
    A, b, _ = regression()
    A[:, 3] = np.where(A[:, 3] > 0, 0.3, 0.1 + 0.2)
    with pytest.warns(UserWarning, match="spread of column 3 is lost to rounding"):
        problem = sr3nb.Problem(A, b, fit_intercept=True)
    assert abs(problem.refit(problem.solve(lam=0))).max() < 3


@pytest.mark.parametrize("R", [sr3nb.L1(weights=np.ones(12)), sr3nb.Group(np.arange(12) // 2)])
def test_a_penalty_that_is_lost_to_rounding_is_not_convergence(R):
    A, b, _ = regression()
    with pytest.warns(sr3nb.ConvergenceWarning, match="kappa dwarfs"):
        assert not sr3nb.solve(A, b, R, lam=20, kappa=1e22, w0=np.ones(12), max_iter=500).converged


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_a_fit_that_has_lost_a_column_to_its_units_is_refused(loss):
    A, b, _ = regression(200)
    b = b if loss == "least_squares" else b + np.sin(np.arange(200)) * 3 > 0
    alike, mixed = (sr3nb.Problem(A * units, b, loss=loss) for units in (1, [1e6] * 2 + [1] * 10))
    assert alike.select(alike.path(n_lams=10)).support[::4].all()
    with pytest.raises(ValueError, match="units of column [01] swamp those of column"):
        mixed.select(mixed.path(n_lams=10))
    if loss == "logistic":  # Least squares finds the three effects in spite of the units.
        with pytest.raises(ValueError, match="units of column [01] swamp those of column"):
            mixed.solve(sr3nb.TopK(3))
    else:
        assert mixed.solve(sr3nb.TopK(3)).support[::4].all()
    # The effects are equal, so these are right to leave out the ones in small units.
    assert mixed.solve(sr3nb.TopK(1)).support.sum() == 1
    assert not mixed.solve(sr3nb.L0(), lam=1e9).support[2:].any()
    harmless = sr3nb.Problem(A * np.where(np.arange(12) == 5, 1e-6, 1), b, loss=loss)
    assert harmless.select(harmless.path(n_lams=10)).support[::4].all()


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
@pytest.mark.parametrize("shift", [14, 273.15, 1e6 + 0.1, 1.7e9])
@pytest.mark.parametrize("iterative", [False, True])
def test_a_column_that_is_another_plus_a_constant_gets_no_huge_effect(
    loss, shift, iterative, monkeypatch
):
    monkeypatch.setattr(costs, "DENSE_COPY_UP_TO_ENTRIES", 0 if iterative else 1e9)
    A, b, _ = regression(200, 4, noise=2)
    b = b if loss == "least_squares" else b > 0
    plain, doubled = (
        sr3nb.Problem(sp.csr_array(M), b, loss=loss, fit_intercept=True)
        for M in (A, np.c_[A, A[:, 0] + shift])
    )
    expected, found = (problem.refit(problem.solve(lam=0.01)) for problem in (plain, doubled))
    assert abs(found).max() < 3
    assert_allclose(found[:4] + [found[4], 0, 0, 0], expected, atol=1e-4)


def test_the_default_kappa_of_rates_does_not_depend_on_the_units_of_their_exposure():
    A, u, _ = regression(200, 4)
    years = np.linspace(0.5, 2, 200)
    counts = np.random.default_rng(0).poisson(years * np.exp(u / 4))
    options = {"lam": 5, "loss": "poisson", "fit_intercept": True}
    first, *others = (
        sr3nb.solve(A, counts / exposure, sample_weight=exposure, **options)
        for exposure in (years, 365 * years, years / 1000)
    )
    for other in others:
        assert other.kappa == pytest.approx(first.kappa)
        assert_allclose(other.w, first.w, atol=1e-4)


@pytest.mark.parametrize("loss", ["least_squares", "huber"])
@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
@pytest.mark.parametrize("size", [1e6, 1e10])
def test_a_column_that_explains_nearly_all_of_b_does_not_hide_the_rest(loss, linear_solver, size):
    A, b, _ = regression(200, 40)
    A = np.cumsum(A, axis=1) / 3
    R = sr3nb.L1(weights=np.arange(40) > 0)
    options = {"lam": 2, "kappa": 50, "loss": loss, "linear_solver": linear_solver}
    large, plain = (sr3nb.solve(A, b + s * A[:, 0], R, **options) for s in (size, 0))
    assert_allclose(large.w[1:], plain.w[1:], atol=1e-2)


@pytest.mark.parametrize("R", [sr3nb.L1(), sr3nb.L0()], ids=repr)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_hubers_fit_does_not_depend_on_how_far_out_an_outlier_is(R, fit_intercept):
    A, b, _ = regression(300, 40)
    A, signs = A + 0.9 * np.roll(A, 1, axis=1), np.r_[1, -1, 1, np.zeros(297)]
    options = {"lam": 5, "loss": "huber", "fit_intercept": fit_intercept}
    near, *far = (sr3nb.solve(A, b + size * signs, R, **options) for size in (1e3, 1e18, 1e100))
    for result in far:
        assert_allclose(result.w, near.w, atol=1e-3)
    assert far[0].objective == pytest.approx(3 * 1.35e18)


@pytest.mark.parametrize("iterative", [False, True])
def test_the_refit_keeps_small_columns_beside_repeated_huge_ones(iterative, monkeypatch):
    monkeypatch.setattr(costs, "DENSE_COPY_UP_TO_ENTRIES", 0 if iterative else 1e9)
    A, b, _ = regression(d=6)
    A[:, 5] = A[:, 4]
    scales = np.array([1e-18, 1, 1, 1e9, 1e18, 1e18])
    problem = sr3nb.Problem(sp.csr_array(A * scales), b, kappa=1)
    assert_allclose(problem.refit(problem.solve(lam=0)) * scales, np.linalg.pinv(A) @ b, atol=1e-8)


@pytest.mark.parametrize("name", ["SR3Regressor", "SR3RegressorCV", "SR3Classifier"])
@pytest.mark.parametrize("standardize", [False, True])
def test_the_estimators_predict_well_or_say_why_not(name, standardize):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = design(rng, m=200)
        # A penalty rightly keeps out a column in tiny units, unless the columns are standardised.
        y = data.Z @ (standardize | (data.scales >= 1)) + 0.1 * rng.standard_normal(200)
        y = y > 0 if name == "SR3Classifier" else y
        options = {"alphas": 15, "cv": 3} if "CV" in name else {"alpha": 0.005}
        model = getattr(estimators, name)(standardize=standardize, max_iter=300, **options)
        with warnings.catch_warnings(record=True, action="always") as caught:
            score = model.fit(FORMS[seed % 2](data.A), y).score(data.A, y)
        named = any(CAUSE.search(str(warning.message)) for warning in caught)
        assert score > 0.95 or (named and not standardize), seed


@pytest.mark.parametrize("scales", [[1e6, 1, 1, 1, 1, 1], [1, 1, 1, 1, 1e-7, 1]])
@pytest.mark.parametrize("name", ["SR3RegressorCV", "SR3ClassifierCV"])
@pytest.mark.parametrize("form", FORMS[:2])
def test_the_default_search_does_not_depend_on_the_units_of_a_measurement(scales, name, form):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X, y, _ = regression(200, 6, noise=2)
    X, y = np.c_[X, X[:, 0] > 1], y > 0 if "Classifier" in name else y
    scales, model = np.r_[scales, 1], getattr(estimators, name)(refit=False)
    assert_allclose(model.fit(form(X * scales), y).coef_ * scales, model.fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize("name", ["SR3Regressor", "SR3RegressorCV", "SR3Classifier"])
def test_x_near_the_largest_float_is_refused(name):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X = np.random.default_rng(0).random((20, 2)) * np.finfo(float).max
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(ValueError, match="X is too large"),
    ):
        getattr(estimators, name)().fit(X, np.arange(20) % 2)


@pytest.mark.parametrize("loss", ["least_squares", "huber"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("offset", [1e6, 1e10, 1e13])
def test_a_free_column_of_ones_absorbs_an_offset_or_a_warning_says_not(loss, form, offset):
    A, b, _ = regression(300, 4)
    A, b, shift = np.c_[np.round(A * 64) / 64, np.ones(300)], np.round(b * 64) / 64, np.eye(5)[0]
    R, options = sr3nb.L1(weights=[1, 1, 1, 1, 0]), {"lam": 60, "kappa": 300, "loss": loss}
    expected = sr3nb.solve(A, b, R, **options).w[:4]
    with causes() as caught:
        found = sr3nb.solve(form(A + offset * shift), b, R, max_iter=500, **options).w[:4]
    assert caught or np.allclose(found, expected, atol=1e-2)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_classifiers_refit_tells_nearly_parallel_columns_apart(fit_intercept):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    rng = np.random.default_rng(0)
    start, wait = 1e5 * rng.random(2000), rng.standard_normal(2000)
    X, y = np.c_[start, start + wait], 3 * wait + rng.logistic(size=2000) > 0
    model = estimators.SR3Classifier(0, standardize=True, fit_intercept=fit_intercept).fit(X, y)
    assert_allclose(model.coef_[0], [-3, 3], rtol=0.1)


@pytest.mark.parametrize("name", ["SR3RegressorCV", "SR3ClassifierCV"])
@settings(max_examples=5)
@given(
    seed=st.integers(0, 99),
    units=st.tuples(*2 * [st.sampled_from([1e-6, 0.3, 1e5])]),
    levels=st.tuples(*2 * [st.sampled_from([0, -40, 1e5])]),
)
def test_a_search_with_no_arguments_follows_a_change_of_units_and_level(name, seed, units, levels):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X, y, _ = regression(80, 8, seed=seed, noise=2)
    moved_X, moved_y, unit = units[0] * (X + levels[0]), units[1] * (y + levels[1]), units[1]
    if "Classifier" in name:
        y, moved_y, unit = y > 0, y > 0, 1
    plain, moved = (getattr(estimators, name)().fit(*data) for data in ((X, y), (moved_X, moved_y)))
    assert_allclose(moved.coef_ * units[0] / unit, plain.coef_, rtol=1e-3)
    assert moved.score(moved_X, moved_y) == pytest.approx(plain.score(X, y), abs=1e-4)
