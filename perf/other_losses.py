"""The tuned fits of labels, counts and survival times, beside glmnet, adelie and abess."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

from sr3nb.estimators import SR3ClassifierCV, SR3RegressorCV, SR3Subset

from . import datasets, responses, tuned_peers
from .adelie_peer import Adelie
from .harness import Report, Row, race, run_sections, verdict

Fit = tuple[np.ndarray, np.ndarray]  # the coefficients, with a column a class, and the intercepts
_LABELS = ("logistic", "multinomial")
_SLOW_FOR_GLMNET = ("grants", "comedies")  # it takes minutes there


def _cox_deviance(u: np.ndarray, times: np.ndarray, events: np.ndarray) -> float:
    """With Efron's ties."""
    total, risks = 0.0, np.exp(u)
    for time in np.unique(times[events > 0]):
        tied = (times == time) & (events > 0)
        shares = np.arange(tied.sum()) / tied.sum()
        total += np.log(risks[times >= time].sum() - shares * risks[tied].sum()).sum()
        total -= u[tied].sum() + np.log(tied.sum() * (1 - shares)).sum()
    return 2 * total / len(u)


def deviance(split: responses.Split, fit: Fit) -> float:
    """The mean on the held-out rows, computed without sr3nb."""
    u, y = split.test @ fit[0] + fit[1], split.y_test
    if split.loss == "cox":
        return _cox_deviance(u[:, 0], *y.T)
    if split.loss == "poisson":
        return 2 * float(np.mean(xlogy(y, y) - y * u[:, 0] - y + np.exp(u[:, 0])))
    u = u if split.loss == "multinomial" else np.column_stack([0 * u, u])
    return 2 * float(np.mean(logsumexp(u, axis=1) - u[np.arange(len(y)), y]))


def _ours(split: responses.Split) -> Fit:
    model = SR3ClassifierCV() if split.loss in _LABELS else SR3RegressorCV(loss=split.loss)
    model.fit(split.train, split.y_train)
    return np.atleast_2d(model.coef_).T, np.ravel(model.intercept_)


def _scores(split: responses.Split, fit: Fit) -> list[float]:
    return [deviance(split, fit), int(fit[0].any(axis=1).sum())]


def _best_peer(name: str, split: responses.Split) -> list[float]:
    """adelie's default path ends far above the best lambda, so here it goes deeper."""
    if split.loss in _LABELS and name != "comedies":
        return _scores(split, tuned_peers.glmnet_classifier(split.train, split.y_train))
    with Adelie(split.train, split.y_train, split.loss) as adelie:
        if adelie is None:
            raise SystemExit("this table needs adelie; set ADELIE_PYTHON")
        return _scores(split, adelie(1e-2 if name == "comedies" else 1e-3))


def _names(report: Report) -> list[str]:
    return ["attrition", "visits", "rotterdam"] if report.quick else list(responses.SETS)


def held_out(report: Report) -> list[Row]:
    rows = []
    for name in _names(report):
        splits = [responses.split(name)]
        if len(splits[0].y_train) < 2000 and name != "digits":
            splits += [responses.split(name, seed) for seed in range(1, 8)]
        ours = np.mean([_scores(split, _ours(split)) for split in splits], axis=0)
        peer = np.mean(
            [
                report.remembered(f"deviance-{name}-{seed}", partial(_best_peer, name, split))
                for seed, split in enumerate(splits)
            ],
            axis=0,
        )
        split = splits[0]
        shape = len(split.y_train) + len(split.y_test), split.train.shape[1]
        row: Row = {"data": "{}, {:,} x {:,}".format(name, *shape), "loss": split.loss}
        row |= {"sr3nb": f"{ours[0]:.4g}", "its features": float(ours[1])}
        row |= {"tuned lasso": f"{peer[0]:.4g}", "lasso's features": float(peer[1])}
        row |= {
            "deviances' ratio": f"{ours[0] / peer[0]:.3f}",
            "features' ratio": ours[1] / peer[1],
        }
        rows.append({**row, "target": f"1.02: {verdict(ours[0] <= 1.02 * peer[0])}"})
    median = float(np.median([row["features' ratio"] for row in rows]))
    return [
        *rows,
        {"data": "median", "features' ratio": median, "target": f"1: {verdict(median < 1)}"},
    ]


def speed(report: Report) -> list[Row]:
    rows = []
    for name in _names(report):
        split = responses.split(name)
        with Adelie(split.train, split.y_train, split.loss) as adelie:
            runs: dict[str, Any] = {"sr3nb": partial(_ours, split)}
            if split.loss in _LABELS and name not in _SLOW_FOR_GLMNET:
                runs["glmnet"] = partial(tuned_peers.glmnet_classifier, split.train, split.y_train)
            runs |= {"adelie": adelie} if adelie else {}
            runs["sr3nb"]()  # compiles
            times = race(runs, 3)
        ratio = min(seconds for peer, seconds in times.items() if peer != "sr3nb") / times["sr3nb"]
        row = {"data": name, "sr3nb, s": times["sr3nb"]}
        row |= {
            "glmnet, s": times.get("glmnet", "not run"),
            "adelie, s": times.get("adelie", "not run"),
        }
        rows.append({**row, "times faster": ratio, "target": f"1: {verdict(ratio >= 1)}"})
    mean = float(np.exp(np.mean([np.log(row["times faster"]) for row in rows])))
    return [
        *rows,
        {"data": "geometric mean", "times faster": mean, "target": f"2: {verdict(mean >= 2)}"},
    ]


def supports(report: Report) -> list[Row]:
    from abess import LogisticRegression

    fits = {
        "SR3Subset": partial(SR3Subset, loss="logistic"),
        "SR3ClassifierCV": SR3ClassifierCV,
        "abess": LogisticRegression,
    }
    rows = []
    for design in [*datasets.HARD, *datasets.HARD_GAUSSIAN]:
        trials = [
            responses.planted(design, seed) for seed in range(100, 101 if report.quick else 116)
        ]
        row: Row = {"design": design}
        for name, make in fits.items():
            scores = [
                datasets.f1(make().fit(X, y).coef_.ravel() != 0, truth) for X, y, truth in trials
            ]
            row[name] = float(np.mean(scores))
        rows.append(row)
    mean = {name: np.mean([row[name] for row in rows]) for name in fits}
    met = min(mean["SR3Subset"], mean["SR3ClassifierCV"]) >= mean["abess"]
    return [*rows, {"design": "mean", **mean, "target": verdict(met)}]


SECTIONS = {"losses-held-out": held_out, "losses-speed": speed, "losses-supports": supports}


if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
