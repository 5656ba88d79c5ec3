"""Pictures with no lam given, with free edges, of a photograph's size, and from PyLops."""

import itertools
import multiprocessing
import resource
import time
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import sr3nb
from sr3nb.applications import deblur, denoise

from . import pictures, workloads
from .harness import Report, Row, race, run_sections, verdict
from .pictures import psnr


def _wiener(blurred: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    from skimage.restoration import unsupervised_wiener

    mirrored = np.pad(blurred, 32, "symmetric") / 255
    return 255 * unsupervised_wiener(mirrored, kernel, clip=False, rng=0)[0][32:-32, 32:-32]


def _trial(restore: Any, truth: np.ndarray) -> tuple[float, float, float]:
    """The PSNR at the chosen lam, the best nearby, and the cost of choosing in solves."""
    start = time.perf_counter()
    chosen = restore()
    middle = time.perf_counter()
    restore(lam=chosen.lam)
    cost = (middle - start) / (time.perf_counter() - middle) - 1
    scores = {0: psnr(chosen.x, truth)}
    for step in 1, -1:
        while (best := max(scores, key=scores.__getitem__)) + step not in scores and len(
            scores
        ) < 15:
            scores[best + step] = psnr(
                restore(lam=chosen.lam * 1.3 ** (best + step), tol=1e-3).x, truth
            )
    return scores[0], max(scores.values()), cost


def chosen_lam(report: Report) -> list[Row]:
    rows, rng = [], np.random.default_rng(100)
    for job, kernel in {"denoise": None, **pictures.kernels()}.items():
        trials, gains = [], []
        levels = (5, 15, 30) if kernel is None else (1, 2.5, 6)
        for name, level in itertools.product(pictures.NAMES[: 1 if report.quick else None], levels):
            clean = truth = pictures.grey(name)
            if kernel is not None:
                clean, truth = pictures.framed(truth, kernel)
            b = clean + level * rng.standard_normal(clean.shape)
            trials.append(
                _trial(partial(denoise, b) if kernel is None else partial(deblur, b, kernel), truth)
            )
            if kernel is not None:
                gains.append(trials[-1][0] - psnr(_wiener(b, kernel), truth))
        ours, best, costs = np.transpose(trials)
        row: Row = {"job": job if kernel is None else f"deblur, {job}"}
        row |= {
            "dB below the best, mean": f"{np.mean(best - ours):.2f}",
            "at worst": f"{np.max(best - ours):.2f}",
        }
        row |= {"dB above Wiener, mean": np.mean(gains), "at least": min(gains)} if gains else {}
        row |= {"cost, median": np.median(costs)}
        met = {"0.5 dB": max(best - ours) <= 0.5} | ({"Wiener": min(gains) > 0} if gains else {})
        met["5 solves"] = np.median(costs) <= 5
        rows.append({**row, "target": "; ".join(f"{k}: {verdict(v)}" for k, v in met.items())})
    return rows


def free_edges(report: Report) -> list[Row]:
    rows, scene = [], workloads.camera(0.25 if report.quick else 1.0)
    for name, kernel in pictures.kernels().items():
        framed, truth = pictures.framed(scene, kernel)
        side = len(scene) - len(scene) // 16  # a length that suits the FFT
        framed, truth = framed[:side, :side], truth[:side, :side]
        noise = np.random.default_rng(0).standard_normal(truth.shape)
        wrapped, answers = ndimage.convolve(truth, kernel, mode="wrap") + noise, {}
        runs = {
            "free": partial(deblur, framed + noise, kernel, lam=0.04),
            "periodic": partial(deblur, wrapped, kernel, lam=0.04),
        }
        times = race(runs, 2, answers)
        wrong = deblur(framed + noise, kernel, lam=0.04, boundary="periodic", tol=1e-2)
        before, ratio = psnr(framed + noise, truth), times["free"] / times["periodic"]
        row = {"blur": name, "dB gained": psnr(answers["free"].x, truth) - before}
        row |= {"with periodic edges": psnr(wrong.x, truth) - before, "s": times["free"]}
        rows.append(
            {**row, "over the periodic solve's": ratio, "target": f"3: {verdict(ratio <= 3)}"}
        )
    return rows


def _photograph(side: int) -> Row:
    from skimage import data

    picture = np.tile(data.astronaut(), (6, 8, 1))[: 3 * side, : 4 * side].astype(np.float32)
    picture += 15 * np.random.default_rng(0).standard_normal(picture.shape, np.float32)
    picture, start = picture.clip(0, 255).astype(np.uint8), time.perf_counter()
    denoise(picture, channel_axis=-1)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "s": seconds,
        "peak GB of the process": peak / 1e6,
        "target": f"3 GB: {verdict(peak < 3e6)}",
    }


def photograph(report: Report) -> list[Row]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return [pool.apply(_photograph, (100 if report.quick else 1000,))]


def operator_calls(report: Report) -> list[Row]:
    import pylops

    truth = pictures.grey("camera", 140)[:100]
    down, across = np.exp(-0.1 * np.arange(-7, 8) ** 2), np.exp(-0.03 * np.arange(-12, 13) ** 2)
    kernel = np.outer(down / down.sum(), across / across.sum())
    A = pylops.signalprocessing.Convolve2D(truth.shape, kernel, offset=(7, 12))
    C = [pylops.FirstDerivative(truth.shape, axis, kind="backward") for axis in (0, 1)]
    b, bregman = A @ truth, pylops.optimization.sparsity.splitbregman
    tutorial = {"niter_outer": 10, "niter_inner": 5, "iter_lim": 5, "tol": 1e-4, "damp": 1e-4}
    ours = partial(sr3nb.solve, A, b, C=C, lam=0.1**2 / 1.5)
    runs = {
        "split Bregman, as in PyLops' tutorial": lambda: bregman(
            A, b.ravel(), C, mu=1.5, epsRL1s=[0.1, 0.1], **tutorial
        )[0],
        "sr3nb at its defaults": lambda: ours().x,
        "with tol=1e-2": lambda: ours(tol=1e-2).x,
        'at its defaults, with no transform (linear_solver="cg")': lambda: (
            ours(linear_solver="cg").x
        ),
    }
    rows = []
    for name, run in runs.items():
        A.reset_count()
        score = psnr(run().reshape(truth.shape), truth)
        rows.append(
            {"solver": name, "calls": A.matvec_count + A.rmatvec_count, "PSNR": f"{score:.2f}"}
        )
    return rows


SECTIONS = {
    "chosen-lam": chosen_lam,
    "free-edges": free_edges,
    "photograph": photograph,
    "operator-calls": operator_calls,
}


if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
