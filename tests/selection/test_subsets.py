"""The subset search, judged by brute force."""

import functools
import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb._selection import proposals, subsets

from ..helpers import differences, regression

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


def rss(A, b, columns):
    return (residuals(A, b, columns) ** 2).sum()


def score(A, b, columns, criterion="ebic"):
    """Return the criterion for Gaussian noise with any covariance among the targets."""
    (m, d), size, R = A.shape, len(columns), residuals(A, b, columns)
    penalty = size * b[0].size * (2 if criterion == "aic" else math.log(m))
    penalty += 2 * math.log(math.comb(d, size)) * (criterion == "ebic")
    return m * np.linalg.slogdet(R.T @ R)[1] + penalty


def chosen(found):
    return tuple(np.flatnonzero(found.support))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("criterion", ["ebic", "bic", "aic"])
def test_the_search_finds_the_best_of_all_subsets(seed, k, criterion):
    A, b = correlated(seed, k=k)
    everything = (S for size in range(11) for S in itertools.combinations(range(10), size))
    best = min(everything, key=lambda S: score(A, b, S, criterion))
    for form in FORMS:
        found = sr3nb.Problem(form(A), b, fit_intercept=True).subset(criterion=criterion)
        assert chosen(found) == best
        assert ((A @ found.coef + found.intercept - b) ** 2).sum() == pytest.approx(rss(A, b, best))


@pytest.mark.parametrize("size", [0, 1, 2, 5, 9, 10])
@pytest.mark.parametrize("keep", [(), (7,)])
def test_a_given_size_has_the_least_rss(size, keep):
    A, b = correlated(5)
    size = max(size, len(keep))
    allowed = (S for S in itertools.combinations(range(10), size) if set(keep) <= set(S))
    found = sr3nb.Problem(A, b, fit_intercept=True).subset(size, keep=keep)
    assert chosen(found) == min(allowed, key=lambda S: rss(A, b, S))


@pytest.mark.parametrize("working", [3, 1000])
@pytest.mark.parametrize("form", FORMS[:2])
def test_among_many_columns_no_single_move_helps_and_the_alternatives_are_exact(
    working, form, monkeypatch
):
    monkeypatch.setattr(subsets, "WORKING_SET_COLUMNS", working)
    A, b = correlated(0, 60, 20)
    A = np.c_[A, A[:, ::2] + 0.15 * regression(60, 10, seed=8)[0], regression(60, 50, seed=9)[0]]
    found = sr3nb.Problem(form(A), b, fit_intercept=True).subset()
    S, own = set(chosen(found)), score(A, b, chosen(found))
    others = set(range(80)) - S
    assert min(score(A, b, S ^ {j}) for j in range(80)) > own
    assert found.alternatives.keys() == S and any(found.alternatives.values())
    for i in S:
        scores = {j: score(A, b, S ^ {i, j}) - own for j in others}
        assert min(scores.values()) > 0
        assert found.alternatives[i] == sorted((j for j in others if scores[j] < 2), key=scores.get)


def planted(loss="least_squares"):
    """Return a problem with four clear effects among 200 columns, and those four."""
    rng, columns = np.random.default_rng(0), (0, 50, 100, 150)
    A = rng.standard_normal((120, 200))
    u = A[:, columns].sum(axis=1)
    b = rng.poisson(np.exp(1 + u / 2)) if loss == "poisson" else u + 0.3 * rng.standard_normal(120)
    return sr3nb.Problem(A, b, loss=loss, fit_intercept=True), columns


def count_calls(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(None) or function(*args))
    return calls


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
@pytest.mark.parametrize("width", [4, 1000])
def test_clear_effects_are_found_with_or_without_a_working_set(loss, width, monkeypatch):
    monkeypatch.setattr(subsets, "WORKING_SET_COLUMNS", width)
    scans = count_calls(monkeypatch, subsets.SubsetSearch, "_promising_outsiders")
    problem, columns = planted(loss)
    assert chosen(problem.subset()) == columns
    assert bool(scans) == (width == 4)


def test_a_working_set_grows_until_it_holds_a_given_size(monkeypatch):
    monkeypatch.setattr(subsets, "WORKING_SET_COLUMNS", 4)
    problem, columns = planted()
    found = chosen(problem.subset(30))
    assert len(found) == 30 and set(columns) <= set(found)


@pytest.mark.parametrize(("side", "method"), [(0, "_by_lbfgs"), (1000, "_by_fista")])
def test_clear_effects_are_found_from_either_kind_of_proposal(side, method, monkeypatch):
    monkeypatch.setattr(proposals, "FACTORED_PROPOSAL_UP_TO_SIDE", side)
    solves = count_calls(monkeypatch, proposals, method)
    problem, columns = planted()
    assert chosen(problem.subset()) == columns
    assert solves


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("form", FORMS[:2])
def test_repeated_constant_and_collinear_columns_add_nothing(noise, form):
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
def test_smooth_spectra_with_nearly_dependent_channels_get_a_sparse_and_accurate_fit(width, faint):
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


def rare_events(seed, exposures):
    """Return counts with effects down to the edge of detection, so that a change of scale shows."""
    rng = np.random.default_rng(seed)
    A, exposure = rng.standard_normal((200, 8)), exposures(rng)
    mean = 2 * exposure / exposure.mean() * np.exp(A[:, :5] @ [0.4, -0.2, 0.15, 0.12, 0.1])
    return A, rng.poisson(mean), exposure


