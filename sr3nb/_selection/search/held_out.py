"""A fold's test rows, which give the errors of its fits. A lower error is better."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._losses.glm import GLMLoss
from ..._operators.moments import Moments
from ..._operators.weighting import sample_indices
from ..._runtime.layout import to_rows
from .samples import Fit, Rows

Array = np.ndarray
# Takes coefficients and intercepts, with a row for each target, to their score on one fold.
Scorer = Callable[[Array, Array], float]

# The losses of at most this many rows are kept for the standard errors, which they give to a few
# per cent. The errors themselves are over all the rows.
KEPT_ROWS = 5000
_LARGEST_DEVIANCE = 1e100  # A mean may overflow on a far-out row.
# A held-out label's probability counts as at least 1e-5, as in glmnet. Otherwise one row with a
# far-out value, such as a code of 999999, would leave only the empty model.
_LARGEST_LABEL_DEVIANCE = -2 * np.log(1e-5)
_FEW_COLUMNS = 1 / 2  # Below this share of a dense X, copying the columns in use saves time.


class Parts(NamedTuple):
    """The parts of a fold whose losses vary independently: its rows, or the fold as a whole.

    `total` is the weight of the test rows, and `number` that of the parts. `shares`
    has the share of the weight for each loss that is kept.
    """

    total: float
    number: float
    shares: Array


class HeldOut(ABC):
    """Test rows that give one error for the whole fold. `total` is their weight."""

    def __init__(self, total: float) -> None:
        self.parts = Parts(total, 1, np.ones(1))

    @abstractmethod
    def errors(self, first: Fit, second: Fit, shares: Sequence[float]) -> list[tuple[float, Array]]:
        """Return the mean error and the parts' losses of each blend of two fits, in X's units.

        A blend has one of the `shares` of the second fit, and the rest of the first.
        """


class _ByCoefficients(HeldOut):
    @abstractmethod
    def _error(self, fit: Fit) -> float: ...

    def errors(self, first: Fit, second: Fit, shares: Sequence[float]) -> list[tuple[float, Array]]:
        found = [self._error(first.towards(second, share)) for share in shares]
        return [(error, np.array([error])) for error in found]


class HeldOutScore(_ByCoefficients):
    """Minus the user's score."""

    def __init__(self, scorer: Scorer, total: float) -> None:
        super().__init__(total)
        self._scorer = scorer

    def _error(self, fit: Fit) -> float:
        if not np.isfinite(score := self._scorer(*fit)):
            raise ValueError(f"scoring gave {score} on a fold; use larger folds, or another score")
        return -score


class HeldOutMoments(_ByCoefficients):
    """The mean squared error, from the moments of rows that are not read again."""

    def __init__(self, moments: Moments) -> None:
        super().__init__(moments.weight)
        self._moments = moments

    def _error(self, fit: Fit) -> float:
        own, x = self._moments, fit.coefficients
        variation = own.target_variation + ((x @ own.gram - 2 * own.correlation) * x).sum(axis=1)
        bias = own.target_means - fit.intercept - x @ own.means
        return float(np.mean(np.maximum(variation, 0) / own.weight + bias**2))


class HeldOutRows(HeldOut):
    """The mean squared error, with the loss of each row."""

    def __init__(self, rows: Rows) -> None:
        self._X = np.asfortranarray(rows.X) if isinstance(rows.X, np.ndarray) else rows.X
        self._y = to_rows(rows.y)
        self._shares = rows.weights / rows.weights.sum()
        m = rows.weights.size
        self._kept: Any = slice(None) if m <= KEPT_ROWS else sample_indices(m, None, KEPT_ROWS)
        kept = self._shares[self._kept]
        self.parts = Parts(rows.weights.sum(), rows.observations(rows.weights), kept / kept.sum())

    def _predictions(self, fits: Sequence[Fit]) -> Array:
        """Return the linear predictor of each fit, without the offset."""
        X: Any = self._X
        x = np.concatenate([fit.coefficients for fit in fits])
        if isinstance(X, np.ndarray):
            used = np.flatnonzero(x.any(axis=0))
            if used.size < _FEW_COLUMNS * X.shape[1]:
                X, x = X.T[used].T, x[:, used]
        u = np.array([X @ row for row in x]).reshape(len(fits), -1, X.shape[0])
        return u + np.array([fit.intercept for fit in fits])[:, :, None]

    def _error(self, u: Array) -> tuple[float, Array]:
        residuals = u - self._y
        return self._mean(np.einsum("ki,ki->i", residuals, residuals) / len(u))

    def _mean(self, losses: Array) -> tuple[float, Array]:
        return float(np.einsum("i,i", losses, self._shares)), losses[self._kept].copy()

    def errors(self, first: Fit, second: Fit, shares: Sequence[float]) -> list[tuple[float, Array]]:
        u = self._predictions([first] if second is first else [first, second])
        return [self._error((1 - share) * u[0] + share * u[-1]) for share in shares]


class HeldOutDeviance(HeldOutRows):
    """The mean deviance. Cox's is that of the test rows among themselves, and is one part."""

    def __init__(self, rows: Rows, loss: GLMLoss) -> None:
        super().__init__(rows)
        self._loss = loss
        self.parts = self.parts._replace(number=loss.independent_rows)
        if not loss.sums_over_rows:
            self.parts = Parts(self.parts.total, 1, np.ones(1))

    def _error(self, u: Array) -> tuple[float, Array]:
        loss: Any = self._loss
        u = u if loss.data.offset is None else u + loss.data.offset
        if loss.sums_over_rows:
            labels = 1 if loss.has_classes else len(u)
            largest = labels * _LARGEST_LABEL_DEVIANCE if loss.takes_labels else _LARGEST_DEVIANCE
            return self._mean(np.fmin(2 * loss.half_deviances(u), largest))
        deviance = np.fmin([2 * loss.at(u).value / self.parts.total], _LARGEST_DEVIANCE)
        return float(deviance[0]), deviance
