"""The two ways to walk down a fold's path and refit it: the loop in x, and Newton's steps."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np

from ..._inputs import checks
from ..._solvers import refit, separated_refit
from ..._solvers.path import LBFGSPath, PathSolver, ProxNewtonPath, Solution
from ..._solvers.prox_newton import GLMDesign
from ..._solvers.task import Options, Outcome, Task
from .samples import Sample
from .settings import Settings

Array = np.ndarray


class Walk(PathSolver, Protocol):
    def intercept(self, of_x: bool) -> Array | None:
        """That of the last x or w; None if it must be found afresh."""

    def refit(self) -> tuple[Array, Array | None] | None:
        """The coefficients and intercept on the last support; None where a refit means nothing."""


class ByTheLoop:
    """`first` is the solution at the first lam, if that is known."""

    def __init__(self, settings: Settings, sample: Sample, task: Task) -> None:
        self._settings, self._sample, self._task = settings, sample, task
        self.is_linear = refit.is_linear(task, settings.R) and settings.kinds != (False,)
        self.tol = settings.support_tol if self.is_linear or settings.by_deviance else settings.tol
        self.first: Outcome | None = None
        self._fit: Array | None = None
        self._starts_at_first = False

    def follow(self, lams: Array) -> Iterator[Solution]:
        settings, task, first = self._settings, self._task, self.first
        known = []
        if first is not None and self._starts_at_first:
            known.append(Solution(first.x, first.w, first.residual <= self.tol))
        solver = LBFGSPath(task, settings.R, Options(self.tol, settings.max_iter), first)
        for solution in itertools.chain(known, solver.follow(lams[len(known) :])):
            self._last = solution
            yield solution

    def begin_with(self, first: Outcome | None, is_visited: bool) -> None:
        self.first, self._starts_at_first = first, is_visited

    def intercept(self, of_x: bool) -> None:
        return None

    def refit(self) -> tuple[Array, Array | None] | None:
        x, w = self._last.x, self._last.w
        if self.is_linear:
            start = x if self._fit is None else np.where(self._fit != 0, self._fit, x)
            self._fit = refit.warm_fit(self._task, w != 0, start, self.tol / 10)
            return self._fit, None
        with suppress(checks.Undefined):
            return self._sample.refit(self._task, self._settings.R, x, w)
        return None


class ByNewton:
    """For `L1`. It stands at the null solution, whose kappa x is `pull`, until it is sent on."""

    def __init__(
        self, design: GLMDesign, kappa: float, tol: float, max_iter: int, start: Array | None
    ) -> None:
        self._design, self._tol = design, tol
        self._path = ProxNewtonPath(design, kappa, tol, max_iter, start)
        self.pull = self._path.null_duals
        self._fit = self._shrunk = design.null_model

    def follow(self, lams: Array) -> Iterator[Solution]:
        for solution in self._path.follow(lams):
            self._shrunk = self._path.model.copy()
            self._shrunk[:, : self._design.width] = solution.w
            yield solution

    def intercept(self, of_x: bool) -> Array | None:
        design, model = self._design, self._path.model
        if of_x:
            return design.intercept(model)
        # The lag is centred, so its effect on the intercept is well below its effect on the loss.
        effect = (
            (model - self._shrunk)[:, : design.width] ** 2 @ design.null_hessian_diagonal
        ).sum()
        near = effect < (10 * self._tol) ** 2 * design.loss.null_deviance
        return design.intercept(self._shrunk) if near else None

    def refit(self) -> tuple[Array, Array]:
        free = self._shrunk[:, : self._design.width] != 0
        start = np.where(self._fit != 0, self._fit, self._shrunk)
        self._fit, coefficients, intercept = separated_refit.rough_refit(
            self._design, free, start, self._tol
        )
        return coefficients, intercept
