"""The optimizers' base class, which reads the data and PySINDy's names for regularizers."""

from typing import Any, Self

import numpy as np
from pysindy.optimizers import BaseOptimizer

from .._inputs import checks
from .._runtime import warnings
from .._sklearn import ConvergenceWarning
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L0, L1, L2Squared

# For each of PySINDy's penalties: our regularizer, the factor by which theirs exceeds it, and the
# degree p for which R(c w) = c^p R(w). Their "l2" is the sum of squares, and ours is half of it.
_NAMED = {"l0": (L0, 1.0, 0), "l1": (L1, 1.0, 1), "l2": (L2Squared, 2.0, 2)}


class Optimizer(BaseOptimizer):
    """An optimizer for PySINDy. A subclass does its fit in `_reduce`, as PySINDy's own do."""

    reg_weight_lam: Any
    regularizer: Any

    def set_params(self, **parameters: Any) -> Self:
        """Set the given arguments of the constructor, and return the optimizer."""
        super().set_params(**parameters)
        return self

    def _regularizer(self, column_norms: np.ndarray | None = None) -> tuple[Regularizer, float]:
        """Return R and lam.

        With `column_norms`, a penalty that is given by name is restated for the coefficients times
        those norms, which are the coefficients of columns of unit norm.
        """
        if isinstance(self.regularizer, Regularizer):
            return self.regularizer, checks.number("reg_weight_lam", self.reg_weight_lam)
        names = [*_NAMED, *(f"weighted_{name}" for name in _NAMED)]
        name = checks.choice("regularizer", str(self.regularizer).lower(), names)
        regularizer_class, factor, degree = _NAMED[name.removeprefix("weighted_")]
        weights = checks.array("reg_weight_lam", self.reg_weight_lam, real=True)
        least = checks.number("reg_weight_lam", weights.min())
        if column_norms is not None:
            weights = weights / column_norms**degree
        if weights.ndim == 0:
            return regularizer_class(), factor * least
        return regularizer_class(weights=weights.T), factor

    def _check_shape_of_lam(self, n_targets: int, n_features: int) -> None:
        shape = np.shape(self.reg_weight_lam)
        if shape not in ((), (n_features,), (1, n_features), (n_targets, n_features)):
            raise ValueError(
                f"reg_weight_lam has shape {shape}, not (n_targets, n_features) = "
                f"{(n_targets, n_features)}"
            )

    def fit(self, x_: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a sparse combination of the library's columns to each derivative.

        `pysindy.SINDy.fit` calls this method. Rows with NaN are dropped, as in PySINDy.

        Parameters
        ----------
        x_ : array_like, shape (n_samples, n_features)
            The library: each candidate term, evaluated at each sample.
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
            The states' derivatives.
        sample_weight : array_like, shape (n_samples,), optional
            Multiplies each row's squared error.

        Returns
        -------
        self
            The fitted optimizer.
        """
        x, y = checks.numeric("x_", x_), checks.numeric("y", y)
        if x.ndim != 2 or y.ndim not in (1, 2) or len(x) != len(y):
            raise ValueError(f"x_ has shape {x.shape} and y has {y.shape}; their rows must match")
        y = y.reshape(len(y), -1)
        weights = checks.sample_weight(sample_weight, len(x))
        complete = ~(np.isnan(x).any(axis=1) | np.isnan(y).any(axis=1))
        if not complete.all():
            x, y = x[complete], y[complete]
            weights = None if weights is None else weights[complete]
        if x.size == 0:
            raise ValueError("x_ is empty, or has NaN in every row")
        self._check_shape_of_lam(y.shape[1], x.shape[1])
        self.Theta_ = x if weights is None else x * np.sqrt(weights)[:, None]  # as PySINDy's is
        self.intercept_ = 0.0
        self.n_features_in_ = x.shape[1]
        with warnings.given_as(ConvergenceWarning):
            self._reduce(x, y, weights)
        self._record_rows(complete)
        return self

    def _record_rows(self, complete: np.ndarray) -> None:
        """Extend what was found for the `complete` rows to all the rows that `fit` was given."""
