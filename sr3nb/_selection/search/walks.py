"""The two ways to walk down a fold's path and refit it: the loop in x, and Newton's steps."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ..._inputs import checks
from ..._solvers import path, refit, separated_refit
from ..._solvers.monitor import Monitor
from ..._solvers.prox_newton import Design, Newton
from ..._solvers.task import Outcome, Task
from .samples import Sample
from .settings import Settings

Array = np.ndarray
_MOST_STEPS = 2000  # each of them passes over A many times
_LONGEST_STRIDE = 3.0  # the factor by which lam may fall at once; Newton's steps need a near start


class Solution(NamedTuple):
    x: Array
    w: Array
    converged: bool


class Walk(Protocol):
    def follow(self, lams: Array) -> Iterator[Solution]: ...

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
        known = [first] if first is not None and self._starts_at_first else []
        rest = path.follow(
            task,
            settings.R,
            lams[len(known) :].tolist(),
            "auto",
            self.tol,
            lambda: Monitor(task.shape, settings.max_iter),
            first,
        )
        for outcome in itertools.chain(known, (outcome for outcome, _ in rest)):
            self._last = outcome
            yield Solution(outcome.x, outcome.w, outcome.residual <= self.tol)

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

    def __init__(self, design: Design, kappa: float, tol: float, max_iter: int) -> None:
        self._design, self._kappa, self._tol = design, kappa, tol
        self._steps = min(max_iter, _MOST_STEPS)
        self._newton = Newton(design.loss, design.columns, design.empty, design.floor)
        self._converged = self._newton.minimize(1e150, kappa, tol / 10, self._steps)
        self.pull = kappa * self._newton.model[:, : design.width]
        self._trail = [(float(abs(self.pull).max()), self._newton.model)]
        self._fit = self._shrunk = design.empty

    def _go_to(self, lam: float) -> None:
        newton, (newer_lam, newer) = self._newton, self._trail[-1]
        if len(self._trail) > 1:  # x is nearly linear in lam
            older_lam, older = self._trail[0]
            newton.try_out(
                newer + min((newer_lam - lam) / (older_lam - newer_lam), 1.0) * (newer - older)
            )
        self._converged = newton.minimize(lam, self._kappa, self._tol, self._steps)
        self._trail = [self._trail[-1], (lam, newton.model)]

    def follow(self, lams: Array) -> Iterator[Solution]:
        width = self._design.width
        for lam in lams.tolist():
            for _ in range(8):
                if lam < (last := self._trail[-1][0]):
                    self._go_to(max(lam, last / _LONGEST_STRIDE))
            if lam < self._trail[-1][0]:
                self._go_to(lam)
            x, edge = self._newton.model[:, :width], lam / self._kappa
            self._shrunk = self._newton.model.copy()
            self._shrunk[:, :width] -= np.minimum(np.maximum(x, -edge), edge)
            yield Solution(x, self._shrunk[:, :width], self._converged)

    def intercept(self, of_x: bool) -> Array | None:
        design, model = self._design, self._newton.model
        if of_x:
            return design.intercept(model)
        # The lag is centred, so its effect on the intercept is well below its effect on the loss.
        effect = ((model - self._shrunk)[:, : design.width] ** 2 @ design.bends).sum()
        near = effect < (10 * self._tol) ** 2 * design.loss.null_deviance
        return design.intercept(self._shrunk) if near else None

    def refit(self) -> tuple[Array, Array]:
        free = self._shrunk[:, : self._design.width] != 0
        start = np.where(self._fit != 0, self._fit, self._shrunk)
        self._fit, coefficients, intercept = separated_refit.rough_refit(
            self._design, free, start, self._tol
        )
        return coefficients, intercept
