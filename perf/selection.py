"""SR3RegressorCV with no argument, beside LassoCV, skglm's cross-validated MCP, and abess."""

import subprocess
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, train_test_split

from sr3nb.estimators import SR3RegressorCV

from . import datasets, workloads
from .harness import Report, Row, race, verdict

DESIGNS = ["independent", "correlated", "Boston", "College", "Hitters", "ames"]
VARIANTS = {'rule="min"': {"rule": "min"}, 'rule="1se"': {"rule": "1se"}}


def mcp_cv(X: np.ndarray, y: np.ndarray) -> Any:
    """Five folds over a warm path of 30 alphas, for the least mean error."""
    from skglm import MCPRegression

    top = abs((X - X.mean(axis=0)).T @ y).max() / len(y)
    alphas, errors = top * np.geomspace(1, 0.01, 30), np.zeros(30)
    for train, test in KFold(5).split(X):
        model = MCPRegression(warm_start=True)
        for i, alpha in enumerate(alphas):
            model.set_params(alpha=alpha).fit(X[train], y[train])
            errors[i] += ((model.predict(X[test]) - y[test]) ** 2).sum()
    for alpha in alphas[: errors.argmin() + 1]:
        model.set_params(alpha=alpha, warm_start=alpha < top).fit(X, y)
    return model


def supports(report: Report) -> list[Row]:
    from abess import LinearRegression

    from sr3nb import L0

    fits = {
        "sr3nb": lambda X, y: SR3RegressorCV().fit(X, y),
        "LassoCV": lambda X, y: LassoCV().fit(X, y),
        "skglm MCP": mcp_cv,
        "abess": lambda X, y: LinearRegression().fit(X, y),
    }
    for name, options in {**VARIANTS, "L0()": {"regularizer": L0()}}.items():
        fits[name] = lambda X, y, options=options: SR3RegressorCV(**options).fit(X, y)
    rows = []
    for design in DESIGNS[:3] if report.quick else DESIGNS:
        trials = [
            datasets.planted(design, seed) for seed in range(100, 101 if report.quick else 110)
        ]
        scores = {
            name: np.mean([datasets.f1(fit(X, y).coef_ != 0, truth) for X, y, truth in trials])
            for name, fit in fits.items()
        }
        rows.append({"design": "{}, {} x {}".format(design, *trials[0][0].shape), **scores})
    mean = {name: np.mean([row[name] for row in rows]) for name in fits}
    met = mean["sr3nb"] >= max(
        mean["LassoCV"] + 0.3, mean["skglm MCP"] - 0.02, mean["abess"] - 0.02
    )
    rows[1]["target"] = f"0.95: {verdict(rows[1]['sr3nb'] >= 0.95)}"
    return [*rows, {"design": "mean", **mean, "target": verdict(met)}]


def prediction(report: Report) -> list[Row]:
    rows = []
    for name in [*datasets.REAL][:3] if report.quick else [*datasets.REAL, "insteval"]:
        (X, y), scores = datasets.real(name), []
        for seed in range(100, 105 if len(y) < 2000 and not report.quick else 101):
            train, test, y_train, y_test = train_test_split(X, y, random_state=seed)

            def score(model: Any, split: Any = (train, y_train, test, y_test)) -> list[float]:
                model.fit(*split[:2])
                return [model.score(*split[2:]), int(np.count_nonzero(model.coef_))]

            lasso = report.remembered(
                f"lassocv-{name}-{seed}", lambda score=score: score(LassoCV())
            )
            scores.append([*score(SR3RegressorCV()), *lasso, score(SR3RegressorCV(rule="1se"))[0]])
        ours, our_count, theirs, their_count, strict = np.mean(scores, axis=0)
        row = {"data": "{}, {:,} x {:,}".format(name, *X.shape), "R²": ours, "LassoCV's": theirs}
        row |= {'with "1se"': strict, "features": our_count, "LassoCV's features": their_count}
        rows.append({**row, "target": verdict(ours >= theirs - 0.02)})
    share = np.median([row["features"] / row["LassoCV's features"] for row in rows])
    return [
        *rows,
        {"data": "median of ours over its", "features": share, "target": verdict(share < 1)},
    ]


_FLIGHTS = """
import resource, time, numpy as np
from perf import workloads
from sr3nb.estimators import SR3RegressorCV
work = workloads.flights({})
start = time.perf_counter()
SR3RegressorCV().fit(work.A, work.b)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def speed(report: Report) -> list[Row]:
    rows, scale = [], 0.05 if report.quick else 1.0
    for name, work in (
        ("text", workloads.text(scale)),
        ("dense square", workloads.DENSE["dense square"](scale**0.5)),
    ):
        theirs = sp.csc_matrix(work.A) if sp.issparse(work.A) else work.A
        times = race(
            {
                "sr3nb, s": lambda work=work: SR3RegressorCV().fit(work.A, work.b),
                "LassoCV, s": lambda work=work, X=theirs: LassoCV().fit(X, work.b),
            },
            3,
        )
        ratio = times["sr3nb, s"] / times["LassoCV, s"]
        rows.append(
            {
                "workload": name,
                **times,
                "ours over its": ratio,
                "target": f"2: {verdict(ratio <= 2)}",
            }
        )
    output = subprocess.check_output([sys.executable, "-c", _FLIGHTS.format(scale)])
    seconds, peak = map(float, output.split())
    row = {"workload": "flights", "sr3nb, s": seconds, "peak GB of the process": peak}
    return [*rows, {**row, "target": f"4 GB: {verdict(peak < 4)}"}]


def main() -> None:
    sections = {"supports": supports, "prediction": prediction, "search-speed": speed}
    report = Report(__doc__, list(sections))
    for name in report.sections:
        report.table(name, sections[name](report))


if __name__ == "__main__":
    main()
