"""Total variation, beside NumPy, PyProximal and scikit-image."""

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sr3nb.applications import deblur, denoise, inpaint
from sr3nb.operators import Convolution

from . import peers, workloads
from .accuracy import IMAGE_ACCURACY, Inaccurate, check, fewest
from .baselines import Deblurring
from .harness import Report, Row, compared, race, verdict
from .pages import OURS, STOPPED
from .pictures import psnr
from .workloads import Workload

LAM, KAPPA = 0.075, 0.25
NOISE, NOISE_LAM, NOISE_KAPPA = 20, 14, 8.0


def _noisy(report: Report, colour: bool = False) -> tuple[np.ndarray, np.ndarray]:
    from skimage import data

    truth = workloads.camera(0.25 if report.quick else 1.0)
    truth = data.astronaut()[: len(truth), : len(truth)].astype(float) if colour else truth
    return truth, truth + NOISE * np.random.default_rng(0).standard_normal(truth.shape)


def _least(report: Report, name: str, solve: Callable[..., Any], objective: Any) -> float:
    return report.remembered(f"least-{name}", lambda: objective(solve(tol=1e-6).x))


def _race(
    solve: Callable[..., Any], objective: Any, least: float, peer: Callable[[], Any]
) -> tuple[dict[str, float], Any]:
    """The times of our default, of ours stopped at the criterion and of the peer; its answer."""
    target, answers = least * (1 + IMAGE_ACCURACY), {}
    steps = fewest(lambda steps: objective(solve(max_iter=steps).x) <= target, 2000)
    runs = {"ours": solve, "stopped": partial(solve, max_iter=steps or 2000), "peer": peer}
    times = race(runs, 3, answers)
    ours = {f"sr3nb ({run})": objective(answers[run].x) for run in ("ours", "stopped")}
    check(ours, least, IMAGE_ACCURACY)
    return times, answers["peer"]


def _row(name: str, against: str, times: dict[str, float], wanted: float, settings: str) -> Row:
    row = compared(name, against, times, wanted)
    row |= {STOPPED: times["stopped"], "times faster if stopped": times["peer"] / times["stopped"]}
    row["target"] += f"; if stopped: {verdict(row['times faster if stopped'] >= wanted)}"
    return {**row, "its settings": settings}


def _against_fista(report: Report, image: np.ndarray, kernel: np.ndarray) -> Row:
    solve = partial(deblur, image, kernel, lam=LAM, kappa=KAPPA)
    objective = partial(Deblurring(image, kernel, LAM).objective, kappa=KAPPA)
    least = _least(report, "deblur-isotropic", solve, objective)

    def fista(steps: int | None = None) -> Any:
        return itertools.islice(Deblurring(image, kernel, LAM).fista(KAPPA), steps)

    target = least * (1 + IMAGE_ACCURACY)
    good = (count for count, x in enumerate(fista(), 1) if objective(x) <= target)
    steps = report.remembered("fista-deblur", partial(next, good))
    times, x = _race(solve, objective, least, lambda: deque(fista(steps), 1)[0])
    check({"FISTA": objective(x)}, least, IMAGE_ACCURACY)
    return _row("deblur", "FISTA in NumPy", times, 3, f"{steps} steps")


def _against_pyproximal(report: Report, name: str, work: Workload, solve: Any, wanted: int) -> Row:
    least = _least(report, name, solve, work.objective)
    target, seconds = least * (1 + IMAGE_ACCURACY), 3 if report.quick else 150
    search = partial(peers.tune_pyproximal, name, work, target, seconds)
    settings = report.remembered(f"pyproximal-{name}", search)
    times, x = _race(solve, work.objective, least, partial(peers.run_pyproximal, work, settings))
    if settings["reached"]:
        check({"PyProximal": work.objective(x)}, least, IMAGE_ACCURACY)
    described = peers.describe_pyproximal(settings)
    return _row(f"{name}, anisotropic", "PyProximal", times, wanted, described)


