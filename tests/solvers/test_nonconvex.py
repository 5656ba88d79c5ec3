import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import sr3nb
from sr3nb import CAD, L0, MCP, SCAD, Lp

from ..helpers import differences, name_of, objective, regression

PENALTIES = [L0(), Lp(0.5), Lp(0.3), CAD(0.5), MCP(1.0), SCAD(0.3), sr3nb.Mixed(1, 1, 1)]
SETS = [sr3nb.TopK(3), sr3nb.Sphere(1), sr3nb.FiniteSet([-2, 0, 2])]
COMPOSITE = [sr3nb.Group(np.arange(24) // 2, L0()), sr3nb.Spectral((4, 6), sr3nb.TopK(1))]


@pytest.mark.parametrize("R", PENALTIES + SETS + COMPOSITE, ids=name_of)
@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
def test_results_are_fixed_points_no_worse_than_algorithm_1(R, linear_solver):
    A, b, _ = regression(18, 24)
    problem = sr3nb.Problem(A, b, kappa=5, linear_solver=linear_solver)
    results = [problem.solve(R, lam=0.4, method=method, tol=1e-8) for method in ("auto", "pg")]
    for result in results:
        x = np.linalg.solve(A.T @ A + 5 * np.eye(24), A.T @ b + 5 * result.w)
        np.testing.assert_allclose(R.prox(x, 0.4 / 5), result.w, atol=1e-6)
        assert result.gap is None
        assert result.objective == pytest.approx(objective(A, b, None, result))
    assert results[0].objective <= results[1].objective * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_continuation_finds_the_best_subset_of_an_easy_problem(seed):
    A, b, _ = regression(14, 8, seed=seed)

    def cost(support):
        ridge = np.vstack([A, np.diag(np.sqrt(5) * ~np.array(support))])
        target = np.r_[b, np.zeros(8)]
        return np.linalg.lstsq(ridge, target, rcond=None)[1].sum() / 2 + 0.5 * sum(support)

    best = min(map(cost, itertools.product([False, True], repeat=8)))
    assert sr3nb.solve(A, b, L0(), lam=0.5, kappa=5).objective == pytest.approx(best)


@pytest.mark.parametrize("R", PENALTIES, ids=name_of)
def test_from_a_given_start_every_step_lowers_the_objective(R):
    A, b, _ = regression(18, 24)
    values = []

    def note(state):
        misfit, lag = A @ state.x - b, state.x - state.w
        values.append(misfit @ misfit / 2 + 0.4 * R.value(state.w) + 5 * lag @ lag / 2)

    sr3nb.solve(A, b, R, lam=0.4, kappa=5, w0=np.ones(24), callback=note)
    assert len(values) > 2
    assert np.diff(values).max() <= 1e-11


@pytest.mark.parametrize(("R", "lam"), [(L0(), 0.2), (sr3nb.TopK(20), None)], ids=name_of)
def test_the_default_recovers_a_signal_from_few_measurements(R, lam):
    from perf.data.datasets import spikes as signal

    for seed in range(3):
        rng = np.random.default_rng(seed)
        A, truth = rng.standard_normal((110, 500)), signal(rng)
        result = sr3nb.solve(A, A @ truth + 0.1 * rng.standard_normal(110), R, lam=lam, kappa=5)
        np.testing.assert_array_equal(result.support, truth != 0)


FREE = np.arange(12) % 5 > 0
WITH_LAM_MAX = [
    sr3nb.L1(),
    *PENALTIES,
    CAD(50.0),
    MCP(0.1),
    sr3nb.L1(positive=True),
    L0(weights=np.arange(1, 13)),
    sr3nb.Group(np.arange(12) // 3),
    sr3nb.Spectral((3, 4)),
    sr3nb.Spectral((3, 4), L0()),
]


@pytest.mark.parametrize("R", WITH_LAM_MAX, ids=name_of)
@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
def test_lam_max_is_the_least_lam_at_which_zero_is_fixed(R, linear_solver):
    A, b, _ = regression()
    problem = sr3nb.Problem(A, b, kappa=9, linear_solver=linear_solver)
    top, z = problem.lam_max(R), np.linalg.solve(A.T @ A + 9 * np.eye(12), A.T @ b)
    assert not R.prox(z, top * (1 + 1e-9) / 9).any()
    assert R.prox(z, top * (1 - 1e-9) / 9).any()
    for lam in top, 3 * top:
        assert not sr3nb.solve(A, b, R, lam=lam, kappa=9, linear_solver=linear_solver).w.any()


@pytest.mark.parametrize("cls", [sr3nb.L1, L0])
def test_lam_max_speaks_of_the_penalised_entries(cls):
    A, b, _ = regression(d=13)
    C, R = differences(13), cls(weights=FREE)
    problem = sr3nb.Problem(A, b, C=C, kappa=9)
    held = C.toarray()[FREE]
    largest = abs(held @ np.linalg.solve(A.T @ A + 9 * held.T @ held, A.T @ b)).max()
    assert problem.lam_max(R) == pytest.approx(9 * (largest if R.convex else largest**2 / 2))
    np.testing.assert_array_equal(problem.solve(R, lam=problem.lam_max(R)).support, ~FREE)


@pytest.mark.parametrize(
    "R", [sr3nb.L2Squared(), sr3nb.TopK(2), sr3nb.Custom(abs, min)], ids=name_of
)
def test_without_lam_max_a_path_needs_lams(R):
    problem = sr3nb.Problem(*regression()[:2])
    for call in problem.lam_max, problem.path:
        with pytest.raises(ValueError, match="no lam_max"):
            call(R)


def test_more_starts_never_do_worse_and_often_do_better():
    gains = []
    for seed in range(6):
        A, b, _ = regression(30, 60, seed=seed, noise=1)
        values = [sr3nb.solve(A, b, L0(), lam=0.5, n_starts=n).objective for n in (1, 2, 5, 20)]
        assert values == sorted(values, reverse=True)
        gains.append(values[0] / values[-1])
    assert np.median(gains) > 1.02


def test_starts_that_are_asked_for_follow_w0_and_a_path():
    A, b, _ = regression(30, 60, noise=1)
    once, often = sr3nb.Problem(A, b), sr3nb.Problem(A, b, n_starts=6)
    poor, good = (p.solve(L0(), lam=0.5, w0=np.ones(60)).objective for p in (once, often))
    assert good < 0.9 * poor
    poor, good = (p.path(MCP(0.2), lams=[50, 5])[1].objective for p in (once, often))
    assert good < 0.99 * poor


def neighbours(support):
    """The supports that one addition, removal or swap leads to."""
    inside, outside = [None, *np.flatnonzero(support)], [None, *np.flatnonzero(~support)]
    for leaving, entering in list(itertools.product(inside, outside))[1:]:
        other = support.copy()
        other[[j for j in (leaving, entering) if j is not None]] ^= True
        yield other


@pytest.mark.parametrize("R", [L0(), sr3nb.TopK(4)], ids=name_of)
@pytest.mark.parametrize("shape", [(14, 20), (40, 14)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.linalg.aslinearoperator])
def test_no_single_move_lowers_a_count(R, shape, form):
    for seed in range(3):
        A, b, _ = regression(*shape, k=2, seed=seed, noise=1)
        A += 2 * np.roll(A, 1, axis=1)
        result = sr3nb.solve(form(A), b + 3, R, lam=2, kappa=60, fit_intercept=True, n_starts=1)
        A, b, price = A - A.mean(axis=0), b - b.mean(axis=0), 2 * (L0() == R)

        def cost(support, target, A=A, price=price):
            ridge = np.vstack([A, np.diag(np.sqrt(60) * ~support)])
            padded = np.r_[target, np.zeros(support.size)]
            misfit = ridge @ np.linalg.lstsq(ridge, padded, rcond=None)[0] - padded
            return misfit @ misfit / 2 + price * support.sum()

        costs = list(map(cost, result.support.T, b.T))
        assert result.objective == pytest.approx(sum(costs))
        for support, target, own in zip(result.support.T, b.T, costs, strict=True):
            allowed = (other for other in neighbours(support) if price or other.sum() <= 4)
            assert min(cost(other, target) for other in allowed) > own - 1e-7
