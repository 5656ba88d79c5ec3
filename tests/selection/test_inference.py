"""Intervals and p-values, judged by dense formulas, statsmodels and a small simulation."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from perf.data import datasets
from sr3nb._selection.inference import gaussian, intervals

from ..helpers import differences, regression


def wide(m=60, d=90, seed=0, rho=0.5):
    rng = np.random.default_rng(seed)
    A = datasets.correlated(rng, m, d, rho)
    truth = 1.0 * (np.arange(d) % 30 == 0)
    return A, A @ truth + rng.standard_normal(m) + 4, truth


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_each_estimate_is_generalised_least_squares_beside_the_support(form, linear_solver):
    (A, b, truth), asked = wide(), [31, 0, 7, 60]
    problem = sr3nb.Problem(form(A), b, fit_intercept=True, linear_solver=linear_solver)
    found = problem.infer(truth != 0, columns=asked, level=0.9, robust=False)

    A, b = A - A.mean(axis=0), b - b.mean()
    unit = A / np.linalg.norm(A, axis=0)
    precision = np.linalg.inv(np.eye(60) + unit @ unit.T / 0.1)
    sigma = np.sqrt(np.linalg.lstsq(A[:, truth != 0], b, rcond=None)[1][0] / 56)
    for i, j in enumerate(asked):
        fixed = A[:, [j, *np.setdiff1d([0, 30, 60], j)]]
        z = np.linalg.solve(fixed.T @ precision @ fixed, fixed.T @ precision)[0]
        law = stats.t(56, z @ b, sigma * np.linalg.norm(z))
        assert_allclose([found.lower[i], found.upper[i]], law.interval(0.9), atol=2e-4)
        assert found.p_value[i] == pytest.approx(2 * min(law.cdf(0), law.sf(0)), rel=1e-2)
    assert found.columns.tolist() == asked and found.names[0] == "x31"


def tall(loss, m=6000):
    rng = np.random.default_rng(0)
    A = datasets.correlated(rng, m, 10, 0.9) * np.geomspace(0.01, 100, 10)
    offset = 0.3 * rng.standard_normal(m)
    u = 40 * A[:, 0] - 0.003 * A[:, 9] + offset
    spread = rng.gamma(2, 0.5, m)
    return (
        A,
        offset,
        {
            "least_squares": u + rng.standard_normal(m) * (1 + abs(100 * A[:, 0])),
            "logistic": 1.0 * (rng.logistic(size=m) < u),
            "gamma": np.exp(u) * spread,
        }.get(loss, 1.0 * rng.poisson(np.exp(u) * spread)),
    )


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize(
    ("loss", "family", "options"),
    [
        ("least_squares", "Gaussian", {}),
        ("logistic", "Binomial", {}),
        ("poisson", "Poisson", {}),
        ("gamma", "Tweedie", {"var_power": 2}),
        (sr3nb.Tweedie(1.5), "Tweedie", {"var_power": 1.5}),
        (sr3nb.NegativeBinomial(2), "NegativeBinomial", {"alpha": 0.5}),
    ],
)
def test_with_many_rows_the_standard_errors_are_statsmodels(
    loss, family, options, has_weights, robust
):
    sm, (A, offset, b) = pytest.importorskip("statsmodels.api"), tall(loss)
    weights = 1 + has_weights * (np.arange(len(b)) % 3)
    family = getattr(sm.families, family)(**options)
    reading = {"var_weights" if robust else "freq_weights": weights}
    model = sm.GLM(b, sm.add_constant(A), family, offset=offset, **reading)
    expected = model.fit(cov_type="HC0" if robust else "nonrobust")
    problem = sr3nb.Problem(
        A, b, loss=loss, fit_intercept=True, offset=offset, sample_weight=weights
    )
    found = problem.infer(robust=robust)
    assert_allclose(found.std_error, expected.bse[1:], rtol=0.01 if robust else 1e-4)  # HC2, HC0
    assert (abs(found.estimate - expected.params[1:]) < 1e-3 * found.std_error).all()


@pytest.mark.parametrize("robust", [False, True])
def test_proportions_and_precisions_count_each_row_once(robust):
    sm, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    A, trials = rng.standard_normal((2000, 4)), rng.integers(5, 50, 2000)
    ones = rng.binomial(trials, 1 / (1 + np.exp(-A[:, 0] - rng.standard_normal(2000))))
    b, kind = A[:, 0] + rng.standard_normal(2000), "HC0" if robust else "nonrobust"
    for loss, y, weights, model in [
        (
            "logistic",
            ones / trials,
            trials,
            sm.GLM(np.c_[ones, trials - ones], A, sm.families.Binomial()),
        ),
        ("least_squares", b, trials / 7, sm.WLS(b, A, trials / 7)),
    ]:
        found = sr3nb.Problem(A, y, loss=loss, sample_weight=weights).infer(robust=robust)
        assert_allclose(found.std_error, model.fit(cov_type=kind).bse, rtol=0.02)


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
@pytest.mark.parametrize("robust", [False, True])
def test_the_units_of_the_columns_change_nothing(loss, robust):
    (A, b, _), units = wide(150), 10.0 ** np.random.default_rng(0).integers(-7, 8, 90)
    units[::3] *= -1
    b = b if loss == "least_squares" else b > 4
    plain, scaled = (
        sr3nb.Problem(M, b, loss=loss, fit_intercept=True).infer(robust=robust)
        for M in (A, (A + 50) * units)
    )
    upper = np.where(units > 0, scaled.upper, scaled.lower) * units
    assert_allclose(upper, plain.upper, atol=1e-4)
    assert_allclose(scaled.p_value, plain.p_value, rtol=1e-3)


@pytest.mark.parametrize("m", [60, 5000])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("support", [[0, 30, 60], [0, 1, 30, 31, 32, 60]])
def test_a_column_that_others_span_has_an_infinite_interval(m, form, robust, support):
    A, b, _ = wide(m)
    A[:, 1], A[:, 11], A[:, 31] = -3 * A[:, 0], A[:, 10], A[:, 30] + A[:, 32]
    A[:, 40], A[:, 41] = 7, 0
    problem = sr3nb.Problem(form(A), b, fit_intercept=True)
    found = problem.infer(support, columns=range(90), robust=robust)
    spanned = [0, 1, 10, 11, 30, 31, 32, 40, 41]
    assert np.flatnonzero(np.isinf(found.std_error)).tolist() == spanned
    assert (found.p_value[spanned] == 1).all() and (found.lower[spanned] == -np.inf).all()
    assert np.isfinite(found.estimate).all() and 60 in found.discoveries()


def test_with_many_rows_a_total_of_many_parts_has_no_interval():
    parts, noise = np.split(np.random.default_rng(0).standard_normal((2000, 26)), [25], axis=1)
    A = np.c_[parts.sum(axis=1), parts]
    assert sr3nb.Problem(A, A[:, 0] + noise[:, 0]).infer([0]).p_value.min() == 1


def test_with_many_rows_weak_effects_of_sparse_columns_have_statsmodels_standard_errors():
    sm, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    A = rng.standard_normal((1500, 10)) * (rng.random((1500, 10)) < 0.1)
    b = 1.0 * (rng.logistic(size=1500) < A @ np.linspace(0, 0.7, 10))
    found = sr3nb.Problem(A, b, loss="logistic", fit_intercept=True).infer([])
    expected = sm.GLM(b, sm.add_constant(A), sm.families.Binomial()).fit().bse[1:]
    assert_allclose(found.std_error, expected, rtol=0.05)


@pytest.mark.parametrize("loss", ["poisson", sr3nb.Tweedie(1.5)], ids=str)
def test_rows_without_counts_give_no_narrow_robust_interval(loss):
    is_marked = np.arange(200) < 15
    b = np.random.default_rng(0).poisson(3, 200) * ~is_marked
    problem = sr3nb.Problem(np.c_[is_marked], b, loss=loss, fit_intercept=True)
    assert problem.infer([0], robust=True).std_error[0] > 1


def test_a_near_copy_gets_a_wide_interval():
    A, b, truth = wide()
    A[:, 1] = A[:, 0] + 1e-3 * A[:, 1]
    found = sr3nb.Problem(A, b, fit_intercept=True).infer(truth != 0)
    assert (found.std_error[:2] > 100 * found.std_error[30]).all()


def test_a_robust_interval_from_a_single_row_is_infinite():
    A, b, _ = regression(200, 4)
    A[:, 0], A[0, 1:] = np.arange(200) == 0, 0
    assert sr3nb.Problem(A, b).infer([0], robust=True).std_error[0] == np.inf


def test_batches_of_columns_give_one_answer(monkeypatch):
    A, b, _ = wide(rho=0.98)
    expected = sr3nb.Problem(A, b, fit_intercept=True).infer(robust=True)
    monkeypatch.setattr(gaussian, "_BATCH_ENTRIES", 1)
    found = sr3nb.Problem(A, b, fit_intercept=True).infer(robust=True)
    assert_allclose(found.upper, expected.upper, atol=1e-7)


def test_the_intervals_cover_and_the_discoveries_are_mostly_true():
    covered, false_shares, powers = [], [], []
    for seed in range(60):
        A, b, truth = wide(80, 150, seed, rho=0.8)
        found = sr3nb.Problem(A, b, fit_intercept=True).infer()
        covered.append((found.lower <= truth) & (truth <= found.upper))
        discovered = truth[found.discoveries(0.1)]
        false_shares.append((discovered == 0).sum() / max(discovered.size, 1))
        powers.append(discovered.sum() / truth.sum())
    assert np.array(covered)[:, truth != 0].mean() >= 0.92
    assert 0.94 <= np.array(covered)[:, truth == 0].mean() <= 0.96
    assert np.mean(false_shares) <= 0.12 and np.mean(powers) > 0.7


@pytest.mark.parametrize(("d", "spread"), [(400, 1), (20_000, 0)], ids=["weights", "very wide"])
def test_a_logistic_support_that_misses_nothing_keeps_its_coverage(d, spread):
    covered = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, weights = rng.standard_normal((400, d)), rng.lognormal(0, spread, 400)
        b = rng.logistic(size=400) < 2 * A[:, 0]
        problem = sr3nb.Problem(A, b, loss="logistic", fit_intercept=True, sample_weight=weights)
        found = problem.infer([0], columns=[0])
        covered.append(found.lower[0] < 2 < found.upper[0])
    assert sum(covered) >= 8


def test_a_wide_logistic_estimate_stays_near_the_fit_on_the_true_support():
    rng = np.random.default_rng(7)
    A = rng.standard_normal((300, 5000))
    b = rng.random(300) < 1 / (1 + np.exp(1.5 * (A[:, 1] - A[:, 0])))
    found = sr3nb.Problem(A, b, loss="logistic", fit_intercept=True).infer([0, 1], columns=[0, 1])
    assert_allclose(found.estimate, [1.5, -1.5], atol=0.5)


def test_nearly_collinear_columns_have_the_errors_of_least_squares():
    sm, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    A = rng.standard_normal((200, 30)).cumsum(axis=1).cumsum(axis=1).cumsum(axis=1)
    b = A[:, 7] + rng.standard_normal(200)
    found, expected = sr3nb.Problem(A, b).infer(robust=False), sm.OLS(b, A).fit()
    assert_allclose([found.lower, found.upper], expected.conf_int().T, rtol=1e-5)


def test_the_sandwiches_are_those_of_statsmodels():
    sm, (A, _, b) = pytest.importorskip("statsmodels.api"), tall("least_squares", 300)
    problem, peer = sr3nb.Problem(A, b), sm.OLS(b, A)
    assert_allclose(problem.infer(robust=True).std_error, peer.fit(cov_type="HC2").bse)
    groups = np.arange(300) % 37
    expected = peer.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
    assert_allclose(problem.infer(clusters=[f"g{each}" for each in groups]).std_error, expected)


def test_by_default_a_null_indicator_of_noisier_rows_is_seldom_significant():
    p_values = []
    for rng in map(np.random.default_rng, range(200)):
        A = np.c_[np.arange(400) < 40, rng.standard_normal(400)]
        b = rng.standard_normal(400) * (1 + 3 * A[:, 0])
        p_values.append(sr3nb.Problem(A, b, fit_intercept=True).infer().p_value[0])
    assert 0.02 < np.mean(np.less(p_values, 0.05)) < 0.09


def test_the_interval_of_rows_without_counts_ends_where_they_become_unlikely():
    """With a rate of r, 30 rows have no count with a chance of exp(-30 r)."""
    is_marked = np.arange(30_000) < 30
    b = (2 + np.arange(30_000) % 2) * ~is_marked
    found = sr3nb.Problem(np.c_[is_marked], b, loss="poisson", fit_intercept=True).infer()
    assert found.lower[0] == -np.inf
    assert_allclose(2.5 * np.exp([found.estimate, found.upper]) * 30, np.log([[2], [40]]), 1e-3)


def test_the_rounding_of_an_exact_fit_is_no_discovery():
    for rng in map(np.random.default_rng, range(10)):
        A = rng.standard_normal((50, 8))
        found = sr3nb.Problem(A, 2 * A[:, 0] + 1, fit_intercept=True).infer()
        assert found.discoveries().tolist() == [0]


def test_weights_near_one_change_next_to_nothing():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((200, 2)), rng.binomial(3, 0.6, 200)
    plain, weighted = (
        sr3nb.Problem(A, b, loss="poisson", fit_intercept=True, sample_weight=weights).infer()
        for weights in (None, np.full(200, 1.000001))
    )
    assert_allclose(weighted.std_error, plain.std_error, rtol=1e-4)


def test_a_column_that_orders_the_times_is_refused():
    times = np.random.default_rng(0).exponential(size=200)
    with pytest.raises(ValueError, match="with certainty"):
        sr3nb.Problem(-times[:, None], np.c_[times, np.ones(200)], loss="cox").infer()


def test_columns_that_separate_all_the_labels_are_refused():
    A = np.random.default_rng(0).standard_normal((100, 2))
    with pytest.raises(ValueError, match="predict every response with certainty"):
        sr3nb.Problem(A, A[:, 0] > 0, loss="logistic", fit_intercept=True).infer()


@pytest.mark.parametrize("loss", ["least_squares", "poisson", "logistic"])
@pytest.mark.parametrize("linear_solver", ["auto", "cg", "cholesky"])
def test_absorbed_columns_are_held_fixed_as_explicit_ones_are(loss, linear_solver, monkeypatch):
    rng = np.random.default_rng(0)
    first, second = np.eye(30)[rng.integers(30, size=900)], np.eye(9)[rng.integers(9, size=900)]
    A = np.c_[
        rng.standard_normal((900, 2)) + first[:, :2], first[:, 3] + first[:, 4], first, second
    ]
    b = rng.poisson(np.exp(A[:, 0] / 2)) * (1 - first[:, 9])
    b = b > 0 if loss == "logistic" else b
    options = {"loss": loss, "fit_intercept": True, "linear_solver": linear_solver}
    problem = sr3nb.Problem(sp.csr_array(A), b, **options)
    expected = problem.infer(columns=[2, 1, 0], robust=False)
    monkeypatch.setattr(intervals, "_MOST_PRODUCTS", 0)
    found = problem.infer(columns=[2, 1, 0], robust=False)
    assert found.std_error[0] == expected.std_error[0] == np.inf
    assert_allclose(found.upper, expected.upper, rtol=1e-3)


def test_discoveries_are_those_of_benjamini_and_hochberg_over_every_column_that_was_searched():
    A, b, truth = wide()
    every = sr3nb.Problem(A, b, fit_intercept=True).infer()
    adjusted = stats.false_discovery_control(every.p_value)
    for fdr in 1e-30, 0.1, 0.9:
        assert_array_equal(every.discoveries(fdr), np.flatnonzero(adjusted <= fdr))
    unfactored = sr3nb.Problem(aslinearoperator(A), b, fit_intercept=True)
    assert unfactored.infer(truth != 0).columns.tolist() == [0, 30, 60]
    assert [unfactored.infer([0], columns=c).n_tests for c in (None, [1, 2])] == [90, 2]


def test_an_exact_fit_an_empty_support_and_no_columns_give_no_nan():
    A, b, _ = regression()
    exact = sr3nb.Problem(A, 0 * b).infer()
    assert (exact.p_value == 1).all() and not exact.std_error.any()
    assert np.isfinite(sr3nb.Problem(A, b).infer([]).upper).all()
    assert not sr3nb.Problem(A, b).infer(columns=[]).discoveries().size


def test_an_inference_prints_its_least_p_values_and_survives_a_pickle():
    A, b, _ = wide()
    found = pickle.loads(pickle.dumps(sr3nb.Problem(A, b, fit_intercept=True).infer()))
    header, first, *rest = repr(found).splitlines()
    assert header.split() == ["estimate", "std", "error", "95%", "from", "to", "p-value"]
    assert first.split()[:2] == ["x0", f"{found.estimate[0]:.4g}"]
    assert len(rest) == 20 and rest[-1].startswith("and 70 more")


@pytest.mark.parametrize(
    ("problem", "call", "message"),
    [
        ({"loss": "huber"}, {}, "infer is not supported with HuberLoss"),
        ({"C": differences(12)}, {}, "infer is not supported with C"),
        ({"trim": 0.1}, {}, "infer is not supported with trim"),
        ({"b": np.ones((40, 2))}, {}, "several targets"),
        ({"b": np.full(40, 1j)}, {}, "complex data"),
        ({}, {"level": 95}, "level must lie between 0 and 1"),
        ({}, {"clusters": [1, 2]}, "clusters has 2 labels"),
        ({}, {"clusters": [1] * 40}, "clusters has only one label"),
        ({}, {"clusters": range(40), "robust": False}, "leave out robust=False"),
        ({}, {"columns": [12]}, "columns has a column out of range"),
        ({}, {"columns": [1, 1]}, "columns lists a column twice"),
        ({}, {"columns": [1, -11]}, "columns lists a column twice"),
        ({}, {"support": ["age"]}, "support names 'age'"),
        ({"A": np.eye(40)}, {"support": range(40)}, "use a smaller one"),
    ],
)
def test_what_infer_cannot_do_is_refused_by_name(problem, call, message):
    A, b, _ = regression()
    with pytest.raises(ValueError, match=message):
        sr3nb.Problem(**{"A": A, "b": b} | problem).infer(**call)
