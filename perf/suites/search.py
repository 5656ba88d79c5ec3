"""The cross-validated search at its defaults: its time and its held-out scores, beside peers."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss, r2_score

from sr3nb.estimators import SR3Classifier, SR3ClassifierCV, SR3Regressor, SR3RegressorCV

from .. import harness
from ..data import datasets, responses
from ..harness import Report, Row, race, verdict
from ..peers import tuned
from ..peers.adelie_process import Adelie
from ..publish import RELAXED

SPARSE = ("flights", "insteval", "titles", "text", "short text")
PEER_SECONDS = 30  # A peer's search is stopped after this long.
ADELIE_DEPTH = 0.002  # Its default path ends before the best point on these data.


def _sparse_tasks(report: Report) -> Any:
    """Yield each task's name, whether it has labels, and its training and test data."""
    for name, has_labels in product(SPARSE, (False, True)):
        train, test, y_train, y_test = datasets.held_out_fifth(name, report.scale)
        if has_labels:
            cut = np.quantile(np.r_[y_train, y_test], 0.7)
            y_train, y_test = 1 * (y_train > cut), 1 * (y_test > cut)
        yield name + ", labels" * has_labels, has_labels, (train, test, y_train, y_test)


def _search(has_labels: bool, X: Any, y: np.ndarray, **options: Any) -> Any:
    return (SR3ClassifierCV if has_labels else SR3RegressorCV)(**options).fit(X, y)


def _score(has_labels: bool, X: Any, y: np.ndarray, coef: Any, intercept: Any) -> float:
    """Return the log loss of labels, or else R^2."""
    u = X @ np.ravel(coef) + np.ravel(intercept)
    return float(np.mean(np.logaddexp(0, u) - y * u)) if has_labels else r2_score(y, u)


def _tuned_lassos(has_labels: bool, X: Any, y: np.ndarray) -> dict[str, tuple[float, Any]]:
    """Return each peer's seconds and coefficients. One that was stopped has no coefficients."""
    glmnet = tuned.glmnet_classifier if has_labels else tuned.glmnet_regressor
    found = {"glmnet": harness.timed_within(PEER_SECONDS, glmnet, X, y)}
    with Adelie(X, y, "logistic" if has_labels else "least_squares", PEER_SECONDS) as adelie:
        if adelie is None:
            raise SystemExit("this table needs adelie; set ADELIE_PYTHON")
        try:
            found["adelie"] = harness.timed(partial(adelie, ADELIE_DEPTH))
        except TimeoutError:
            found["adelie"] = PEER_SECONDS, None
    return found


def sparse_searches(report: Report) -> list[Row]:
    rows = []
    for name, has_labels, (train, test, y_train, y_test) in _sparse_tasks(report):
        search = partial(_search, has_labels, train, y_train)
        model = search()  # compiles
        single = (SR3Classifier if has_labels else SR3Regressor)(
            model.alpha_, kappa=model.kappa_, refit=model.refit_
        )
        times = race({"search": search, "one": partial(single.fit, train, y_train)}, 3).seconds
        peers = _tuned_lassos(has_labels, train, y_train)

        score = partial(_score, has_labels, test, y_test)
        ours = score(model.coef_, model.intercept_)
        theirs = {peer: score(*fit) for peer, (_, fit) in peers.items() if fit is not None}
        row = {"task": name, "sr3nb, s": times["search"]}
        for peer, (seconds, fit) in peers.items():
            row[f"{peer}, s"] = f"over {PEER_SECONDS}" if fit is None else seconds
        row["times faster"] = ratio = min(each for each, _ in peers.values()) / times["search"]
        row["sr3nb, score"] = f"{ours:.4f}"
        row |= {f"{peer}, score": f"{theirs[peer]:.4f}" if peer in theirs else "" for peer in peers}
        row["single fits"] = fits = times["search"] / times["one"]
        behind = [ours - each if has_labels else each - ours for each in theirs.values()]
        met = ratio >= 1 and max(behind, default=0) <= 0.003 and fits <= 30
        rows.append({**row, "target": verdict(met)})
    mean = harness.geometric_mean(rows, "times faster")
    return [*rows, {"task": "geometric mean", **harness.speedup(mean, 3)}]


