"""Tuned fits of labels, counts and survival times, beside glmnet, adelie and abess."""

from functools import partial

import numpy as np
from scipy.special import logsumexp, xlogy

from sr3nb.estimators import SR3ClassifierCV, SR3RegressorCV, SR3Subset

from .. import harness
from ..data import datasets
from ..data.datasets import Split
from ..harness import Report, Row, race, verdict
from ..peers import tuned
from ..peers.adelie_process import Adelie

Coefficients = tuple[np.ndarray, np.ndarray]  # a column for each class, and the intercepts
_LOSSES_OF_LABELS = ("logistic", "multinomial")
_SLOW_FOR_GLMNET = ("grants", "comedies")  # it takes minutes there


def _cox_deviance(u: np.ndarray, times: np.ndarray, events: np.ndarray) -> float:
    """Return the mean deviance of Cox's partial likelihood, with Efron's correction for ties."""
    risks = np.exp(u)
    total = 0.0
    for time in np.unique(times[events > 0]):
        tied = (times == time) & (events > 0)
        shares = np.arange(tied.sum()) / tied.sum()
        total += np.log(risks[times >= time].sum() - shares * risks[tied].sum()).sum()
        total -= u[tied].sum() + np.log(tied.sum() * (1 - shares)).sum()
    return 2 * total / len(u)


def deviance(split: Split, fit: Coefficients) -> float:
    """Return the mean deviance on the held-out rows, computed without sr3nb."""
    u = split.test @ fit[0] + fit[1]
    y = split.y_test
    if split.loss == "cox":
        return _cox_deviance(u[:, 0], *y.T)
    if split.loss == "poisson":
        return 2 * float(np.mean(xlogy(y, y) - y * u[:, 0] - y + np.exp(u[:, 0])))
    if split.loss == "logistic":
        u = np.column_stack([0 * u, u])
    return 2 * float(np.mean(logsumexp(u, axis=1) - u[np.arange(len(y)), y]))


def _ours(split: Split) -> Coefficients:
    has_labels = split.loss in _LOSSES_OF_LABELS
    model = SR3ClassifierCV() if has_labels else SR3RegressorCV(loss=split.loss)
    model.fit(split.train, split.y_train)
    return np.atleast_2d(model.coef_).T, np.ravel(model.intercept_)


def _scores(split: Split, fit: Coefficients) -> list[float]:
    """Return the held-out deviance and the number of features."""
    return [deviance(split, fit), int(fit[0].any(axis=1).sum())]


def _lasso_scores(name: str, split: Split) -> list[float]:
    """Score the tuned lasso. adelie's path goes deeper than its default, to hold the best point."""
    if split.loss in _LOSSES_OF_LABELS and name != "comedies":
        return _scores(split, tuned.glmnet_classifier(split.train, split.y_train))
    with Adelie(split.train, split.y_train, split.loss) as adelie:
        if adelie is None:
            raise SystemExit("this table needs adelie; set ADELIE_PYTHON")
        return _scores(split, adelie(1e-2 if name == "comedies" else 1e-3))


def _names(report: Report) -> list[str]:
    return ["attrition", "visits", "rotterdam"] if report.quick else list(datasets.RESPONSES)


def _held_out_row(report: Report, name: str) -> Row:
    first = datasets.held_out_quarter(name)
    splits = [first]
    if len(first.y_train) < 2000 and name != "digits":
        splits += [datasets.held_out_quarter(name, seed) for seed in range(1, 8)]
    ours, our_features = np.mean([_scores(split, _ours(split)) for split in splits], axis=0)
    lassos = [
        report.remembered(f"deviance-{name}-{seed}", partial(_lasso_scores, name, split))
        for seed, split in enumerate(splits)
    ]
    theirs, their_features = np.mean(lassos, axis=0)
    return {
        "data": f"{name}, {len(first.y_train) + len(first.y_test):,} x {first.train.shape[1]:,}",
        "loss": first.loss,
        "sr3nb": f"{ours:.4g}",
        "its features": our_features,
        "tuned lasso": f"{theirs:.4g}",
        "lasso's features": their_features,
        "deviances' ratio": f"{ours / theirs:.3f}",
        "features' ratio": our_features / their_features,
        "target": f"1.02: {verdict(ours <= 1.02 * theirs)}",
    }


def held_out(report: Report) -> list[Row]:
    rows = [_held_out_row(report, name) for name in _names(report)]
    median = np.median([row["features' ratio"] for row in rows])
    last = {"data": "median", "features' ratio": median, "target": f"1: {verdict(median < 1)}"}
    return [*rows, last]


def speed(report: Report) -> list[Row]:
    rows = []
    for name in _names(report):
        split = datasets.held_out_quarter(name)
        runs = {"sr3nb": partial(_ours, split)}
        if split.loss in _LOSSES_OF_LABELS and name not in _SLOW_FOR_GLMNET:
            runs["glmnet"] = partial(tuned.glmnet_classifier, split.train, split.y_train)
        with Adelie(split.train, split.y_train, split.loss) as adelie:
            if adelie:
                runs["adelie"] = adelie
            if len(runs) == 1:
                raise SystemExit("this table needs adelie; set ADELIE_PYTHON")
            runs["sr3nb"]()  # compiles
            times = race(runs, 3).seconds
        rows.append({"data": name, **harness.against_the_fastest(times, ["glmnet", "adelie"], 1)})
    mean = harness.geometric_mean(rows, "times faster")
    return [*rows, {"data": "geometric mean", **harness.speedup(mean, 2)}]


def supports(report: Report) -> list[Row]:
    from abess import LogisticRegression

    fits = {
        "SR3Subset": lambda X, y: SR3Subset(loss="logistic").fit(X, y),
        "SR3ClassifierCV": lambda X, y: SR3ClassifierCV().fit(X, y),
        "abess": lambda X, y: LogisticRegression().fit(X, y),
    }
    seeds = range(100, 101 if report.quick else 116)
    rows = []
    for design in datasets.HARD:
        trials = [datasets.hard_labels(design, seed) for seed in seeds]
        scores = {name: datasets.mean_f1(fit, trials) for name, fit in fits.items()}
        rows.append({"design": design, **scores})
    mean = harness.column_means(rows, fits)
    met = min(mean["SR3Subset"], mean["SR3ClassifierCV"]) >= mean["abess"]
    return [*rows, {"design": "mean", **mean, "target": verdict(met)}]


SECTIONS = {"losses-held-out": held_out, "losses-speed": speed, "losses-supports": supports}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
