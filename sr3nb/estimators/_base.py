"""What the estimators share."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .. import _checks
from ..operators._maps.sparse import to_csr
from ..regularizers.base import Regularizer, check_regularizer
from ..regularizers.penalties import L1


class _BothWarnings(_checks.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Filters for either package's warning catch it."""


def warn_unconverged(detail: str) -> None:
    warnings.warn(f"{detail}; raise max_iter or tol, or set standardize=True", _BothWarnings, 4)


class LinearModel(BaseEstimator):
    regularizer: Any
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _regularizer(self) -> Regularizer:
        return (
            L1() if self.regularizer is None else check_regularizer("regularizer", self.regularizer)
        )

    def _validated(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        if sp.issparse(X) and X.ndim == 2:
            X = to_csr("X", X, check_all=True)
        return validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, **options)

    def _decision(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return self._validated(X, reset=False) @ self.coef_.T + self.intercept_


def sample_weights(given: Any, count: int) -> np.ndarray:
    if given is None or np.isscalar(given):
        given = np.full(count, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({count},)")
    if weights.min() < 0:
        raise ValueError("sample_weight must not be negative")
    if not weights.any():
        raise ValueError("sample_weight is all zero: it needs at least one non-zero weight")
    return weights
