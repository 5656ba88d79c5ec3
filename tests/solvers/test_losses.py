"""Other losses, constraints and trimming."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb import L0, Huber

from ..helpers import differences, l1, name_of, optimum, regression

FORMS = [(np.asarray, "cholesky"), (sp.csr_array, "cg"), (aslinearoperator, "auto")]


def data(name, k=None):
    A, b, truth = regression(80, k=k)
    rng, u = np.random.default_rng(1), A @ truth / 2
    if name == "logistic":
        b = 1.0 * (rng.random(u.shape) < 1 / (1 + np.exp(-u)))
        return A, b, name, lambda cp, u: cp.sum(cp.logistic(u) - cp.multiply(b, u))
    if name == "poisson":
        b = 1.0 * rng.poisson(np.exp(u))
        return A, b, name, lambda cp, u: cp.sum(cp.exp(u) - cp.multiply(b, u))
    if name == "huber":
        b = b + rng.standard_cauchy(b.shape)
        return A, b, Huber(0.7), lambda cp, u: cp.sum(cp.huber(u - b, 0.7)) / 2
    return A, b, name, None


@pytest.mark.parametrize("name", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize(
    ("C", "k"), [(None, None), (differences(12), 2)], ids=["plain", "analysis"]
)
def test_losses_reach_the_optimum(name, C, k):
    A, b, loss, formula = data(name, k)
    best = optimum(A, b, C, 4.0, l1(2), loss=formula)
    for form, linear_solver in FORMS:
        result = sr3nb.solve(
            form(A), b, lam=2, kappa=4, C=C, loss=loss, linear_solver=linear_solver
        )
        assert result.objective == pytest.approx(best, rel=1e-7)


def test_lam_max_paths_and_refit_follow_the_loss():
    A, b, loss, _ = data("logistic")
    problem = sr3nb.Problem(A, 2 * b - 1, kappa=4, loss=loss)
    path = problem.path(n_lams=6)
    assert not path[0].w.any()
    assert problem.solve(lam=0.999 * path.lams[0]).w.any()
    fit, support = problem.refit(path[1]), path[1].support
    assert_array_equal(fit != 0, support)
    assert_allclose(A[:, support].T @ (1 / (1 + np.exp(-A @ fit)) - b), 0, atol=1e-6)
    x = problem.x_of(path[1].w)
    assert_allclose(A.T @ (1 / (1 + np.exp(-A @ x)) - b) + 4 * (x - path[1].w), 0, atol=1e-6)


def test_a_custom_loss_may_be_nonlinear_in_x():
    A, _, truth = regression(200)
    b = np.tanh(A @ truth / 4)

    def gradient(x):
        fitted = np.tanh(A @ x / 4)
        return A.T @ ((fitted - b) * (1 - fitted**2)) / 4

    loss = sr3nb.CustomLoss(lambda x: ((np.tanh(A @ x / 4) - b) ** 2).sum() / 2, gradient)
    result = sr3nb.solve(A, b, L0(), lam=0.1, kappa=1, loss=loss)
    assert_allclose(result.w, truth, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_custom_loss_may_be_in_other_units_than_a(unit):
    A, b, _ = regression()
    loss = sr3nb.CustomLoss(
        lambda x: unit * ((A @ x - b) ** 2).sum() / 2, lambda x: unit * A.T @ (A @ x - b), True
    )
    result = sr3nb.solve(A, b, lam=2 * unit, kappa=4 * unit, loss=loss)
    assert result.objective / unit == pytest.approx(optimum(A, b, None, 4, l1(2)), rel=1e-7)


@pytest.mark.parametrize("name", ["least_squares", "logistic"])
@pytest.mark.parametrize("kind", ["equalities", "inequalities", "both"])
def test_constraints_across_targets_reach_the_optimum(name, kind):
    A, b, loss, formula = data(name, k=2)
    rng = np.random.default_rng(2)
    E, G, e = rng.standard_normal((3, 24)), rng.standard_normal((8, 24)), rng.standard_normal(3)
    E, e = np.vstack([E, 2 * E[0]]), np.r_[e, 2 * e[0]]  # a redundant row does no harm
    given = [LinearConstraint(E, e, e)] * (kind != "inequalities")
    given += [LinearConstraint(sp.csr_array(G), ub=-0.2), Bounds(-1.5, np.inf)] * (
        kind != "equalities"
    )

    def rules(x):
        flat = x.flatten(order="C")
        equal, unequal = [E @ flat == e], [G @ flat <= -0.2, flat >= -1.5]
        return {"equalities": equal, "inequalities": unequal, "both": equal + unequal}[kind]

    best = optimum(A, b, None, 4.0, l1(2), loss=formula, constraints=rules)
    for form, linear_solver in FORMS:
        problem = sr3nb.Problem(
            form(A), b, kappa=4, loss=loss, constraints=given, linear_solver=linear_solver
        )
        result = problem.solve(lam=2)
        assert result.objective == pytest.approx(best, rel=1e-7)
        for x in result.x, problem.refit(result):
            if kind != "inequalities":
                assert abs(E @ x.ravel() - e).max() < 1e-9
            if kind != "equalities":
                assert max((G @ x.ravel()).max() + 0.2, -1.5 - x.min()) < 1e-9


def test_the_constrained_refit_is_optimal_on_an_enlarged_support():
    A, b, truth = regression()
    E = np.zeros((2, 12))
    E[0, [1, 2]], E[1, [0, 4]] = 1, 1
    e = E @ truth + 0.01
    problem = sr3nb.Problem(A, b, constraints=LinearConstraint(E, e, e))
    result = problem.solve(L0(), lam=3)
    assert_array_equal(result.support, truth != 0)
    fit = problem.refit(result)
    S = np.flatnonzero(fit)
    assert S.size == 4
    system = np.block([[A[:, S].T @ A[:, S], E[:, S].T], [E[:, S], np.zeros((2, 2))]])
    assert_allclose(fit[S], np.linalg.solve(system, np.r_[A[:, S].T @ b, e])[:4], atol=1e-9)


def test_constraints_alone_can_set_the_scale_or_leave_only_zero():
    A, b, _ = regression(3)
    result = sr3nb.solve(A, 0 * b, lam=0, constraints=LinearConstraint(np.ones(12), 1, 1))
    assert result.x.sum() == pytest.approx(1)
    assert_allclose(A @ result.x, 0, atol=1e-7)
    pinned = LinearConstraint(regression(14)[0], 0, 0)
    assert not sr3nb.solve(A, b, lam=1, constraints=pinned).x.any()


@pytest.mark.slow
def test_thousands_of_sparse_constraints():
    d = 3000
    b = np.linspace(0, 30, d) + 0.02 * np.random.default_rng(0).standard_normal(d)
    rising = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(d - 1, d))
    result = sr3nb.solve(
        sp.eye_array(d), b, lam=0.1, kappa=1, constraints=LinearConstraint(rising, 0)
    )
    best = optimum(np.eye(d), b, None, 1, l1(0.1), constraints=lambda x: [rising @ x >= 0])
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert np.diff(result.x).min() > -1e-9


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint(np.ones((2, 12)), [0, 1], [0, 1]),
        LinearConstraint(np.ones((2, 12)), [0, 1e-9], [0, 1e-9]),
        [LinearConstraint(np.ones(12), 13), Bounds(0, 1)],
        LinearConstraint(np.zeros(12), 1, 2),
    ],
)
def test_contradictory_constraints_are_refused(constraints):
    with pytest.raises(ValueError, match="contradict"):
        sr3nb.Problem(*regression()[:2], constraints=constraints)


@pytest.mark.parametrize(("form", "linear_solver"), FORMS)
@pytest.mark.parametrize("R", [sr3nb.L1(), L0()], ids=name_of)
def test_trimming_sets_aside_the_corrupted_rows(form, linear_solver, R):
    A, b, truth = regression(100, k=2)
    bad = np.arange(100) % 10 == 3
    b[bad] += 8
    problem = sr3nb.Problem(form(A), b, kappa=5, trim=0.1, linear_solver=linear_solver)
    result = problem.solve(R, lam=1)
    assert_array_equal(result.outliers, bad)
    clean = sr3nb.solve(A[~bad], b[~bad], R, lam=1, kappa=5)
    assert result.objective == pytest.approx(clean.objective)
    assert_allclose(problem.refit(result), truth, atol=0.05)


def test_trimming_matches_brute_force():
    A, b, _ = regression(10, 2)
    b[[2, 7]] += [3, -2]
    subsets = map(list, itertools.combinations(range(10), 8))
    best = min(sr3nb.solve(A[rows], b[rows], lam=0.2, kappa=1).objective for rows in subsets)
    for method in "auto", "pg":
        result = sr3nb.solve(A, b, lam=0.2, kappa=1, trim=0.2, method=method)
        assert result.objective == pytest.approx(best)


def test_trimming_combines_with_constraints_and_losses():
    A, b, loss, _ = data("poisson")
    b[:4] += 400
    result = sr3nb.solve(A, b, lam=1, kappa=4, loss=loss, trim=0.05, constraints=Bounds(-0.9, 0.9))
    assert result.outliers[:4].all()
    rest = sr3nb.solve(A[4:], b[4:], lam=1, kappa=4, loss=loss, constraints=Bounds(-0.9, 0.9))
    assert result.objective == pytest.approx(rest.objective)


CUSTOM = sr3nb.CustomLoss(np.sum, np.ones_like)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "hinge"}, "loss must be one of"),
        ({"loss": "logistic"}, "b must hold labels"),
        ({"loss": "poisson"}, "b must not be negative"),
        ({"loss": "huber", "method": "pg"}, "method='pg'.*another loss"),
        ({"loss": "huber", "b": np.ones(40) * 1j}, "complex"),
        ({"loss": CUSTOM, "trim": 0.1}, "trim is not supported with a CustomLoss"),
        ({"loss": sr3nb.CustomLoss(np.sum, np.sum)}, "gradient of loss has shape"),
        ({"constraints": Bounds(0, 1), "method": "fista"}, "method='fista'.*constraints"),
        ({"constraints": LinearConstraint(np.ones(5), 0, 1)}, "12 columns"),
        ({"constraints": np.ones(12)}, "constraints must be"),
        ({"trim": 1}, "trim must"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, message):
    A, b, _ = regression()
    with pytest.raises((TypeError, ValueError), match=message):
        sr3nb.solve(**{"A": A, "b": b, "lam": 1, **change})


@pytest.mark.parametrize("name", ["F", "g"])
def test_f_and_g_are_for_least_squares_alone(name):
    with pytest.raises(ValueError, match="least squares alone"):
        getattr(sr3nb.Problem(*regression()[:2], loss="huber"), name)


def test_counts_over_six_decades_converge_on_an_operator_to_the_stored_matrixs_answer():
    rng = np.random.default_rng(5)
    A = rng.standard_normal((60, 300))
    u = A[:, :8].sum(axis=1)
    b = rng.poisson(np.exp(u * np.log(3e6) / u.max()))
    options = {"lam": 0.05, "kappa": 60, "loss": "poisson", "fit_intercept": True, "tol": 1e-7}
    stored = sr3nb.solve(A, b, **options)
    free = sr3nb.solve(sp.linalg.aslinearoperator(A), b, **options)
    assert free.converged
    assert_allclose(free.x, stored.x, atol=1e-3)


@pytest.mark.parametrize(("linear_solver", "memory"), [("cg", 1e9), ("auto", 1e6)])
def test_an_operator_is_not_copied_if_that_is_ruled_out(linear_solver, memory, monkeypatch):
    rng = np.random.default_rng(5)
    A = rng.standard_normal((60, 300))
    b = rng.poisson(np.exp(5 * A[:, 0]))
    monkeypatch.setattr("sr3nb._runtime.limits.memory_share", lambda: memory)
    options = {"loss": "poisson", "linear_solver": linear_solver, "max_iter": 300}
    with pytest.warns(sr3nb.ConvergenceWarning):
        result = sr3nb.solve(sp.linalg.aslinearoperator(A), b, lam=0.05, **options)
    assert result.linear_solver == "cg"


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_counts_over_six_decades_take_few_steps(form, fit_intercept):
    rng = np.random.default_rng(5)
    A = rng.standard_normal((200, 1000))
    u = A[:, :8].sum(axis=1)
    b = rng.poisson(np.exp(u * np.log(3e6) / u.max()))
    problem = sr3nb.Problem(form(A), b, loss="poisson", fit_intercept=fit_intercept)
    result = problem.solve(lam=problem.lam_max() / 1000)
    assert result.n_iter < 1000
    pull = A.T @ (b - np.exp(A @ result.x + result.intercept))
    assert abs(pull).max() < 1.5 * result.lam
