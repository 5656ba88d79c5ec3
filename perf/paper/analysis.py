"""Analysis with a random tight frame: SR3's w against C x from reweighted least squares."""

import numpy as np

import sr3nb
from sr3nb.operators import TightFrame

from .. import baselines
from ..harness import Report, panels


def run(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, truth = np.random.default_rng(seed), np.zeros(1024)
    C, A = np.linalg.qr(rng.standard_normal((1024, 512)))[0], rng.standard_normal((128, 512))
    truth[rng.choice(1024, 15, replace=False)] = rng.choice([-1.0, 1.0], 15)
    b = A @ C.T @ truth + 0.1 * rng.standard_normal(128)
    problem = sr3nb.Problem(A, b, C=TightFrame(C), kappa=5)
    x = baselines.until_still(baselines.reweighted(A, b, abs(A.T @ b).max() / 10, C=C), 1e-4, 50)[0]
    return truth, problem.solve(lam=problem.lam_max() / 2).w, C @ x


def main(report: Report) -> None:
    runs, rows = [run(seed) for seed in range(1 if report.quick else 5)], []
    figure, axes = panels(2, 1, 7, 2, sharex=True)
    papers = {
        "SR3's w": "finds the support cleanly",
        "reweighted LS, C x": "finds it, but is not sparse",
    }
    for i, ((name, paper), ax) in enumerate(zip(papers.items(), axes, strict=True), 1):
        ax.plot(runs[0][i], linewidth=1, label=name)
        ax.plot(
            np.flatnonzero(runs[0][0]),
            0.3 * runs[0][0][runs[0][0] != 0],
            "k.",
            label="truth, scaled",
        )
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        row = {"method": name, "paper": paper}
        for label, wanted in ("true entries found, of 15", True), ("false ones", False):
            counts = [((abs(each[i]) > 1e-3) & ((each[0] != 0) == wanted)).sum() for each in runs]
            row[label] = f"{min(counts)} to {max(counts)}"
        rows.append(row)
    report.figure("paper-analysis", figure)
    report.table("paper-analysis", rows)


if __name__ == "__main__":
    main(Report(__doc__))