def _against_chambolle(report: Report) -> Row:
    """Its objective is plain TV, which is ours with an infinite kappa."""
    from skimage.restoration import denoise_tv_chambolle

    noisy = _noisy(report)[1]

    def objective(x: np.ndarray, kappa: float = NOISE_KAPPA) -> float:
        lengths = np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:]))
        lag = np.minimum(lengths, NOISE_LAM / kappa)
        pull = NOISE_LAM if kappa == np.inf else kappa * lag
        return float(((x - noisy) ** 2).sum() / 2 + (pull * (lengths - lag / 2)).sum())

    def chambolle(steps: int) -> np.ndarray:
        return denoise_tv_chambolle(noisy, NOISE_LAM, eps=0, max_num_iter=steps)

    def search() -> tuple[float, int | None]:
        least = objective(chambolle(10_000), np.inf)
        target = least * (1 + IMAGE_ACCURACY)
        return least, fewest(lambda steps: objective(chambolle(steps), np.inf) <= target, 10_000)

    its_least, steps = report.remembered("chambolle", search)
    solve = partial(denoise, noisy, lam=NOISE_LAM, kappa=NOISE_KAPPA)
    least = _least(report, "denoise", solve, objective)
    times, x = _race(solve, objective, least, partial(chambolle, steps))
    check({"Chambolle": objective(x, np.inf)}, its_least, IMAGE_ACCURACY)
    return _row("denoise", "scikit-image's Chambolle", times, 1, f"{steps} steps")


def restoration(report: Report) -> list[Row]:
    scale, kernel = 0.25 if report.quick else 1.0, workloads.gaussian_kernel()
    image = workloads.blurred(workloads.camera(scale), kernel)
    C = workloads.grid_differences(len(image), periodic=True)
    blurring = Workload(Convolution(kernel, image.shape), image.ravel(), KAPPA, C=C, lam=LAM)
    anisotropic = partial(deblur, image, kernel, lam=LAM, kappa=KAPPA, isotropic=False)
    painting = workloads.inpaint(scale)
    seen = (painting.A.sum(axis=0) > 0).reshape(image.shape)
    paint = partial(inpaint, workloads.camera(scale), seen, lam=painting.lam, isotropic=False)
    return [
        _against_fista(report, image, kernel),
        _against_pyproximal(report, "deblur", blurring, anisotropic, 20),
        _against_pyproximal(report, "inpaint", painting, paint, 10),
        _against_chambolle(report),
    ]


def _to_a_good_picture(report: Report, colour: bool) -> list[Row]:
    """To a picture that is good enough: a PSNR that all reach, each at its best weight."""
    from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle

    truth, noisy = _noisy(report, colour)
    axis = {"channel_axis": -1 if colour else None}
    methods = {
        "sr3nb": lambda lam, steps: denoise(noisy, lam=lam, max_iter=steps, **axis).x,
        "Chambolle": lambda lam, steps: denoise_tv_chambolle(
            noisy, lam, eps=0, max_num_iter=steps, **axis
        ),
        "split Bregman": lambda lam, steps: (
            255 * denoise_tv_bregman(noisy / 255, 255 / lam, steps, 0, **axis)
        ),
    }
    lams = (12, 14, 16, 20, 24, 28)
    best = {
        name: max((psnr(run(lam, 40), truth), lam) for lam in lams) for name, run in methods.items()
    }
    wanted, runs = min(best.values())[0] - 0.05, {}
    for name, run in methods.items():
        tuned = partial(run, best[name][1])
        runs[name] = partial(
            tuned, fewest(lambda n, tuned=tuned: psnr(tuned(n), truth) >= wanted, 40)
        )
    answers: dict[str, Any] = {}
    times = race(
        {**runs, "ours": lambda: denoise(noisy, lam=best["sr3nb"][1], **axis).x}, 5, answers
    )
    if psnr(answers["ours"], truth) < wanted:
        raise Inaccurate(f"sr3nb's default ends below {wanted:.2f} dB")
    return [
        {
            "workload": f"denoise{' colour' * colour} to {wanted:.2f} dB",
            "against": f"scikit-image's {name}",
            "peer, s": times[name],
            OURS: times["ours"],
            "times faster": times[name] / times["ours"],
            STOPPED: times["sr3nb"],
            "times faster if stopped": times[name] / times["sr3nb"],
            "best PSNR, ours / theirs": f"{best['sr3nb'][0]:.2f} / {best[name][0]:.2f}",
        }
        for name in ("Chambolle", "split Bregman")
    ]


def denoising(report: Report) -> list[Row]:
    return [row for colour in (False, True) for row in _to_a_good_picture(report, colour)]
