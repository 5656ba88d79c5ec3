"""Tuned least-squares fits at their defaults: supports, time on dense data, and memory."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LassoCV

from sr3nb import L0
from sr3nb.estimators import SR3RegressorCV, SR3Subset

from .. import harness
from ..data import datasets, workloads
from ..harness import Report, Row, race, verdict
from ..peers import tuned
from ..peers.adelie_process import Adelie
from ..publish import RELAXED

Fit = Callable[[Any, np.ndarray], Any]  # takes X and y, and returns a fitted model

DESIGNS = ["independent", "correlated", "Boston", "College", "Hitters", "ames"]
FIRST_SEED = 100  # sr3nb's defaults were chosen on other seeds
SPARSE_ABESS_SECONDS = 30


def _search(X: Any, y: np.ndarray, **options: Any) -> Any:
    return SR3RegressorCV(**options).fit(X, y)


def _subset(X: Any, y: np.ndarray) -> Any:
    return SR3Subset().fit(X, y)


def _lasso_cv(X: Any, y: np.ndarray) -> Any:
    return LassoCV().fit(X, y)


PEERS: dict[str, Fit] = {
    "abess": tuned.abess,
    "abess with five folds": partial(tuned.abess, cv=5),
    RELAXED: tuned.relaxed_lasso,
    "LassoCV": _lasso_cv,
}
VARIANTS: dict[str, Fit] = {
    'rule="min"': partial(_search, rule="min"),
    'rule="1se"': partial(_search, rule="1se"),
    "L0()": partial(_search, regularizer=L0()),
}


def _seeds(report: Report, count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + (1 if report.quick else count))


def _peers_score(report: Report, task: str, peer: str, compute: Callable[[], Any]) -> Any:
    """Return a peer's score, which does not change with sr3nb and so is computed only once."""
    return report.remembered(re.sub(r"\W+", "-", f"{task} {peer}"), compute)


def _f1_table(
    report: Report,
    plant: Callable[[str, int], datasets.Planted],
    designs: Sequence[str],
    runs: int,
    ours: dict[str, Fit],
    peers: dict[str, Fit],
) -> list[Row]:
    """Return each fit's mean F1 on each design, and last the mean over the designs."""
    rows = []
    for design in designs:
        trials = [plant(design, seed) for seed in _seeds(report, runs)]
        row: Row = {"design": "{}, {} x {:,}".format(design, *trials[0][0].shape)}
        for name, fit in ours.items():
            row[name] = datasets.mean_f1(fit, trials)
        for name, fit in peers.items():
            compute = partial(datasets.mean_f1, fit, trials)
            row[name] = _peers_score(report, f"f1 {design}", name, compute)
        rows.append(row)
    return [*rows, {"design": "mean", **harness.column_means(rows, ours | peers)}]


def _easy_f1_table(report: Report, ours: dict[str, Fit], peers: dict[str, Fit]) -> list[Row]:
    designs = DESIGNS[:3] if report.quick else DESIGNS
    return _f1_table(report, datasets.planted, designs, 10, ours, peers)


def supports(report: Report) -> list[Row]:
    peers = {**PEERS, "skglm MCP": tuned.mcp_cv}
    rows = _easy_f1_table(report, {"sr3nb": _search}, peers)
    correlated, mean = rows[DESIGNS.index("correlated")], rows[-1]
    correlated["target"] = f"0.95: {verdict(correlated['sr3nb'] >= 0.95)}"
    wanted = max(mean["LassoCV"] + 0.3, *(mean[name] - 0.02 for name in peers))
    mean["target"] = verdict(mean["sr3nb"] >= wanted)
    return rows


def support_variants(report: Report) -> list[Row]:
    return _easy_f1_table(report, VARIANTS, {})


