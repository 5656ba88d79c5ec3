"""The tuned fits beside abess, L0Learn, glmnet, adelie, ridge and the lasso."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LassoCV

import sr3nb
from sr3nb.estimators import SR3RegressorCV, SR3Subset

from . import datasets, internals, tuned_peers, workloads
from .adelie_peer import Adelie
from .feature_peers import abess
from .harness import Report, Row, panels, peak_bytes, race, run_sections, verdict


def _support(model: Any) -> np.ndarray:
    return model.coef_ != 0


def hard_supports(report: Report) -> list[Row]:
    ours = {
        "SR3Subset": lambda X, y: _support(SR3Subset().fit(X, y)),
        "SR3RegressorCV": lambda X, y: _support(SR3RegressorCV().fit(X, y)),
        "with L0()": lambda X, y: _support(SR3RegressorCV(regularizer=sr3nb.L0()).fit(X, y)),
    }
    peers = {"abess": lambda X, y: _support(abess(X, y)), "L0Learn": tuned_peers.l0learn}
    rows = []
    for design in [*datasets.HARD, *datasets.HARD_GAUSSIAN]:
        trials = [datasets.hard(design, seed) for seed in range(100, 101 if report.quick else 108)]

        def f1(fit: Any, trials: Any = trials) -> float:
            return float(np.mean([datasets.f1(fit(X, y), truth) for X, y, truth in trials]))

        row: Row = {"design": "{}, {} x {:,}".format(design, *trials[0][0].shape)}
        row |= {name: f1(fit) for name, fit in ours.items()}
        row |= {
            name: report.remembered(f"hard-{name}-{design}", partial(f1, fit))
            for name, fit in peers.items()
        }
        lag = max(row[name] for name in peers) - min(row["SR3Subset"], row["SR3RegressorCV"])
        rows.append({**row, "target": f"within 0.03: {verdict(lag <= 0.03)}"})
    mean = {name: np.mean([row[name] for row in rows]) for name in (*ours, *peers)}
    met = min(mean["SR3Subset"], mean["SR3RegressorCV"]) >= 0.93 and mean["with L0()"] >= 0.9
    return [*rows, {"design": "mean", **mean, "target": f"0.93, and 0.9 with L0: {verdict(met)}"}]


def picture(report: Report) -> list[Row]:
    """The README's: the first run on one of the hard designs."""
    X, y, truth = datasets.hard("hepatic_injury_qsar", 100)
    figure, axes = panels(2, 1, 9, 2.1, sharex=True, sharey=True)
    rows = []
    for ax, model in zip(axes, (SR3RegressorCV(), LassoCV()), strict=True):
        coef, name = model.fit(X, y).coef_, type(model).__name__
        for column in np.flatnonzero(truth):
            ax.axvline(column, color="0.88", linewidth=3, zorder=0)
        for kept, colour in (truth & (coef != 0), "C0"), (~truth & (coef != 0), "C3"):
            ax.vlines(np.flatnonzero(kept), 0, coef[kept], colour)
            ax.plot(np.flatnonzero(kept), coef[kept], ".", color=colour)
        true, false = (int(np.count_nonzero(coef[part])) for part in (truth, ~truth))
        ax.axhline(0, color="k", linewidth=0.5)
        ax.set_title(f"{name}(): {true} of 10 true columns, {false} false", fontsize=10, loc="left")
        ax.set_ylabel("coefficient")
        rows.append({"fit": name, "true columns": true, "false columns": false})
    axes[-1].set_xlabel(
        f"{X.shape[1]} chemical descriptors (QSAR data); effects of ±1 planted at the grey lines"
    )
    report.figure("tuned", figure)
    return rows


def subset_speed(report: Report) -> list[Row]:
    data = {
        name: datasets.hard(name, 100)[:2] for name in [*datasets.HARD, *datasets.HARD_GAUSSIAN]
    }
    text, rows = workloads.text(report.scale), []
    for name, (X, y) in {**data, "text": (text.A, text.b)}.items():
        ours, limited = partial(SR3Subset().fit, X, y), sp.issparse(X)
        ours()  # compiles
        peer = partial(tuned_peers.abess_within, X, y, 30) if limited else partial(abess, X, y)
        answers: dict[str, Any] = {}
        times = race({"ours": ours, "peer": peer}, 3 if limited else 7, answers)
        ratio, ended = times["peer"] / times["ours"], bool(answers["peer"])
        row = {"design": name, "SR3Subset, s": times["ours"]}
        row |= {"abess, s": times["peer"] if ended else "over 30"}
        row |= {"times faster": ratio if ended else f"over {ratio:.0f}"}
        rows.append({**row, "target": f"1: {verdict(ratio >= 1)}"})
    return rows