EXPOSURES = {
    "years": lambda rng: rng.uniform(2e3, 5e4, 200),
    "shares": lambda rng: rng.uniform(1e-4, 1e-3, 200),
    "whole": lambda rng: 1.0 * rng.integers(2000, 50_000, 200),
    "months": lambda rng: 1.0 * rng.integers(1, 13, 200),
    "halves": lambda rng: rng.choice([0.25, 0.5, 1.0], 200),
    "equal": lambda rng: np.full(200, 365.0),
}


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(EXPOSURES)))
def test_rates_weighted_by_exposure_choose_as_counts_with_an_offset_do(seed, kind):
    A, counts, exposure = rare_events(seed, EXPOSURES[kind])
    problem = functools.partial(sr3nb.Problem, A, loss="poisson", fit_intercept=True)
    by_offset, rates = problem(counts, offset=np.log(exposure)), counts / exposure
    assert (expected := chosen(by_offset.subset()))
    for b in rates, np.float32(rates), 1e5 * rates:
        assert chosen(problem(b, sample_weight=exposure).subset()) == expected
    for unit in 1, 1e-3, 7.0:
        by_weight = problem(rates / unit, sample_weight=exposure * unit)
        assert chosen(by_weight.subset()) == expected
    path = by_weight.path(n_lams=12)
    assert chosen(by_weight.select(path)) == chosen(by_offset.select(path)) != ()


@pytest.mark.parametrize("kind", ["years", "whole"])
def test_rounded_rates_are_not_taken_for_counts_of_their_last_digit(kind):
    A, counts, exposure = rare_events(0, EXPOSURES[kind])
    options = {"loss": "poisson", "fit_intercept": True, "sample_weight": exposure.round(1)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of whole weights
        found = chosen(sr3nb.Problem(A, (counts / exposure).round(5), **options).subset())
    assert {0} <= set(found) <= set(range(5))


def test_the_search_refits_rates_on_the_subset_of_their_counts():
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    A, counts, exposure = rare_events(0, EXPOSURES["whole"])
    model = estimators.SR3RegressorCV(loss="poisson", refit="subset", alphas=6, cv=3)
    expected = model.fit(A, counts, offset=np.log(exposure)).coef_
    assert_allclose(model.fit(A, counts / exposure, exposure).coef_, expected, atol=1e-6)


def responses(loss, seed=0, m=150):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, 8))
    u = A[:, :5] @ [1, -0.6, 0.4, 0.3, 0.2]
    draws = {
        "logistic": lambda: 1.0 * (u > rng.logistic(size=m)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(u / 2)),
        "gamma": lambda: rng.exponential(np.exp(u)),
        "cox": lambda: np.c_[rng.exponential(np.exp(-u)), rng.random(m) < 0.8],
        sr3nb.Tweedie(1.5): lambda: rng.gamma(rng.poisson(np.exp(u / 2)), np.exp(u / 2)),
    }
    return A, draws.get(loss, lambda: u + rng.standard_normal(m))()


LOSSES = ["least_squares", "huber", "logistic", "poisson", "gamma", "cox", sr3nb.Tweedie(1.5)]


def subset_of(A, b, loss, weights):
    problem = sr3nb.Problem(A, b, loss=loss, sample_weight=weights, fit_intercept=loss != "cox")
    return chosen(problem.subset())


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_loss_counts_whole_weights_as_repeated_rows(loss):
    (A, b), counts = responses(loss), np.arange(150) % 4
    repeated = subset_of(A.repeat(counts, axis=0), b.repeat(counts, axis=0), loss, None)
    assert subset_of(A, b, loss, counts) == repeated


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_the_subset_ignores_the_units_and_means_of_a_b_and_the_weights(loss, seed):
    (A, b), rng = responses(loss, seed), np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, 150)
    assert (expected := subset_of(A, b, loss, weights))
    assert subset_of((A + 1e3) * 10 ** rng.uniform(-6, 6, 8), b, loss, weights) == expected
    for unit in 1e-7, 1e7:
        assert subset_of(A, b, loss, unit * weights) == expected
        if loss == "least_squares":
            assert subset_of(A, unit * (b + 1e3), loss, weights) == expected
        elif loss == "huber":
            assert subset_of(A, unit * (b + 1e3), sr3nb.Huber(1.35 * unit), weights) == expected
        elif loss not in ("logistic", "poisson"):
            scaled = b * [unit, 1] if loss == "cox" else unit * b
            assert subset_of(A, scaled, loss, weights) == expected


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_widely_spread_sampling_weights_admit_few_useless_columns(loss):
    chosen_columns = []
    for seed in range(4):
        (A, b), rng = responses(loss, seed, 2000), np.random.default_rng(seed + 9)
        A = np.c_[A, rng.standard_normal((2000, 20))]
        chosen_columns += subset_of(A, b, loss, rng.lognormal(5, 1.5, 2000))
    # One row can hold a tenth of these weights, and then even the strongest effect is in doubt.
    assert chosen_columns.count(0) >= 3
    assert sum(column >= 5 for column in chosen_columns) <= 1


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_large_whole_weights_are_warned_of_unless_the_size_is_given(loss):
    problem = sr3nb.Problem(*responses(loss), loss=loss, sample_weight=100 + np.arange(150))
    for choose in problem.subset, lambda: problem.select(problem.path(n_lams=3)):
        with pytest.warns(UserWarning, match="counts these 150 rows as 26,175"):
            choose()
    with warnings.catch_warnings(action="error"):
        problem.subset(2)
