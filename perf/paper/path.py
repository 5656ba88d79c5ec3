"""True against false discoveries along the path, for SR3 and the lasso."""

import numpy as np
from sklearn.linear_model import lasso_path

import sr3nb

from ..harness import Report, panels


def discoveries(d: int, seed: int) -> dict[str, np.ndarray]:
    """By method: the share of true features found, and the share of those found that are false."""
    rng, truth = np.random.default_rng(seed), np.arange(d) < d // 5
    A = rng.standard_normal((d + 10, d))
    b = A @ (4.0 * truth) + rng.standard_normal(d + 10)
    path = sr3nb.Problem(A, b, kappa=d / 10).path(n_lams=150)
    supports = {
        "SR3": np.array([result.support for result in path]),
        "lasso": lasso_path(A, b, alphas=300, eps=1e-2)[1].T != 0,
    }
    return {
        name: np.array(
            [found[:, truth].mean(1), found[:, ~truth].sum(1) / np.maximum(found.sum(1), 1)]
        )
        for name, found in supports.items()
    }


def before_the_first_mistake(curve: np.ndarray) -> float:
    return float(curve[0, np.cumsum(curve[1]) == 0].max())


def main(report: Report) -> None:
    runs = [discoveries(200, 0)] if report.quick else [discoveries(1000, seed) for seed in range(5)]
    figure, ax = panels(1, 1, 5)
    for name, curve in runs[0].items():
        ax.plot(*curve, ".-", label=name)
    ax.set(
        xlabel="share of the true features found",
        ylabel="share of discoveries that are false",
        ylim=(-0.02, 0.7),
    )
    ax.legend()
    report.figure("paper-path", figure)
    rows = []
    for name, paper in ("SR3", "1.00"), ("lasso", "errs early"):
        shares = [before_the_first_mistake(run[name]) for run in runs]
        ours = " to ".join(dict.fromkeys(f"{share:.2f}" for share in (min(shares), max(shares))))
        rows.append(
            {"true features found before the first false one": name, "paper": paper, "ours": ours}
        )
    report.table("paper-path", rows)


if __name__ == "__main__":
    main(Report(__doc__))
