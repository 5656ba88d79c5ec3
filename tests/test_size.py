"""Very many entries, columns and threads."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from numpy.testing import assert_allclose

import sr3nb
from sr3nb._inputs import memory
from sr3nb._kernels import lanes, prefetching
from sr3nb._kernels import sparse as near
from sr3nb._operators import sparse
from sr3nb._runtime import costs, limits


def scattered(m=300, d=40, density=0.2):
    return sp.random_array((m, d), density=density, random_state=0, format="csr")


def after(count, tail):
    """An array that ends in `tail` after so many entries, which must never be read."""
    start = as_strided(tail, (2,), (-count * tail.itemsize,))[1:]
    return as_strided(start, (count + tail.size,), (tail.itemsize,), writeable=False)


@pytest.mark.parametrize("before", [2**31 - 1000, 2**32 + 5])
def test_the_kernels_reach_entries_beyond_32_bits(before):
    A, rng = scattered(), np.random.default_rng(0)
    x, y, M = rng.standard_normal((1, 40)), rng.standard_normal((1, 300)), A.toarray()
    indptr = A.indptr.astype(np.uint64) + np.uint64(before)
    arrays = indptr, after(before, A.indices.astype(np.uint32)), after(before, A.data)
    found = {}
    for name, survey in ("near", near.survey), ("far", prefetching.survey):
        totals = np.zeros((40, 2))
        assert survey(*arrays, totals)[:2] == (True, True)
        found[f"{name} survey"] = totals[:, 1], (M**2).sum(axis=0)
    near.forward(*arrays, x, out := np.empty((1, 300)), 0)
    prefetching.forward(*arrays, x[0], other := np.empty(300))
    prefetching.adjoint(*arrays, y[0], 1, image := np.zeros(40))
    prefetching.pair(x[0], pairs := np.empty(80))
    prefetching.gradient_and_rss(*arrays, pairs, y[0])
    found["forward"] = [out[0], other], [M @ x[0]] * 2
    found["adjoint"] = [near.adjoint(*arrays, y, 0, 40)[0], image], [y[0] @ M] * 2
    found["misfit"] = (
        [near.gradient_and_rss(*arrays, x, y, 0)[0][0], pairs[1::2]],
        [(M @ x[0] - y[0]) @ M] * 2,
    )
    found["squares"] = near.gram_diagonal(*arrays, y[0], 40), y[0] @ M**2
    found["block"] = near.gram_block(*arrays, np.arange(40, dtype=np.uint32), 40), np.tril(M.T @ M)
    if lanes.is_available():
        lanes.gram(*arrays, np.ones((40, 8)), eight := np.zeros((40, 8)))
        found["lanes"] = eight[:, 7], M.T @ M.sum(axis=1)
    for name, (ours, expected) in found.items():
        assert_allclose(np.array(ours), np.array(expected), atol=1e-12, err_msg=name)


def test_rows_are_split_evenly_beyond_32_bits():
    indptr = np.arange(0, 65 * 2**30, 2**30, dtype=np.uint64)
    assert [start for _, start in sparse.split_rows(indptr, 16)] == list(range(0, 64, 4))


def test_a_csc_matrix_with_a_bad_index_is_refused_before_scipy_converts_it():
    csc = sp.csc_array(scattered())
    csc.indices[5] = -1
    with pytest.raises(ValueError, match="out of range"):
        sparse.to_csr("A", csc)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "solver"), [(150_000, "cg"), (700, "cholesky")])
def test_many_threads_take_at_most_twice_the_memory_of_two(d, solver, monkeypatch):
    monkeypatch.setattr(costs, "SPARSE_ENTRIES_PER_THREAD", 1000)
    rng = np.random.default_rng(0)
    rows = np.sort(rng.integers(d // 40, size=(40_000, 40)) + d // 40 * np.arange(40), axis=1)
    A = sp.csr_array((rng.standard_normal(rows.size), rows.ravel(), 40 * np.arange(40_001)))
    b, peaks, fits = rng.standard_normal(40_000), [], []
    for threads in 2, 2, 64:
        tracemalloc.start()
        fits.append(sr3nb.solve(A, b, lam=5, linear_solver=solver, n_threads=threads).x)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] <= 2 * peaks[1]
    assert_allclose(fits[2], fits[1], atol=1e-6)


@pytest.mark.parametrize("form", [sp.csr_array, sp.coo_array])
def test_columns_whose_vectors_cannot_fit_are_refused_at_once(form, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 16e9)
    A = form(([1.0, 2.0, 3.0], ([0, 1, 2], [5, 10**8, 10**9 - 1])), shape=(3, 10**9))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"1,000,000,000.*GB.*keep only the columns that occur"):
        sr3nb.solve(A, np.ones(3), lam=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    for model in estimators.SR3RegressorCV(), estimators.SR3Subset(), estimators.SR3Classifier():
        with pytest.raises(MemoryError, match="X has shape"):
            model.fit(A, [0, 1, 0])


def test_the_targets_count_towards_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    with pytest.raises(ValueError, match="with 100 targets"):
        sr3nb.Problem(sp.csr_array((3, 10**5)), np.ones((3, 100)))


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (1e6, r"A has shape \(300, 40\): the memory ran out"),
        (1e9, "^the memory ran out at its limit of 1.0 GB; use fewer targets or classes"),
    ],
)
def test_memory_that_runs_out_later_is_blamed_on_a_only_if_it_is_large(limit, message, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(limits, "memory_limit", lambda: limit)
    monkeypatch.setattr("sr3nb._solvers.lbfgs.new_state", exhausted)
    with pytest.raises(ValueError, match=message):
        sr3nb.solve(scattered(), np.ones(300), lam=0.1)


def estimator(name, **options):
    return getattr(pytest.importorskip("sr3nb.estimators", exc_type=ImportError), name)(**options)


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_a_subset_search_frees_its_matrices_without_a_collection_of_cycles(loss):
    def operators():
        return sum(type(each) is sparse.SparseOperator for each in gc.get_objects())

    A = scattered()
    b = A[:, [0]].toarray()[:, 0] + np.random.default_rng(0).random(300) > 0.7
    sr3nb.Problem(A, b, loss=loss).subset()  # compiles
    gc.collect()
    gc.disable()
    try:
        before = operators()
        sr3nb.Problem(A, b, loss=loss).subset()
        assert operators() == before
    finally:
        gc.enable()


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def labelled(count, rows=2000):
    labels = np.arange(rows) % count
    return np.random.default_rng(0).standard_normal((rows, 5)) + labels[:, None] % 3, labels


# Each case has the start of its refusal, and a call whose memory grows with n.
GROWING = {
    "ovr": ("y has", lambda n: estimator("SR3Classifier", tol=0.1).fit(*labelled(n))),
    "multinomial": (
        "y has",
        lambda n: estimator("SR3Classifier", tol=0.1, multi_class="multinomial").fit(*labelled(n)),
    ),
    "regressor": (
        "y has",
        lambda n: estimator("SR3Regressor", alpha=0.01, tol=0.1, loss="multinomial").fit(
            *labelled(n)
        ),
    ),
    "solve": ("b has", lambda n: sr3nb.solve(*labelled(n), loss="multinomial", lam=1, tol=1e-3)),
    "alphas": (
        "alphas gives",
        lambda n: estimator("SR3RegressorCV", alphas=20 * n).fit(*labelled(3, 60)),
    ),
    "kappas": (
        "kappas gives",
        lambda n: estimator("SR3RegressorCV", alphas=19, kappas=np.arange(1, n + 1)).fit(
            *labelled(3, 60)
        ),
    ),
    # The results are long, so that their arrays outweigh whatever else Python allocates.
    "n_lams": (
        "n_lams asks",
        lambda n: sr3nb.Problem(sp.eye_array(2000), np.arange(2000)).path(n_lams=10 * n),
    ),
}


@pytest.mark.parametrize("case", GROWING)
def test_what_cannot_fit_is_refused_by_name_and_near_its_true_peak(case, monkeypatch):
    message, work = GROWING[case]
    peak = min(peak_of(lambda: work(20)) for _ in range(2))  # a run may load kernels
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(memory, "_INTERPRETER", 0)
    monkeypatch.setattr(limits, "memory_limit", lambda: 1.5 * peak)
    work(20)
    monkeypatch.setattr(limits, "memory_limit", lambda: peak / 1.5)

    def refused():
        with pytest.raises(ValueError, match=f"^{message}"):
            work(20)

    assert peak_of(refused) < peak / 2


def test_a_model_predicts_where_it_could_not_be_fitted(monkeypatch):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    X = sp.csr_array(([1.0, 2.0], ([0, 1], [3, 3])), shape=(2, 600_000))
    model = estimators.SR3Regressor(0.0).fit(X, [1, 2])
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e7)
    assert_allclose(model.predict(X), [1, 2])
