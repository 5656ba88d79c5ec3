"""Dask frames with factors, which are encoded and fitted on the workers that hold them."""

import os
import signal
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

dd = pytest.importorskip("dask.dataframe")
pytest.importorskip("sklearn")

import dask
import dask.array as da

from sr3nb._inputs import dask_frames
from sr3nb._operators.distributed import RowBlocks
from sr3nb._runtime import costs
from sr3nb.estimators import SR3Classifier, SR3ClassifierCV, SR3Regressor, SR3RegressorCV, SR3Subset

from ..inputs.test_dask import client, cluster  # noqa: F401
from .test_tables import TERMS, shops

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:.*is gathered into")]
FEATURES = ["size", "town", "hour", "sale"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Parquet files of which none has all the levels."""
    table, y = shops(600)
    table = table.assign(y=y, base=np.sin(y), late=y + 2 * np.sin(np.arange(600)) > 6)
    table = table.sort_values("hour", kind="stable", ignore_index=True)
    folder = tmp_path_factory.mktemp("shops")
    dd.from_pandas(table, 3).to_parquet(folder)
    return folder


@pytest.fixture
def in_blocks(monkeypatch):
    """Treat the small table as one that is too large to gather, and too wide to read once."""
    monkeypatch.setattr(costs, "DASK_GATHER_UP_TO_ENTRIES", 0)
    monkeypatch.setattr(costs, "DASK_GRAM_UP_TO_COLUMNS", 8)
    monkeypatch.delattr(dask_frames, "stacked")
    with dask.config.set(scheduler="sync"):
        yield


def both_fits(model, files, target):
    """Return the predictions from a fit to the Dask frame, and from one to its rows in memory."""
    frame = dd.read_parquet(files)
    table = frame.compute()
    return [model.fit(X[FEATURES], X[target])._decision(table) for X in (frame, table)]


@pytest.mark.parametrize("refit", [True, False, "dense"])
@pytest.mark.parametrize(("make", "target"), [(SR3Regressor, "y"), (SR3Classifier, "late")])
def test_a_fit_in_blocks_is_the_fit_in_memory(in_blocks, files, make, target, refit):
    assert_allclose(*both_fits(make(0.01, refit=refit, **TERMS), files, target), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (SR3RegressorCV(alphas=[0.1, 0.01], kappas=[9], search_tol=1e-4, cv=2), "y"),
        (SR3RegressorCV(alphas=4, refit="dense", cv=2), "y"),
        (SR3ClassifierCV(alphas=[0.1, 0.01], kappas=[9], refit=0.5, cv=2, n_jobs=2), "late"),
        (SR3ClassifierCV(alphas=3, refit="dense", cv=2, class_weight="balanced"), "late"),
        (SR3Subset(), "y"),
    ],
    ids=repr,
)
def test_a_search_in_blocks_is_the_search_in_memory(in_blocks, files, model, target):
    assert_allclose(*both_fits(model.set_params(**TERMS), files, target), atol=0.02)


def test_a_narrow_table_is_reduced_to_its_moments(monkeypatch, files):
    monkeypatch.setattr(costs, "DASK_GATHER_UP_TO_ENTRIES", 0)
    for refit in "auto", "dense":
        assert_allclose(*both_fits(SR3RegressorCV(refit=refit, **TERMS), files, "y"), atol=0.05)


def test_a_wide_array_stays_in_blocks(in_blocks):
    X = np.random.default_rng(0).standard_normal((90, 12)) * np.arange(1, 13)
    model, remote = SR3Regressor(0.1, standardize=True), da.from_array(X, chunks=(40, 5))
    expected = model.fit(X, X[:, 3]).predict(X)
    assert_allclose(model.fit(remote, X[:, 3]).predict(remote), expected, atol=1e-6)


def test_predictions_of_a_frame_are_lazy(files):
    frame = dd.read_parquet(files)
    table, reads = frame.compute(), []
    model = SR3Classifier(**TERMS).fit(table[FEATURES], table.late, offset=table.base)
    watched = frame.map_partitions(lambda rows: reads.append(1) or rows, meta=frame._meta)
    for method in model.predict, model.predict_proba, model.decision_function:
        lazy = method(watched, offset=watched.base)
        assert isinstance(lazy, da.Array) and not reads
        assert_allclose(lazy.compute(), method(table, offset=table.base), atol=1e-12)
        reads.clear()
    some = frame[frame.hour > 9]  # Its first partition is empty.
    for offset in 0.5, table.base[table.hour > 9].to_numpy():
        assert_array_equal(model.predict(some, offset), model.predict(some.compute(), offset))
    scores = (model.score(X[FEATURES], X.late, offset=X.base) for X in (frame, table))
    assert len(set(scores)) == 1
    with pytest.raises(ValueError, match="no column 'town'"):
        model.predict(frame.drop(columns="town"), offset=0)


@pytest.mark.parametrize("columns", [["size"], FEATURES])
def test_missing_numbers_dates_and_empty_rows_are_read_as_they_are_in_memory(files, columns):
    table = dd.read_parquet(files).compute()
    day = np.datetime64("2024-01-01") + table.base.rank().to_numpy(int)
    X = table[columns].assign(
        base=table.base.where(table.hour < 11), day=day.astype(str), none=np.nan
    )
    table = X.assign(y=table.y, sale=1.0 * table.sale).reindex(range(603))
    local, remote = (
        SR3Regressor(0.01).fit(each[[*X]], each.y) for each in (table, dd.from_pandas(table, 4))
    )
    assert remote.coef_names_[-3:].tolist() == ["base", "base[missing]", "day"]
    assert_allclose(remote.coef_, local.coef_, atol=1e-6)


def test_a_later_fit_does_not_change_lazy_predictions(files):
    frame = dd.read_parquet(files)[[*FEATURES, "y"]]
    model = SR3Regressor(0.01).fit(frame[FEATURES], frame.y)
    lazy, expected = model.predict(frame), model.predict(frame.compute())
    model.fit(frame[FEATURES], -frame.y)
    assert_allclose(lazy.compute(), expected)


def test_objects_that_are_numbers_are_no_factor():
    table, y = shops()
    with dask.config.set({"dataframe.convert-string": False}):
        model = SR3Regressor().fit(dd.from_pandas(table.astype({"size": object}), 2), y)
    assert model.coef_names_[0] == "size"


def test_a_method_that_needs_the_entries_says_that_it_gathers_them(files):
    frame = dd.read_parquet(files)
    with pytest.warns(UserWarning, match="X is a Dask collection, and is gathered"):
        SR3Subset(loss="logistic").fit(frame[FEATURES], frame.late)


def test_the_workers_share_x_and_one_that_dies_changes_nothing(client, files, monkeypatch):  # noqa: F811
    monkeypatch.setattr(costs, "DASK_GATHER_UP_TO_ENTRIES", 0)
    monkeypatch.setattr(costs, "DASK_GRAM_UP_TO_COLUMNS", 8)
    monkeypatch.delattr(dask_frames, "stacked")
    frame, pids = dd.read_parquet(files), client.run(os.getpid)
    model = SR3Regressor(0.01, refit="dense", **TERMS)
    expected = model.fit(frame[FEATURES], frame.y).coef_
    one_round, held = RowBlocks.reduce, []

    def deadly_round(blocks, *arguments):
        names = {str(key) for key in blocks._blocks.collection().__dask_keys__()}
        held.append(
            {worker: len(names & {*map(str, keys)}) for worker, keys in client.has_what().items()}
        )
        if len(held) == 12:
            os.kill(pids[max(held[-1], key=held[-1].get)], signal.SIGKILL)
        return one_round(blocks, *arguments)

    monkeypatch.setattr(RowBlocks, "reduce", deadly_round)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(model.fit(frame[FEATURES], frame.y).coef_, expected, atol=1e-12)
    assert min(held[11].values()) > 0
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(pids.values())
