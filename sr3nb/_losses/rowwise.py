"""Losses that are a weighted sum over the rows: sum_i weights[i] loss(u[i], b[i]).

`RowwiseLoss` applies the weights, finds the intercept and ranks the rows for trimming, so that a
subclass holds only its formula. The docstring of `base` has an example.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._kernels import losses as kernels
from .._operators.compiled import frozen
from .._runtime import costs
from .._runtime.lazy import lazy
from .._runtime.threads import spread
from .._runtime.warnings import listed
from . import intercept
from .base import Array
from .glm import Derivatives, Evaluation, GLMLoss, Move


class RowwiseLoss(GLMLoss):
    """A loss that sums over the rows. A subclass defines `formula`.

    Attributes
    ----------
    parameter : float
        A number that `formula` receives, such as Huber's delta.
    """

    parameter = 0.0

    @staticmethod
    def formula(
        u: float, b: float, prepared: float, parameter: float, /
    ) -> tuple[float, float, float]:
        """Return the unweighted loss of one entry of u, and its two derivatives. This is compiled.

        The value should be 0 at its best u; otherwise see what `HuberLoss` defines besides.
        Where the curvature is 0 or negative, give a positive stand-in: it shapes the steps, but not
        the answer. Overflow to inf is allowed.
        """
        raise NotImplementedError

    def prepare(self) -> Array:
        """Return a constant of each entry for `formula`, such as log b. By default it is b."""
        return self.data.b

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

    def weigh(self, entries: Array) -> Array:
        """Return the entries times the sample weights.

        A row of weight 0 gives 0, even where its entries have overflowed.
        """
        if self.data.weights is None:
            return entries
        with np.errstate(invalid="ignore"):
            entries = entries * self.data.weights
        entries[:, self._zero_weight_rows] = 0
        return entries

    @lazy
    def _constants(self) -> tuple[Array, Array, Array]:
        """b, the prepared numbers and the weights, as the kernels take them."""
        return frozen(self.data.b), frozen(self.prepare()), frozen(self.data.all_weights)

    def evaluate(self, move: Move, values: Array | None = None) -> Evaluation:
        """Evaluate the loss after a move, and write its unweighted `values` if they are wanted."""
        derivatives = Derivatives(np.empty(move.u.shape), np.empty(move.u.shape))
        kernel = partial(kernels.entrywise(self.formula), *self._constants, float(self.parameter))
        return self._in_threads(partial(kernel, values, *derivatives[:2]), move, derivatives)

    def _in_threads(
        self, kernel: Callable[..., Array], move: Move, derivatives: Derivatives
    ) -> Evaluation:
        """Run a kernel on all the rows. Its arguments up to the `derivatives` are bound already."""
        u, shifts, t, du = move
        moved = np.empty(u.shape)
        task = partial(kernel, moved, frozen(u), shifts, float(t), frozen(du))
        m = u.shape[1]
        parts = min(self.data.threads, u.size // costs.LOSS_ENTRIES_PER_THREAD)
        if parts < 2:
            sums = task(0, m)
        else:
            found = spread(lambda n: task(m * n // parts, m * (n + 1) // parts), range(parts))
            sums = np.sum(found, axis=0)
        values, slopes_along, *by_target = sums  # in the order of `kernels.VALUE` and the rest
        value, slope_along = sum(values.tolist()), sum(slopes_along.tolist())
        return Evaluation(moved, derivatives, value, slope_along, *by_target)

    def after(self, move: Move) -> Evaluation:
        return self.evaluate(move)

    def half_deviances(self, u: Array) -> Array:
        """Return each row's loss above its least, at a weight of 1."""
        values = np.zeros(u.shape)  # The multinomial loss fills only the first row.
        self.evaluate(Move(u, np.zeros(len(u)), 0.0, u), values)
        return values.sum(axis=0)

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        return intercept.best_shift(self.at, u, known)

    def row_losses(self, x: Array) -> Array:
        return self.half_deviances(self.fitted(x))
