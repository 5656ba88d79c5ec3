"""Total variation, beside NumPy, PyProximal and scikit-image."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sr3nb.applications import deblur, denoise
from sr3nb.operators import Convolution

from . import peers, workloads
from .against_peers import compared, describe, pyproximal_settings
from .baselines import Deblurring
from .harness import Report, Row, fewest, race
from .workloads import Workload

LAM, KAPPA, ACCURACY = 0.075, 0.25, 1e-4


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((x - truth) ** 2)))


def _stopped(solve: Callable[..., Any], objective: Callable[..., float], target: float) -> Any:
    """Our solve with the fewest steps that reach the target, as the peers are given."""
    steps = fewest(lambda steps: objective(solve(max_iter=steps).x) <= target, 2000)
    return partial(solve, max_iter=steps)


def restoration(report: Report) -> list[Row]:
    scale, kernel = 0.25 if report.quick else 1.0, workloads.gaussian_kernel()
    image = workloads.blurred(workloads.camera(scale), kernel)
    ours = partial(deblur, image, kernel, lam=LAM, kappa=KAPPA)
    objective = partial(Deblurring(image, kernel, LAM).objective, kappa=KAPPA)
    target = objective(ours(tol=1e-4).x) * (1 + ACCURACY)

    def fista(steps: int | None = None) -> Any:
        return itertools.islice(Deblurring(image, kernel, LAM).fista(KAPPA), steps)

    steps = next(count for count, x in enumerate(fista(), 1) if objective(x) <= target)
    times = race(
        {"ours": _stopped(ours, objective, target), "peer": lambda: sum(1 for _ in fista(steps))}
    )
    rows = [{**compared("deblur", "FISTA in NumPy", times, 3), "its settings": f"{steps} steps"}]

    C = workloads.grid_differences(len(image), periodic=True)
    blurring = Workload(Convolution(kernel, image.shape), image.ravel(), KAPPA, C=C, lam=LAM)
    painting = workloads.inpaint(scale)
    cases = [
        ("deblur, anisotropic", blurring, partial(ours, isotropic=False), 20),
        ("inpaint, anisotropic", painting, painting.solve, 10),
    ]
    for name, work, solve, wanted in cases:
        target = work.objective(solve(tol=3e-4).x.ravel()) * (1 + ACCURACY)
        settings = pyproximal_settings(report, name.split(",")[0], work, target)
        stopped = _stopped(solve, lambda x, work=work: work.objective(x.ravel()), target)
        times = race({"ours": stopped, "peer": partial(peers.run_pyproximal, work, settings)})
        rows.append(
            {**compared(name, "PyProximal", times, wanted), "its settings": describe(settings)}
        )
    return rows


def denoising(report: Report) -> list[Row]:
    """Each at its best weight, and its fewest steps to a PSNR that all of them can reach."""
    from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle

    truth = workloads.camera(0.25 if report.quick else 1.0)
    noisy = truth + 20 * np.random.default_rng(0).standard_normal(truth.shape)
    methods = {
        "sr3nb": lambda lam, steps: denoise(noisy, lam=lam, max_iter=steps).x,
        "Chambolle": lambda lam, steps: denoise_tv_chambolle(noisy, lam, eps=0, max_num_iter=steps),
        "split Bregman": lambda lam, steps: (
            255 * denoise_tv_bregman(noisy / 255, 255 / lam, steps, 0)
        ),
    }
    lams = (10, 12, 14, 16, 20, 24, 28, 34)
    best = {
        name: max((psnr(run(lam, 40), truth), lam) for lam in lams) for name, run in methods.items()
    }
    wanted, runs = min(best.values())[0] - 0.05, {}
    for name, run in methods.items():
        tuned = partial(run, best[name][1])
        runs[name] = partial(
            tuned, fewest(lambda n, tuned=tuned: psnr(tuned(n), truth) >= wanted, 40)
        )
    times = race(runs)
    return [
        {
            "denoiser": name,
            "best PSNR, dB": f"{best[name][0]:.2f}",
            f"s to {wanted:.2f} dB": seconds,
            "over sr3nb's": seconds / times["sr3nb"],
        }
        for name, seconds in times.items()
    ]
