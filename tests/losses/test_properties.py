"""Properties that every loss must have."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb._losses import glm
from sr3nb._losses.base import Loss
from sr3nb._solvers.build import build_task

from .losses import NAMES, targets

pytestmark = pytest.mark.parametrize("loss", NAMES)
SEEDS = st.integers(0, 10**6)


def case(loss, seed, m=60, d=5):
    rng = np.random.default_rng(seed)
    A, offset = rng.standard_normal((m, d)) + rng.choice([0, 0, 3], d), rng.normal(0, 0.3, m)
    b = targets(loss, (A[:, 0] - A[:, 0].mean()) / 2 + offset + 0.3, rng)
    return rng, A, b, {"sample_weight": rng.integers(4, size=m), "offset": offset}


@given(seed=SEEDS, fit_intercept=st.booleans())
def test_the_gradient_and_the_line_are_those_of_the_value(loss, seed, fit_intercept):
    rng, A, b, options = case(loss, seed)
    task = build_task(A, b, loss=loss, fit_intercept=fit_intercept, **options)
    x, p = 0.1 * rng.standard_normal((2, *task.zeros(5).shape))
    fit, h = task.loss.start(x), 1e-5
    slope = (task.loss.value_at(x + h * p) - task.loss.value_at(x - h * p)) / (2 * h)
    assert (fit.gradient * p).sum() == pytest.approx(slope, rel=1e-5, abs=1e-6)
    fit.set_direction(p)
    assert fit.evaluate_along(0.0)[1] == pytest.approx(slope, rel=1e-5, abs=1e-6)
    assert (fit.evaluate_along(h)[0] - fit.evaluate_along(-h)[0]) / (2 * h) == pytest.approx(
        slope, rel=1e-4, abs=1e-5
    )
    fit.evaluate_along(0.7)
    with mock.patch.object(glm, "_INTERCEPT_ERROR_SHARE", 0):
        fit.move(0.7)
    there = task.loss.start(x + 0.7 * p)
    assert fit.value() == pytest.approx(there.value())
    assert_allclose(fit.gradient, there.gradient, atol=1e-6)


@given(seed=SEEDS)
def test_an_intercept_that_is_left_behind_costs_little_beside_the_step(loss, seed):
    rng, A, b, options = case(loss, seed)
    bound = build_task(A, b, loss=loss, fit_intercept=True, **options).loss
    x, p = 0.1 * rng.standard_normal((2, bound.data.width, 5))
    fit, there = bound.start(x), bound.start(x + p)
    squared_step = ((there.gradient - fit.gradient) * p).sum()
    fit.set_direction(p)
    fit.evaluate_along(1.0)
    fit.move(1.0)
    assert -1e-9 <= fit.value() - there.value() <= 0.02 * squared_step


@given(seed=SEEDS)
def test_the_curvature_is_never_below_the_gradients_change_and_mostly_equals_it(loss, seed):
    """With A = I it is seen row by row. A loss may raise it, where Newton's step is too long."""
    rng = np.random.default_rng(seed)
    u, weights, h = rng.normal(0, 0.5, 80), rng.uniform(0.5, 2, 80), 1e-6
    bound = build_task(np.eye(80), targets(loss, u, rng), loss=loss, sample_weight=weights).loss
    u = np.vstack([u, rng.normal(0, 0.5, (bound.data.width - 1, 80))])
    change = np.reshape(
        [
            ((bound.start(u + step).gradient - bound.start(u - step).gradient) * step).sum()
            for step in h * np.eye(u.size).reshape(-1, *u.shape)
        ],
        u.shape,
    ) / (2 * h**2)
    curvature = bound.start(u).curvature()
    curvature = curvature * weights if np.ndim(curvature) == 0 else curvature
    assert (curvature > change - 1e-6).all()
    if bound.sums_over_rows:
        assert np.isclose(curvature, change, rtol=1e-5).mean() > 0.7
    else:  # rows act on each other, and the curvature leaves that out
        assert np.median(change[curvature > 0] / curvature[curvature > 0]) > 0.9


@settings(max_examples=6)
@given(seed=SEEDS, fit_intercept=st.booleans())
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_whole_weights_are_repeated_rows(loss, form, seed, fit_intercept):
    _, A, b, options = case(loss, seed)
    counts, shared = options["sample_weight"], {"loss": loss, "fit_intercept": fit_intercept}
    weighted = sr3nb.Problem(form(A), b, **options, **shared)
    A, b, offset = (part.repeat(counts, axis=0) for part in (A, b, options["offset"]))
    repeated = sr3nb.Problem(A, b, offset=offset, **shared)
    assert weighted.kappa == pytest.approx(repeated.kappa)
    paths = [problem.path(n_lams=4, tol=1e-8) for problem in (weighted, repeated)]
    assert_allclose(paths[0].lams, paths[1].lams, rtol=1e-6)
    for ours, theirs in zip(*paths, strict=True):
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-7)
        assert_allclose(ours.x, theirs.x, atol=1e-5)
        assert_allclose(ours.intercept, theirs.intercept, atol=1e-4)
    fit = weighted.refit(ours)
    assert_allclose(fit, repeated.refit(theirs), atol=1e-5)
    assert_allclose(weighted.intercept(fit), repeated.intercept(fit), atol=1e-7)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_trimming_takes_whole_weights_as_repeated_rows(loss, fit_intercept):
    _, A, b, options = case(loss, 1, m=90)
    counts = options["sample_weight"]
    shared = {"loss": loss, "fit_intercept": fit_intercept, "trim": 0.03, "n_starts": 12}
    if not Loss.named[loss].sums_over_rows:
        with pytest.raises(ValueError, match="trim is not supported with this loss"):
            sr3nb.Problem(A, b, **shared)
        return
    weighted = sr3nb.Problem(A, b, sample_weight=counts, **shared)
    repeated = sr3nb.Problem(A.repeat(counts, axis=0), b.repeat(counts, axis=0), **shared)
    ours, theirs = (problem.solve(lam=2, tol=1e-8) for problem in (weighted, repeated))
    assert ours.objective == pytest.approx(theirs.objective)
    owners = np.arange(90).repeat(counts)
    assert_array_equal(np.flatnonzero(ours.outliers), np.unique(owners[theirs.outliers]))
    assert_allclose(weighted.refit(ours), repeated.refit(theirs), atol=1e-5)
    assert_allclose(weighted.intercept(ours.x), ours.intercept, atol=1e-7)


def test_a_row_of_no_weight_may_hold_anything(loss):
    _, A, b, options = case(loss, 2)
    wild = A + 1e30 * (options["sample_weight"] == 0)[:, None]
    ours, tame = (
        sr3nb.solve(M, b, lam=2, loss=loss, fit_intercept=True, **options) for M in (wild, A)
    )
    assert ours.objective == pytest.approx(tame.objective)