def dense_fit(report: Report) -> list[Row]:
    """Compare `refit="dense"` with the default's time, and with the best ridge's score."""
    rows = []
    for name, has_labels, split in _sparse_tasks(report):
        train, test, y_train, y_test = split
        search = partial(_search, has_labels, train, y_train)
        runs = {"dense": partial(search, refit="dense"), "default": search}
        times, models = race(runs, 3)
        ours = _score(has_labels, test, y_test, models["dense"].coef_, models["dense"].intercept_)
        best = tuned.best_l2_logistic if has_labels else tuned.best_ridge
        ridge = report.remembered(f"best-ridge-{name}", partial(best, *split))
        rows.append(
            {
                "task": name,
                'refit="dense", s': times["dense"],
                "default, s": times["default"],
                "time target": verdict(times["dense"] <= times["default"]),
                'refit="dense", score': f"{ours:.4f}",
                "ridge, score": f"{ridge:.4f}",
                "score target": verdict(ours <= ridge if has_labels else ours >= ridge),
            }
        )
    return rows


def _mean_over_splits(fit: Callable[..., Any], source: Any, has_labels: bool) -> list[float]:
    """Return the mean held-out score and the mean number of features."""
    found = []
    for train, test, y_train, y_test in responses.splits(source, has_labels):
        model = fit(train, y_train)
        if has_labels:
            score = log_loss(y_test, model.predict_proba(test), labels=model.classes_)
        else:
            score = model.score(test, y_test)
        found.append([score, np.atleast_2d(model.coef_).any(axis=0).sum()])
    return np.mean(found, axis=0).tolist()


def _real_table(report: Report, has_labels: bool) -> list[Row]:
    """Return a row for each data set, and after each group of them a row of its means."""
    peer = tuned.l1_logistic_cv if has_labels else lambda X, y: LassoCV().fit(X, y)
    rows, means = [], []
    for group, sources in (responses.LABELS if has_labels else responses.REGRESSIONS).items():
        scores = []
        for name, source in [*sources.items()][: 2 if report.quick else None]:
            ours = _mean_over_splits(partial(_search, has_labels), source, has_labels)
            compute = partial(_mean_over_splits, peer, source, has_labels)
            theirs = report.remembered(f"real-{name}-{has_labels}", compute)
            scores.append([ours[0], theirs[0], ours[1], theirs[1]])
            rows.append(_real_row(name, *scores[-1]))
        ours, theirs, our_features, their_features = np.transpose(scores)
        behind = (ours - theirs) * (1 if has_labels else -1)
        share = np.mean(our_features[their_features > 0] / their_features[their_features > 0])
        means.append(
            _real_row(f"mean of the {len(scores)} {group}", *np.mean(scores, axis=0))
            | {"behind by, median": f"{np.median(behind):.4f}", "at worst": f"{behind.max():.3f}"}
            | {"share of the features": share}
            | {"target": verdict(behind.mean() <= 0.005 and share <= 0.7)}
        )
    return rows + means


def _real_row(name: str, ours: float, theirs: float, kept: float, their_kept: float) -> Row:
    scores = {"sr3nb": f"{ours:.3f}", "lasso": f"{theirs:.3f}"}
    return {"data": name, **scores, "sr3nb, features": kept, "lasso, features": their_kept}


def low_signal(report: Report) -> list[Row]:
    fits = {"sr3nb": partial(_search, False), RELAXED: tuned.relaxed_lasso}
    rows = []
    for ratio in responses.SIGNAL_TO_NOISE:
        seeds = range(100, 101 if report.quick else 104)
        cases = product(responses.LOW_SIGNAL_SIZES, responses.LOW_SIGNAL_KINDS, [ratio], seeds)
        draws = [responses.LowSignal(*case) for case in cases]
        row: Row = {"signal to noise": ratio}
        for name, fit in fits.items():
            scores = [draw.scores(fit(draw.X, draw.y)) for draw in draws]
            row[f"{name}, test error"], row[f"{name}, F1"] = np.mean(scores, axis=0)
        rows.append(row)
    mean = harness.column_means(rows, [*rows[0]][1:])
    error, f1, their_error, their_f1 = mean.values()
    rows.append({"signal to noise": "mean", **mean})
    shown = [{k: f"{v:.3f}" if ", " in k else v for k, v in row.items()} for row in rows]
    shown[-1]["target"] = verdict(error <= their_error and f1 >= their_f1)
    return shown


SECTIONS = {
    "sparse-searches": sparse_searches,
    "dense-fit": dense_fit,
    "real-regressions": partial(_real_table, has_labels=False),
    "real-labels": partial(_real_table, has_labels=True),
    "low-signal": low_signal,
}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
