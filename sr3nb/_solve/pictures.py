"""Total variation with `L1` on one real picture of about unit size, by loops with no history.

They take more steps than the loop in x, but each costs a tenth as much, and they hold few arrays.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _routes
from .._host.threads import spread
from .._kernels import pictures as kernels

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
        self._threads = max(min(threads, b.size // _routes.PIXELS_PER_THREAD, len(b)), 1)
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
