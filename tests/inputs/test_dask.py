"""On Dask's local scheduler, and on two worker processes on this machine."""

import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

da = pytest.importorskip("dask.array")

import dask

import sr3nb
from sr3nb._runtime import costs

from ..helpers import differences, regression
from ..linalg.test_solvers import random_rows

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


@pytest.mark.parametrize("few", [True, False])
@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_weights_offset_and_intercept_give_the_answer_in_memory(few, loss, form, monkeypatch):
    monkeypatch.setattr(costs, "DASK_GRAM_UP_TO_COLUMNS", 12 if few else 11)
    A, b, _ = regression(90, noise=6)
    A[:, 1] += 1e7
    weights = np.r_[np.zeros(30), np.arange(60) % 3]  # one block has no weight
    options = {"sample_weight": weights, "offset": np.sin(np.arange(90)), "fit_intercept": True}
    b = b if loss == "least_squares" else b > 0
    remote, local = (sr3nb.Problem(M, b, loss=loss, **options) for M in (lazy(form(A), 30), A))
    assert remote.kappa == pytest.approx(local.kappa)
    assert remote.lam_max() == pytest.approx(local.lam_max())
    ours, theirs = (problem.solve(lam=local.lam_max() / 4, tol=1e-7) for problem in (remote, local))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    assert_allclose(A @ ours.x + ours.intercept, A @ theirs.x + theirs.intercept, atol=1e-4)
    assert_allclose(remote.refit(ours), local.refit(theirs), atol=1e-5)


def test_trimming_runs_on_the_blocks():
    A, b, _ = regression(90)
    b[:9] += 50
    result = sr3nb.solve(lazy(A, 30), b + 5, lam=2, trim=0.1, fit_intercept=True)
    assert np.flatnonzero(result.outliers).tolist() == list(range(9))


def test_frames_and_pydata_blocks_stay_in_blocks():
    dd, pydata = pytest.importorskip("dask.dataframe"), pytest.importorskip("sparse")
    import pandas as pd

    A, b, _ = regression(90, density=0.3)
    frame = dd.from_pandas(pd.DataFrame(A).astype({0: "Float64"}), 3)
    for remote in frame, lazy(A, 30).map_blocks(pydata.COO):
        with warnings.catch_warnings(action="error"):
            result = sr3nb.solve(remote, dd.from_pandas(pd.Series(b), 2), lam=1)
        assert_allclose(result.w, sr3nb.solve(A, b, lam=1).w, atol=1e-6)


def test_nothing_large_is_gathered_without_a_word():
    pytest.importorskip("sklearn")
    from sr3nb.applications import complete_matrix, denoise, fuse_tasks
    from sr3nb.estimators import SR3Classifier

    A, b, _ = regression()
    remote = lazy(A, 20)
    for call in (
        lambda: SR3Classifier(refit="subset").fit(remote, b > 0),
        lambda: denoise(remote, lam=1),
        lambda: complete_matrix(remote, lam=1),
        lambda: fuse_tasks([remote, A], [b, b], lam=1),
    ):
        with pytest.warns(UserWarning, match="is a Dask collection, and is gathered"):
            call()


def test_a_round_is_linear_in_the_blocks_and_never_merges_the_arrays_graph_per_block():
    import cProfile

    def calls(blocks):
        A = da.random.default_rng(0).standard_normal((4 * blocks, 3), chunks=(4, 3)) + 1
        with dask.config.set(scheduler="sync"), cProfile.Profile() as profile:
            sr3nb.Problem(A, np.ones(4 * blocks))
        return sum(entry.callcount for entry in profile.getstats())

    calls(4)
    assert calls(400) < 5 * calls(100)


