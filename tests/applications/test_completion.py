import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sr3nb
from sr3nb.applications import complete_matrix

from ..helpers import gaussian, name_of, optimum


def low_rank(shape=(30, 24), complex_=False, share=0.6):
    rng = np.random.default_rng(0)
    truth = gaussian(rng, (shape[0], 2), complex_) @ gaussian(rng, (2, shape[1]), complex_)
    observed = rng.random(shape) < share
    return truth, truth + 0.02 * gaussian(rng, shape, complex_), observed


@pytest.mark.parametrize("lam", [0.05, 0.5, 50])
def test_the_nuclear_norm_reaches_the_optimum(lam):
    _, data, observed = low_rank((7, 6))
    data[2, 3], observed[2, 3], observed[4] = 0.0, True, False  # a stored zero, and an empty row

    def nuclear(cp, w):
        return lam * cp.normNuc(cp.reshape(w, (7, 6), order="C"))

    best = optimum(np.eye(42)[observed.ravel()], data[observed], None, 0.5, nuclear)
    stored = sp.coo_array((data[observed], np.nonzero(observed)), shape=(7, 6))
    for form in np.where(observed, data, np.nan), np.ma.masked_array(data, ~observed), stored:
        assert complete_matrix(form, lam=lam).objective == pytest.approx(best)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("R", [sr3nb.L1(), sr3nb.L0(), sr3nb.TopK(2)], ids=name_of)
def test_sparse_and_dense_data_recover_the_same_matrix(R, complex_):
    truth, data, observed = low_rank(complex_=complex_)
    whole = complete_matrix(np.where(observed, data, np.nan), lam=0.15, regularizer=R)
    stored = complete_matrix(sp.csr_array(data * observed), lam=0.15, regularizer=R)
    stored = pickle.loads(pickle.dumps(stored))
    assert whole.rank == stored.rank == 2
    assert np.linalg.norm(whole.x - truth) < 0.06 * np.linalg.norm(truth)
    assert_allclose(stored.x.toarray(), whole.x, atol=2e-3)
    assert_allclose(stored.w.H @ np.eye(30), whole.w.conj().T, atol=2e-3)
    assert_allclose(stored.predict(*np.indices(truth.shape)), stored.x.toarray())
    assert whole.predict(3, -1) == whole.x[3, -1]


@pytest.mark.slow
def test_large_sparse_data_are_never_made_dense():
    rng, m, n = np.random.default_rng(0), 6000, 4000
    U, V = rng.standard_normal((m, 2)), rng.standard_normal((n, 2))
    i, j = np.divmod(np.unique(rng.integers(m * n, size=250_000)), n)
    values = (U[i] * V[j]).sum(axis=1)
    data = sp.csr_array(
        (values[i % 7 + j % 11 > 0], (i[i % 7 + j % 11 > 0], j[i % 7 + j % 11 > 0]))
    )
    complete_matrix(data[:50, :50], regularizer=sr3nb.TopK(1), max_iter=500, tol=0.1)  # compiles
    tracemalloc.start()
    result = complete_matrix(data, regularizer=sr3nb.TopK(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * m * n / 4
    assert_allclose(result.predict(i, j), values, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((2, 2), np.nan), {}, "nothing is observed"),
        (sp.csr_array((2, 2)), {}, "nothing is observed"),
        ([[1, np.inf]], {}, "data contains inf"),
        ([1, 2], {}, "two dimensions"),
        (sp.eye_array(3), {"regularizer": sr3nb.L2Squared()}, "rank low"),
        (sp.eye_array(3), {"method": "pg"}, "unknown option"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        complete_matrix(data, lam=1, **options)


def test_predict_checks_its_indices():
    with pytest.raises(ValueError, match="columns has an index out of range"):
        complete_matrix(sp.eye_array(3), lam=1).predict([0], [3])


@pytest.mark.parametrize("form", [lambda A: np.where(A, A, np.nan), sp.csr_array])
def test_a_row_or_column_with_nothing_observed_is_named(form):
    data = np.outer(1 + np.arange(6), 1 + np.arange(5.0))
    data[4], data[:, [0, 2]] = 0, 0
    with pytest.warns(UserWarning, match="nothing observed in row 4 and in columns 0, 2"):
        complete_matrix(form(data), lam=0.1)
