"""Several targets put on one scale, so that their units and shared noise do not sway a criterion.

A subset search pools the targets' sums of squares. That is the Gaussian likelihood only if their
noise is uncorrelated and of equal variance, so the search runs on combinations for which it is.
"""

import numpy as np

_MIN_VARIANCE = 1e-10  # A smaller share of a target's squared norm is taken for rounding error.
_ROWS_PER_TARGET = 4  # With fewer rows, the correlations between targets cannot be estimated.


class TargetWhitening:
    """Linear combinations of the targets, which are the rows of `b`.

    Attributes
    ----------
    b : ndarray
        The nonzero targets at unit length. If there are enough rows to estimate correlations, it
        is an orthonormal basis of them, so that a repeated target counts once.
    """

    def __init__(self, b: np.ndarray) -> None:
        b = b[b.any(axis=1)]
        self.b = b / np.linalg.norm(b, axis=1, keepdims=True)
        self._has_correlations = _ROWS_PER_TARGET * len(b) <= b.shape[1]
        if self._has_correlations:
            variances, axes = np.linalg.eigh(self.b @ self.b.T)
            independent = variances > _MIN_VARIANCE
            self.b = (axes[:, independent] / np.sqrt(variances[independent])).T @ self.b

    def _covariance(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and eigenvectors of the residuals' covariance, up to a factor."""
        if self._has_correlations:
            variances, axes = np.linalg.eigh(residuals @ residuals.T)
        else:
            variances, axes = (residuals**2).sum(axis=1), np.eye(len(residuals))
        return np.maximum(variances, _MIN_VARIANCE), axes

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """Return the combinations of `b` in which its `residuals` have the identity covariance."""
        variances, axes = self._covariance(residuals)
        return (axes / np.sqrt(variances)).T @ self.b

    def log_determinant(self, residuals: np.ndarray) -> float:
        """Return the log determinant of the residuals' covariance, which generalises log(rss)."""
        return float(np.log(self._covariance(residuals)[0]).sum())
