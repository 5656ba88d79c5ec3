"""Restoration of real pictures with `L1` by the solvers in `loops`, one channel at a time."""

from typing import Any

import numpy as np

from ..._inputs import checks
from ..._inputs.progress import progress_bar
from ..._runtime.warnings import warn
from ..._solvers.task import DEFAULT_MAX_ITER, DEFAULT_TOL
from ...regularizers.penalties import L1
from ...result import Result
from . import kernels, loops
from .problem import Array, Image, Restoration, cut_to_frame

_OPTIONS = {"tol", "max_iter", "n_threads", "progress"}
_LEAST_TOL = 1e-7  # These solvers watch the objective, whose rounding would hide a smaller tol.
# These solvers accept this range of kappa divided by the loss's curvature. The number of steps
# grows with the square root of that ratio, or of its inverse if it is small.
_LEAST_KAPPA, _MOST_KAPPA = 1e-3, 1e3


def _gain(restoration: Restoration) -> float:
    """Return the factor by which the blur, if there is one, multiplies a constant picture."""
    return 1.0 if restoration.kernel is None else float(restoration.kernel.sum().real)


def suits(restoration: Restoration, values: Array, options: dict[str, Any]) -> bool:
    """Return whether these solvers can restore these channels under these options."""
    tol = checks.number("tol", options.get("tol", DEFAULT_TOL))
    return (
        np.isrealobj(values)
        and (restoration.kernel is None or np.isrealobj(restoration.kernel))
        and values.ndim == 3
        and min(values.shape[1:]) > 1
        and restoration.regularizer == L1()
        and _LEAST_KAPPA <= restoration.kappa / _gain(restoration) ** 2 <= _MOST_KAPPA
        and not 0 < tol < _LEAST_TOL
        and options.keys() <= _OPTIONS
    )


class ChannelSolver:
    """A solver from `loops` for one channel, whose arguments and answers are in the user's units.

    The solver itself sees a picture that spans [-1, 1], and a kernel that sums to 1.
    """

    def __init__(self, restoration: Restoration, values: Array, threads: int) -> None:
        kernel, observed = restoration.kernel, restoration.observed
        seen = values if observed is None else values[observed]
        low, high = float(seen.min()), float(seen.max())
        self._restoration = restoration
        self._gain = _gain(restoration)
        self._shift = low / 2 + high / 2
        self._scale = high / 2 - low / 2 or 1.0
        b = np.subtract(values, self._shift, order="C")
        b /= self._scale
        kappa = restoration.kappa / self._gain**2
        settings = loops.PictureSettings(kappa, restoration.isotropic, threads)
        self._solver: loops.PictureSolver
        if observed is not None:
            self._solver = loops.Inpainting(b, np.array(observed, order="C"), settings)
        elif kernel is None:
            self._solver = loops.Denoising(b, settings)
        elif restoration.free_boundary:
            self._solver = loops.FreeDeblurring(b, kernel / self._gain, settings)
        else:
            self._solver = loops.PeriodicDeblurring(b, kernel / self._gain, settings)

    def _scaled_lam(self, lam: float) -> float:
        return lam / abs(self._gain) / self._scale

    def predict(self, lam: float, tol: float, max_steps: int) -> Array:
        """Minimise at `lam`, starting from the last answer, and return the fitted data A x."""
        self._solver.minimize(self._scaled_lam(lam), tol, max_steps)
        return self._solver.fitted() * self._scale + self._shift

    def solve_into(
        self, x: Array, w: Array, lam: float, tol: float, max_steps: int, bar: Any
    ) -> tuple[loops.PictureOutcome, float | None]:
        """Minimise at `lam` and write x and w. Return the outcome and the gap, if one is known."""
        lam = self._scaled_lam(lam)
        outcome = self._solver.minimize(lam, tol, max_steps, bar)
        self._write(x, w, lam * self._gain**2 / self._restoration.kappa)
        gap = self._solver.gap(lam, outcome)
        outcome = outcome._replace(objective=outcome.objective * self._scale**2)
        return outcome, None if gap is None else gap * self._scale**2

    def _write(self, x: Array, w: Array, tau: float) -> None:
        solver, restoration = self._solver, self._restoration
        factor = self._scale / self._gain
        arguments = solver.x, solver.ends, tau, restoration.isotropic, factor
        scene = solver.x
        if restoration.free_boundary:
            scene = scene[: solver.ends[0] + 1, : solver.ends[1] + 1]
            differences = np.empty((2, *scene.shape))
            kernels.shrunk_gradient(*arguments, differences)
            scene, w[:] = cut_to_frame(restoration.frame(x.shape), scene, differences)
        else:
            kernels.shrunk_gradient(*arguments, w)
        np.multiply(scene, factor, out=x)
        x += self._shift / self._gain


def restore(
    restoration: Restoration, image: Image, lam: float, lams: Array | None, **options: Any
) -> Result:
    """Restore the image at `lam`, or each channel at its entry of `lams` if there are any."""
    tol = checks.number("tol", options.get("tol", DEFAULT_TOL))
    max_iter = checks.integer("max_iter", options.get("max_iter", DEFAULT_MAX_ITER))
    threads = checks.threads(options.get("n_threads"))
    x = np.empty(image.values.shape)
    w = np.empty((len(x), 2, *image.grid))
    outcomes, gaps = [], []
    for channel, values in enumerate(image.values):
        own_lam = lam if lams is None else float(lams[channel])
        with progress_bar(options.get("progress", False), None, "step") as bar:
            # No name holds the solver, so its arrays are freed before the next one's are made.
            outcome, gap = ChannelSolver(restoration, values, threads).solve_into(
                x[channel], w[channel], own_lam, tol, max_iter, bar
            )
        outcomes.append(outcome)
        if gap is not None:
            gaps.append(gap)
    residual = float(np.max([each.residual for each in outcomes]))
    n_iter = max(each.n_iter for each in outcomes)
    if not residual <= tol:
        warn(
            f"the solve ended after {n_iter} steps, with residual {residual:.1e} > tol = {tol:g}; "
            "raise max_iter or tol, or a lam that is tiny beside the picture's contrast"
        )
    return Result(
        x=image.as_given(x),
        w=image.as_given(w, 1),
        objective=sum(each.objective for each in outcomes),
        residual=residual,
        gap=sum(gaps) if gaps else None,
        converged=residual <= tol,
        n_iter=n_iter,
        method="auto",
        linear_solver="cg" if restoration.observed is not None else "fourier",
        factorization=None,
        lam=lam,
        kappa=restoration.kappa,
        regularizer=restoration.regularizer,
        outliers=None,
    )
