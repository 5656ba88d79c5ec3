"""The subset search, judged by brute force."""

import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb import _routes

from .helpers import differences, regression

FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def correlated(seed, m=50, d=10, k=None, noise=1.5):
    A, _, truth = regression(m, d, k=k, seed=seed)
    A = A + 1.5 * np.roll(A, 1, axis=1) + np.roll(A, 2, axis=1)
    return A, A @ truth + 2 + noise * np.random.default_rng(seed + 1).standard_normal(
        (m, *truth.shape[1:])
    )


def residuals(A, b, columns):
    M = np.c_[np.ones(len(A)), A[:, list(columns)]]
    return (M @ np.linalg.lstsq(M, b, rcond=None)[0] - b).reshape(len(A), -1)


def squares(A, b, columns):
    return (residuals(A, b, columns) ** 2).sum()


def score(A, b, columns, criterion="ebic"):
    """For Gaussian noise with any covariance among the targets."""
    (m, d), size, R = A.shape, len(columns), residuals(A, b, columns)
    charge = size * b[0].size * (2 if criterion == "aic" else math.log(m))
    charge += 2 * math.log(math.comb(d, size)) * (criterion == "ebic")
    return m * np.linalg.slogdet(R.T @ R)[1] + charge


def chosen(found):
    return tuple(np.flatnonzero(found.support))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("criterion", ["ebic", "bic", "aic"])
def test_it_finds_the_best_of_all_subsets(seed, k, criterion):
    A, b = correlated(seed, k=k)
    everything = (S for size in range(11) for S in itertools.combinations(range(10), size))
    best = min(everything, key=lambda S: score(A, b, S, criterion))
    for form in FORMS:
        found = sr3nb.Problem(form(A), b, fit_intercept=True).subset(criterion=criterion)
        assert chosen(found) == best
        assert ((A @ found.coef + found.intercept - b) ** 2).sum() == pytest.approx(
            squares(A, b, best)
        )


@pytest.mark.parametrize("size", [0, 1, 2, 5, 9, 10])
@pytest.mark.parametrize("keep", [(), (7,)])
def test_a_given_size_has_the_least_misfit(size, keep):
    A, b = correlated(5)
    size = max(size, len(keep))
    allowed = (S for S in itertools.combinations(range(10), size) if set(keep) <= set(S))
    found = sr3nb.Problem(A, b, fit_intercept=True).subset(size, keep=keep)
    assert chosen(found) == min(allowed, key=lambda S: squares(A, b, S))


@pytest.mark.parametrize("working", [3, 1000])
@pytest.mark.parametrize("form", FORMS[:2])
def test_among_many_columns_no_single_move_helps_and_the_alternatives_are_exact(
    working, form, monkeypatch
):
    monkeypatch.setattr(_routes, "WORKING_SET_COLUMNS", working)
    A, b = correlated(0, 60, 20)
    A = np.c_[A, A[:, ::2] + 0.15 * regression(60, 10, seed=8)[0], regression(60, 50, seed=9)[0]]
    found = sr3nb.Problem(form(A), b, fit_intercept=True).subset()
    S, own = set(chosen(found)), score(A, b, chosen(found))
    others = set(range(80)) - S
    assert min(score(A, b, S ^ {j}) for j in range(80)) > own
    assert found.alternatives.keys() == S and any(found.alternatives.values())
    for i in S:
        costs = {j: score(A, b, S ^ {i, j}) - own for j in others}
        assert min(costs.values()) > 0
        assert found.alternatives[i] == sorted((j for j in others if costs[j] < 2), key=costs.get)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("form", FORMS[:2])
def test_repeated_constant_and_collinear_columns(noise, form):
    A, b, _ = regression(60, 9, noise=noise)
    A = np.c_[A, -3 * A[:, 4], np.full(60, 7.0), np.zeros(60), A[:, 1] + A[:, 2]]
    problem = sr3nb.Problem(form(A), b + 5, fit_intercept=True)
    found = problem.subset()
    assert found.alternatives in ({0: [], 4: [9], 8: []}, {0: [], 8: [], 9: [4]})
    assert_allclose(A @ found.coef + found.intercept, b + 5, atol=4 * noise + 1e-10)
    assert problem.subset(13).support.sum() == 9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", FORMS[:2])
def test_the_columns_units_and_offsets_do_not_matter(seed, form):
    A, b = correlated(seed, 60, 120, noise=3)
    units = 10 ** np.random.default_rng(seed).uniform(-12, 12, 120)
    plain, scaled = (
        sr3nb.Problem(form(M), b, fit_intercept=True).subset() for M in (A, (A + 1e4) * units)
    )
    assert scaled.alternatives == plain.alternatives
    assert_allclose(scaled.coef * units, plain.coef, rtol=1e-6)


