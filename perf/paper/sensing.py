"""Compressed sensing: how often some lam gives exactly the true support."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import sr3nb

from .. import baselines
from ..harness import Report, panels

KAPPA, SPARSITY = 5.0, 20
REGULARIZERS = {"L1": sr3nb.L1(), "L0": sr3nb.L0(), "L1/2": sr3nb.Lp(0.5), "CAD": sr3nb.CAD(0.5)}
STARTS = ["SR3, Algorithm 1", "SR3, warm path", "SR3, default"]


def signal(rng: np.random.Generator) -> np.ndarray:
    truth = np.zeros(500)
    truth[rng.choice(500, SPARSITY, replace=False)] = rng.choice([-2.0, 2.0], SPARSITY)
    return truth


def _candidates(method: str, R: Any, problem: Any, A: Any, b: Any) -> Iterator[np.ndarray]:
    """Solutions along a grid of 20 lams."""
    if method.startswith("SR3"):
        lams = problem.lam_max(R) * np.geomspace(0.9, 0.01 if R.convex else 0.001, 20)
        if method == "SR3, default":
            return (problem.solve(R, lam=lam).w for lam in lams)
        options = {"method": "pg", "tol": 1e-4, "max_iter": 3000}
        if method == "SR3, warm path":
            return (result.w for result in problem.path(R, lams=lams, **options))
        return (problem.solve(R, lam=lam, **options).w for lam in lams)
    lams = abs(A.T @ b).max() * np.geomspace(0.5, 1e-4, 10)
    if method == "proximal gradient":
        runs = (baselines.proximal_gradient(A, b, lam, R.prox) for lam in lams)
        return (baselines.until_still(run, 1e-4, 500)[0] for run in runs)
    runs = (baselines.reweighted(A, b, lam, 1.0 if R.convex else 0.5, sparsity=30) for lam in lams)
    return (baselines.until_still(run, 1e-4, 60)[0] for run in runs)


def recovers(method: str, R: Any, kind: str, m: int, seed: int) -> bool:
    rng = np.random.default_rng([seed, m])
    A = rng.standard_normal((m, 500)) if kind == "Gaussian" else rng.random((m, 500))
    truth = signal(rng)
    b = A @ truth + 0.1 * rng.standard_normal(m)
    for w in _candidates(method, R, sr3nb.Problem(A, b, kappa=KAPPA), A, b):
        found = abs(w) > 0.01
        if (found == (truth != 0)).all():
            return True
        if found.sum() > 3 * SPARSITY:  # smaller lams only add more
            break
    return False


def main(report: Report) -> None:
    sizes, trials = ([120], 1) if report.quick else ([80, 100, 120, 160, 240], 10)
    figure, axes = panels(2, 4, 2.9, 2.5, sharex=True, sharey=True)
    rows = []
    for kind, row_of_axes in zip(("Gaussian", "uniform"), axes, strict=True):
        for (name, R), ax in zip(REGULARIZERS.items(), row_of_axes, strict=True):
            methods = [*STARTS, "proximal gradient"] + ["reweighted LS"] * (name in ("L1", "L1/2"))
            row, wins = {"matrix": kind, "R": name}, {}
            for method, marker in zip(methods, "v^oxs", strict=False):
                wins[method] = {
                    m: sum(recovers(method, R, kind, m, seed) for seed in range(trials))
                    for m in sizes
                    if method != "SR3, warm path" or m in (100, 120)
                }
                ax.plot(
                    wins[method].keys(),
                    wins[method].values(),
                    marker=marker,
                    fillstyle="none",
                    label=method,
                )
                row[method] = " / ".join(str(wins[method][m]) for m in sizes if m in (100, 120))
            rows.append(row)
            ax.set(title=f"{name}, {kind}")
    figure.supxlabel("measurements")
    figure.supylabel(f"exact supports of {trials}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    report.figure("paper-sensing", figure)
    report.table("paper-sensing", rows)


if __name__ == "__main__":
    main(Report(__doc__))
