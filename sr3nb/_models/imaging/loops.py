"""Solvers for total variation with `L1` on one real picture, whose values are about 1 in size.

With w minimised out, and D the differences along both axes, the objective is smooth:

    ||A x - b||^2 / 2  +  kappa * sum of huber(D x),    with Huber's threshold at lam / kappa.

- Denoising uses Polyak's heavy ball.
- Inpainting uses FISTA with restarts.
- Deblurring uses ADMM, and solves for x by FFT.

These take more steps than the general solver's L-BFGS loop, but each costs a tenth as much, and
they hold few arrays. A solver keeps only its iterate between calls of `minimize`, so each lam
starts from the answer for the last.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import costs
from ..._runtime.threads import spread
from . import kernels

Array = np.ndarray

_OBJECTIVE_FLOOR = 1e-20  # times the picture's sum of squares; a smaller objective is rounding
_DIFFERENCES_NORM_SQUARED = 8  # ||D||^2 is at most 4 for each axis
_ALL_OBSERVED = np.empty((0, 0), bool)  # `kernels.momentum_step` takes an empty mask for a full one

# The heavy ball's bound on the gap may grow by this factor times the condition number, and must
# then fall at Nesterov's rate. Otherwise Nesterov's method takes over.
_OVERSHOOT = 10
_LEAST_FISTA_WINDOW = 8  # steps over which the objective must be level

_RELAXATION = 1.8  # ADMM's over-relaxation; it converges below 2
# ADMM's penalty rho on the gradient's split is this share of the geometric mean of the Huber term's
# curvature at a zero gradient (kappa, capped at `_MOST_FLAT_CURVATURE`) and at a typical one (lam
# over its size). rho is raised to the second over `_LEAST_RHO_DIVISOR`, and then capped at kappa.
_RHO_SHARE = 0.06
_MOST_FLAT_CURVATURE = 4
_LEAST_RHO_DIVISOR = 10
# The penalty on the blurred scene's split. The loss has curvature 1 in the frame, and none beyond.
_DATA_RHO = 0.06
_CHECK_EVERY = 8  # ADMM steps between evaluations of the objective
_LEAST_ADMM_WINDOW = 2  # evaluations over which the objective must be level
_LEAST_SINGLE_TOL = 1e-6  # The rounding of changes in single precision adds up to less than this.


class PictureSettings(NamedTuple):
    kappa: float
    isotropic: bool
    threads: int


class PictureOutcome(NamedTuple):
    """How a call of `minimize` ended. The fields mean what they do in `Result`."""

    objective: float
    residual: float
    n_iter: int


def _sum_of_squares(picture: Array) -> float:
    return float(np.einsum("ij,ij", picture, picture))


def _report_step(bar: Any, residual: float) -> None:
    if bar is not None:
        bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
        bar.update()


class PictureSolver(ABC):
    """A solver for one picture b, at one lam after another.

    Attributes
    ----------
    x : ndarray
        The current iterate.
    ends : tuple of int
        The row and the column of x from which differences are zero, or do not count.
    """

    def __init__(
        self, b: Array, x: Array, ends: tuple[int, ...], settings: PictureSettings
    ) -> None:
        self.x = x
        self.ends = ends
        self._b = b
        self._kappa = settings.kappa
        self._isotropic = settings.isotropic
        self._floor = _OBJECTIVE_FLOOR * _sum_of_squares(b) + 1e-300
        self._threads = max(min(settings.threads, b.size // costs.PIXELS_PER_THREAD, len(b)), 1)
        cuts = [len(x) * part // self._threads for part in range(self._threads + 1)]
        self._row_ranges = list(itertools.pairwise(cuts))

    @abstractmethod
    def minimize(self, lam: float, tol: float, max_steps: int, bar: Any = None) -> PictureOutcome:
        """Move x towards the minimum at `lam`, and count the steps on a progress bar if given."""

    def gap(self, lam: float, outcome: PictureOutcome) -> float | None:
        """Return a bound on how far an outcome's objective is above the minimum, if any."""
        return None

    def fitted(self) -> Array:
        """Return A x, on the grid of b."""
        return self.x

    def _by_rows(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run a kernel on each thread's range of rows, and return what each call returned."""
        return spread(lambda rows: kernel(rows, *arguments), self._row_ranges)

    def _residual_from_trend(self, objectives: list[float], least_window: int) -> float:
        """Estimate the root of the objective's relative distance from its minimum.

        At the rate 1 / k^2, that distance is about the decrease over the last quarter of the steps.
        """
        if len(objectives) <= least_window:
            return math.inf
        recent = objectives[-1 - max(least_window, len(objectives) // 4) :]
        return math.sqrt((max(recent) - min(recent)) / (objectives[-1] + self._floor))


class _MomentumSolver(PictureSolver):
    """Gradient descent with momentum, where A is the identity or a mask. Edges do not wrap."""

    def __init__(self, b: Array, observed: Array, settings: PictureSettings) -> None:
        super().__init__(b, b.copy(), (len(b) - 1, b.shape[1] - 1), settings)
        self._observed = observed
        self._velocity = np.zeros_like(b)
        self._proposal = np.empty_like(b)
        self._lipschitz = 1 + _DIFFERENCES_NORM_SQUARED * self._kappa

    def _propose(self, lam: float, coefficients: kernels.Momentum) -> tuple[float, float, float]:
        """Propose the next x. Return the objective, ||gradient||^2 and gradient . velocity at x."""
        arrays = self.x, self._velocity, self._b, self._observed
        problem = lam, self._kappa, self._isotropic
        sums = self._by_rows(kernels.momentum_step, *arrays, *problem, coefficients, self._proposal)
        objective, gradient_squared, slope = map(sum, zip(*sums, strict=True))
        return objective, gradient_squared, slope

    def _accept(self) -> None:
        self.x, self._proposal = self._proposal, self.x


class Denoising(_MomentumSolver):
    """Polyak's heavy ball, with Nesterov's method to fall back on.

    The curvature lies between 1 and the Lipschitz constant L, which gives both methods their
    coefficients, and makes ||gradient||^2 / 2 a bound on the gap. The heavy ball is the faster, but
    is not sure to converge off a quadratic. If it falls behind the rate 1 - 1 / sqrt(L) that
    Nesterov's method guarantees, that method takes over.
    """

    def __init__(self, b: Array, settings: PictureSettings) -> None:
        super().__init__(b, _ALL_OBSERVED, settings)

    def minimize(self, lam: float, tol: float, max_steps: int, bar: Any = None) -> PictureOutcome:
        root = math.sqrt(self._lipschitz)
        rate = (root - 1) / (root + 1)
        heavy_ball = rate**2, 4 / (root + 1) ** 2, 1.0, 0.0
        nesterov = rate, 1 / self._lipschitz, rate, 1 / self._lipschitz
        coefficients = heavy_ball
        allowed_gap = math.inf
        self._velocity.fill(0)
        for step in itertools.count():
            objective, gradient_squared, _ = self._propose(lam, coefficients)
            gap = gradient_squared / 2
            residual = math.sqrt(gap / (objective + self._floor))
            if residual <= tol or step == max_steps:
                break
            allowed_gap = min(allowed_gap * (1 - 1 / root), gap * _OVERSHOOT * self._lipschitz)
            if gap > allowed_gap:
                coefficients = nesterov
            self._accept()
            _report_step(bar, residual)
        return PictureOutcome(objective, residual, step)

    def gap(self, lam: float, outcome: PictureOutcome) -> float:
        """Return ||gradient||^2 / 2, which the residual holds relative to the objective."""
        return outcome.residual**2 * (outcome.objective + self._floor)


def _filled(b: Array, observed: Array) -> Array:
    """Fill each missing pixel with the mean of its smallest dyadic block that has data."""
    if observed.all():
        return b

    def block_sums(picture: Array) -> Array:
        even = np.pad(picture, [(0, n % 2) for n in b.shape])
        return even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]

    sums = block_sums(np.where(observed, b, 0))
    counts = block_sums(observed.astype(float))
    coarse = _filled(sums / np.maximum(counts, 1), counts > 0)
    return np.where(observed, b, coarse.repeat(2, 0).repeat(2, 1)[: len(b), : b.shape[1]])


class Inpainting(_MomentumSolver):
    """FISTA, which restarts when its velocity points uphill (O'Donoghue and Candes, 2015)."""

    def __init__(self, b: Array, observed: Array, settings: PictureSettings) -> None:
        super().__init__(_filled(b, observed), observed, settings)

    def minimize(self, lam: float, tol: float, max_steps: int, bar: Any = None) -> PictureOutcome:
        step_size = 1 / self._lipschitz
        objectives = []
        k = 0  # steps since the last restart
        for step in itertools.count():
            coefficients = max(k - 1, 0) / (k + 2), step_size, k / (k + 3), step_size
            objective, gradient_squared, slope = self._propose(lam, coefficients)
            objectives.append(objective)
            if gradient_squared <= self._floor * tol**2:
                residual = 0.0
            else:
                residual = self._residual_from_trend(objectives, _LEAST_FISTA_WINDOW)
            if residual <= tol or step == max_steps:
                break
            k = 0 if slope > 0 else k + 1
            self._accept()
            _report_step(bar, residual)
        return PictureOutcome(objective, residual, step)


class _Deblurring(PictureSolver):
    """Over-relaxed ADMM in Douglas and Rachford's form, on a periodic grid. The kernel sums to 1.

    The gradient D x is split off as z, and v is z plus its scaled dual variable. With K the blur,
    a step for a periodic picture is

        v += relaxation * (D x - z)
        z  = the prox of the Huber term / rho, at v
        x  = (K^T K + rho D^T D)^-1 (K^T b + rho D^T (2 z - v)).

    The FFT diagonalises that system. It is solved in full once for each lam. After that, a step
    transforms only the change in its right-hand side, for which single precision is enough.
    """

    def __init__(
        self,
        b: Array,
        x: Array,
        ends: tuple[int, ...],
        kernel: Array,
        centre: list[int],
        settings: PictureSettings,
    ) -> None:
        from scipy import fft

        super().__init__(b, x, ends, settings)
        self._fft = fft
        padded = np.zeros(x.shape)
        padded[: len(kernel), : kernel.shape[1]] = kernel
        # The eigenvalues of K and of D^T D.
        self._blur = self._transform(np.roll(padded, [-n for n in centre], (0, 1)))
        down, across = (4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in x.shape)
        self._laplacian = down[:, None] + across[: self._blur.shape[1]]
        self._z = np.stack([np.roll(x, -1, axis) - x for axis in (0, 1)])
        self._v = self._z.copy()
        self._dual_scale = 1.0  # the lam / rho for which v - z is scaled; any serves while it is 0
        mean_square = np.einsum("kij,kij", self._z, self._z) / self._z.size
        self._typical_gradient = math.sqrt(mean_square) + 1e-30

    @abstractmethod
    def _solve_for_x(self, rho: float, dtype: Any) -> Callable[[Array], None]:
        """Solve for x in double precision, and return the function that updates it in a step.

        That function takes the change in ``rho D^T (2 z - v)``, and works in `dtype`.
        """

    def minimize(self, lam: float, tol: float, max_steps: int, bar: Any = None) -> PictureOutcome:
        dtype = np.float32 if tol >= _LEAST_SINGLE_TOL else np.float64
        rho = self._rho(lam)
        self._rescale_dual(lam / rho)
        self._update_split(lam, rho, 0.0, np.empty(self._z.shape, dtype))  # z for the new lam
        update_x = self._solve_for_x(rho, dtype)

        split_change = np.empty(self._z.shape, dtype)
        side_change = np.empty(self.x.shape, dtype)
        objectives = []
        outcome = PictureOutcome(math.inf, math.inf, 0)
        for step in range(1, max_steps + 1):
            self._update_split(lam, rho, _RELAXATION, split_change)
            self._by_rows(kernels.gradient_adjoint, split_change, rho, side_change)
            update_x(side_change)
            _report_step(bar, outcome.residual)
            if step % _CHECK_EVERY == 0 or step == max_steps:
                objectives.append(self._objective(lam))
                residual = self._residual_from_trend(objectives, _LEAST_ADMM_WINDOW)
                outcome = PictureOutcome(objectives[-1], residual, step)
                if residual <= tol:
                    break
        return outcome

    def _rho(self, lam: float) -> float:
        flat = min(self._kappa, _MOST_FLAT_CURVATURE)
        typical = lam / self._typical_gradient
        rho = max(_RHO_SHARE * math.sqrt(flat * typical), typical / _LEAST_RHO_DIVISOR)
        return min(self._kappa, rho)

    def _rescale_dual(self, scale: float) -> None:
        """Rescale v - z in place for a new lam / rho, to which it is about proportional."""
        self._v -= self._z
        self._v *= scale / self._dual_scale
        self._v += self._z
        self._dual_scale = scale

    def _update_split(self, lam: float, rho: float, relaxation: float, change: Array) -> None:
        """Update v and z, and write the change in 2 z - v."""
        prox = lam / rho, self._kappa / (self._kappa + rho), self._isotropic
        split = self._v, self._z, change
        self._by_rows(kernels.update_gradient_split, self.x, self.ends, *prox, relaxation, *split)

    def _objective(self, lam: float) -> float:
        loss = _sum_of_squares(self.fitted() - self._b) / 2
        tau = lam / self._kappa
        parts = self._by_rows(kernels.huber_sum, self.x, self.ends, tau, self._isotropic)
        return loss + self._kappa * sum(parts)

    def _right_side(self, target: Array, field: Array, weight: float) -> Array:
        """Return the transform of ``K^T target + weight D^T field``."""
        adjoint = np.empty_like(self.x)
        self._by_rows(kernels.gradient_adjoint, field, weight, adjoint)
        del field  # It may be a temporary, which the transforms should not have to outlast.
        return self._blur.conj() * self._transform(target) + self._transform(adjoint)

    def _transform(self, picture: Array) -> Array:
        return self._fft.rfft2(picture, workers=self._threads)

    def _invert(self, modes: Array) -> Array:
        """Return the picture with this transform, which is overwritten."""
        modes = self._fft.ifft(modes, axis=0, overwrite_x=True, workers=self._threads)
        return self._fft.irfft(modes, self.x.shape[1], overwrite_x=True, workers=self._threads)

    def _blurred_x(self) -> Array:
        return self._invert(self._blur * self._transform(self.x))


class PeriodicDeblurring(_Deblurring):
    """ADMM for a blur that wraps round the picture's edges."""

    def __init__(self, b: Array, kernel: Array, settings: PictureSettings) -> None:
        centre = [taps // 2 for taps in kernel.shape]
        super().__init__(b, b.copy(), b.shape, kernel, centre, settings)

    def fitted(self) -> Array:
        return self._blurred_x()

    def _solve_for_x(self, rho: float, dtype: Any) -> Callable[[Array], None]:
        modes = self._right_side(self._b, 2 * self._z - self._v, rho)
        inverse = 1 / (abs(self._blur) ** 2 + rho * self._laplacian)
        modes *= inverse
        self.x = self._invert(modes)
        inverse = inverse.astype(dtype)

        def update_x(side_change: Array) -> None:
            modes = self._transform(side_change)
            modes *= inverse
            self.x += self._invert(modes)

        return update_x

    def gap(self, lam: float, outcome: PictureOutcome) -> float:
        """Return the duality gap.

        At the x that is best for the current w, the residuals b - K x and kappa (w - D x) meet the
        dual's equality constraint. They are scaled down until the second is within lam everywhere.
        """
        kappa = self._kappa
        w = np.empty_like(self._z)
        kernels.shrunk_gradient(self.x, self.ends, lam / kappa, self._isotropic, 1.0, w)
        modes = self._right_side(self._b, w, kappa)
        modes /= abs(self._blur) ** 2 + kappa * self._laplacian
        residuals = self._b - self._invert(self._blur * modes)
        x = self._invert(modes)
        for axis in 0, 1:
            w[axis] -= np.roll(x, -1, axis) - x  # From here on, the array holds w - D x.
        squared_lengths = np.einsum("kij,kij->ij", w, w)
        largest = kappa * (math.sqrt(squared_lengths.max()) if self._isotropic else abs(w).max())
        scale = lam / max(largest, lam)
        linear = np.einsum("ij,ij", residuals, self._b)
        quadratic = _sum_of_squares(residuals) + kappa * squared_lengths.sum()
        return max(outcome.objective - scale * linear + scale**2 * quadratic / 2, 0.0)


class FreeDeblurring(_Deblurring):
    """ADMM for a scene that reaches beyond the picture's frame, within a larger periodic grid.

    The blurred scene K x is split off too, with a v and a z of its own, so that only its frame need
    fit the data (Almeida and Figueiredo, 2013). In the system for x, that split's 2 z - v takes the
    place of b, with the weight `_DATA_RHO`. The blur is shifted so that the frame lies in the top
    left corner.
    """

    def __init__(self, b: Array, kernel: Array, settings: PictureSettings) -> None:
        from scipy.fft import next_fast_len

        ends, margins = [], []
        for length, taps in zip(b.shape, kernel.shape, strict=True):
            scene = length + taps - 1
            before = (taps - 1) // 2
            ends.append(scene - 1)
            margins.append((before, next_fast_len(scene, True) - length - before))
        centre = [taps - 1 for taps in kernel.shape]
        super().__init__(b, np.pad(b, margins, "edge"), tuple(ends), kernel, centre, settings)
        self._frame = slice(len(b)), slice(b.shape[1])
        self._blurred = self._blurred_x()
        self._data_v = self._blurred.copy()
        self._data_z = self._blurred.copy()
        self._data_z[self._frame] += (b - self.fitted()) / (1 + _DATA_RHO)  # the loss's prox

    def fitted(self) -> Array:
        return self._blurred[self._frame]

    def _solve_for_x(self, rho: float, dtype: Any) -> Callable[[Array], None]:
        target = _DATA_RHO * (2 * self._data_z - self._data_v)
        modes = self._right_side(target, 2 * self._z - self._v, rho)
        del target
        inverse = 1 / (_DATA_RHO * abs(self._blur) ** 2 + rho * self._laplacian)
        modes *= inverse
        self._blurred = self._invert(self._blur * modes)
        self.x = self._invert(modes)

        inverse = inverse.astype(dtype)
        blur = self._blur.astype(np.result_type(dtype, 1j))
        blur_adjoint = blur.conj()
        target_change = np.empty(self.x.shape, dtype)

        def update_data_split(blurred_change: Array) -> None:
            data = self._blurred, blurred_change, self._b, _DATA_RHO, _RELAXATION
            split = self._data_v, self._data_z, target_change
            self._by_rows(kernels.update_data_split, *data, *split)

        def update_x(side_change: Array) -> None:
            modes = self._transform(target_change)
            modes *= blur_adjoint
            modes += self._transform(side_change)
            modes *= inverse
            update_data_split(self._invert(blur * modes))
            self.x += self._invert(modes)

        update_data_split(np.zeros(self.x.shape, dtype))
        return update_x