def test_a_column_that_explains_nearly_all_of_b_does_not_hide_the_rest():
    A, b, truth = regression(80, 24)
    assert_array_equal(sr3nb.Problem(A, b + 1e9 * A[:, 0]).subset().support, truth != 0)


def test_whole_weights_are_repeated_rows_and_an_offset_is_taken_off():
    (A, b), counts, offset = correlated(3, 60, 24), np.arange(60) % 3, np.sin(np.arange(60))
    weighted = sr3nb.Problem(
        A, b + offset, sample_weight=counts, offset=offset, fit_intercept=True
    ).subset()
    repeated = sr3nb.Problem(
        A.repeat(counts, axis=0), b.repeat(counts), fit_intercept=True
    ).subset()
    assert_allclose(weighted.coef, repeated.coef, atol=1e-9)
    assert pickle.loads(pickle.dumps(weighted)).intercept == pytest.approx(repeated.intercept)


@pytest.mark.parametrize(("m", "d"), [(1, 1), (2, 5), (30, 1), (40, 300)])
def test_noise_and_nothing_give_few_columns_or_none(m, d):
    A = regression(m, d)[0]
    assert not sr3nb.Problem(A, np.zeros(m)).subset().support.any()
    assert not sr3nb.Problem(0 * A, np.ones(m)).subset().support.any()
    assert sr3nb.Problem(A, np.sin(np.arange(m) ** 2 + 1)).subset().support.sum() <= 1


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"C": differences(12)}, {}, "subset is not supported with C"),
        ({"trim": 0.1}, {}, "not supported with trim"),
        ({"loss": sr3nb.CustomLoss(sum, abs)}, {}, "not supported with a CustomLoss"),
        ({"constraints": Bounds(0, 1)}, {}, "not supported with constraints"),
        ({}, {"k": 13}, "k must lie between"),
        ({}, {"k": 1, "keep": [1, 2]}, "k must lie between the 2 columns of keep"),
        ({}, {"keep": [12]}, "keep has a column out of range"),
        ({}, {"keep": [0.5]}, "keep must list column numbers"),
        ({}, {"criterion": "cv"}, "criterion must be one of"),
    ],
)
def test_bad_input_is_named(options, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr3nb.Problem(*regression()[:2], **options).subset(**arguments)


@pytest.mark.parametrize("width", [3, 8, 20])
@pytest.mark.parametrize("faint", [1e-7, 1e-5, 1e-3])
def test_smooth_spectra_with_nearly_dependent_channels_get_a_sound_fit(width, faint):
    rng = np.random.default_rng(width)
    channels = np.arange(100)
    A = rng.standard_normal((150, 100)) @ np.exp(-(((channels - channels[:, None]) / width) ** 2))
    A += faint * rng.standard_normal(A.shape) + 100 * rng.standard_normal((150, 1))
    truth = A[:, [10, 35, 60, 85]] @ [1, -1, 1, -1]
    found = sr3nb.Problem(A, truth + 0.05 * rng.standard_normal(150)).subset()
    assert found.support.sum() <= 8
    assert np.std(A @ found.coef - truth) < 0.025


@pytest.mark.parametrize("basis", ["powers", "bumps"])
def test_a_basis_that_is_singular_to_rounding_gets_a_good_fit(basis):
    rng = np.random.default_rng(0)
    t = rng.random((200, 1))
    bumps = np.exp(-((t - np.linspace(0, 1, 60)) ** 2) / 0.02)
    A, truth = t ** np.arange(1, 21) if basis == "powers" else bumps, np.sin(6 * t[:, 0])
    found = sr3nb.Problem(A, truth + 0.01 * rng.standard_normal(200), fit_intercept=True).subset()
    assert np.std(A @ found.coef - truth) < 0.005


@pytest.mark.parametrize("mixing", [np.diag([100, 1, 1e-6]), np.ones((3, 3)), 1 + np.eye(3) / 10])
def test_targets_in_other_units_or_with_shared_noise_keep_the_true_columns(mixing):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 300))
    B = A[:, :3] @ rng.uniform(1, 2, (3, 3)) + rng.standard_normal((100, 3))
    assert np.flatnonzero(sr3nb.Problem(A, B @ mixing).subset().support).tolist() == [0, 1, 2]


def test_few_rows_do_not_run_the_search_to_its_largest_size():
    sizes = []
    for rng in map(np.random.default_rng, range(8)):
        A = rng.standard_normal((40, 300))
        b = 3 * A[:, :3].sum(axis=1) + rng.standard_normal(40)
        sizes.append(sr3nb.Problem(A, b).subset().support.sum())
    assert min(sizes) == 3
    assert max(sizes) <= 5
