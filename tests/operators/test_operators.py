import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import sr3nb
from sr3nb import theory
from sr3nb.operators import Convolution, Differences, Mask, PairwiseDifferences, TightFrame

from ..helpers import gaussian, name_of, relaxed

RNG = np.random.default_rng(0)
GRID = (5, 6)
KERNEL = RNG.random((2, 3))
OBSERVED = RNG.random(GRID) < 0.5
FRAME = 3 * np.linalg.qr(gaussian(RNG, (45, 30), True))[0]
PERIODIC, BLUR = Differences(GRID, periodic=True), Convolution(KERNEL, GRID)
OPERATORS = [
    Differences(GRID),
    PERIODIC,
    Differences((2, 1, 15), axes=[-1, 0]),
    BLUR,
    Convolution(KERNEL * (1 + KERNEL * 1j), GRID),
    Mask(OBSERVED),
    PairwiseDifferences(3, 10),
    TightFrame(FRAME),
]
shapes = st.lists(st.integers(2, 6), min_size=1, max_size=3).map(tuple)


def entries(operator):
    return operator @ np.eye(operator.shape[1])


@pytest.mark.parametrize("operator", OPERATORS, ids=name_of)
def test_the_adjoint_is_the_conjugate_transpose(operator):
    M, y = entries(operator), gaussian(RNG, operator.shape[0], True)
    assert_allclose(entries(operator.H), M.conj().T, atol=1e-12)
    assert_allclose(operator.rmatvec(y), M.conj().T @ y, atol=1e-12)


@pytest.mark.parametrize("operator", OPERATORS, ids=name_of)
def test_pickling_keeps_the_entries(operator):
    assert_allclose(entries(pickle.loads(pickle.dumps(operator))), entries(operator))


@pytest.mark.parametrize("operator", OPERATORS, ids=name_of)
def test_the_squared_norms_are_those_of_the_columns(operator):
    assert_allclose(operator._operator.norms.squared, (abs(entries(operator)) ** 2).sum(axis=0))


@given(shapes, st.booleans())
def test_differences_match_numpy(shape, periodic):
    x, operator = RNG.random(shape), Differences(shape, periodic=periodic)
    parts = [np.roll(x, -1, a) - x if periodic else np.diff(x, axis=a) for a in range(x.ndim)]
    assert_allclose(operator @ x.ravel(), np.concatenate([part.ravel() for part in parts]))
    assert_allclose(operator._operator.matrix.toarray(), entries(operator))


@given(shapes, st.integers(0, 2), st.booleans())
def test_convolution_matches_scipy(shape, margin, separable):
    kernel = RNG.random(shape)
    if separable:
        kernel = np.prod(np.meshgrid(*map(RNG.random, shape), indexing="ij"), axis=0)
    x = RNG.random(np.add(shape, margin))
    operator = Convolution(kernel, x.shape)
    assert_allclose(operator @ x.ravel(), ndimage.convolve(x, kernel, mode="wrap").ravel())
    assert_allclose(
        operator._operator.gram(x.reshape(1, -1))[0], operator.H @ (operator @ x.ravel())
    )


def test_pairs_come_in_the_order_of_the_upper_triangle():
    assert (PairwiseDifferences(3, 1) @ [1, 10, 100]).tolist() == [-9, -99, -90]


@pytest.mark.parametrize(
    ("A", "C", "solver"),
    [
        (BLUR, PERIODIC, "fourier"),
        (BLUR, None, "fourier"),
        (2 * BLUR @ BLUR, -3j * PERIODIC, "fourier"),
        (BLUR, PERIODIC @ BLUR, "fourier"),
        (BLUR, TightFrame(FRAME), "fourier"),
        (sp.eye_array(30), Differences(GRID), "fourier"),
        (Mask(OBSERVED), None, "diagonal"),
        (Mask(OBSERVED), TightFrame(FRAME), "diagonal"),
        (
            sp.block_diag([RNG.random((m, 10)) for m in (4, 12, 7)]),
            PairwiseDifferences(3, 10),
            "blocks",
        ),
        (RNG.random((40, 30)), PairwiseDifferences(3, 10), "cholesky"),
        (RNG.random((10, 30)), TightFrame(FRAME), "cholesky"),
        (Mask(OBSERVED), Differences(GRID), "cholesky"),
        (BLUR, Differences(GRID), "cg"),
        (BLUR, Differences((6, 5), periodic=True), "cg"),
    ],
)
def test_structure_picks_the_solver_and_changes_no_answer(A, C, solver):
    b = np.sin(np.arange(2 * A.shape[0])).reshape(-1, 2)
    problem = sr3nb.Problem(A, b, C=C, kappa=0.7)
    dense_a, dense_c = entries(A), np.eye(30) if C is None else entries(C)
    plain = sr3nb.solve(dense_a, b, C=dense_c, kappa=0.7, lam=0.1, linear_solver="cholesky")
    for method in "auto", "fista":
        result = problem.solve(lam=0.1, method=method)
        assert result.linear_solver == solver
        assert result.objective == pytest.approx(plain.objective, rel=1e-8)
    if solver != "cg":
        H = dense_a.conj().T @ dense_a + 0.7 * dense_c.conj().T @ dense_c
        x = np.cos(np.arange(30))[None].astype(H.dtype)
        assert_allclose(problem._task.system.solver.inverse_of_h.apply(x @ H.T), x, atol=1e-9)


@pytest.mark.parametrize("kernel", [None, KERNEL])
def test_tv_singular_values_are_those_of_the_relaxed_operator(kernel):
    A = np.eye(30) if kernel is None else entries(BLUR)
    F = relaxed(A, np.zeros(30), entries(PERIODIC), 0.25)[0]
    assert_allclose(theory.tv_singular_values(GRID, 0.25, kernel), np.linalg.svd(F)[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Differences((3, 0)), "shape"),
        (lambda: Differences(GRID, axes=[2]), "axes"),
        (lambda: Convolution(np.ones((7, 2)), GRID), "larger"),
        (lambda: Convolution(np.ones(3), GRID), "kernel has shape"),
        (lambda: Mask([0.5, 1]), "boolean"),
        (lambda: PairwiseDifferences(1, 3), "n_tasks"),
        (lambda: TightFrame(RNG.random((8, 3))), "not a tight frame"),
        (lambda: sr3nb.Problem(np.ones((3, 3)), np.ones(3), linear_solver="fourier"), "structure"),
    ],
)
def test_a_bad_argument_is_named_in_the_error(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
