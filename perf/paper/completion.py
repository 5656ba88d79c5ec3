"""Completion of a simulated seismic frequency slice with 85% missing, in four formulations.

The classical problem at lam is SR3's problem in W at lam kappa / (1 + kappa), so one solve gives
both: W is the classical answer, and X is SR3's.
"""

import numpy as np
import scipy.sparse as sp

import sr3nb
from sr3nb.applications import complete_matrix

from ..harness import Report, panels
from .deblurring import snr

KAPPA = 0.5


def simulated_slice(size: int) -> np.ndarray:
    """Reflections from gently folded layers, by source and receiver, with 10% noise."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, size)
    midpoint, offset = (x[:, None] + x) / 2, (x[:, None] - x) / 2
    field = np.zeros((size, size), complex)
    for depth in np.linspace(0.05, 0.6, 8):
        folded = depth * (1 + 0.08 * np.sin(rng.uniform(3, 12) * midpoint + rng.uniform(0, 6)))
        distance = np.hypot(offset, folded)
        field += (
            rng.standard_normal() * np.exp(2j * np.pi * 14 * distance / (1 + depth)) / distance**0.5
        )
    field /= field.std()
    return field + 0.1 * (rng.standard_normal((size, size, 2)) @ [1, 1j]) / 2**0.5


def main(report: Report) -> None:
    size = 61 if report.quick else 401
    truth = simulated_slice(size)
    seen = np.random.default_rng(1).random(truth.shape) < 0.15
    source, receiver = np.indices(truth.shape)
    places = (source + receiver) // 2, source - receiver + size - 1  # midpoint and offset
    data = sp.coo_array((truth[seen], (places[0][seen], places[1][seen])), (size, 2 * size - 1))
    top = np.linalg.norm(data.toarray(), 2)

    figure, axes = panels(2, 3, 3.4, 3)
    pareto, rows, pictures = axes[1, 2], [], {"simulated slice": truth, "observed": truth * seen}
    cases = {
        "L1": (sr3nb.L1(), top * np.geomspace(0.5, 0.02, 7), ("12.35", "12.06")),
        "L0": (sr3nb.L0(), (top * np.geomspace(0.7, 0.07, 7)) ** 2 / 2, ("12.65", "12.19")),
    }
    for name, (R, lams, papers) in cases.items():
        options = {"kappa": KAPPA, "regularizer": R, "tol": 3e-3, "max_iter": 100}
        fits = [complete_matrix(data, lam=lam * KAPPA / (1 + KAPPA), **options) for lam in lams]
        for label, part, paper in zip(("SR3", "classical"), "xw", papers, strict=True):
            slices = [getattr(fit, part).toarray()[places] for fit in fits]
            misfits = [np.linalg.norm((each - truth)[seen]) for each in slices]
            pareto.plot([fit.rank for fit in fits], misfits, ".-", label=f"{label}, {name}")
            best = int(np.argmax([snr(each, truth) for each in slices]))
            row = {"formulation": f"{label}, {name}", "paper's SNR on real data, dB": paper}
            rows.append(
                {**row, "ours, simulated": snr(slices[best], truth), "rank": fits[best].rank}
            )
            if label == "SR3":
                pictures[f"SR3, {name}"] = slices[best]
    pictures["observed, by midpoint and offset"] = data.toarray()
    for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=False):
        ax.imshow(picture.real, cmap="gray", vmin=-2, vmax=2, aspect="auto")
        ax.set(title=title, xticks=[], yticks=[])
    pareto.set(xlabel="rank", ylabel="misfit on the observed entries", xscale="log")
    pareto.legend(fontsize=8)
    report.figure("paper-completion", figure)
    report.table("paper-completion", rows)


if __name__ == "__main__":
    main(Report(__doc__))
