"""The multinomial, Gamma, Tweedie and Cox losses, against CVXPY, statsmodels and brute force."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb._solvers.build import build_task

from ..helpers import l1, optimum
from .losses import efron, targets

LOSSES = ["logistic", "multinomial", "poisson", "gamma", sr3nb.Tweedie(1.5), "cox", "huber"]
FORMS = [np.asarray, sp.csr_array]


def planted(loss, m=300, d=8, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, d)) * (rng.random((m, d)) < 0.7)
    u = A[:, [0, 3]] @ [1.0, -0.8]
    if isinstance(loss, sr3nb.Tweedie):
        counts = rng.poisson(np.exp(u / 2))
        return A, rng.gamma(counts + 1e-300, np.exp(u / 2)) * (counts > 0) + (loss.power >= 2)
    return A, targets(loss, u, rng)


def written_out(loss, b, weights, offset):
    def total(cp, u):
        if loss == "cox":
            rows = np.arange(len(b)).repeat(weights)
            return efron(cp, (u + offset)[rows], b[rows])
        if loss == "multinomial":
            u = u + offset
            return weights @ (cp.log_sum_exp(u, axis=1) - u[np.arange(len(b)), b])
        u = u + offset
        return weights @ (cp.exp(u / 2) * 2 + cp.multiply(2 * b, cp.exp(-u / 2)))

    return total


@pytest.mark.parametrize("loss", ["multinomial", "cox", sr3nb.Tweedie(1.5)], ids=str)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("grouped", [False, True])
def test_the_objective_is_cvxpys(loss, form, grouped):
    (A, b), rng = planted(loss, 40), np.random.default_rng(1)
    shape = (40, 3) if loss == "multinomial" else (40,)
    weights, offset = rng.integers(3, size=40), rng.normal(0, 0.3, shape)
    R = sr3nb.Group(np.arange(8)) if grouped else sr3nb.L1()
    problem = sr3nb.Problem(form(A), b, loss=loss, sample_weight=weights, offset=offset)
    result = problem.solve(R, lam=(lam := problem.lam_max(R) / 2), tol=1e-7)

    def rows(cp, w):
        return lam * cp.sum(cp.norm(w, axis=1))

    penalty = rows if grouped and len(shape) == 2 else l1(lam)
    least = optimum(
        A, offset, None, problem.kappa, penalty, loss=written_out(loss, b, weights, offset)
    )
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert 0 < np.count_nonzero(result.w) < result.w.size
    assert not problem.solve(R, lam=problem.lam_max(R)).w.any()
    if grouped and len(shape) == 2:
        assert_array_equal(result.support.any(axis=1), result.support.all(axis=1))
    again = pickle.loads(pickle.dumps(problem)).solve(R, lam=lam, tol=1e-7)
    assert again.objective == pytest.approx(result.objective)


def unpenalised(loss, A, b, offset=None):
    """statsmodels' coefficients, with the intercept first; and its deviance."""
    sm = pytest.importorskip("statsmodels.api")
    if loss == "cox":
        fit = sm.PHReg(b[:, 0], A, b[:, 1], offset=offset, ties="efron").fit()
        return np.r_[0, fit.params], -2 * fit.llf
    A = np.column_stack([np.ones(len(b)), A])
    if loss == "multinomial":
        fit = sm.MNLogit(b, A).fit(disp=False)
        params = np.column_stack([np.zeros(A.shape[1]), fit.params])
        return params - params.mean(axis=1, keepdims=True), -2 * fit.llf
    named = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}
    power = 2 if loss == "gamma" else getattr(loss, "power", 1)
    family = named.get(loss) or sm.families.Tweedie(sm.families.links.Log(), power)
    fit = sm.GLM(b, A, family, offset=offset).fit(tol=1e-13)
    return fit.params, fit.deviance


