"""The paper's theorems, checked against F and g built from their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sr3nb
from sr3nb import theory

from .helpers import dense, differences, gaussian, name_of, regression, relaxed

KAPPA = 3.0


def make_c(kind, d, complex_=False):
    tall = gaussian(np.random.default_rng(1), (d + 5, d), complex_)
    frame = np.linalg.qr(tall)[0]
    square = np.linalg.qr(tall[:d])[0]
    return {
        "identity": None,
        "tall": tall,
        "frame": frame,
        "scaled frame": 2 * frame,
        "square": square,
        "differences": differences(d),
    }[kind]


def svd(M):
    return np.linalg.svd(M, compute_uv=False)


KINDS = ["identity", "tall", "frame", "scaled frame", "square", "differences"]


@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("kind", ["identity", "tall", "differences"])
def test_f_g_and_the_value_function_match_their_definitions(kind, complex_, linear_solver):
    A, b, _ = regression(15, 8, complex_=complex_)
    C = make_c(kind, 8, complex_)
    F, g = relaxed(A, b, C, KAPPA)
    problem = sr3nb.Problem(A, b, C=C, kappa=KAPPA, linear_solver=linear_solver)
    assert_allclose(problem.F @ np.eye(F.shape[1]), F, atol=1e-10)
    assert_allclose(problem.F.H @ g, F.conj().T @ g, atol=1e-10)
    assert_allclose(problem.g, g, atol=1e-10)
    w = gaussian(np.random.default_rng(2), F.shape[1], complex_)
    assert problem.value(w) == pytest.approx(np.linalg.norm(F @ w - g) ** 2 / 2)
    Cd = np.eye(8) if C is None else dense(C)
    stacked = np.linalg.lstsq(np.vstack([A, KAPPA**0.5 * Cd]), np.r_[b, KAPPA**0.5 * w], rcond=None)
    assert_allclose(problem.x_of(w), stacked[0], atol=1e-10)
    assert problem.lam_max() == pytest.approx(abs(F.conj().T @ g).max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", [15, 5])
def test_spectrum_obeys_theorem_1(kind, m):
    A, b, _ = regression(m, 8, complex_=True)
    C = make_c(kind, 8, True)
    values = theory.singular_values(A, KAPPA, C)
    assert_allclose(values, svd(relaxed(A, b, C, KAPPA)[0]), atol=1e-10)
    F = sr3nb.Problem(A, b, C=C, kappa=KAPPA).F @ np.eye(len(values))
    C = np.eye(8) if C is None else dense(C)
    inner = C @ np.linalg.solve(A.conj().T @ A + KAPPA * C.conj().T @ C, C.conj().T)
    assert_allclose(F.conj().T @ F, KAPPA * np.eye(len(C)) - KAPPA**2 * inner, atol=1e-10)
    assert_allclose(values**2, KAPPA - KAPPA**2 * svd(inner)[::-1], atol=1e-10)
    assert values.max() ** 2 <= KAPPA * (1 + 1e-12)
    if m >= 8 and len(C) >= 8:
        ratio = (svd(A)[-1] / svd(C)[0]) ** 2
        assert values[-1] ** 2 >= ratio / (1 + ratio / KAPPA) - 1e-12


@pytest.mark.parametrize("m", [15, 5])
def test_closed_forms_for_the_identity_and_tight_frames(m):
    A, b, _ = regression(m, 8)
    s, F = svd(A), relaxed(A, b, None, KAPPA)[0]
    assert_allclose(F.T @ F, A.T @ np.linalg.solve(np.eye(m) + A @ A.T / KAPPA, A), atol=1e-12)
    shrunk = s / np.sqrt(1 + s**2 / KAPPA)
    assert_allclose(theory.singular_values(A, KAPPA)[: s.size], shrunk)
    framed = theory.singular_values(A, KAPPA, make_c("frame", 8))
    assert_allclose(framed[: 5 + s.size], np.r_[np.full(5, KAPPA**0.5), shrunk])
    square = s[0] / s[-1] * np.sqrt((KAPPA + s[-1] ** 2) / (KAPPA + s[0] ** 2))
    assert theory.condition_number(A, KAPPA) == pytest.approx(square)
    assert theory.condition_number(A, KAPPA, make_c("square", 8)) == pytest.approx(square)
    tall = np.sqrt(KAPPA + s[-1] ** 2) / s[-1]
    assert theory.condition_number(A, KAPPA, make_c("frame", 8)) == pytest.approx(tall)
    assert theory.condition_number(A, (s[0] ** 2 - s[-1] ** 2) / 4) <= 1 + s[0] / s[-1] / 2


@pytest.mark.parametrize("kind", KINDS)
def test_kappa_reaches_the_wanted_condition_number(kind):
    A, b, _ = regression(15, 8)
    C = make_c(kind, 8)
    kappa = theory.kappa_for_condition(A, 1.5, C)
    assert np.linalg.cond(relaxed(A, b, C, kappa)[0]) == pytest.approx(1.5)


def test_a_condition_number_above_that_of_a_needs_no_relaxation():
    assert theory.kappa_for_condition(np.diag([1, 2]), 3) == np.inf


@pytest.mark.parametrize("m", [15, 5])
def test_optimal_ratio_bounds_the_distance_from_lasso_stationarity(m):
    A, b, _ = regression(m, 8)
    ratio, bound = theory.optimal_ratio(A, 40.0)
    shrink = 40 * np.linalg.inv(A.T @ A + 40 * np.eye(8))
    assert np.linalg.norm(ratio * np.eye(8) - shrink, 2) / ratio == pytest.approx(bound)
    w = sr3nb.solve(A, b, lam=ratio * 2, kappa=40, tol=1e-10).w
    gradient = A.T @ (A @ w - b)
    violation = np.where(w != 0, gradient + 2 * np.sign(w), np.maximum(abs(gradient) - 2, 0))
    assert 0 < np.linalg.norm(violation) <= bound * np.linalg.norm(gradient)


def iterates(problem, R, lam):
    seen = []
    result = problem.solve(R, lam=lam, method="pg", tol=1e-9, callback=lambda s: seen.append(s.w))
    return np.array([0 * result.w, *seen])


@pytest.mark.parametrize("kind", ["identity", "frame"])
@pytest.mark.parametrize("R", [sr3nb.L1(), sr3nb.L0()], ids=name_of)
def test_algorithm_1_keeps_to_the_rates(kind, R):
    A, b, _ = regression(15, 8)
    C, kappa, lam = make_c(kind, 8), 30.0, 1.0
    F, g = relaxed(A, b, C, kappa)
    W = iterates(sr3nb.Problem(A, b, C=C, kappa=kappa), R, lam)
    values = np.array([np.linalg.norm(F @ w - g) ** 2 / 2 + lam * R.value(w) for w in W])
    steps = np.arange(1, len(W))
    subgradients = (W[:-1] - W[1:]) @ (kappa * np.eye(W.shape[1]) - F.T @ F)
    assert (np.cumsum((subgradients**2).sum(axis=1)) <= 2 * kappa * (values[0] - values[-1])).all()
    if R.convex:
        distances = ((W - W[-1]) ** 2).sum(axis=1)
        assert (values[1:] - values[-1] <= kappa * distances[0] / (2 * steps)).all()
        rate = 1 - svd(A)[-1] ** 2 / (kappa + svd(A)[-1] ** 2)
        assert (distances[1:] <= rate**steps * distances[0] + 1e-14).all()


def test_lam_zero_gives_least_squares_with_w_equal_to_cx():
    A, b, _ = regression()
    result = sr3nb.solve(A, b, lam=0, C=differences(12), tol=1e-9)
    assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-8)
    assert_allclose(result.w, np.diff(result.x))
