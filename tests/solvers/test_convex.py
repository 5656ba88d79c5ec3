"""Every method and linear solver against CVXPY."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb import L1

from ..helpers import differences, gaussian, l1, objective, optimum, regression

WEIGHTS = np.linspace(0.5, 2, 12)
CONVEX = {
    "l1": (L1(), l1(2)),
    "weighted": (L1(weights=WEIGHTS), lambda cp, w: 2 * WEIGHTS @ cp.abs(w)),
    "free": (L1(weights=WEIGHTS > 1), lambda cp, w: 2.0 * (WEIGHTS > 1) @ cp.abs(w)),
    "ridge": (sr3nb.L2Squared(), lambda cp, w: cp.sum_squares(w)),
    "elastic": (sr3nb.Mixed(l1=1, l2=3), lambda cp, w: 2 * cp.norm1(w) + 3 * cp.sum_squares(w)),
    "group": (
        sr3nb.Group(np.arange(12) // 3),
        lambda cp, w: 2 * sum(cp.norm(w[i : i + 3]) for i in (0, 3, 6, 9)),
    ),
    "nuclear": (
        sr3nb.Spectral((3, 4)),
        lambda cp, w: 2 * cp.normNuc(cp.reshape(w, (3, 4), order="C")),
    ),
    "nonnegative": (sr3nb.NonNegative(), lambda cp, w: [w >= 0]),
    "box": (sr3nb.Box(-1, 0.5), lambda cp, w: [w >= -1, w <= 0.5]),
    "ball": (sr3nb.Ball(1), lambda cp, w: [cp.norm(w) <= 1]),
}
FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}
ROUTES = [
    ("dense", "cholesky"),
    ("dense", "cg"),
    ("sparse", "cholesky"),
    ("sparse", "cg"),
    ("operator", "auto"),
]
METHODS = ["auto", "pg", "fista"]


def assert_optimal(result, best, b):
    assert result.converged
    assert abs(result.objective - best) <= 1e-6 * best + 1e-12 * np.linalg.norm(b) ** 2
    if result.gap is not None:
        assert result.gap >= result.objective - best * (1 + 1e-8) - 1e-12 * np.linalg.norm(b) ** 2


@pytest.mark.parametrize("name", CONVEX)
def test_every_convex_regularizer_reaches_the_optimum(name):
    A, b, _ = regression()
    R, penalty = CONVEX[name]
    best = optimum(A, b, None, 7.0, penalty)
    for method in METHODS:
        result = sr3nb.solve(A, b, R, lam=2, kappa=7, method=method)
        assert_optimal(result, best, b)
        assert result.objective == pytest.approx(objective(A, b, None, result), rel=1e-12)
        if name not in ("free", "nonnegative"):
            assert result.gap < 1e-3 * best


@pytest.mark.parametrize("shape", [(40, 12), (10, 24)], ids=["tall", "wide"])
@pytest.mark.parametrize("data", ["real", "complex", "complex b", "targets"])
@pytest.mark.parametrize("analysis", [False, True])
def test_every_route_reaches_the_optimum(shape, data, analysis):
    A, b, _ = regression(
        *shape, complex_=data == "complex", k=2 if data == "targets" else None, density=0.6
    )
    b = b + 1j * b[::-1] if data == "complex b" else b
    C = differences(shape[1]) if analysis else None
    best = optimum(A, b, C, 5.0, l1(1.5))
    for form, linear_solver in ROUTES:
        problem = sr3nb.Problem(FORMS[form](A), b, C=C, kappa=5, linear_solver=linear_solver)
        for method in METHODS if data == "real" else ["auto", "fista"]:
            result = problem.solve(lam=1.5, method=method)
            assert_optimal(result, best, b)
            assert result.linear_solver == linear_solver.replace("auto", "cg")


def awkward(kind):
    A, b, truth = regression(60, 20, seed=3)
    scale = (
        np.random.default_rng(0).permutation(np.logspace(-3, 3, 20)) if kind == "scaled" else 1.0
    )
    if kind == "offset":
        A, b = A + 1e3, b + 1e3 * truth.sum() + 50
    return A * scale, b, scale


@pytest.mark.parametrize("kind", ["scaled", "offset"])
@pytest.mark.parametrize("kappa", [None, 1.0])
@pytest.mark.parametrize("share", [0.1, 1e-4])
def test_converged_is_true_to_its_word_on_awkward_data(kind, kappa, share):
    A, b, scale = awkward(kind)
    reference = sr3nb.Problem(A, b, kappa=kappa)
    kappa, lam = reference.kappa, share * reference.lam_max()
    best = optimum(A, b, None, kappa, l1(lam), scale=scale)
    for form, linear_solver in ROUTES:
        problem = sr3nb.Problem(FORMS[form](A), b, kappa=kappa, linear_solver=linear_solver)
        assert_optimal(problem.solve(lam=lam), best, b)
    for method in "pg", "fista":  # far too slow where kappa is large, and they must say so
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = reference.solve(lam=lam, method=method, max_iter=2000)
        assert result.converged == (not caught)
        if result.converged:
            assert_optimal(result, best, b)
        assert result.gap >= result.objective - best * (1 + 1e-8)


@pytest.mark.parametrize("method", ["pg", "fista"])
@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
def test_the_papers_algorithms_are_followed_step_for_step(method, linear_solver):
    from ..helpers import relaxed

    A, b, _ = regression()
    C, kappa = differences(12), 200.0
    F, g = relaxed(A, b, C, kappa)
    w0 = gaussian(np.random.default_rng(5), 11)
    w, v, a = w0, w0, 1.0
    for _ in range(7):
        z = v - F.T @ (F @ v - g) / kappa
        new, following = (
            np.sign(z) * np.maximum(abs(z) - 9 / kappa, 0),
            (1 + np.sqrt(1 + 4 * a * a)) / 2,
        )
        w, v, a = new, new + (method == "fista") * (a - 1) / following * (new - w), following
    options = {"method": method, "linear_solver": linear_solver, "max_iter": 7, "w0": w0}
    with pytest.warns(sr3nb.ConvergenceWarning, match="max_iter"):
        result = sr3nb.solve(A, b, lam=9, kappa=kappa, C=C, **options)
    np.testing.assert_allclose(result.w, w, atol=1e-10)
    assert (result.n_iter, result.converged) == (7, False)


@pytest.mark.parametrize("C", [None, differences(12)], ids=["identity", "differences"])
@pytest.mark.parametrize("steps", [1, 2, 4])
def test_gap_bounds_the_error_of_an_unfinished_solve(C, steps):
    A, b, _ = regression()
    with pytest.warns(sr3nb.ConvergenceWarning):
        result = sr3nb.solve(A, b, lam=8, kappa=300, C=C, max_iter=steps)
    assert result.gap >= result.objective - optimum(A, b, C, 300, l1(8)) > 0


def test_an_unreachable_tolerance_ends_early_and_says_so():
    A, b, _ = regression()
    with pytest.warns(sr3nb.ConvergenceWarning, match="rounding"):
        result = sr3nb.solve(A, b, lam=2, tol=1e-30)
    assert result.n_iter < 2000
    assert result.objective == pytest.approx(optimum(A, b, None, result.kappa, l1(2)))