@pytest.mark.parametrize("loss", [*LOSSES[:-1], sr3nb.Tweedie(1), sr3nb.Tweedie(3)], ids=str)
def test_with_no_penalty_the_fit_is_statsmodels(loss):
    A, b = planted(loss)
    offset = None if loss == "multinomial" else np.sin(np.arange(300)) / 3
    problem = sr3nb.Problem(A + 50, b, loss=loss, offset=offset, fit_intercept=True)
    fit, expected = problem.refit(problem.solve(lam=0)), unpenalised(loss, A, b, offset)[0]
    assert_allclose(fit, expected[1:], atol=1e-6)
    intercept = expected[0] - 50 * fit.sum(axis=0) * (loss != "cox")
    assert_allclose(problem.intercept(fit), intercept, atol=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "cox"])
def test_a_large_kappa_gives_skglms_lasso(loss):
    skglm = pytest.importorskip("skglm")
    A, b = planted(loss)
    problem = sr3nb.Problem(A, b, loss=loss, kappa=1e9)
    w = problem.solve(lam=(lam := problem.lam_max() / 10), tol=1e-8).w
    fits = skglm.datafits
    datafit = {"logistic": fits.Logistic, "poisson": fits.Poisson, "gamma": fits.Gamma}
    datafit = datafit[loss]() if loss != "cox" else fits.Cox(use_efron=True)
    b = 2 * b - 1 if loss == "logistic" else b
    if loss == "cox":
        datafit.initialize(A, b)
    solver = skglm.solvers.ProxNewton(fit_intercept=False, tol=1e-10)
    theirs = solver.solve(np.asfortranarray(A), b, datafit, skglm.penalties.L1(lam / 300))[0]
    assert_allclose(w, theirs, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("form", [*FORMS, aslinearoperator])
def test_select_and_subset_find_the_planted_columns_in_any_units(loss, form):
    A, b = planted(loss, 500, 30)
    problem = sr3nb.Problem(form(A), b, loss=loss, fit_intercept=True)
    chosen = problem.select(problem.path(n_lams=12)).support
    assert np.flatnonzero(chosen.reshape(30, -1).any(axis=1)).tolist() == [0, 3]
    found, units = problem.subset(), np.geomspace(1e-6, 1e6, 30)
    assert np.flatnonzero(found.support).tolist() == [0, 3]
    other = sr3nb.Problem(form(A * units), b, loss=loss, fit_intercept=True).subset()
    assert_allclose(other.coef.T * units, found.coef.T, atol=1e-6)
    assert_allclose(other.intercept, found.intercept, atol=1e-6)


@pytest.mark.parametrize("loss", LOSSES[:-1], ids=str)
def test_a_subset_of_a_given_size_is_the_best_of_all(loss):
    A, b = planted(loss, 120, 7, seed=2)
    A = A + 0.9 * np.roll(A, 1, axis=1)
    problem = sr3nb.Problem(A, b, loss=loss, fit_intercept=True)
    fits = {S: unpenalised(loss, A[:, S], b) for S in itertools.combinations(range(7), 3)}
    best, found = min(fits, key=lambda S: fits[S][1]), problem.subset(3)
    assert tuple(np.flatnonzero(found.support)) == best
    assert_allclose(found.coef[found.support], fits[best][0][1:], atol=2e-4)
    assert problem.subset(3, keep=[6]).support[6]


def test_a_subsets_alternatives_are_those_within_2_of_the_deviance():
    A, b = planted("logistic", 400)
    A[:, 5], A[:, 6] = A[:, 0], A[:, 3] + 0.05 * A[:, 6]
    found = sr3nb.Problem(A, b, loss="logistic", fit_intercept=True).subset()
    chosen = np.flatnonzero(found.support)
    least = unpenalised("logistic", A[:, chosen], b)[1]
    for column, others in found.alternatives.items():
        sets = {j: np.where(chosen == column, j, chosen) for j in set(range(8)) - set(chosen)}
        near = [j for j, S in sets.items() if unpenalised("logistic", A[:, S], b)[1] < least + 2]
        assert others == near and len(near) == 1


@pytest.mark.parametrize("loss", ["gamma", sr3nb.Tweedie(1.5)], ids=str)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_dispersion_frees_a_subset_from_the_units_of_b(loss, unit):
    A, b = planted(loss, 500, 30)
    found = sr3nb.Problem(A, unit * b, loss=loss, fit_intercept=True).subset()
    assert np.flatnonzero(found.support).tolist() == [0, 3]


def test_an_outlier_of_any_size_leaves_hubers_subset_alone():
    A, b = planted("huber", 300, 30)
    b[:3] = 1e20
    found = sr3nb.Problem(A, b, loss="huber", fit_intercept=True).subset()
    assert np.flatnonzero(found.support).tolist() == [0, 3]


def partial_likelihood(u, times, events, weights):
    """Efron's, with tied events at their mean weight."""
    total = -(weights * events) @ u
    for time in np.unique(times[events > 0]):
        tied, at_risk = (times == time) & (events > 0), times >= time
        for share in np.arange(tied.sum()) / tied.sum():
            logs = (u + np.log(weights * (1 - share * tied)))[at_risk]
            total += weights[tied].mean() * np.logaddexp.reduce(logs)
    return total


@pytest.mark.parametrize("ties", [1, 64, 65, 700])
@pytest.mark.parametrize("spread", [1, 1000])
def test_coxs_loss_is_exact_for_any_ties_and_any_spread_of_u(ties, spread):
    rng, m = np.random.default_rng(0), 3 * ties + 20
    times, events = np.arange(m) // ties, 1.0 * (np.arange(m) < m - 5)
    u, weights = spread * rng.standard_normal(m), rng.uniform(0.5, 2, m)
    loss = build_task(np.ones((m, 1)), np.c_[times, events], loss="cox", sample_weight=weights).loss
    value = loss.at(u[None]).value + loss.constant()
    assert value == pytest.approx(partial_likelihood(u, times, events, weights), rel=1e-11)


def test_labels_may_be_of_any_type_and_times_a_record_array():
    A, b = planted("multinomial")
    named = np.array(["ant", "bee", "cat"])[b]
    expected = sr3nb.solve(A, b, lam=5, loss="multinomial").x
    assert_array_equal(sr3nb.solve(A, named, lam=5, loss="multinomial").x, expected)
    A, b = planted("cox")
    records = np.rec.fromarrays([b[:, 1] > 0, b[:, 0]], names="event,time")
    expected = sr3nb.solve(A, b, lam=5, loss="cox").x
    assert_array_equal(sr3nb.solve(A, records, lam=5, loss="cox").x, expected)


@pytest.mark.parametrize(
    ("loss", "b", "message"),
    [
        ("poisson", [1, -1, 2], "b must not be negative"),
        ("gamma", [1, 0, 2], "b must be above zero.*allows zeros"),
        (sr3nb.Tweedie(1.5), [1, -1, 2], "b must not be negative"),
        (sr3nb.Tweedie(1.5), [0, 0, 0], "no value above zero"),
        ("multinomial", [2, 2, 2], "only one class"),
        ("multinomial", [0.5, 1, 2], "must hold labels"),
        ("multinomial", [0, np.nan, 2], "contains NaN"),
        ("multinomial", np.ones((3, 2)), "sum to 1"),
        ("cox", [1, 2, 3], "two real columns"),
        ("cox", [[1, 0], [2, 0], [3, 0]], "no events"),
        ("cox", [[1, 1], [np.inf, 0], [3, 0]], "finite times, but row 1"),
        ("cox", [[1, 5], [0, 7], [1, 2]], "event in its second"),
    ],
)
def test_a_bad_response_is_refused_with_its_cause(loss, b, message):
    with pytest.raises(ValueError, match=message):
        sr3nb.Problem(np.eye(3), b, loss=loss, fit_intercept=True)


def test_a_power_below_1_is_refused():
    with pytest.raises(ValueError, match="power must be finite and at least 1"):
        sr3nb.Tweedie(0.5)
