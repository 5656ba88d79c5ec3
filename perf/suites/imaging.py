"""Total variation: its speed beside NumPy, PyProximal, scikit-image and PyLops, and its quality."""

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skimage.data
from scipy import ndimage
from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle, unsupervised_wiener

import sr3nb
from sr3nb.applications import deblur, denoise, inpaint
from sr3nb.operators import Convolution

from .. import harness
from ..accuracy import IMAGE_ACCURACY, Inaccurate, check, fewest
from ..data import pictures, workloads
from ..data.pictures import DEBLUR_KAPPA, DEBLUR_LAM, psnr
from ..data.workloads import Workload
from ..harness import Report, Row, race, verdict
from ..peers import solvers
from ..peers.baselines import Deblurring
from ..publish import OURS, STOPPED

NOISE = 20  # a standard deviation, in greys from 0 to 255
DENOISE_LAM = 14
DENOISE_KAPPA = 8.0
MOST_STEPS = 2000  # of sr3nb, in the search for the fewest that meet the criterion
CHAMBOLLE_STEPS = 10_000  # these give its least known objective

Objective = Callable[[np.ndarray], float]


def _scale(report: Report) -> float:
    return 0.25 if report.quick else 1.0


def _noisy(report: Report, colour: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return a photograph and a noisy copy."""
    truth = pictures.camera(_scale(report))
    if colour:
        truth = skimage.data.astronaut()[: len(truth), : len(truth)].astype(float)
    return truth, truth + NOISE * np.random.default_rng(0).standard_normal(truth.shape)


def _least(report: Report, name: str, solve: Callable[..., Any], objective: Objective) -> float:
    """Return the least known objective, which is that of a solve far tighter than the default."""
    return report.remembered(f"least-{name}", lambda: objective(solve(tol=1e-6).x))


def _checked_race(
    solve: Callable[..., Any], objective: Objective, least: float, peer: Callable[[], Any]
) -> tuple[dict[str, float], Any]:
    """Race the peer against sr3nb, both at its defaults and stopped at the criterion.

    Return the times and the peer's answer. Both of sr3nb's answers are checked here.
    """
    target = least * (1 + IMAGE_ACCURACY)
    steps = fewest(lambda steps: objective(solve(max_iter=steps).x) <= target, MOST_STEPS)
    runs = {"ours": solve, "stopped": partial(solve, max_iter=steps or MOST_STEPS), "peer": peer}
    times, answers = race(runs, 3)
    ours = {f"sr3nb ({run})": objective(answers[run].x) for run in ("ours", "stopped")}
    check(ours, least, IMAGE_ACCURACY)
    return times, answers["peer"]


def _row(name: str, against: str, times: dict[str, float], wanted: float, settings: str) -> Row:
    row = harness.compared(name, against, times, wanted)
    ratio = times["peer"] / times["stopped"]
    row["target"] += f"; if stopped: {verdict(ratio >= wanted)}"
    row |= {STOPPED: times["stopped"], "times faster if stopped": ratio}
    return {**row, "its settings": settings}


def _against_fista(report: Report, image: np.ndarray, kernel: np.ndarray) -> Row:
    solve = partial(deblur, image, kernel, lam=DEBLUR_LAM, kappa=DEBLUR_KAPPA)
    objective = partial(Deblurring(image, kernel, DEBLUR_LAM).objective, kappa=DEBLUR_KAPPA)
    least = _least(report, "deblur-isotropic", solve, objective)

    def fista(steps: int | None = None) -> Any:
        return itertools.islice(Deblurring(image, kernel, DEBLUR_LAM).fista(DEBLUR_KAPPA), steps)

    target = least * (1 + IMAGE_ACCURACY)
    good = (count for count, x in enumerate(fista(), 1) if objective(x) <= target)
    steps = report.remembered("fista-deblur", partial(next, good))
    times, x = _checked_race(solve, objective, least, lambda: deque(fista(steps), 1)[0])
    check({"FISTA": objective(x)}, least, IMAGE_ACCURACY)
    return _row("deblur", "FISTA in NumPy", times, 3, f"{steps} steps")


def _against_pyproximal(report: Report, name: str, work: Workload, solve: Any, wanted: int) -> Row:
    least = _least(report, name, solve, work.objective)
    settings = solvers.pyproximal_settings(report, name, work, least * (1 + IMAGE_ACCURACY))
    peer = partial(solvers.run_pyproximal, work, settings)
    times, x = _checked_race(solve, work.objective, least, peer)
    if settings["reached"]:
        check({"PyProximal": work.objective(x)}, least, IMAGE_ACCURACY)
    described = solvers.describe_pyproximal(settings)
    return _row(f"{name}, anisotropic", "PyProximal", times, wanted, described)


def _against_chambolle(report: Report) -> Row:
    """Race Chambolle's method, whose objective is plain TV: sr3nb's with an infinite kappa."""
    noisy = _noisy(report)[1]

    def objective(x: np.ndarray, kappa: float = DENOISE_KAPPA) -> float:
        lengths = np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:]))
        penalty = workloads.relaxed_l1(lengths, DENOISE_LAM, kappa)
        return float(((x - noisy) ** 2).sum() / 2) + penalty

    def chambolle(steps: int) -> np.ndarray:
        return denoise_tv_chambolle(noisy, DENOISE_LAM, eps=0, max_num_iter=steps)

    def search() -> tuple[float, int | None]:
        least = objective(chambolle(CHAMBOLLE_STEPS), np.inf)
        target = least * (1 + IMAGE_ACCURACY)
        return least, fewest(lambda n: objective(chambolle(n), np.inf) <= target, CHAMBOLLE_STEPS)

    its_least, steps = report.remembered("chambolle", search)
    solve = partial(denoise, noisy, lam=DENOISE_LAM, kappa=DENOISE_KAPPA)
    least = _least(report, "denoise", solve, objective)
    times, x = _checked_race(solve, objective, least, partial(chambolle, steps))
    check({"Chambolle": objective(x, np.inf)}, its_least, IMAGE_ACCURACY)
    return _row("denoise", "scikit-image's Chambolle", times, 1, f"{steps} steps")


def images(report: Report) -> list[Row]:
    """Time deblurring, inpainting and denoising to the criterion on the objective."""
    truth = pictures.camera(_scale(report))
    kernel = pictures.gaussian_kernel()
    image = pictures.blurred(truth, kernel)
    C = workloads.grid_differences(len(image), periodic=True)
    A = Convolution(kernel, image.shape)
    blurring = Workload(A, image.ravel(), DEBLUR_KAPPA, C=C, lam=DEBLUR_LAM)
    sharpen = partial(deblur, image, kernel, lam=DEBLUR_LAM, kappa=DEBLUR_KAPPA, isotropic=False)
    painting = workloads.inpaint(_scale(report))
    seen = (painting.A.sum(axis=0) > 0).reshape(image.shape)
    paint = partial(inpaint, truth, seen, lam=painting.lam, isotropic=False)
    return [
        _against_fista(report, image, kernel),
        _against_pyproximal(report, "deblur", blurring, sharpen, 20),
        _against_pyproximal(report, "inpaint", painting, paint, 10),
        _against_chambolle(report),
    ]


def _race_to_a_psnr(report: Report, colour: bool) -> list[Row]:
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
    most_steps = 40
    best_psnr, best_lam = {}, {}
    for name, run in methods.items():
        scores = ((psnr(run(lam, most_steps), truth), lam) for lam in (12, 14, 16, 20, 24, 28))
        best_psnr[name], best_lam[name] = max(scores)
    wanted = min(best_psnr.values()) - 0.05

    def stopped(name: str) -> Callable[[], np.ndarray]:
        run = partial(methods[name], best_lam[name])
        return partial(run, fewest(lambda steps: psnr(run(steps), truth) >= wanted, most_steps))

    runs = {name: stopped(name) for name in methods}
    runs["default"] = lambda: denoise(noisy, lam=best_lam["sr3nb"], **axis).x
    times, answers = race(runs, 5)
    if psnr(answers["default"], truth) < wanted:
        raise Inaccurate(f"sr3nb's default ends below {wanted:.2f} dB")
    return [
        {
            "workload": f"{'denoise colour' if colour else 'denoise'} to {wanted:.2f} dB",
            "against": f"scikit-image's {name}",
            "peer, s": times[name],
            OURS: times["default"],
            "times faster": times[name] / times["default"],
            STOPPED: times["sr3nb"],
            "times faster if stopped": times[name] / times["sr3nb"],
            "best PSNR, ours / theirs": f"{best_psnr['sr3nb']:.2f} / {best_psnr[name]:.2f}",
        }
        for name in ("Chambolle", "split Bregman")
    ]


def denoising(report: Report) -> list[Row]:
    """Time three denoisers, each at its best weight, to a PSNR that all of them reach."""
    return [row for colour in (False, True) for row in _race_to_a_psnr(report, colour)]


def _wiener(blurred: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return scikit-image's self-tuned Wiener filter, with mirrored edges because it wraps."""
    mirrored = np.pad(blurred, 32, "symmetric") / 255
    return 255 * unsupervised_wiener(mirrored, kernel, clip=False, rng=0)[0][32:-32, 32:-32]


def _score_the_choice(restore: Any, truth: np.ndarray) -> tuple[float, float, float]:
    """Return the PSNR at the chosen lam, the best PSNR nearby, and the cost of choosing.

    The best is found by climbing a grid of ratio 1.3 from the chosen lam, for up to 15 points.
    """
    cost, chosen = harness.cost_of_choosing(restore)
    scores = {0: psnr(chosen.x, truth)}
    for direction in 1, -1:
        while len(scores) < 15:
            point = max(scores, key=scores.__getitem__) + direction
            if point in scores:
                break
            scores[point] = psnr(restore(lam=chosen.lam * 1.3**point, tol=1e-3).x, truth)
    return scores[0], max(scores.values()), cost


def chosen_lam(report: Report) -> list[Row]:
    """Score the lam that `denoise` and `deblur` choose, against the best and against Wiener's."""
    rng = np.random.default_rng(100)
    names = pictures.NAMES[:1] if report.quick else pictures.NAMES
    rows = []
    for job, kernel in {"denoise": None, **pictures.kernels()}.items():
        trials, gains = [], []
        for name, noise in itertools.product(names, (5, 15, 30) if kernel is None else (1, 2.5, 6)):
            clean = truth = pictures.grey(name)
            if kernel is not None:
                clean, truth = pictures.framed(truth, kernel)
            b = clean + noise * rng.standard_normal(clean.shape)
            restore = partial(denoise, b) if kernel is None else partial(deblur, b, kernel)
            trials.append(_score_the_choice(restore, truth))
            if kernel is not None:
                gains.append(trials[-1][0] - psnr(_wiener(b, kernel), truth))
        ours, best, costs = np.transpose(trials)
        row: Row = {
            "job": job if kernel is None else f"deblur, {job}",
            "dB below the best, mean": f"{np.mean(best - ours):.2f}",
            "at worst": f"{np.max(best - ours):.2f}",
        }
        met = {"0.5 dB": max(best - ours) <= 0.5}
        if gains:
            row |= {"dB above Wiener, mean": np.mean(gains), "at least": min(gains)}
            met["Wiener"] = min(gains) > 0
        row["cost, median"] = np.median(costs)
        met["5 solves"] = np.median(costs) <= 5
        rows.append({**row, "target": "; ".join(f"{k}: {verdict(v)}" for k, v in met.items())})
    return rows


def free_edges(report: Report) -> list[Row]:
    """Deblur a framed picture with free edges, beside a periodic solve of the same size."""
    scene = pictures.camera(_scale(report))
    side = len(scene) - len(scene) // 16  # a length that suits the FFT
    rows = []
    for name, kernel in pictures.kernels().items():
        framed, truth = (each[:side, :side] for each in pictures.framed(scene, kernel))
        noise = np.random.default_rng(0).standard_normal(truth.shape)
        wrapped = ndimage.convolve(truth, kernel, mode="wrap")
        runs = {
            "free": partial(deblur, framed + noise, kernel, lam=0.04),
            "periodic": partial(deblur, wrapped + noise, kernel, lam=0.04),
        }
        times, answers = race(runs, 2)
        wrong_edges = runs["free"](boundary="periodic", tol=1e-2)
        before = psnr(framed + noise, truth)
        ratio = times["free"] / times["periodic"]
        row = {
            "blur": name,
            "dB gained": psnr(answers["free"].x, truth) - before,
            "with periodic edges": psnr(wrong_edges.x, truth) - before,
            "s": times["free"],
            "over the periodic solve's": ratio,
            "target": f"3: {verdict(ratio <= 3)}",
        }
        rows.append(row)
    return rows


def _denoise_photograph(side: int) -> Row:
    picture = np.tile(skimage.data.astronaut(), (6, 8, 1))[: 3 * side, : 4 * side]
    picture = picture.astype(np.float32)
    picture += 15 * np.random.default_rng(0).standard_normal(picture.shape, np.float32)
    picture = picture.clip(0, 255).astype(np.uint8)
    seconds, _ = harness.timed(partial(denoise, picture, channel_axis=-1))
    peak = harness.process_peak_gb()
    return {"s": seconds, "peak GB of the process": peak, "target": f"3 GB: {verdict(peak < 3)}"}


def photograph(report: Report) -> list[Row]:
    """Denoise a 4,000 x 3,000 colour photograph, with lam chosen."""
    return [harness.in_new_process(_denoise_photograph, 100 if report.quick else 1000)]


def operator_calls(report: Report) -> list[Row]:
    """Count the calls of the blur and its adjoint in the deblurring of PyLops' tutorial."""
    import pylops
    from pylops.optimization.sparsity import splitbregman

    truth = pictures.grey("camera", 140)[:100]
    down, across = np.exp(-0.1 * np.arange(-7, 8) ** 2), np.exp(-0.03 * np.arange(-12, 13) ** 2)
    kernel = np.outer(down / down.sum(), across / across.sum())
    A = pylops.signalprocessing.Convolve2D(truth.shape, kernel, offset=(7, 12))
    C = [pylops.FirstDerivative(truth.shape, axis, kind="backward") for axis in (0, 1)]
    b = A @ truth
    tutorial = {"niter_outer": 10, "niter_inner": 5, "iter_lim": 5, "tol": 1e-4, "damp": 1e-4}

    def bregman() -> np.ndarray:
        return splitbregman(A, b.ravel(), C, mu=1.5, epsRL1s=[0.1, 0.1], **tutorial)[0]

    def ours(**options: Any) -> np.ndarray:
        return sr3nb.solve(A, b, C=C, lam=0.1**2 / 1.5, **options).x

    runs = {
        "split Bregman, as in PyLops' tutorial": bregman,
        "sr3nb at its defaults": ours,
        "with tol=1e-2": partial(ours, tol=1e-2),
        'at its defaults, with no transform (linear_solver="cg")': partial(
            ours, linear_solver="cg"
        ),
    }
    rows = []
    for name, run in runs.items():
        A.reset_count()
        score = psnr(run().reshape(truth.shape), truth)
        calls = A.matvec_count + A.rmatvec_count
        rows.append({"solver": name, "calls": calls, "PSNR": f"{score:.2f}"})
    return rows


SECTIONS = {
    "images": images,
    "denoise": denoising,
    "chosen-lam": chosen_lam,
    "free-edges": free_edges,
    "photograph": photograph,
    "operator-calls": operator_calls,
}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
