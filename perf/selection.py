"""SR3RegressorCV with no argument, beside abess, the lasso with a refit, MCP and LassoCV."""

import re
import signal
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LassoCV
from sklearn.model_selection import train_test_split

from sr3nb import L0
from sr3nb.estimators import SR3RegressorCV

from . import datasets, workloads
from .feature_peers import RefittedLassoCV, abess, mcp_cv
from .harness import Report, Row, race, run_sections, verdict
from .pages import REFIT, ROOT

Fit = Callable[[Any, np.ndarray], Any]
DESIGNS = ["independent", "correlated", "Boston", "College", "Hitters", "ames"]
MOST_SECONDS = 60  # for one fit of a peer that is timed


def _ours(X: Any, y: np.ndarray, **options: Any) -> Any:
    return SR3RegressorCV(**options).fit(X, y)


PEERS: dict[str, Fit] = {
    "abess": abess,
    "abess with five folds": partial(abess, cv=5),
    REFIT: lambda X, y: RefittedLassoCV().fit(X, y),
    "LassoCV": lambda X, y: LassoCV().fit(X, y),
}
VARIANTS: dict[str, Fit] = {
    'rule="min"': partial(_ours, rule="min"),
    'rule="1se"': partial(_ours, rule="1se"),
    "L0()": partial(_ours, regularizer=L0()),
}


def _score(report: Report, method: str, task: str, compute: Callable[[], Any]) -> Any:
    """A peer's score does not change with sr3nb, so it is computed once."""
    if method == "sr3nb" or method in VARIANTS:
        return compute()
    return report.remembered(re.sub(r"\W+", "-", f"{task} {method}"), compute)


def _f1_table(report: Report, fits: dict[str, Fit]) -> list[Row]:
    rows, seeds = [], range(100, 101 if report.quick else 110)
    for design in DESIGNS[:3] if report.quick else DESIGNS:
        trials = [datasets.planted(design, seed) for seed in seeds]

        def mean_f1(fit: Fit, trials: Any = trials) -> float:
            return np.mean([datasets.f1(fit(X, y).coef_ != 0, truth) for X, y, truth in trials])

        scores = {
            name: _score(report, name, f"f1 {design}", partial(mean_f1, fit))
            for name, fit in fits.items()
        }
        rows.append({"design": "{}, {} x {}".format(design, *trials[0][0].shape), **scores})
    return [*rows, {"design": "mean", **{name: np.mean([r[name] for r in rows]) for name in fits}}]


def supports(report: Report) -> list[Row]:
    rows = _f1_table(report, {"sr3nb": _ours, **PEERS, "skglm MCP": mcp_cv})
    mean = rows[-1]
    wanted = max(mean["LassoCV"] + 0.3, *(mean[name] - 0.02 for name in (*PEERS, "skglm MCP")))
    rows[1]["target"] = f"0.95: {verdict(rows[1]['sr3nb'] >= 0.95)}"
    mean["target"] = verdict(mean["sr3nb"] >= wanted)
    return rows


def _held_out(report: Report, fits: dict[str, Fit]) -> list[Row]:
    rows = []
    for data in [*datasets.REAL][:3] if report.quick else [*datasets.REAL, "insteval"]:
        X, y = datasets.real(data)
        seeds = range(100, 105 if len(y) < 2000 and not report.quick else 101)
        splits = [train_test_split(X, y, random_state=seed) for seed in seeds]

        def means(fit: Fit, splits: Any = splits) -> list[float]:
            scores = []
            for train, test, y_train, y_test in splits:
                model = fit(train, y_train)
                scores.append([model.score(test, y_test), np.count_nonzero(model.coef_)])
            return np.mean(scores, axis=0).tolist()

        row = {"data": "{}, {:,} x {:,}".format(data, *X.shape)}
        for name, fit in fits.items():
            found = "not run", ""
            if not (sp.issparse(X) and "abess" in name):
                found = _score(report, name, f"r2 {data}", partial(means, fit))
            row[f"{name}, R²"], row[f"{name}, features"] = found
        rows.append(row)
    return rows


def prediction(report: Report) -> list[Row]:
    rows = _held_out(report, {"sr3nb": _ours, **PEERS})
    for row in rows:
        row["target"] = verdict(row["sr3nb, R²"] >= row["LassoCV, R²"] - 0.02)
    share = np.median([row["sr3nb, features"] / row["LassoCV, features"] for row in rows])
    last = {"data": "median of ours over LassoCV's", "sr3nb, features": share}
    return [*rows, {**last, "target": verdict(share < 1)}]


def support_variants(report: Report) -> list[Row]:
    return _f1_table(report, VARIANTS)


def prediction_variant(report: Report) -> list[Row]:
    return _held_out(report, {'rule="1se"': VARIANTS['rule="1se"']})


_FLIGHTS = """
import resource, time, numpy as np
from perf import workloads
from sr3nb.estimators import SR3RegressorCV
work = workloads.flights({})
start = time.perf_counter()
SR3RegressorCV().fit(work.A, work.b)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def _finishes(run: Callable[[], Any], seconds: float) -> bool:
    def expire(*_: Any) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, expire)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        run()
    except TimeoutError:
        return False
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    return True


def _search_times(name: str, X: Any, y: np.ndarray) -> Row:
    theirs, finished = sp.csc_matrix(X) if sp.issparse(X) else X, {}
    runs = {
        peer: partial(_finishes, partial(fit, theirs, y), MOST_SECONDS)
        for peer, fit in PEERS.items()
        if not (sp.issparse(X) and "abess" in peer)
    }
    _ours(X, y)  # compiles
    times = race({"sr3nb": partial(_ours, X, y), **runs}, 3, finished)
    row = {"workload": name, "sr3nb, s": times["sr3nb"], **{f"{p}, s": "not run" for p in PEERS}}
    row |= {f"{p}, s": times[p] if finished[p] else f"over {MOST_SECONDS}" for p in runs}
    ratio = times["sr3nb"] / times["LassoCV"]
    row["ours over LassoCV's"] = ratio if finished["LassoCV"] else f"under {ratio:.2g}"
    return {**row, "target": f"2: {verdict(ratio <= 2)}"}


def speed(report: Report) -> list[Row]:
    scale = 0.05 if report.quick else 1.0
    square, text = workloads.DENSE["dense square"](scale**0.5), workloads.text(scale)
    rows = [
        _search_times("dense 240 x 100", *datasets.small()),
        _search_times("dense {} x {}".format(*square.A.shape), square.A, square.b),
        _search_times("text, sparse {:,} x {:,}".format(*text.A.shape), text.A, text.b),
    ]
    output = subprocess.check_output([sys.executable, "-c", _FLIGHTS.format(scale)], cwd=ROOT)
    seconds, peak = map(float, output.split())
    row = {"workload": "flights", "sr3nb, s": seconds, **{f"{p}, s": "not run" for p in PEERS}}
    return [*rows, {**row, "peak GB of the process": peak, "target": f"4 GB: {verdict(peak < 4)}"}]


SECTIONS = {
    "supports": supports,
    "prediction": prediction,
    "search-speed": speed,
    "support-variants": support_variants,
    "prediction-variant": prediction_variant,
}


if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
