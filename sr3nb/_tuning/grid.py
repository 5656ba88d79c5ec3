"""What a search is asked to do, and the grid that one sample of rows gives it."""

from typing import Any, NamedTuple

import numpy as np

from .._lazy import lazy
from .._penalties.base import Penalty
from .._solve import homotopy, null
from .._solve.task import Outcome, Task
from .proposals import PROPOSAL_DEPTH
from .samples import Sample

_KAPPAS = np.array([0.1, 1.0, 10.0])  # times the usual kappa
# For x, from a faint ridge to the lasso. A search visits a few of these, from coarse to fine.
_DENSE_KAPPAS = 10 ** (np.arange(-12, 13) / 4)
_DEPTH = 1e-3  # the last threshold of a grid over its first


class Settings(NamedTuple):
    """`alphas` and `kappas` are per unit of weight.

    Attributes
    ----------
    alphas : int or ndarray
        How many, or the values, falling.
    kinds : tuple
        The values of `refit` to choose among.
    tol, support_tol : float
        For the solves; the second where they serve to find a support for a linear refit.
    """

    R: Penalty
    alphas: Any
    kappas: np.ndarray | None
    kinds: tuple[Any, ...]
    tol: float
    support_tol: float
    max_iter: int

    @property
    def is_own_grid(self) -> bool:
        """Whether the search may skip points, since the user has listed none."""
        return self.kappas is None and np.ndim(self.alphas) == 0

    @property
    def shape(self) -> tuple[int, int]:
        """How many kappas and alphas there are."""
        kappas = self.relative_kappas if self.kappas is None else self.kappas
        if np.ndim(self.alphas):
            return kappas.size, self.alphas.size
        return kappas.size, 1 if self.R.is_constraint else self.alphas

    @property
    def relative_kappas(self) -> np.ndarray:
        return _DENSE_KAPPAS if "dense" in self.kinds else _KAPPAS

    @property
    def subset_point(self) -> tuple[int, int]:
        """The places of the kappa and the alpha whose solution starts the subset search."""
        kappas, count = self.shape
        depths = self.alphas if np.ndim(self.alphas) else np.geomspace(1, _DEPTH, count)
        middle = (kappas - 1) // 2
        row = middle if self.kappas is None else int(np.argsort(self.kappas)[middle])
        return row, int(
            np.argmin(abs(np.log((depths + 1e-300) / (PROPOSAL_DEPTH * depths[0] + 1e-300))))
        )


class Grid:
    """Unless they are given, kappas and alphas scale with the rows at hand alone."""

    def __init__(self, settings: Settings, sample: Sample) -> None:
        self._settings, self._sample = settings, sample

    @lazy
    def form(self) -> homotopy.Form | None:
        """The sample's, if the paths can be followed exactly."""
        sample, options = self._sample, self._sample.how.options
        plain = options["C"] is None and options["linear_solver"] == "auto"
        lasso = plain and self._settings.R.plain_form() == (0, 1, 0) and sample.centre[1].size == 1
        return sample.form if lasso else None

    @lazy
    def _usual_kappa(self) -> float:
        sample = self._sample
        if self.form is None:
            return sample.task.system.kappa / sample.total
        return (self.form.squared_norm / sample.scale.size or 1.0) / sample.total

    @lazy
    def kappas(self) -> np.ndarray:
        given = self._settings.kappas
        return self._usual_kappa * self._settings.relative_kappas if given is None else given

    def task(self, row: int) -> Task:
        task, kappa = self._sample.task, self.kappas[row] * self._sample.total
        task.bind(self._settings.R)  # raises if its weights or groups do not fit
        return task if abs(kappa / task.system.kappa - 1) < 1e-14 else task.with_kappa(kappa)

    def from_pull(self, pull: np.ndarray) -> np.ndarray:
        """The alphas for `L1`, given kappa x at w = 0."""
        count = self._settings.alphas
        if np.ndim(count):
            return count
        shares = np.geomspace(1, _DEPTH, count)
        shares[0] += 1e-9  # so that rounding leaves the first model empty
        return shares * abs(pull).max() / self._sample.total

    def from_task(self, task: Task, tol: float) -> tuple[np.ndarray, Outcome | None]:
        """The alphas; and the solution at the first of them, if finding them has given it."""
        count, R = self._settings.alphas, self._settings.R.for_grid()
        if np.ndim(count):
            return count, None
        if R.is_constraint:
            return np.zeros(1), None
        if R.limit() is None:  # a ridge, whose weight is in the units of kappa
            return self._usual_kappa * np.geomspace(1e2, 1e-4, count), None
        found = null.solution(task, R)[0] if R.leaves_free else null.rough_solution(task, tol)
        z, shares = task.system.C.forward(found.x), np.geomspace(1, _DEPTH, count)
        shares[0] += 1e-9 if task.system.solver.direct else 10 * tol
        lams = np.array([null.lam_to_zero(task, R, share * z) for share in shares])
        return lams / self._sample.total, found if R is self._settings.R else None

    def alphas(self, row: int) -> np.ndarray:
        if self.form is None:
            return self.from_task(self.task(row), self._settings.support_tol)[0]
        return self.from_pull(homotopy.null_pull(self.form, self.kappas[row] * self._sample.total))

    def exact_solution(self, kappa: float, alpha: float, likely: np.ndarray) -> np.ndarray | None:
        """w, if it is sparse and the homotopy applies. `likely` is as for `homotopy.follow`."""
        total = self._sample.total
        if self.form is None or not alpha > 0:
            return None
        points = homotopy.follow(self.form, kappa * total, np.array([alpha * total]), 300, likely)
        if points is None or not len(points.w):
            return None
        w = np.zeros(likely.size)
        w[points.columns] = points.w[0]
        return w
