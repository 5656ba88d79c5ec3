"""Dask frames as users make them: read from files, filtered, merged and shuffled."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

dd = pytest.importorskip("dask.dataframe")
pytest.importorskip("sklearn")

import dask
import pandas as pd

import sr3nb
from sr3nb._runtime import costs
from sr3nb.applications import fuse_tasks, recover_steps
from sr3nb.estimators import (
    SR3Classifier,
    SR3ClassifierCV,
    SR3MixedEffects,
    SR3Regressor,
    SR3RegressorCV,
    SR3Subset,
)

from .test_dask import client, cluster  # noqa: F401

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*is gathered into")]
FEATURES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    rng, m = np.random.default_rng(0), 600
    left = pd.DataFrame(rng.standard_normal((m, 8)), columns=list("abcdefgh"))
    left["id"], left["site"] = np.arange(m), np.arange(m) % 10
    right = pd.DataFrame({"id": left.id, "weight": 0.5 + rng.random(m), "base": left.h})
    right["y"] = left.a + 2 * left.b + left.h + left.site % 3 + 0.1 * rng.standard_normal(m)
    folder = tmp_path_factory.mktemp("frames")
    tables = {"left": left, "right": right.sample(frac=1, random_state=0, ignore_index=True)}
    for name, table in (tables | {"whole": left.merge(right)}).items():
        dd.from_pandas(table, 4).to_parquet(folder / name)
    return folder


def made(kind, files):
    left, right, whole = (dd.read_parquet(files / name) for name in ("left", "right", "whole"))
    return {
        "read": lambda: whole,
        "empty partitions": lambda: whole[(whole.id > 200) & (whole.c > -1)],
        "merged": lambda: left.merge(right, on="id"),
        "shuffled": lambda: whole.shuffle("site", npartitions=12),
        "mixed by hand": lambda: whole.map_partitions(lambda part: part.sample(frac=1)),
    }[kind]()


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "cluster":
        request.getfixturevalue("client")
    with dask.config.set(num_workers=3):
        yield


def arguments(table):
    return table[FEATURES], table["y"], {"sample_weight": table["weight"], "offset": table["base"]}


@pytest.mark.parametrize(
    "kind", ["read", "empty partitions", "merged", "shuffled", "mixed by hand"]
)
def test_a_frame_gives_the_fit_of_its_rows_in_memory(scheduler, files, kind):
    table = made(kind, files)
    remote, local = (
        SR3Regressor(0.05).fit(X, y, **rest)
        for X, y, rest in map(arguments, (table, table.compute()))
    )
    assert_allclose(remote.coef_, local.coef_, atol=1e-9)
    assert remote.feature_names_in_.tolist() == FEATURES


def fitted(model, target=lambda y: y):
    def run(table):
        X, y, rest = arguments(table)
        model.fit(X, target(y), **rest)
        return [*model.coef_.ravel(), model.score(X, target(y), **rest)]

    return run


def solved(table):
    X, y, rest = arguments(table)
    return sr3nb.solve(X, y > 1, lam=5, loss="logistic", tol=1e-3, **rest).w


def searched(table):
    from sklearn.model_selection import LeaveOneGroupOut

    X, y, rest = arguments(table)
    model = SR3RegressorCV(alphas=[1, 0.1, 0.01], kappas=[1], cv=LeaveOneGroupOut(), refit=True)
    return model.fit(X, y, groups=table["site"] % 3, **rest).mse_path_


def mixed(table):
    X, y, groups = table[[*FEATURES, "h"]], table["y"], table["site"]
    model = SR3MixedEffects(0, random=None).fit(X, y, groups, variance=0.01 * table["weight"])
    return [*model.coef_, model.score(X, y, groups), np.std(model.predict(X, groups))]


ENTRY_POINTS = {
    "solve": solved,
    "search": searched,
    "mixed": mixed,
    "subset": fitted(SR3Subset()),
    "counts": fitted(SR3Regressor(0.05, loss="poisson"), abs),
    "classifier": fitted(SR3Classifier(), lambda y: y > 1),
    "classifier search": fitted(
        SR3ClassifierCV(alphas=[0.01], kappas=[1], refit=True), lambda y: y > 1
    ),
    "steps": lambda t: recover_steps(t[FEATURES], t["y"], lam=1, offset=t["base"]).x,
    "tasks": lambda t: fuse_tasks([t[FEATURES]] * 2, [t["y"], t["a"]], lam=1).x,
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_keeps_shuffled_rows_together(files, name):
    table, run = made("mixed by hand", files), ENTRY_POINTS[name]
    assert_allclose(run(table), run(table.compute()), rtol=1e-3, atol=1e-4)


def test_kept_blocks_and_pickles_keep_the_order_of_b(files, monkeypatch):
    cloudpickle = pytest.importorskip("cloudpickle")
    monkeypatch.setattr(costs, "DASK_GRAM_UP_TO_COLUMNS", 2)
    table = made("mixed by hand", files)
    remote, local = (sr3nb.Problem(t[FEATURES], t["y"]) for t in (table, table.compute()))
    for problem in remote, pickle.loads(cloudpickle.dumps(remote)):
        assert_allclose(problem.solve(lam=9).w, local.solve(lam=9).w, atol=1e-5)


def test_only_the_columns_in_use_are_read(files, monkeypatch):
    import pyarrow.parquet as pq

    read, seen = pq.ParquetFile.read, set()

    def noting(self, columns=None, **options):
        seen.update(columns)
        return read(self, columns=columns, **options)

    table = made("read", files)
    monkeypatch.setattr(pq.ParquetFile, "read", noting)
    sr3nb.solve(table[FEATURES], table["y"], lam=1)
    assert seen & {*"abcdefghy"} == {*FEATURES, "y"}


def test_rows_that_cannot_be_matched_are_not_fitted_in_silence(scheduler, files):
    table = made("merged", files)
    X, y = table[FEATURES], table["y"]
    for A, b in (X, y.compute()), (X.to_dask_array(), y):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises((ValueError, UserWarning), match="call persist.. on the frame"),
        ):
            sr3nb.solve(A, b, lam=1)
    table = table.persist()
    with warnings.catch_warnings(action="error"):
        x = sr3nb.solve(table[FEATURES], table["y"].compute(), lam=1, fit_intercept=True).x
    assert_allclose(x, [1, 2, 0], atol=0.2)


def test_a_subset_is_found_on_a_merged_frame_and_predictions_warn_of_their_order(files):
    table = made("merged", files)
    model = SR3Subset().fit(table[FEATURES], table["y"])
    assert model.support_.tolist() == [True, True, False]
    with pytest.warns(UserWarning, match="predictions have an order of rows"):
        model.predict(table[FEATURES])


def test_partitions_that_change_between_reads_are_refused(files):
    table = made("read", files).map_partitions(lambda part: part.sample(frac=0.5))
    with pytest.raises(ValueError, match="A is a Dask frame whose partitions change"):
        sr3nb.solve(table[FEATURES], table["y"], lam=1)


def test_complex_columns_stay_complex():
    X = np.random.default_rng(0).standard_normal((30, 3))
    frame, b = pd.DataFrame(X * [1 + 1j, 1j, 1]), X @ [1, 2, 0]
    remote, local = (sr3nb.solve(A, b, lam=0.01).x for A in (dd.from_pandas(frame, 3), frame))
    assert_allclose(remote, local, atol=1e-6)
    with pytest.raises(ValueError, match="X must be real"):
        SR3Regressor().fit(dd.from_pandas(frame, 3), b)
