"""Awkward and bad input, paths, callbacks and results."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sr3nb

from .helpers import differences, l1, name_of, optimum, regression

RNG = np.random.default_rng(0)
PATTERN = (RNG.random((30, 8)) < 0.4).astype(float)
B = RNG.standard_normal(30)


def scrambled(A):
    """CSR with 64-bit indices, each entry split in two, in no order."""
    rows, columns = np.nonzero(A)
    order = np.lexsort((RNG.random(2 * rows.size), np.tile(rows, 2)))
    matrix = sp.csr_array(A.shape)
    matrix.data = np.tile(A[rows, columns] / 2, 2)[order]
    matrix.indices = np.tile(columns, 2)[order].astype(np.int64)
    matrix.indptr = np.r_[0, np.cumsum(2 * np.count_nonzero(A, axis=1))].astype(np.int64)
    return matrix


def read_only(A):
    A = A.copy()
    for array in (A.data, A.indices, A.indptr) if sp.issparse(A) else (A,):
        array.flags.writeable = False
    return A


FORMS = {
    **{
        name: getattr(sp, name)
        for name in (
            "csr_matrix",
            "csc_array",
            "coo_array",
            "lil_matrix",
            "dok_array",
            "dia_array",
            "bsr_array",
        )
    },
    **{
        f"dense {t.__name__}": lambda A, t=t: A.astype(t)
        for t in (bool, np.int8, np.float32, object)
    },
    **{
        f"sparse {t.__name__}": lambda A, t=t: sp.csr_array(A.astype(t))
        for t in (bool, np.uint8, np.float32)
    },
    "scrambled": scrambled,
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "big-endian": lambda A: A.astype(">f8"),
    "read-only": read_only,
    "read-only sparse": lambda A: read_only(sp.csr_array(A)),
    "list": np.ndarray.tolist,
    "nothing masked": np.ma.masked_invalid,
    "data frame": lambda A: pytest.importorskip("pandas").DataFrame(A).astype("Int64"),
    "operator": aslinearoperator,
    "pylops": lambda A: pytest.importorskip("pylops").MatrixMult(A),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_the_form_of_the_input_does_not_matter_and_it_is_left_alone(form, linear_solver):
    expected = sr3nb.solve(PATTERN, B, lam=0.5, tol=1e-9)
    A, b = FORMS[form](PATTERN), read_only(B)
    parts = [getattr(A, name) for name in ("data", "indices") if form == "scrambled"]
    before = [part.copy() for part in parts]
    result = sr3nb.solve(A, b, lam=0.5, tol=1e-9, linear_solver=linear_solver)
    assert result.kappa == pytest.approx(PATTERN.sum() / 8)
    assert_allclose(result.w, expected.w, atol=1e-7)
    for part, copy in zip(parts, before, strict=True):
        assert_array_equal(part, copy)


@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
@pytest.mark.parametrize(
    ("a", "s", "c"), [(1e-12, 1e9, 1), (1e15, 1e-20, 1e-7), (1e-30, 1e-30, 1e10)]
)
@pytest.mark.parametrize("R", [sr3nb.L1(), sr3nb.L0()], ids=name_of)
def test_units_do_not_matter(a, s, c, linear_solver, R):
    A, b, _ = regression()

    def solved(A, b, C):
        problem = sr3nb.Problem(A, b, C=C, linear_solver=linear_solver)
        return problem.solve(R, lam=problem.lam_max(R) / 7)

    plain, scaled = solved(A, b, differences(12)), solved(a * A, s * b, c * differences(12))
    assert_allclose(scaled.w * a / s / c, plain.w, atol=1e-6)
    assert scaled.objective / s**2 == pytest.approx(plain.objective)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("linear_solver", ["cholesky", "cg"])
@pytest.mark.parametrize("method", ["auto", "fista"])
class TestDegenerateProblems:
    def test_empty_and_repeated_rows_and_columns(self, form, linear_solver, method):
        A, b, _ = regression()
        A[3], A[:, 2], A[:, 5] = 0, 0, A[:, 4]
        for lam in 0.0, 2.0:
            result = sr3nb.solve(form(A), b, lam=lam, linear_solver=linear_solver, method=method)
            assert result.objective == pytest.approx(optimum(A, b, None, result.kappa, l1(lam)))
            assert result.x[2] == 0

    def test_zero_data(self, form, linear_solver, method):
        options = {"lam": 1, "linear_solver": linear_solver, "method": method}
        for A, b in (PATTERN, 0 * B), (0 * PATTERN, B):
            for R in sr3nb.L1(), sr3nb.L0():
                result = sr3nb.solve(form(A), b, R, **options)
                assert not result.x.any()
                assert result.objective == pytest.approx(b @ b / 2)

    def test_lam_zero_interpolates_a_wide_problem(self, form, linear_solver, method):
        A, b, _ = regression(10, 30)
        result = sr3nb.solve(form(A), b, lam=0, linear_solver=linear_solver, method=method)
        assert result.objective <= 1e-12 * b @ b
        assert abs(result.x).max() < 10

    def test_a_null_vector_shared_by_a_and_c(self, form, linear_solver, method):
        A, b, _ = regression()
        A, C = A - A.mean(axis=1, keepdims=True), differences(12)
        result = sr3nb.solve(form(A), b, lam=2, C=C, linear_solver=linear_solver, method=method)
        assert result.objective == pytest.approx(optimum(A, b, C, result.kappa, l1(2)))
        assert abs(result.x).max() < 100


def with_entry(array, value):
    array = np.array(array)
    array.flat[3] = value
    return array


def with_index(cls, name, value):
    A = cls(PATTERN)
    getattr(A, name)[2] = value
    return A


def operator(**functions):
    return LinearOperator(PATTERN.shape, **{"matvec": PATTERN.dot, "dtype": float, **functions})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": with_entry(PATTERN, np.nan)}, "A contains NaN"),
        ({"A": sp.csr_array(with_entry(PATTERN, np.inf))}, "A contains inf"),
        ({"A": np.ma.masked_equal(PATTERN, 0)}, "A has masked"),
        ({"A": PATTERN * 1e200}, "A is too large"),
        ({"A": PATTERN * 1e-200}, "A is too small"),
        ({"A": PATTERN[0]}, "A must have two dimensions"),
        ({"A": PATTERN[:, :0]}, "A is empty"),
        ({"A": [["a"]]}, "A must hold numbers"),
        ({"A": [[1, 2], [3]]}, "A is not a rectangular"),
        ({"A": with_index(sp.csr_array, "indices", 8)}, "A has sparse indices out of range"),
        ({"A": with_index(sp.csr_array, "indices", -1)}, "A has sparse indices out of range"),
        ({"A": with_index(sp.csc_array, "indices", 10**6)}, "A has sparse indices out of range"),
        ({"A": with_index(sp.coo_array, "col", 99)}, "A has sparse indices out of range"),
        ({"A": with_index(sp.csr_array, "indptr", 10**6)}, "A has a sparse indptr"),
        ({"A": operator()}, "A has no adjoint"),
        ({"A": operator(rmatvec=(1.01 * PATTERN.T).dot)}, "not the adjoint"),
        ({"A": operator(matvec=lambda x: B * np.nan)}, "A.matvec contains NaN"),
        ({"A": aslinearoperator(PATTERN), "linear_solver": "cholesky"}, "entries of A"),
        ({"b": with_entry(B, np.nan)}, "b contains NaN"),
        ({"b": B[1:]}, "b has shape"),
        ({"b": np.zeros((30, 0))}, "b is empty"),
        ({"C": np.eye(7)}, "C has 7 columns"),
        ({"C": np.full((2, 8), np.inf)}, "C contains inf"),
        ({"lam": -1}, "lam must"),
        ({"lam": np.nan}, "lam must"),
        ({"lam": None}, "lam is required"),
        ({"kappa": 0}, "kappa must"),
        ({"kappa": "1"}, "kappa must"),
        ({"tol": -1}, "tol must"),
        ({"max_iter": 0}, "max_iter must"),
        ({"n_threads": 0}, "n_threads must"),
        ({"method": "admm"}, "method must"),
        ({"linear_solver": "lu"}, "linear_solver must"),
        ({"maxiter": 3}, "unknown option 'maxiter'"),
        ({"w0": np.zeros(3)}, "w0 must have shape"),
        ({"callback": 1}, "callback must"),
        ({"regularizer": sr3nb.L1}, "regularizer must"),
        ({"regularizer": sr3nb.L1(weights=[1, 2])}, "weights has shape"),
        ({"regularizer": sr3nb.Group([1, 2])}, "groups has shape"),
        ({"regularizer": sr3nb.Custom(np.sum, lambda z, a: z * np.nan)}, "prox contains NaN"),
        ({"regularizer": sr3nb.Custom(np.sum, lambda z, a: z[1:])}, "prox returned shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr3nb.solve(**{"A": PATTERN, "b": B, "lam": 1, **change})


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("method", ["auto", "pg"])
def test_a_custom_prox_takes_the_same_steps_as_a_compiled_one(method, jitted):
    import numba

    def soft(z, alpha):
        return np.sign(z) * np.maximum(np.abs(z) - alpha, 0)

    R = sr3nb.Custom(lambda w: abs(w).sum(), numba.njit(soft) if jitted else soft, convex=True)
    problem = sr3nb.Problem(*regression(k=2)[:2])
    custom, built_in = (problem.solve(each, lam=3, method=method) for each in (R, sr3nb.L1()))
    assert custom.n_iter == built_in.n_iter
    assert_allclose(custom.w, built_in.w, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "pg", "fista"])
def test_callback_sees_every_step_and_can_stop(method):
    problem, seen = sr3nb.Problem(*regression()[:2], kappa=300), []
    result = problem.solve(lam=3, method=method, callback=seen.append)
    assert [state.n_iter for state in seen] == list(range(1, result.n_iter + 1))
    assert_allclose(seen[-1].w, result.w, atol=1e-12)
    assert not np.array_equal(seen[0].x, seen[-1].x)

    def stop(state):
        if state.n_iter == 2:
            raise StopIteration

    with pytest.warns(sr3nb.ConvergenceWarning, match="callback") as caught:
        assert problem.solve(lam=3, method=method, callback=stop).n_iter == 2
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["auto", "fista"])
def test_a_path_equals_separate_solves_in_the_order_given(method):
    problem = sr3nb.Problem(*regression()[:2])
    path = problem.path(n_lams=8, method=method)
    assert path.lams[0] == problem.lam_max()
    assert not path[0].w.any()
    for lam, result in zip(path.lams, path, strict=True):
        assert result.objective == pytest.approx(problem.solve(lam=lam).objective, rel=1e-8)
    assert problem.path(lams=[1, 5, 0, 5], method=method).lams.tolist() == [1, 5, 0, 5]


def test_progress_shows_a_bar(capsys):
    pytest.importorskip("tqdm")
    problem = sr3nb.Problem(PATTERN, B)
    steps = problem.solve(lam=1, progress=True).n_iter
    assert f"{steps}step" in capsys.readouterr().err
    problem.path(n_lams=4, progress=True)
    assert "4/4" in capsys.readouterr().err


def test_results_paths_and_problems_pickle():
    problem = sr3nb.Problem(sp.csr_array(PATTERN), B)
    path = problem.path(n_lams=3)
    again, loaded = pickle.loads(pickle.dumps((problem, path)))
    assert_array_equal(again.refit(loaded[1]), problem.refit(path[1]))
    assert "converged=True" in repr(loaded[1])


def test_default_kappa_of_a_large_operator_is_a_repeatable_estimate():
    A, b, _ = regression(200, 100)
    first, second = (sr3nb.Problem(aslinearoperator(A), b).kappa for _ in range(2))
    assert first == second == pytest.approx((A**2).sum() / 100, rel=0.1)
