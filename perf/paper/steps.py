"""A step function with four jumps, from 100 noisy measurements of its 500 entries."""

from typing import Any

import numpy as np

import sr3nb
from sr3nb.applications import recover_steps

from ..harness import Report, panels

SETTINGS = {
    "L0, default": {"lam": 0.007},
    "L0, Algorithm 1": {"lam": 0.007, "method": "pg", "max_iter": 5000},
    "L1": {"lam": 0.07, "regularizer": sr3nb.L1()},
}


def run(name: str, seed: int) -> tuple[np.ndarray, Any]:
    rng = np.random.default_rng(seed)
    truth, A = np.repeat(rng.permutation([-2.0, -1, 0, 1, 2]), 100), rng.standard_normal((100, 500))
    return truth, recover_steps(A, A @ truth + rng.standard_normal(100), kappa=1, **SETTINGS[name])


def is_exact(truth: np.ndarray, steps: Any) -> bool:
    return np.array_equal(steps.jumps, np.flatnonzero(np.diff(truth)))


def main(report: Report) -> None:
    figure, axes = panels(2, 2, 4.2, 2.4, sharex=True, sharey="row")
    for name, (top, bottom) in zip(("L0, default", "L1"), axes.T, strict=True):
        truth, steps = run(name, 0)
        top.plot(truth, "k", linewidth=3, alpha=0.3, label="truth")
        top.plot(steps.averaged, "--", label="averaged")
        top.plot(steps.integrated, "-.", label="integrated")
        top.set(title=name)
        bottom.plot(np.diff(truth), "k", linewidth=3, alpha=0.3)
        bottom.plot(steps.w)
    axes[0, 0].legend()
    axes[1, 0].set(ylabel="w")
    report.figure("paper-steps", figure)
    trials, rows = 2 if report.quick else 30, []
    for name, paper in zip(SETTINGS, ("", "finds the jumps", "biased"), strict=True):
        runs = [run(name, seed) for seed in range(trials)]
        counts, exact = (
            [steps.jumps.size for _, steps in runs],
            sum(is_exact(*each) for each in runs),
        )
        row = {"method": name, "paper": paper, "jumps found": f"{min(counts)} to {max(counts)}"}
        rows.append({**row, f"exactly the true ones, of {trials}": exact})
    report.table("paper-steps", rows)


if __name__ == "__main__":
    main(Report(__doc__))
