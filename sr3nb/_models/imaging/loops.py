"""Total variation with `L1` on one real picture of about unit size, by loops with no history.

They take more steps than the loop in x, but each costs a tenth as much, and they hold few arrays.

Deblurring by ADMM, in Douglas and Rachford's form. A step solves for x by FFT.

It transforms only what has changed, so it can do that in single precision. The kernel sums to 1.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._runtime import costs
from ..._runtime.threads import spread
from . import kernels

Array = np.ndarray
_FLOOR = 1e-20  # of the picture's squares; an objective below it is rounding
_ALL = np.empty((0, 0), bool)


class Picture(ABC):
    """A picture x that moves downhill, for one lam after another.

    Attributes
    ----------
    x : ndarray
    objective, residual : float
        As in `Result`.
    ends : tuple of int
        The row and the column from which differences are zero, or do not count.
    n_iter : int
    bar : tqdm or None
        A progress bar, which counts the steps.
    """

    x: Array
    bar: Any = None

    def __init__(self, b: Array, kappa: float, isotropic: bool, threads: int) -> None:
        self._b, self._kappa, self._isotropic = b, kappa, isotropic
        self._threads = max(min(threads, b.size // costs.PIXELS_PER_THREAD, len(b)), 1)
        self._floor = _FLOOR * float(np.einsum("ij,ij", b, b)) + 1e-300
        self.ends: tuple[int, ...] = len(b) - 1, b.shape[1] - 1
        self.objective, self.residual, self.n_iter = math.inf, math.inf, 0

    def _by_rows(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        edges = [len(self.x) * part // self._threads for part in range(self._threads + 1)]
        return spread(lambda rows: kernel(rows, *arguments), list(itertools.pairwise(edges)))

    def _count_step(self) -> None:
        self.n_iter += 1
        if self.bar is not None:
            self.bar.set_postfix_str(f"residual {self.residual:.1e}", refresh=False)
            self.bar.update()

    def _from_the_trend(self, values: list[float], least: int) -> float:
        """The decrease over the last quarter of the steps is about what 1 / k^2 would leave."""
        if len(values) <= least:
            return math.inf
        recent = values[-1 - max(least, len(values) // 4) :]
        return math.sqrt((max(recent) - min(recent)) / (values[-1] + self._floor))

    @abstractmethod
    def minimize(self, lam: float, tol: float, steps: int) -> None: ...

    def gap(self) -> float | None:
        """As in `Result`."""
        return None

    def fitted(self) -> Array:
        """What x gives for b."""
        return self.x


class _Gliding(Picture):
    def __init__(self, b: Array, start: Array, observed: Array, *settings: Any) -> None:
        super().__init__(b, *settings)
        self.x, self._observed = start, observed
        self._velocity, self._next = np.zeros_like(b), np.empty_like(b)
        self._curvature = 1 + 8 * self._kappa  # the most that the objective has

    def _glide(self, lam: float, *pace: float) -> tuple[float, float]:
        """Prepare the next x. Return the sums of the gradient's squares, and times the velocity."""
        arrays = self.x, self._velocity, self._b, self._observed
        sums = self._by_rows(
            kernels.glide, *arrays, lam, self._kappa, self._isotropic, pace, self._next
        )
        self.objective, squares, uphill = map(sum, zip(*sums, strict=True))
        return squares, uphill

    def _move(self) -> None:
        self.x, self._next = self._next, self.x
        self._count_step()


class Denoising(_Gliding):
    """The curvature is at least 1, so half the gradient's squares bound the gap.

    Polyak's heavy ball is fastest, but is not sure to converge off a quadratic. If it falls behind
    the rate that Nesterov's method guarantees, that takes over.
    """

    def __init__(self, b: Array, *settings: Any) -> None:
        super().__init__(b, b.copy(), _ALL, *settings)
        self._gap = math.inf

    def gap(self) -> float:
        return self._gap

    def minimize(self, lam: float, tol: float, steps: int) -> None:
        root = math.sqrt(self._curvature)
        rate, push = (root - 1) / (root + 1), 1 / self._curvature
        pace, bound = (rate**2, 4 / (root + 1) ** 2, 1.0, 0.0), math.inf
        self._velocity.fill(0)
        for step in range(steps + 1):
            self._gap = self._glide(lam, *pace)[0] / 2
            self.residual = math.sqrt(self._gap / (self.objective + self._floor))
            if self.residual <= tol or step == steps:
                break
            bound = min(bound * (1 - 1 / root), self._gap * 10 * self._curvature)
            if self._gap > bound:
                pace = rate, push, rate, push
            self._move()


