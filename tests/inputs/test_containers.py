"""Other libraries' containers and operators."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sr3nb
from sr3nb.applications import complete_matrix, inpaint
from sr3nb.operators import Differences

from ..helpers import differences, regression

X = np.round(regression(density=0.4)[0] * 3)
X[:, :2] = X[:, :2] != 0
Y = regression()[1]
TYPES = {
    "bool and float": {0: bool},
    "nullable": {0: "boolean", 2: "Int64", 3: "Float32"},
    "arrow": {0: "bool[pyarrow]", 2: "int32[pyarrow]", 3: "double[pyarrow]"},
    "objects": {2: object},
    "sparse": dict.fromkeys(range(12), "Sparse[int64]"),
    "sparse, with NaN as the fill": {2: "Sparse[float64]"},
    "sparse and dense": {0: "Sparse[bool]", 2: "Sparse[int64]", 3: "Int8", 1: bool},
}


def frame(kind):
    pd = pytest.importorskip("pandas")
    if kind == "arrow":
        pytest.importorskip("pyarrow")
    if kind == "another fill":
        return pd.DataFrame(X).astype({2: pd.SparseDtype(float, 1.0)})
    return pd.DataFrame(X).astype(TYPES[kind])


def pydata(name):
    return pytest.importorskip("sparse").COO.from_numpy(X).asformat(name)


@pytest.mark.parametrize("kind", [*TYPES, "another fill", "coo", "gcxs", "dok"])
def test_every_container_gives_the_same_answer(kind):
    A = pydata(kind) if kind in ("coo", "gcxs", "dok") else frame(kind)
    assert_allclose(sr3nb.solve(A, Y, lam=2).w, sr3nb.solve(X, Y, lam=2).w, atol=1e-6)
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    for model, y in (estimators.SR3Regressor(0.1), Y), (estimators.SR3Classifier(0.1), Y > 0):
        expected = model.fit(X, y)._decision(X)
        with warnings.catch_warnings(action="error"):
            assert_allclose(model.fit(A, y)._decision(A), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frame", "pydata"])
def test_what_is_sparse_stays_so(kind):
    pd, level = pytest.importorskip("pandas"), np.arange(20_000) % 500
    A = pd.get_dummies(level, sparse=True).add_prefix("level ").assign(age=np.sin(level))
    if kind == "pydata":
        A = pytest.importorskip("sparse").COO.from_scipy_sparse(
            A.iloc[:, :-1].astype("Sparse[int64]").sparse.to_coo()
        )
    model = pytest.importorskip("sr3nb.estimators", exc_type=ImportError).SR3Regressor(1e-3)
    for call in (
        lambda: sr3nb.solve(A, level == 1, lam=1),
        lambda: model.fit(A, level == 1).predict(A),
    ):
        call()  # compiles
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * 20_000 * 500 / 5
    assert kind == "pydata" or model.feature_names_in_[-1] == "age"


def test_none_and_na_are_missing_where_nan_is():
    pd = pytest.importorskip("pandas")
    rows = [[1, 2, 3], [2, None, 6], [3, 6, 9]]
    table = pd.DataFrame(rows)
    objects = table.convert_dtypes().to_numpy(object)
    for data in rows, objects, table.convert_dtypes(), table.astype("Sparse[float64]"):
        completed = complete_matrix(data, regularizer=sr3nb.TopK(1)).predict(1, 1)
        assert completed == pytest.approx(4, abs=1e-2)
        assert np.isfinite(inpaint(data, table.notna(), lam=0.1).x).all()
        with pytest.raises(ValueError, match="A contains NaN"):
            sr3nb.solve(data, [1, 2, 3], lam=1)
    with pytest.raises(ValueError, match="b contains NaN"):
        sr3nb.solve(np.eye(3), table.convert_dtypes()[1], lam=1)
    with pytest.raises(TypeError, match=r"A \(column 'name'\) must hold numbers"):
        sr3nb.solve(table.assign(name="a"), [1, 2, 3], lam=1)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_a_list_given_as_c_is_stacked(form):
    whole = sp.vstack([differences(12), 2 * sp.eye_array(12)])
    expected = sr3nb.solve(X, Y, lam=2, C=whole, kappa=3).w
    listed = sr3nb.solve(X, Y, lam=2, C=[Differences(12), form(2 * np.eye(12))], kappa=3)
    assert_allclose(listed.w, expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"parts of C cannot be stacked.*\[11, 12\] columns"):
        sr3nb.Problem(X, Y, C=[Differences(12), form(np.eye(11))])


def test_a_real_model_of_complex_data_is_the_problem_of_both_parts():
    pylops = pytest.importorskip("pylops")
    FFT = pylops.signalprocessing.FFT(40, real=True)
    A = pylops.Restriction(21, np.arange(0, 21, 2), dtype=complex) @ FFT
    M = np.column_stack([A @ column for column in np.eye(40)])
    b = M[:, [3, 8]] @ [2, -1] + 0.01 * regression(11, complex_=True)[1]
    ours, stacked = sr3nb.Problem(A, b), sr3nb.Problem(np.r_[M.real, M.imag], np.r_[b.real, b.imag])
    assert ours.kappa == pytest.approx(stacked.kappa)
    result, expected = (problem.solve(lam=0.02, tol=1e-8) for problem in (ours, stacked))
    assert result.w.dtype == float
    assert_allclose(result.w, expected.w, atol=1e-6)
    assert_allclose(ours.refit(result), stacked.refit(expected), atol=1e-6)


def test_an_operator_that_conjugates_works():
    pylops = pytest.importorskip("pylops")
    M, b, _ = regression(complex_=True)
    problem = sr3nb.Problem(pylops.MatrixMult(M, dtype=complex) @ pylops.Conj(12), b, kappa=9)
    result, plain = problem.solve(lam=3, tol=1e-8), sr3nb.Problem(M, b, kappa=9)
    expected = plain.solve(lam=3, tol=1e-8)
    assert_allclose(result.w, expected.w.conj(), atol=1e-6)
    assert_allclose(problem.refit(result), plain.refit(expected).conj(), atol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("R", [sr3nb.L1(), sr3nb.L0()], ids=repr)
def test_an_operator_in_single_precision_converges_or_is_named(R, noise):
    M, b, _ = regression(200, 60, noise=noise)
    low = M.astype(np.float32)
    products = (lambda v, B=B: B @ v.astype(np.float32) for B in (low, low.T))
    problem = sr3nb.Problem(LinearOperator(M.shape, *products, dtype=np.float32), b, kappa=50)
    lam = problem.lam_max(R) / 1000
    expected = sr3nb.solve(M, b, R, lam=lam, kappa=50).w
    assert_allclose(problem.solve(R, lam=lam).w, expected, atol=1e-4)
    with pytest.warns(sr3nb.ConvergenceWarning, match="single precision"):
        problem.solve(R, lam=lam, tol=1e-12)


ESTIMATORS = ["Regressor", "RegressorCV", "Subset", "Classifier", "ClassifierCV", "MixedEffects"]


def estimator_and_data(kind):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    data = {"X": X, "y": 1 * (Y > 0) if "Classifier" in kind else Y}
    if kind == "MixedEffects":
        return estimators.SR3MixedEffects(random=None), data | {"groups": np.arange(len(Y)) % 5}
    model = getattr(estimators, f"SR3{kind}")(**({"alphas": 3} if "CV" in kind else {}))
    return model, data | {"sample_weight": np.ones(len(Y)), "offset": np.zeros(len(Y))}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_no_estimator_uses_the_values_under_a_mask(kind):
    model, data = estimator_and_data(kind)
    expected = model.fit(**data).coef_
    assert_allclose(model.fit(**{k: np.ma.array(v) for k, v in data.items()}).coef_, expected)
    for name, value in data.items():
        masked = np.ma.array(value, copy=True)
        masked[3] = np.ma.masked
        for call in model.score, estimator_and_data(kind)[0].fit:
            with pytest.raises(ValueError, match=f"{name} has masked"):
                call(**data | {name: masked})


def test_masks_are_seen_in_lists_of_rows_and_in_survival_records():
    rows = list(np.ma.masked_greater(X, 2))
    with pytest.raises(ValueError, match="A has masked"):
        sr3nb.Problem(rows, Y)
    records = np.ma.array(np.ones(len(Y), [("event", bool), ("time", float)]))
    records["time"][3] = np.ma.masked
    with pytest.raises(ValueError, match="b has masked"):
        sr3nb.Problem(X, records, loss="cox")


@pytest.mark.parametrize("kind", ["Regressor", "ClassifierCV", "MixedEffects"])
@pytest.mark.parametrize("column", ["dates", "durations", "text", "categories"])
def test_a_column_that_holds_no_numbers_is_named(kind, column):
    pd, (model, data) = pytest.importorskip("pandas"), estimator_and_data(kind)
    days, words = pd.date_range("2020-01-01", periods=len(Y)), np.where(Y > 0, "yes", "no")
    odd = {"dates": days, "durations": days - days[0], "text": words}.get(column)
    table = pd.DataFrame(X).add_prefix("x")
    spoilt = table.assign(x4=pd.Categorical(words) if odd is None else odd)
    with pytest.raises((TypeError, ValueError), match="column 'x4'"):
        model.fit(**data | {"X": table}).score(**data | {"X": spoilt})