def hard_supports(report: Report) -> list[Row]:
    ours = {"SR3Subset": _subset, "SR3RegressorCV": _search, "with L0()": VARIANTS["L0()"]}
    peers = {"abess": tuned.abess, "L0Learn": tuned.l0learn}
    *rows, mean = _f1_table(report, datasets.hard, datasets.HARD, 8, ours, peers)
    for row in rows:
        behind = max(row[name] for name in peers) - min(row["SR3Subset"], row["SR3RegressorCV"])
        row["target"] = f"within 0.03: {verdict(behind <= 0.03)}"
    met = min(mean["SR3Subset"], mean["SR3RegressorCV"]) >= 0.95 and mean["with L0()"] >= 0.9
    return [*rows, {**mean, "target": f"0.95, and 0.9 with L0: {verdict(met)}"}]


def picture(report: Report) -> list[Row]:
    """Draw the README's picture, which shows the first run on one of the hard designs."""
    X, y, truth = datasets.hard("hepatic_injury_qsar", FIRST_SEED)
    figure, axes = harness.panels(2, 1, 9, 2.1, sharex=True, sharey=True)
    rows = []
    for ax, model in zip(axes, (SR3RegressorCV(), LassoCV()), strict=True):
        name = type(model).__name__
        coef = model.fit(X, y).coef_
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


def dense_search(report: Report) -> list[Row]:
    """Time the whole search against the tuned lassos, on Gaussian designs of three shapes."""
    fits = {"sr3nb": _search, "LassoCV": _lasso_cv, "glmnet": tuned.glmnet_regressor}
    rows = []
    for name, (m, d) in datasets.SHAPES.items():
        X, y = datasets.evenly_planted(*((m // 2, d // 2) if report.quick else (m, d)))
        runs = {label: partial(fit, X, y) for label, fit in fits.items()}
        with Adelie(X, y) as adelie:
            if adelie:
                runs["adelie"] = adelie
            runs["sr3nb"]()  # compiles
            times = race(runs, 5).seconds
        cells = harness.against_the_fastest(times, ["LassoCV", "glmnet", "adelie"], 2)
        rows.append({"workload": "{}, {:,} x {:,}".format(name, *X.shape), **cells})
    return rows


def subset_speed(report: Report) -> list[Row]:
    data = {name: datasets.hard(name, FIRST_SEED)[:2] for name in datasets.HARD}
    text = workloads.text(report.scale)
    rows = []
    for name, (X, y) in {**data, "text": (text.A, text.b)}.items():
        ours = partial(_subset, X, y)
        ours()  # compiles
        if sp.issparse(X):
            times = race({"ours": ours}, 3).seconds
            times["peer"], coef = harness.timed_within(
                SPARSE_ABESS_SECONDS, tuned.sparse_abess, X, y
            )
            finished = coef is not None
        else:
            times = race({"ours": ours, "peer": partial(tuned.abess, X, y)}).seconds
            finished = True
        ratio = times["peer"] / times["ours"]
        row = {"design": name, "SR3Subset, s": times["ours"], "abess, s": times["peer"]}
        row |= harness.speedup(ratio, 1)
        if not finished:
            row |= {"abess, s": f"over {SPARSE_ABESS_SECONDS}", "times faster": f"over {ratio:.0f}"}
        rows.append(row)
    return rows


def search_memory(report: Report) -> list[Row]:
    """Measure what the search allocates, against four times the bytes of X plus 100 vectors."""
    rows = []
    for name in "insteval", "flights", "titles", "text":
        X, _, y, _ = datasets.held_out_fifth(name, report.scale)
        _search(X[: len(y) // 4], y[: len(y) // 4])  # compiles
        peak = harness.peak_bytes(partial(_search, X, y))
        allowed = 4 * harness.csr_bytes(X) + 100 * 8 * max(X.shape)
        row = {"workload": name, "peak MB": peak / 1e6, "allowed MB": allowed / 1e6}
        rows.append({**row, "target": verdict(peak < allowed)})
    return rows


SECTIONS = {
    "supports": supports,
    "support-variants": support_variants,
    "hard-supports": hard_supports,
    "picture": picture,
    "dense-search": dense_search,
    "subset-speed": subset_speed,
    "search-memory": search_memory,
}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
