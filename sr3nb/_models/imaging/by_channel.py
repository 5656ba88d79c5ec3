"""Real pictures with `L1`, by the loops of `_solve.pictures`, one channel at a time."""

import math
from typing import Any

import numpy as np

from ..._inputs import checks
from ..._runtime.warnings import warn
from ..._solvers.monitor import progress_bar
from ..._solvers.task import DEFAULT_MAX_ITER, DEFAULT_TOL
from ...regularizers.penalties import L1
from ...result import Result
from . import kernels
from .loops import Denoising, FreeDeblurring, Inpainting, PeriodicDeblurring, Picture
from .problem import Array, Image, Job, framed

_OPTIONS = {"tol", "max_iter", "n_threads", "progress"}
_LEAST_TOL = 1e-7  # these loops watch the objective, whose rounding would hide a lesser one
_KAPPAS = 1e-3, 1e3  # beside the data's curvature; the steps grow with the root of either extreme


def _gain(job: Job) -> float:
    return 1.0 if job.kernel is None else float(job.kernel.sum().real)


def suits(job: Job, values: Array, options: dict[str, Any]) -> bool:
    real = not np.iscomplexobj(values) and (job.kernel is None or np.isrealobj(job.kernel))
    picture = real and values.ndim == 3 and min(values.shape[1:]) > 1
    plain = job.regularizer == L1()
    usual = picture and _KAPPAS[0] <= job.kappa / _gain(job) ** 2 <= _KAPPAS[1]
    tol = checks.number("tol", options.get("tol", DEFAULT_TOL))
    return usual and plain and not 0 < tol < _LEAST_TOL and options.keys() <= _OPTIONS


class Channel:
    """It hands the loop a picture of unit size about zero, and a kernel that sums to 1."""

    def __init__(self, job: Job, values: Array, threads: int) -> None:
        seen, self._gain, self._job = (
            values if job.observed is None else values[job.observed],
            _gain(job),
            job,
        )
        low, high = float(seen.min()), float(seen.max())
        self._level, self.unit = low / 2 + high / 2, high / 2 - low / 2 or 1.0
        b = np.subtract(values, self._level, order="C")
        b /= self.unit
        settings = job.kappa / self._gain**2, job.isotropic, threads
        self.loop: Picture
        self._lam = 0.0  # the last, in the loop's units
        if job.observed is not None:
            self.loop = Inpainting(b, np.array(job.observed, order="C"), *settings)
        elif job.kernel is None:
            self.loop = Denoising(b, *settings)
        else:
            kind = FreeDeblurring if job.free else PeriodicDeblurring
            self.loop = kind(b, job.kernel / self._gain, *settings)

    def minimize(self, lam: float, tol: float, steps: int) -> None:
        self._lam = lam / abs(self._gain) / self.unit
        self.loop.minimize(self._lam, tol, steps)

    def fitted(self) -> Array:
        return self.loop.fitted() * self.unit + self._level

    def write(self, x: Array, w: Array) -> None:
        loop, job, factor = self.loop, self._job, self.unit / self._gain
        edge = self._lam * self._gain**2 / job.kappa
        scene, differences = loop.x, w
        if job.free:
            scene = loop.x[: loop.ends[0] + 1, : loop.ends[1] + 1]
            differences = np.empty((2, *scene.shape))
        kernels.shrunk_gradient(loop.x, loop.ends, edge, job.isotropic, factor, differences)
        if job.free:
            scene, w[:] = framed(job.frame(x.shape), scene, differences)
        np.multiply(scene, factor, out=x)
        x += self._level / self._gain


def restore(job: Job, image: Image, lam: float, lams: Array | None, **options: Any) -> Result:
    """Restore the image at `lam`, or each channel at its entry of `lams` if there are any."""
    tol = checks.number("tol", options.get("tol", DEFAULT_TOL))
    max_iter = checks.integer("max_iter", options.get("max_iter", DEFAULT_MAX_ITER))
    threads, shape = checks.threads(options.get("n_threads")), image.values.shape
    x, w = np.empty(shape), np.empty((shape[0], 2, *shape[1:]))
    objective, residual, steps, gaps = 0.0, 0.0, 0, []
    for number, values in enumerate(image.values):
        channel = Channel(job, values, threads)
        with progress_bar(options.get("progress", False), None, "step") as channel.loop.bar:
            channel.minimize(lam if lams is None else float(lams[number]), tol, max_iter)
        channel.write(x[number], w[number])
        loop, squares = channel.loop, channel.unit**2
        objective += loop.objective * squares
        residual, steps = max(residual, loop.residual), max(steps, loop.n_iter)
        gaps.append(math.nan if (gap := loop.gap()) is None else gap * squares)
        del channel, loop  # before the next takes as much room
    if not residual <= tol:
        warn(
            f"the solve ended after {steps} steps, with residual {residual:.1e} > tol = {tol:g}; "
            "raise max_iter or tol, or a lam that is tiny beside the picture's contrast"
        )
    return Result(
        x=image.as_given(x),
        w=image.as_given(w, 1),
        objective=objective,
        residual=residual,
        gap=None if math.isnan(sum(gaps)) else sum(gaps),
        converged=residual <= tol,
        n_iter=steps,
        method="auto",
        linear_solver="cg" if job.observed is not None else "fourier",
        factorization=None,
        lam=lam,
        kappa=job.kappa,
        regularizer=job.regularizer,
        outliers=None,
    )
