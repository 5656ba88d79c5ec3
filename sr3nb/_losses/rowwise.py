"""Losses that are a weighted sum over the rows: sum_i weights[i] loss(u[i], b[i]).

`RowwiseLoss` applies the weights, finds the intercept and ranks the rows for trimming, so that a
subclass holds only its formula. The docstring of `base` has an example.
"""

from abc import abstractmethod

import numpy as np

from .._runtime.lazy import lazy
from .._runtime.warnings import listed
from . import intercept
from .base import Array
from .glm import Evaluation, GLMLoss, Pointwise


class RowwiseLoss(GLMLoss):
    """A loss that sums over the rows. A subclass defines `evaluate`."""

    @abstractmethod
    def evaluate(self, u: Array) -> Pointwise:
        """Return the loss of each entry of u and its two derivatives, unweighted, in new arrays.

        Each value should be 0 at its best u; otherwise define `half_deviances` and `scales` too.
        Where the curvature is 0 or negative, give a positive stand-in: it shapes the steps, but not
        the answer. Overflow to inf is allowed.
        """

    def half_deviances(self, u: Array, values: Array) -> Array:
        """Return each entry's loss above its least, given the `values` of `evaluate`."""
        return values

    def scales(self, u: Array, values: Array) -> Array:
        """Return each entry's part of `LossState.scale`, given the `values` of `evaluate`."""
        return values

    def check(self) -> None:
        super().check()
        if self.data.fit_intercept and self._one_sided()[0].all():
            raise ValueError(self.why_no_intercept())

    def _one_sided(self) -> tuple[Array, str]:
        """Return a mask of the targets whose loss keeps falling as the intercept tends to +-inf.

        The string names the cause, and completes the sentence "b has ...".
        """
        return np.zeros(len(self.data.b), bool), ""

    def why_no_intercept(self) -> str | None:
        if not self.data.fit_intercept:
            return None
        one_sided, cause = self._one_sided()
        if not one_sided.any():
            return None
        where = f" in {listed('column', np.flatnonzero(one_sided))}" if self.data.targets else ""
        return f"{self.data.name} has {cause}{where}, so no intercept is best"

    @lazy
    def _zero_weight_rows(self) -> Array:
        return np.flatnonzero(self.data.weights == 0)

    def weigh(self, entries: Array, weights: Array | None = None) -> Array:
        """Return the entries times the sample weights, or times `weights` derived from them.

        A row of weight 0 gives 0, even where its entries have overflowed.
        """
        if self.data.weights is None:
            return entries
        with np.errstate(invalid="ignore"):
            entries = entries * (self.data.weights if weights is None else weights)
        entries[:, self._zero_weight_rows] = 0
        return entries

    def at(self, u: Array) -> Evaluation:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            pointwise = self.evaluate(u)
            values, slopes, curvatures, coupling = pointwise
            if self.data.weights is not None:
                if coupling is not None:
                    coupling = self.weigh(coupling, np.sqrt(self.data.weights))
                pointwise = Pointwise(values, self.weigh(slopes), self.weigh(curvatures), coupling)
            return Evaluation(pointwise, float(self.weigh(values).sum()))

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        return intercept.best_shift(self.at, u, known)

    def _total(self, entries: Array, point: Evaluation) -> float:
        """Return the weighted sum of the entries, which `point` has if they are its own values."""
        if entries is point.pointwise.values:
            return point.value
        return float(self.weigh(entries).sum())

    def half_deviance(self, u: Array, point: Evaluation) -> float:
        return self._total(self.half_deviances(u, point.pointwise.values), point)

    def scale(self, u: Array, point: Evaluation) -> float:
        return self._total(self.scales(u, point.pointwise.values), point)

    def row_losses(self, x: Array) -> Array:
        u = self._predictions(x)
        shift, point = self.with_best_intercept(u)
        return self.half_deviances(u + shift[:, None], point.pointwise.values).sum(axis=0)