def _filled(b: Array, observed: Array) -> Array:
    """Each gap takes the mean of the smallest block around it in which something is observed."""
    if observed.all():
        return b
    odd = [(0, n % 2) for n in b.shape]
    sums, counts = (np.pad(part, odd) for part in (np.where(observed, b, 0), 1.0 * observed))
    sums, counts = (
        a[::2, ::2] + a[1::2, ::2] + a[::2, 1::2] + a[1::2, 1::2] for a in (sums, counts)
    )
    coarse = _filled(sums / np.maximum(counts, 1), counts > 0)
    return np.where(observed, b, coarse.repeat(2, 0).repeat(2, 1)[: len(b), : b.shape[1]])


class Inpainting(_Gliding):
    """FISTA, which restarts once it goes uphill (O'Donoghue and Candes, 2015)."""

    def __init__(self, b: Array, observed: Array, *settings: Any) -> None:
        b = _filled(b, observed)
        super().__init__(b, b.copy(), observed, *settings)

    def minimize(self, lam: float, tol: float, steps: int) -> None:
        push, age, values = 1 / self._curvature, 0, []
        for step in range(steps + 1):
            keep, ride = max(age - 1, 0) / (age + 2), age / (age + 3)
            squares, uphill = self._glide(lam, keep, push, ride, push)
            values.append(self.objective)
            exact = squares <= self._floor * tol**2
            self.residual = 0.0 if exact else self._from_the_trend(values, 8)
            if self.residual <= tol or step == steps:
                break
            age = 0 if uphill > 0 else age + 1
            self._move()


_STRIDE = 1.8  # over-relaxation; it converges below 2
_PENALTY = 0.06  # times the geometric mean of the cost's curvature at flat and at typical gradients
_DATA_PENALTY = 0.06  # beside the data's curvature of 1; the pixels beyond the frame have none
_CHECK_EVERY = 8  # steps
_SINGLE_DOWN_TO = 1e-6  # a tolerance; the changes' rounding adds up to less


