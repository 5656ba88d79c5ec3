"""Seven underdetermined regressions that fall into three groups."""

from typing import Any

import numpy as np

from sr3nb.applications import fuse_tasks

from ..harness import Report, panels

GROUPS = [0, 0, 1, 1, 2, 2, 2]


def run(seed: int) -> tuple[Any, float, float]:
    """The fit, and the relative errors of x and of the regrouped refit."""
    rng = np.random.default_rng(seed)
    truth, As = rng.standard_normal((3, 200))[GROUPS], rng.standard_normal((7, 150, 200))
    bs = np.einsum("kij,kj->ki", As, truth) + 0.1 * rng.standard_normal((7, 150))
    fused = fuse_tasks(As, bs, lam=10, kappa=1)
    first, second = (
        np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (fused.x, fused.refitted)
    )
    return fused, float(first), float(second)


def main(report: Report) -> None:
    fits, *errors = zip(*(run(seed) for seed in range(1 if report.quick else 10)), strict=True)
    figure, ax = panels(1, 1)
    figure.colorbar(ax.imshow(fits[0].distances), label="distance between tasks, from w")
    report.figure("paper-tasks", figure)
    found = sum(fit.labels.tolist() == GROUPS for fit in fits)
    rows = [
        {"measure": "the three groups are found", "paper": "yes", "ours": f"{found} of {len(fits)}"}
    ]
    for name, paper, each in zip(("x", "the regrouped refit"), ("47%", "1%"), errors, strict=True):
        rows.append(
            {
                "measure": f"error of {name}",
                "paper": paper,
                "ours": f"{min(each):.1%} to {max(each):.1%}",
            }
        )
    report.table("paper-tasks", rows)


if __name__ == "__main__":
    main(Report(__doc__))
