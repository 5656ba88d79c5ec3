"""The grid that one sample of rows gives a search, and the way to walk down it."""

import numpy as np

from ..._runtime.lazy import lazy
from ..._solvers import homotopy, null, path
from ..._solvers.task import Outcome, Task
from .samples import Sample
from .settings import Settings
from .walks import ByNewton, ByTheLoop, Walk


class Grid:
    """Unless they are given, kappas and alphas scale with the rows at hand alone."""

    def __init__(self, settings: Settings, sample: Sample) -> None:
        self._settings, self._sample = settings, sample

    @lazy
    def _algorithm(self) -> type[path.PathSolver]:
        settings, sample, options = self._settings, self._sample, self._sample.how.options
        return path.choose(
            settings.R,
            is_standard=options["C"] is None and options["linear_solver"] == "auto",
            has_gram_oracle=lambda: (
                not settings.by_deviance and sample.centre[1].size == 1 and sample.form is not None
            ),
            allows_rough_newton=settings.by_deviance and sample.task.loss.convex,
        )

    @lazy
    def form(self) -> homotopy.GramOracle | None:
        """The sample's, if the paths can be followed exactly."""
        return self._sample.form if self._algorithm is path.HomotopyPath else None

    @lazy
    def _usual_kappa(self) -> float:
        sample = self._sample
        if self.form is None:
            return sample.usual_kappa * sample.curvature
        return (self.form.squared_norm / sample.scale.size or 1.0) / sample.total

    @lazy
    def kappas(self) -> np.ndarray:
        given = self._settings.kappas
        return self._usual_kappa * self._settings.relative_kappas if given is None else given

    def task(self, row: int) -> Task:
        task, kappa = self._sample.task, self.kappas[row] * self._sample.total
        task.bind(self._settings.R)  # raises if its weights or groups do not fit
        return task if abs(kappa / task.system.kappa - 1) < 1e-14 else task.with_kappa(kappa)

    def from_pull(self, pull: np.ndarray, margin: float = 1e-9) -> np.ndarray:
        """The alphas for `L1`, given kappa x at w = 0."""
        count = self._settings.alphas
        if np.ndim(count):
            return count
        shares = np.geomspace(1, self._settings.depth, count)
        shares[0] += margin  # so that the pull's error leaves the first model empty
        return shares * abs(pull).max() / self._sample.total

    def _from_task(self, task: Task, tol: float) -> tuple[np.ndarray, Outcome | None]:
        """The alphas; and the solution at the first of them, if finding them has given it."""
        count, R = self._settings.alphas, self._settings.R.for_grid()
        if np.ndim(count):
            return count, None
        if R.is_constraint:
            return np.zeros(1), None
        if R.limit() is None:  # a ridge, whose weight is in the units of kappa
            return self._usual_kappa * np.geomspace(1e2, 1e2 * self._settings.depth**2, count), None
        rough = task.is_plain and not R.leaves_free
        found = null.rough_solution(task, tol) if rough else null.solution(task, R)[0]
        z, shares = task.system.C.forward(found.x), np.geomspace(1, self._settings.depth, count)
        shares[0] += 1e-9 if task.system.solver.direct else 10 * tol
        lams = np.array([null.lam_to_zero(task, R, share * z) for share in shares])
        return lams / self._sample.total, found if R is self._settings.R else None

    def _by_newton(self, kappa: float, tol: float) -> ByNewton | None:
        settings, sample = self._settings, self._sample
        if self._algorithm is not path.ProxNewtonPath:
            return None
        design, start = sample.design, None
        if design.loss.data.observations < design.width and kappa < self._usual_kappa:
            x = null.rough_solution(sample.task.with_kappa(kappa * sample.total), tol / 10).x
            start = design.model(x, design.loss.fitted(x))
        return ByNewton(design, kappa * sample.total, tol, settings.max_iter, start)

    def walk(self, row: int, from_first: bool = True) -> tuple[np.ndarray, Walk]:
        """The alphas, and a walk that may start at the first of them."""
        if newton := self._by_newton(self.kappas[row], tol := self._settings.support_tol):
            return self.from_pull(newton.pull, 10 * tol), newton
        loop = ByTheLoop(self._settings, self._sample, task := self.task(row))
        alphas, first = self._from_task(task, loop.tol)
        loop.begin_with(first, from_first)
        return alphas, loop

    def alphas(self, row: int) -> np.ndarray:
        if self.form is None:
            return self.walk(row)[0]
        return self.from_pull(self.form.null_duals(self.kappas[row] * self._sample.total))

    def solution(self, kappa: float, alpha: float, likely: np.ndarray) -> np.ndarray | None:
        """Nearly w, where that comes cheap. `likely` is as for `homotopy.follow`."""
        lams = np.array([alpha * self._sample.total])
        if newton := self._by_newton(kappa, 1e-4):
            return next(newton.follow(lams)).w
        if self.form is None or not alpha > 0:
            return None
        solver = path.HomotopyPath(self.form, kappa * self._sample.total, 300, likely)
        return next((solution.w for solution in solver.follow(lams)), None)
