"""The best F1 of the support along a path, against the noise."""

import numpy as np
from sklearn.linear_model import lasso_path

import sr3nb

from ..datasets import f1
from ..harness import Report, panels
from .sensing import signal


def best_scores(sigma: float, seed: int) -> tuple[float, float]:
    """SR3's and the lasso's."""
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((200, 500)), signal(rng)
    b = A @ truth + sigma * rng.standard_normal(200)
    problem = sr3nb.Problem(A, b, kappa=100)
    ours = [r.w for r in problem.path(lams=problem.lam_max() * np.geomspace(1, 0.02, 60))]
    theirs = lasso_path(A, b, alphas=60, eps=0.02)[1].T
    first, second = (max(f1(abs(w) > 0.01, truth != 0) for w in path) for path in (ours, theirs))
    return first, second


def main(report: Report) -> None:
    sigmas, trials = (np.arange(0, 5, 2), 2) if report.quick else (np.arange(0, 4.1, 0.5), 20)
    means = np.array(
        [np.mean([best_scores(s, seed) for seed in range(trials)], axis=0) for s in sigmas]
    )
    figure, ax = panels(1, 1, 5)
    ax.plot(sigmas, means, ".-", label=["SR3", "lasso"])
    ax.set(xlabel="standard deviation of the noise", ylabel=f"best F1, mean of {trials}")
    ax.legend()
    report.figure("paper-noise", figure)
    rows = [
        {
            "noise": f"{sigma:g}",
            "paper": "SR3 higher",
            "SR3": f"{ours:.3f}",
            "lasso": f"{theirs:.3f}",
        }
        for sigma, (ours, theirs) in zip(sigmas, means, strict=True)
        if sigma % 2 == 0
    ]
    report.table("paper-noise", rows)


if __name__ == "__main__":
    main(Report(__doc__))