def dense_search(report: Report) -> list[Row]:
    rows = []
    for name, (m, d) in datasets.SHAPES.items():
        X, y = datasets.evenly_planted(*((m // 2, d // 2) if report.quick else (m, d)))
        with Adelie(X, y) as adelie:
            runs = {
                "sr3nb": lambda X=X, y=y: SR3RegressorCV().fit(X, y),
                "LassoCV": lambda X=X, y=y: LassoCV().fit(X, y),
                "glmnet": partial(tuned_peers.glmnet, X, y),
                **({"adelie": adelie} if adelie else {}),
            }
            runs["sr3nb"]()  # compiles
            times = race(runs, 5)
        ratio = min(seconds for peer, seconds in times.items() if peer != "sr3nb") / times["sr3nb"]
        row = {"workload": "{}, {:,} x {:,}".format(name, *X.shape)}
        row |= {
            f"{peer}, s": times.get(peer, "not run")
            for peer in ("sr3nb", "LassoCV", "glmnet", "adelie")
        }
        rows.append({**row, "times faster": ratio, "target": f"2: {verdict(ratio >= 2)}"})
    return rows


def dense_fit(report: Report) -> list[Row]:
    rows = []
    for name in "insteval", "flights", "titles":
        train, test, y_train, y_test = split = datasets.held_out_fifth(name, report.scale)
        model = SR3RegressorCV(refit="dense").fit(train, y_train)
        ours = model.score(test, y_test)
        ridge = report.remembered(f"best-ridge-{name}", partial(tuned_peers.best_ridge, *split))
        lasso = report.remembered(f"lasso-best-{name}", partial(tuned_peers.best_lasso, *split))
        met = ours > max(ridge, lasso) - (0 if name == "flights" else 0.002)
        scores = {'refit="dense"': ours, "ridge": ridge, "lasso": lasso}
        row = {"data": name, **{key: f"{score:.4f}" for key, score in scores.items()}}
        rows.append({**row, "target": verdict(met)})
    return rows


def search_memory(report: Report) -> list[Row]:
    rows = []
    for name in "insteval", "flights", "titles", "text":
        X, _, y, _ = datasets.held_out_fifth(name, report.scale)
        SR3RegressorCV().fit(X[: len(y) // 4], y[: len(y) // 4])  # compiles
        peak = peak_bytes(partial(SR3RegressorCV().fit, X, y))
        allowed = 4 * (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) + 800 * max(X.shape)
        row = {"workload": name, "peak MB": peak / 1e6, "allowed MB": allowed / 1e6}
        rows.append({**row, "target": verdict(peak < allowed)})
    return rows


def eight_targets(report: Report) -> list[Row]:
    rows = []
    for name, make in workloads.SPARSE.items():
        problem = make(report.scale).problem(linear_solver="cg")
        products = {count: internals.gram_product(problem, count) for count in (1, 8)}
        runs = {
            n: lambda product=product: [product() for _ in range(20)]
            for n, product in products.items()
        }
        race(runs, 1)  # compiles
        times = race(runs)
        rows.append(
            {"workload": name, "one, ms": 50 * times[1], "eight over one": times[8] / times[1]}
        )
    mean = float(np.exp(np.mean([np.log(row["eight over one"]) for row in rows])))
    return [
        *rows,
        {
            "workload": "geometric mean",
            "eight over one": mean,
            "target": f"4.5: {verdict(mean <= 4.5)}",
        },
    ]


SECTIONS = {
    "hard-supports": hard_supports,
    "picture": picture,
    "subset-speed": subset_speed,
    "dense-search": dense_search,
    "dense-fit": dense_fit,
    "search-memory": search_memory,
    "eight-targets": eight_targets,
}


if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
