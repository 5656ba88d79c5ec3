"""Fits straight from a table: beside a ready matrix and glum, and on a cluster."""

import gc
import os
import signal
import threading
import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import train_test_split

from sr3nb.estimators import SR3Classifier, SR3ClassifierCV, SR3RegressorCV

from .. import harness, internals
from ..data import tables, workloads
from ..harness import Report, Row, race, verdict
from ..peers import tuned

GLUM_SECONDS = 60  # glum is stopped after this long.
GLUM_COLUMNS = 50_000  # It forms a dense Hessian, which for so many would take 20 GB.
WATCH_SECONDS = 5
_SMALL = [["carrier"], ["origin"], ["dest"], ["month"], ["hour"]]
FRAMES = {
    "five small factors": _SMALL,
    "with the planes": [*_SMALL, ["tailnum"]],
    "all the terms": workloads.FLIGHT_FACTORS,
}


def _task(report: Report, frame: str, has_labels: bool) -> tuple[Any, Any, list[Any]]:
    """Return the search's class, the arguments for the terms, and the training and test data."""
    X, y, terms = tables.flights(FRAMES[frame], report.scale)
    y = 1 * (y > np.quantile(y, 0.7)) if has_labels else y
    split = train_test_split(X, y, test_size=0.2, random_state=0)
    return SR3ClassifierCV if has_labels else SR3RegressorCV, terms, split


def _score(model: Any, X: Any, y: np.ndarray) -> float:
    """Return a classifier's log loss, or a regressor's R^2."""
    return log_loss(y, model.predict_proba(X)) if hasattr(model, "classes_") else model.score(X, y)


def from_a_frame(report: Report) -> list[Row]:
    rows = []
    for frame, has_labels in product(FRAMES, (False, True)):
        search, terms, (train, test, y_train, y_test) = _task(report, frame, has_labels)
        model = search(**terms).fit(train, y_train)  # compiles
        matrix = internals.encoded(model, train)
        fits = {"frame": (model, train), "matrix": (search(), matrix)}
        times = race({k: partial(m.fit, X, y_train) for k, (m, X) in fits.items()}, 3).seconds
        ratio = times["frame"] / times["matrix"]
        row = {"frame": frame + ", labels" * has_labels, "sr3nb, s": times["frame"]}
        row |= {"over a ready matrix": ratio, "its target": f"1.3: {verdict(ratio <= 1.3)}"}
        row |= {"sr3nb, score": f"{_score(model, test, y_test):.4f}", "glum, score": ""}
        if matrix.shape[1] > GLUM_COLUMNS:
            rows.append(row | {"glum, s": "out of memory"})
            continue

        arguments = train, y_train, test, has_labels
        seconds, predicted = harness.timed_within(GLUM_SECONDS, tuned.glum, *arguments)
        row |= {"glum, s": seconds} | harness.speedup(seconds / times["frame"], 20)
        if predicted is None:
            row["glum, s"] = f"over {GLUM_SECONDS}"
            row["times faster"] = f"over {row['times faster']:.0f}"
        else:
            row["glum, score"] = f"{(log_loss if has_labels else r2_score)(y_test, predicted):.4f}"
        rows.append(row)
    return rows


def term_kappas(report: Report) -> list[Row]:
    """Compare a kappa for each term with one kappa for all, which the same matrix gets."""
    rows = []
    for has_labels in False, True:
        search, terms, split = _task(report, "all the terms", has_labels)
        train, test, y_train, y_test = split
        model = search(refit="dense", **terms).fit(train, y_train)  # compiles
        matrices = [internals.encoded(model, X) for X in (train, test)]
        single = search(refit="dense")
        runs = {"by term": (model, train), "one": (single, matrices[0])}
        times = race({k: partial(m.fit, X, y_train) for k, (m, X) in runs.items()}, 3).seconds
        best = tuned.best_l2_logistic if has_labels else tuned.best_ridge
        compute = partial(best, *matrices, y_train, y_test)
        ridge = report.remembered(f"best-ridge-table-{has_labels}", compute)
        ours, one = _score(model, test, y_test), _score(single, matrices[1], y_test)
        scores = {"a kappa for each term": ours, "one kappa": one, "the best ridge": ridge}
        row = {"score": "log loss" if has_labels else "R²"}
        row |= {name: f"{score:.4f}" for name, score in scores.items()}
        row |= {"for each term, s": times["by term"], "one kappa, s": times["one"]}
        target = "" if has_labels else f"0.008 more: {verdict(ours >= max(one, ridge) + 0.008)}"
        rows.append({**row, "target": target})
    return rows


def _rows_held(client: Any) -> list[int]:
    return [*client.run(internals.rows_held).values()]


def _watch(client: Any, stop: threading.Event, held: list[int]) -> None:
    """Note the rows of X that each worker holds, until told to stop."""
    while not stop.wait(WATCH_SECONDS):
        held += _rows_held(client)


def _kill_in_mid_fit(client: Any, rows: int, victim: int) -> None:
    """Kill a worker soon after the workers have read all the rows."""
    while sum(_rows_held(client)) < rows:
        time.sleep(1)
    time.sleep(WATCH_SECONDS)
    os.kill(victim, signal.SIGKILL)


def clicks(report: Report) -> list[Row]:
    """Tune a classifier on a cluster. Then repeat its last fit, and kill a worker meanwhile."""
    import dask.dataframe as dd
    from distributed import LocalCluster

    rows = int(10_000_000 * report.scale)
    frame, test = dd.read_parquet(tables.clicks(rows)), dd.read_parquet(tables.clicks(200_000, 2))
    X, y = frame.drop(columns=["log_odds", "click"]), frame["click"]
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        stop, held = threading.Event(), []
        watcher = threading.Thread(target=_watch, args=(client, stop, held))
        watcher.start()
        seconds, model = harness.timed(partial(SR3ClassifierCV(refit="dense").fit, X, y))
        stop.set()
        watcher.join()
        peak = harness.process_peak_gb()
        worker_peak = max(client.run(harness.process_peak_gb).values())
        loss = log_loss(test["click"].compute(), model.predict_proba(test).compute())

        single = SR3Classifier(model.alpha_, kappa=model.kappa_, refit="dense")
        gc.collect()  # This frees the search's blocks.
        victim = min(client.run(os.getpid).values())
        threading.Thread(target=_kill_in_mid_fit, args=(client, rows, victim)).start()
        disturbed, _ = harness.timed(partial(single.fit, X, y))
        assert victim not in client.run(os.getpid).values(), "the worker was not killed in time"
    truth = test[["click", "log_odds"]].compute()
    measures = {
        "rows": rows,
        "coefficients": model.coef_.size,
        'the tuned fit with refit="dense", s': seconds,
        "its held-out log loss": f"{loss:.4f}",
        "that of the true model": f"{log_loss(truth.click, 1 / (1 + np.exp(-truth.log_odds))):.4f}",
        "the largest share of X's rows on one worker": max(held) / rows,
        "peak memory of a worker, GB": worker_peak,
        "peak memory of the client, GB": peak,
        "one fit at that choice, with a worker killed, s": disturbed,
        "its largest change in a coefficient": float(abs(single.coef_ - model.coef_).max()),
    }
    return [{"measure": name, "value": value} for name, value in measures.items()]


SECTIONS = {"from-a-frame": from_a_frame, "term-kappas": term_kappas, "clicks": clicks}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
