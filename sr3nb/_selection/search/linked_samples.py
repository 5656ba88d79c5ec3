"""Training rows under a loss other than least squares."""

from typing import Any

import numpy as np

from ..._losses.base import Data
from ..._losses.logistic import ClassWeighted
from ..._operators.base import IdentityOperator
from ..._penalties.base import Penalty
from ..._runtime.layout import to_rows
from ..._runtime.lazy import lazy
from ..._solvers import separated_refit
from ..._solvers.build import build_task
from ..._solvers.refit import TOL
from ..._solvers.task import Task
from ...losses import bind_loss, loss_class
from .. import glm_subsets, subsets
from .samples import Copied, Fit, Rows

Array = np.ndarray
_ROUGH_TOL = 1e-3  # The refit of a fold's subset then has its deviance to about 1e-6.


def loss_of(loss: Any, rows: Rows, fit_intercept: bool = False) -> Any:
    """Return the loss of these rows as a function of their predictions. Nothing is checked."""
    weights = None if (rows.weights == 1).all() else rows.weights
    offset = None if rows.offset is None else to_rows(rows.offset)
    A, targets = IdentityOperator(len(rows.y)), loss_class(loss).targets_of(rows.y)
    data = Data(A, to_rows(rows.y), targets, weights, offset, fit_intercept, "y")
    if rows.counts is not None:
        data = ClassWeighted.of(data, rows.counts)
    return bind_loss(loss, data)


class LinkedSample(Copied):
    """A `Sample` whose intercept, refit and subset come from a GLM loss."""

    @lazy
    def task(self) -> Task:
        task = build_task(**self.arguments)
        if (counts := self._given.counts_under(self._weights)) is not None:
            counts = counts if self.is_remote else counts[self._weights > 0]
            task.loss.data = ClassWeighted.of(task.loss.data, counts)
        return task

    @property
    def curvature(self) -> float:
        return self.loss.null_curvature

    def intercept(self, coefficients: Array) -> Array:
        return self.loss.intercept(coefficients)

    def refit(self, task: Task, R: Penalty, x: Array, w: Array, tol: float = TOL) -> Fit:
        return Fit(*separated_refit.refit(task, R, x, w, tol))

    def subset(self, R: Penalty, x: Array, roughly: bool = False) -> Fit:
        size, kept = subsets.size_for(R, x), np.empty(0, np.int64)
        best = glm_subsets.GLMSubsetSearch(self.design, kept, size, "ebic", not roughly).run(
            [lambda: x]
        )
        if not roughly:
            start = best.model[:, : x.shape[1]]
            return Fit(*separated_refit.on_columns(self.task, best.columns, start))
        free = np.tile(np.isin(np.arange(x.shape[1]), best.columns), (len(x), 1))
        return Fit(*separated_refit.rough_refit(self.design, free, best.model, _ROUGH_TOL)[1:])
