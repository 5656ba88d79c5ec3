"""TV deblurring: Algorithm 1, FISTA and the default against ADMM, and the spectrum of F_kappa."""

import itertools
from typing import Any

import numpy as np

from sr3nb import theory
from sr3nb.applications import deblur

from .. import workloads
from ..baselines import Deblurring
from ..harness import Report, panels
from ..images import KAPPA, LAM


def snr(x: np.ndarray, truth: np.ndarray) -> float:
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(x - truth)))


def main(report: Report) -> None:
    truth, kernel = workloads.camera(0.125 if report.quick else 1.0), workloads.gaussian_kernel()
    image = workloads.blurred(truth, kernel)
    plain, best = Deblurring(image, kernel, LAM), deblur(image, kernel, lam=LAM, tol=1e-4)
    excess = {}
    for method, steps in ("pg", 600), ("fista", 150), ("auto", 100):
        losses: list[float] = []

        def note(state: Any, losses: list[float] = losses) -> None:
            losses.append(plain.objective(state.x.reshape(image.shape), KAPPA))

        deblur(image, kernel, lam=LAM, method=method, max_iter=steps, callback=note)
        excess[f"SR3, {method}"] = np.array(losses) / best.objective - 1
    # ADMM's own least loss comes from a penalty that suits it better than kappa does.
    unrelaxed = next(itertools.islice(plain.admm(KAPPA / 10), 600, None))
    losses = [plain.objective(x) for x in itertools.islice(plain.admm(KAPPA), 600)]
    excess["ADMM, penalty kappa"] = np.array(losses) / plain.objective(unrelaxed) - 1
    losses = [plain.objective(x) for x in itertools.islice(plain.admm(KAPPA / 10), 150)]
    excess["ADMM, a tenth of that"] = np.array(losses) / plain.objective(unrelaxed) - 1

    figure, axes = panels(2, 3, 3.4, 3)
    detail = slice(None) if report.quick else np.s_[80:240, 170:330]
    for ax, (title, picture) in zip(
        axes[0], {"original": truth, "blurred": image, "SR3": best.x}.items(), strict=True
    ):
        ax.imshow(picture[detail], cmap="gray", vmin=0, vmax=255)
        ax.set(title=title, xticks=[], yticks=[])
    for name, curve in excess.items():
        axes[1, 0].loglog(np.arange(1, curve.size + 1), curve, label=name)
    axes[1, 0].set(xlabel="step", ylabel="loss over the least, less 1", ylim=(1e-5, 10))
    axes[1, 0].legend(fontsize=7)
    axes[1, 1].semilogy(theory.tv_singular_values(image.shape, KAPPA, kernel)[::50])
    axes[1, 2].semilogy(np.sort(abs(np.fft.fft2(kernel, image.shape)), axis=None)[::-50])
    for ax, title in zip(axes[1, 1:], ("$F_\\kappa$", "A"), strict=True):
        ax.set(title=f"singular values of {title}", xlabel="every 50th", ylim=(1e-6, 2))
    report.figure("paper-deblurring", figure)

    unscaled = kernel / kernel.max()
    sharper = deblur(workloads.blurred(truth, unscaled), unscaled, lam=LAM, kappa=KAPPA, tol=1e-3).x
    rows = [
        {"measure": "SNR of the blurred image, dB", "paper": "", "ours": snr(image, truth)},
        {
            "measure": "SNR of SR3, kernel summing to 1",
            "paper": "26.10",
            "ours": snr(best.x, truth),
        },
        {"measure": "SNR of SR3, kernel unscaled", "paper": "26.10", "ours": snr(sharper, truth)},
        {
            "measure": "SNR of plain TV, kernel summing to 1",
            "paper": "26.03",
            "ours": snr(unrelaxed, truth),
        },
    ]
    papers = ["as ADMM", "far fewer", "", "as Algorithm 1", ""]
    for (name, curve), paper in zip(excess.items(), papers, strict=True):
        steps = int(np.argmax(curve < 1e-3)) + 1 if curve.min() < 1e-3 else f"over {curve.size}"
        rows.append(
            {"measure": f"steps to 1e-3 of the least loss: {name}", "paper": paper, "ours": steps}
        )
    report.table("paper-deblurring", rows)


if __name__ == "__main__":
    main(Report(__doc__))