class PeriodicDeblurring(Picture):
    """The gradient is split off as z, and v is z plus its multiplier."""

    _weight = 1.0  # of the blurred x, in the step for x

    def __init__(self, b: Array, kernel: Array, *settings: Any) -> None:
        from scipy import fft

        super().__init__(b, *settings)
        self._fft, centre = fft, self._lay_out(kernel.shape)
        padded = np.zeros(self.x.shape)
        padded[: len(kernel), : kernel.shape[1]] = kernel
        self._blur = self._forth(np.roll(padded, [-n for n in centre], (0, 1)))
        down, across = (4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in self.x.shape)
        self._laplacian = down[:, None] + across[: self._blur.shape[1]]
        self._z = np.stack([np.roll(self.x, -1, axis) - self.x for axis in (0, 1)])
        self._v, self._lam_over_rho = self._z.copy(), 1.0
        self._slope = math.sqrt(np.einsum("kij,kij", self._z, self._z) / self._z.size) + 1e-30

    def _lay_out(self, taps: tuple[int, ...]) -> list[int]:
        """Set x and where its gradients stop counting. Return the kernel's centre."""
        self.x, self.ends = self._b.copy(), self._b.shape
        return [n // 2 for n in taps]

    def _forth(self, grid: Array) -> Array:
        return self._fft.rfft2(grid, workers=self._threads)

    def _back(self, modes: Array) -> Array:
        modes = self._fft.ifft(modes, axis=0, overwrite_x=True, workers=self._threads)
        return self._fft.irfft(modes, self.x.shape[1], overwrite_x=True, workers=self._threads)

    def fitted(self) -> Array:
        return self._back(self._blur * self._forth(self.x))

    def _value(self, lam: float) -> float:
        misfit, kappa = self.fitted() - self._b, self._kappa
        costs = self._by_rows(kernels.cost, self.x, self.ends, lam / kappa, self._isotropic)
        return float(np.einsum("ij,ij", misfit, misfit)) / 2 + kappa * sum(costs)

    def _reflect(self, stride: float, change: Array) -> None:
        state = self._v, self._z, change
        self._by_rows(kernels.reflect, self.x, self.ends, *self._prox, stride, *state)

    def _solve_afresh(self, pull: Array, real: Any) -> None:
        """Find x in double precision, and prepare for steps in that of `real`."""
        modes = self._blur.conj() * self._forth(self._b) + self._forth(pull)
        self.x, self._rough = self._back(self._inverse * modes), self._inverse.astype(real)

    def _follow(self, pull: Array) -> None:
        """Move x, given the change in the gradient's pull on it."""
        modes = self._forth(pull)
        modes *= self._rough
        self.x += self._back(modes)

    def _begin(self, lam: float, real: Any) -> float:
        """Return the penalty on the split."""
        kappa, typical = self._kappa, lam / self._slope
        rho = min(kappa, max(_PENALTY * math.sqrt(min(kappa, 4) * typical), typical / 10))
        self._v -= self._z  # the multiplier is in proportion to lam
        self._v *= lam / rho / self._lam_over_rho
        self._v += self._z
        self._lam_over_rho, self._prox = (
            lam / rho,
            (lam / rho, kappa / (kappa + rho), self._isotropic),
        )
        self._reflect(0.0, np.empty(self._z.shape, real))
        self._by_rows(kernels.divergence, 2 * self._z - self._v, rho, pull := np.empty_like(self.x))
        self._inverse = 1 / (self._weight * abs(self._blur) ** 2 + rho * self._laplacian)
        self._solve_afresh(pull, real)
        return rho

    def minimize(self, lam: float, tol: float, steps: int) -> None:
        real = np.float32 if tol >= _SINGLE_DOWN_TO else np.float64
        rho, values, self._lam = self._begin(lam, real), [], lam
        change, pull = np.empty(self._z.shape, real), np.empty(self.x.shape, real)
        for step in range(1, steps + 1):
            self._reflect(_STRIDE, change)
            self._by_rows(kernels.divergence, change, rho, pull)
            self._follow(pull)
            self._count_step()
            if step % _CHECK_EVERY == 0 or step == steps:
                values.append(self._value(lam))
                self.objective, self.residual = values[-1], self._from_the_trend(values, 2)
                if self.residual <= tol:
                    break

    def gap(self) -> float | None:
        """That of `duality`, from the x that is best for the w at hand."""
        lam, kappa, pull, w = self._lam, self._kappa, np.empty_like(self.x), np.empty_like(self._z)
        kernels.shrunk_gradient(self.x, self.ends, lam / kappa, self._isotropic, 1.0, w)
        self._by_rows(kernels.divergence, w, kappa, pull)
        modes = self._blur.conj() * self._forth(self._b) + self._forth(pull)
        modes /= abs(self._blur) ** 2 + kappa * self._laplacian
        t, x = self._b - self._back(self._blur * modes), self._back(modes)
        for axis in 0, 1:
            w[axis] -= np.roll(x, -1, axis) - x
        lags = np.einsum("kij,kij->ij", w, w)
        largest = kappa * (math.sqrt(lags.max()) if self._isotropic else abs(w).max())
        share = lam / max(largest, lam)
        squares = np.einsum("ij,ij", t, t) + kappa * lags.sum()
        return max(
            self.objective - share * np.einsum("ij,ij", t, self._b) + share**2 * squares / 2, 0.0
        )


class FreeDeblurring(PeriodicDeblurring):
    """The scene reaches beyond the frame as far as the kernel does, within a larger periodic grid.

    The blurred scene is split off too, so that only its frame need fit the data (Almeida and
    Figueiredo, 2013). It is shifted so that the frame lies in its top left corner.
    """

    _weight = _DATA_PENALTY
    _split: list[Array] | None = None

    def _lay_out(self, taps: tuple[int, ...]) -> list[int]:
        from scipy.fft import next_fast_len

        sides = [(n, k, (k - 1) // 2) for n, k in zip(self._b.shape, taps, strict=True)]
        self.ends = tuple(n + k - 2 for n, k, _ in sides)
        margins = [(before, next_fast_len(n + k - 1, True) - n - before) for n, k, before in sides]
        self.x = np.pad(self._b, margins, "edge")
        return [k - 1 for k in taps]

    def fitted(self) -> Array:
        return self._blurred[: len(self._b), : self._b.shape[1]]

    def gap(self) -> None:
        return None

    def _reflect_data(self, step: Array, stride: float) -> None:
        data = self._blurred, step, self._b, 1 / (1 + self._weight), stride
        self._by_rows(kernels.reflect_data, *data, *self._split or (), self._weight, self._asked)

    def _solve_afresh(self, pull: Array, real: Any) -> None:
        self._asked, still = np.empty(self.x.shape, real), np.zeros(self.x.shape, real)
        if self._split is None:
            self._blurred = super().fitted()
            self._split = [self._blurred.copy(), self._blurred.copy()]
            self._reflect_data(still, 0.0)
        target = self._weight * (2 * self._split[1] - self._split[0])
        modes = self._inverse * (self._blur.conj() * self._forth(target) + self._forth(pull))
        self._blurred, self.x = self._back(self._blur * modes), self._back(modes)
        self._reflect_data(still, _STRIDE)
        self._rough, self._rough_blur = (
            self._inverse.astype(real),
            self._blur.astype(np.result_type(real, 1j)),
        )
        self._rough_adjoint = self._rough_blur.conj()

    def _follow(self, pull: Array) -> None:
        modes = self._forth(self._asked)
        modes *= self._rough_adjoint
        modes += self._forth(pull)
        modes *= self._rough
        self._reflect_data(self._back(self._rough_blur * modes), _STRIDE)
        self.x += self._back(modes)
