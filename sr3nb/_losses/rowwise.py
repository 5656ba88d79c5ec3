"""Losses that are a weighted sum over the rows of u = A x + offset + intercept."""

from abc import abstractmethod

import numpy as np

from .._runtime.lazy import lazy
from .._runtime.warnings import listed
from . import intercept
from .base import Array
from .glm import Evaluation, GLMLoss, Pointwise


class RowwiseLoss(GLMLoss):
    """A subclass gives `evaluate`, and `check` if not every b will do."""

    @abstractmethod
    def evaluate(self, u: Array) -> Pointwise:
        """New arrays, for a weight of 1. Each value is 0 at its best u.

        Where the curvature is 0 or worse, give a positive stand-in: it only preconditions.
        """

    def half_deviances(self, u: Array, values: Array) -> Array:
        """Each entry's loss above its best. Define it if the `values` are not 0 there."""
        return values

    def scales(self, u: Array, values: Array) -> Array:
        """Each entry's share of `LossState.scale`."""
        return values

    def check(self) -> None:
        super().check()
        if self.data.fit_intercept and self._one_sided()[0].all():
            raise ValueError(self.without_intercept())

    def _one_sided(self) -> tuple[Array, str]:
        """The targets that have no best intercept, as a mask; and what is wrong with them."""
        return np.zeros(len(self.data.b), bool), ""

    def without_intercept(self) -> str | None:
        lacking, fault = self._one_sided() if self.data.fit_intercept else (np.zeros(1, bool), "")
        if not lacking.any():
            return None
        where = f" in {listed('column', np.flatnonzero(lacking))}" * bool(self.data.targets)
        return f"{self.data.name} has {fault}{where}, so no intercept is best"

    @lazy
    def _absent(self) -> Array:
        return np.flatnonzero(self.data.weights == 0)

    def weigh(self, entries: Array, weights: Array | None = None) -> Array:
        if self.data.weights is None:
            return entries
        with np.errstate(invalid="ignore"):
            entries = entries * (self.data.weights if weights is None else weights)
        entries[:, self._absent] = 0  # even where they overflow
        return entries

    def at(self, u: Array) -> Evaluation:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            values, slopes, curvatures, coupling = pointwise = self.evaluate(u)
            if self.data.weights is not None:
                if coupling is not None:
                    coupling = self.weigh(coupling, np.sqrt(self.data.weights))
                pointwise = Pointwise(values, self.weigh(slopes), self.weigh(curvatures), coupling)
            return Evaluation(pointwise, float(self.weigh(values).sum()))

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        return intercept.best_shift(self.at, u, known)

    def _total(self, entries: Array, point: Evaluation) -> float:
        return (
            point.value if entries is point.pointwise.values else float(self.weigh(entries).sum())
        )

    def half_deviance(self, u: Array, point: Evaluation) -> float:
        return self._total(self.half_deviances(u, point.pointwise.values), point)

    def scale(self, u: Array, point: Evaluation) -> float:
        return self._total(self.scales(u, point.pointwise.values), point)

    def row_losses(self, x: Array) -> Array:
        u = self._predictions(x)
        shift, point = self.with_best_intercept(u)
        return self.half_deviances(u + shift[:, None], point.pointwise.values).sum(axis=0)
