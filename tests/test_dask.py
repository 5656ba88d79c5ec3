"""On Dask's local scheduler, and on two worker processes on this machine."""

import os
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

da = pytest.importorskip("dask.array")

import sr3nb

from .helpers import differences, regression
from .linear.test_solvers import random_rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": 50}
    with LocalCluster(n_workers=2, processes=True, **options, **quiet) as started:
        yield started


@pytest.fixture
def client(cluster):
    with cluster.get_client() as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture(params=["local", "cluster"])
def scheduler(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


def lazy(A, chunks):
    return da.from_array(sp.csr_matrix(A) if sp.issparse(A) else A, chunks=chunks, asarray=False)


def many_columns():
    return random_rows(1500, 2500, 8), np.sin(np.arange(1500))


@pytest.mark.parametrize("kind", ["dense", "complex", "sparse"])
def test_few_columns_give_the_answer_in_memory(scheduler, kind):
    A, b, _ = regression(90, k=2, complex_=kind == "complex")
    A[:, 5] = A[:, 4]
    A, C = sp.csr_array(A) if kind == "sparse" else A, differences(12) if kind == "dense" else None
    remote = sr3nb.Problem(lazy(A, ((7, 0, 30, 20, 20, 13), (5, 7))), lazy(b, 25), C=C)
    local = sr3nb.Problem(A, b, C=C)
    for ours, theirs in zip(remote.path(n_lams=4), local.path(n_lams=4), strict=True):
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
        assert_allclose(remote.refit(ours), local.refit(theirs), atol=1e-7)
    assert_allclose(remote.g, local.g, atol=1e-9)


def test_few_columns_are_read_once():
    A, b, _ = regression(90)
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    problem = sr3nb.Problem(lazy(A, (30, 12)).map_blocks(read, meta=np.empty((0, 0))), b)
    problem.refit(problem.solve(sr3nb.L0(), lam=problem.lam_max(sr3nb.L0()) / 9))
    assert reads == [30, 30, 30]


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_many_columns_give_the_answer_in_memory(scheduler, form):
    A, b = many_columns()
    remote = lazy(A if form == "sparse" else A.toarray(), (300, 1300))
    expected = sr3nb.solve(A, b, lam=1.0).objective
    assert sr3nb.solve(remote, b, lam=1.0).objective == pytest.approx(expected, rel=1e-8)


def test_another_loss_runs_on_the_blocks():
    A, b, _ = regression(90)
    remote, local = (sr3nb.solve(M, b > 0, lam=2, loss="logistic") for M in (lazy(A, 40), A))
    assert remote.objective == pytest.approx(local.objective)


def test_a_worker_that_dies_costs_only_time(client):
    A, b = many_columns()
    before = client.run(os.getpid)

    def kill(state):
        if state.n_iter == 3:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            os.kill(before[holder], signal.SIGKILL)

    result = sr3nb.solve(lazy(A, (400, -1)), b, lam=1.0, callback=kill)
    assert result.objective == pytest.approx(sr3nb.solve(A, b, lam=1.0).objective, rel=1e-8)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(before.values())


def test_nan_in_a_block_is_located(scheduler):
    A, b, _ = regression(90)
    A[35, 2] = np.nan
    with pytest.raises(ValueError, match=r"A \(rows 30 to 59\) contains NaN"):
        sr3nb.solve(lazy(A, 30), b, lam=1)


def test_unknown_chunk_sizes_are_refused():
    A = lazy(regression(90)[0], 30)
    with pytest.raises(ValueError, match="A has unknown chunk sizes"):
        sr3nb.solve(A[A[:, 0] > 0], np.ones(40), lam=1)


def test_folds_run_on_the_cluster(client):
    joblib = pytest.importorskip("joblib")
    from sr3nb.estimators import SR3RegressorCV

    X, y, _ = regression(90)

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    with joblib.parallel_config(backend="dask"):
        remote = SR3RegressorCV(n_jobs=-1).fit(X, y)
    assert executed() > before
    assert_allclose(remote.mse_path_, SR3RegressorCV().fit(X, y).mse_path_)