def test_rounds_send_neither_a_nor_b_even_if_the_problem_predates_the_client(cluster, monkeypatch):
    import cloudpickle

    A, b = random_rows(60_000, 2500, 4), np.sin(np.arange(60_000))
    problem, sizes = sr3nb.Problem(lazy(A, (30_000, -1)), b), []
    compute = dask.compute

    def measured(*parts, **options):
        sizes.append(len(cloudpickle.dumps(dict(parts[0].__dask_graph__()))))
        return compute(*parts, **options)

    monkeypatch.setattr(dask, "compute", measured)
    for _ in range(2):  # the second client finds nothing of what the first one kept
        with cluster.get_client():
            result = problem.solve(lam=5.0)
        assert np.median(sizes) < b.nbytes / 4 and sizes[-1] < b.nbytes / 4
    assert result.objective == pytest.approx(sr3nb.solve(A, b, lam=5.0).objective)


def cluster_in_this_process():
    from distributed import LocalCluster

    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    return LocalCluster(n_workers=1, threads_per_worker=2, protocol="tcp://", **options)


def test_solves_can_be_tasks_themselves():
    def job(seed):
        A = da.random.default_rng(seed).standard_normal((400, 10), chunks=(100, 10))
        return sr3nb.solve(A, np.sin(np.arange(400)), lam=1.0).objective

    expected = [job(seed) for seed in range(4)]
    with cluster_in_this_process() as cluster, cluster.get_client() as client:
        assert_allclose([f.result(timeout=60) for f in client.map(job, range(4))], expected)


@pytest.mark.parametrize("apart", [0.0, 1e-9, 1e-7, 1e-4])
def test_columns_that_the_gram_matrix_cannot_tell_apart_are_named(apart):
    A, b, _ = regression(90)
    A[:, 5] = A[:, 4] + apart * A[:, 5]
    with warnings.catch_warnings(record=True, action="always") as caught:
        sr3nb.Problem(lazy(A + 100, 30), b, fit_intercept=True)
    named = any("columns 4, 5 nearly repeat" in str(warning.message) for warning in caught)
    assert named == (0 < apart < 1e-6)


@pytest.mark.parametrize("name", ["SR3Regressor", "SR3RegressorCV", "SR3Subset"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_regressors_read_a_narrow_x_once(name, form):
    estimators = pytest.importorskip("sr3nb.estimators", exc_type=ImportError)
    (X, y, _), weights, reads = regression(90), 1 + np.arange(90) % 3, []
    X[:, 2] += 1e6

    def read(block):
        reads.append(block.shape[0])
        return block

    model = getattr(estimators, name)(**({} if name == "SR3Subset" else {"standardize": True}))
    expected = model.fit(X, y, weights).predict(X)
    with warnings.catch_warnings(action="error"):
        model.fit(lazy(form(X), (40, 12)).map_blocks(read, meta=np.empty((0, 0))), y, weights)
    assert sorted(reads) == [10, 40, 40]
    assert_allclose(model.predict(X), expected, atol=1e-6)


def test_a_restarted_client_builds_the_blocks_again(monkeypatch):
    monkeypatch.setattr(costs, "DASK_GRAM_UP_TO_COLUMNS", 11)
    A, b, _ = regression(90)
    A[:, 1] += 1e7  # so that the blocks in use are derived from other blocks
    with cluster_in_this_process() as cluster, cluster.get_client() as client:
        remote, local = (sr3nb.Problem(M, b, fit_intercept=True) for M in (lazy(A, 45), A))
        remote.solve(lam=20, tol=1e-2)
        # A race in Dask can lose a worker that it restarts, so a new one replaces the old.
        client.restart(wait_for_workers=False)
        cluster.scale(2)
        client.wait_for_workers(1)
        assert_allclose(remote.solve(lam=10).w, local.solve(lam=10).w, atol=1e-4)


def test_a_solve_as_the_first_computation_of_a_process_leaves_dask_working():
    script = "import dask.array as da, sr3nb; A = da.eye(4); sr3nb.Problem(A, [1, 2, 3, 4])"
    subprocess.run([sys.executable, "-c", f"{script}; assert A.sum().compute() == 4"], check=True)
