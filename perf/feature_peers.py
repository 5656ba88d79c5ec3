"""Other ways to choose features. Those written here use the five folds of `SR3RegressorCV`."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn import linear_model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import KFold

CAP, PATIENCE = 0.005, 4


def abess(X: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    """It refuses a constant column, which a rare level of a factor can leave in a split."""
    from abess import LinearRegression

    varies, coef = np.ptp(X, axis=0) > 0, np.zeros(X.shape[1])
    model = LinearRegression(**options).fit(X if varies.all() else X[:, varies], y)
    coef[varies] = model.coef_
    fitted = linear_model.LinearRegression()  # to predict from all the columns
    fitted.coef_, fitted.intercept_ = coef, float(model.intercept_)
    return fitted


def mcp_cv(X: np.ndarray, y: np.ndarray) -> Any:
    """Five folds over a warm path of 30 alphas, for the least mean error."""
    from skglm import MCPRegression

    top = abs((X - X.mean(axis=0)).T @ y).max() / len(y)
    alphas, errors = top * np.geomspace(1, 0.01, 30), np.zeros(30)
    for train, test in KFold(5).split(X):
        model = MCPRegression(warm_start=True)
        for i, alpha in enumerate(alphas):
            model.set_params(alpha=alpha).fit(X[train], y[train])
            errors[i] += ((model.predict(X[test]) - y[test]) ** 2).sum()
    for alpha in alphas[: errors.argmin() + 1]:
        model.set_params(alpha=alpha, warm_start=alpha < top).fit(X, y)
    return model


def least_squares(X: Any, y: np.ndarray, support: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and intercept on a support. Sparse X stays sparse."""
    coef, kept, centred = np.zeros(X.shape[1]), X[:, support], y - y.mean()
    if not support.any():
        return coef, y.mean()
    means = np.asarray(kept.mean(axis=0)).ravel()
    if sp.issparse(X):
        scales, back = 1 / sp.linalg.norm(kept, axis=0), kept.T
        operator = LinearOperator(
            kept.shape,
            lambda z: kept @ (scales * z) - means @ (scales * z),
            lambda r: scales * (back @ r - means * r.sum()),
            dtype=float,
        )
        coef[support] = scales * lsqr(operator, centred)[0]
    else:
        coef[support] = np.linalg.lstsq(kept - means, centred, rcond=None)[0]
    return coef, y.mean() - means @ coef[support]


def capped(errors: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> int:
    """The sparsest point within one standard error of the best, and within `CAP` of its R^2.

    The arrays are by point and fold, and the first point is the empty model. Of equally sparse
    points with the least error the middle one is taken, as in our search.
    """
    mean = errors @ shares
    best = mean.argmin()
    standard_error = np.sqrt((errors[best] - mean[best]) ** 2 @ shares / (len(shares) - 1))
    near = mean <= mean[best] + min(standard_error, CAP * mean[0])
    sizes = np.where(near, (counts @ shares).round(6), np.inf)
    tied = np.flatnonzero(sizes == sizes.min())
    tied = tied[mean[tied] <= mean[tied].min() * (1 + 1e-7)]
    return int(tied[len(tied) // 2])


class _Fold:
    def __init__(self, X: Any, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> None:
        self._X = sp.csc_matrix(X[train]) if sp.issparse(X) else np.asfortranarray(X[train])
        self._y, self._held_out = y[train], (X[test], y[test])
        self._top, self._lasso, self._last = (
            _top(self._X, self._y),
            linear_model.Lasso(warm_start=True),
            None,
        )
        self.size = len(test)

    def at(self, depth: float) -> tuple[float, int]:
        """The refit's held-out error and its nonzeros."""
        support = self._lasso.set_params(alpha=depth * self._top).fit(self._X, self._y).coef_ != 0
        if self._last is None or (support != self._last).any():
            (X, y), (coef, intercept) = self._held_out, least_squares(self._X, self._y, support)
            self._last, self._error = support, np.mean((X @ coef + intercept - y) ** 2)
        return self._error, support.sum()


def _top(X: Any, y: np.ndarray) -> float:
    return abs(X.T @ (y - y.mean())).max() / len(y) * (1 + 1e-12)


class RefittedLassoCV(RegressorMixin, BaseEstimator):
    """The lasso with our search's refit, folds, rule and early stop: all of it but SR3.

    It has `LassoCV`'s 100 alphas, where our search has 3 kappas of 40.
    """

    def fit(self, X: Any, y: np.ndarray) -> Self:
        folds = [_Fold(X, y, *split) for split in KFold(5).split(X)]
        shares = np.array([fold.size for fold in folds]) / len(y)
        depths, points = np.geomspace(1, 1e-3, 100), []
        patience = PATIENCE * 100 // 40  # as far down the path as ours waits
        for depth in depths:
            points.append([fold.at(depth) for fold in folds])
            errors, counts = np.moveaxis(points, 2, 0)
            mean, size = errors @ shares, counts @ shares
            best = mean.argmin()
            worse = len(mean) > best + patience and mean[-patience:].min() > 1.02 * mean[best]
            if worse and size[-1] > 1.5 * size[best] + 5:
                break
        self.alpha_ = _top(X, y) * depths[capped(errors, counts, shares)]
        X = sp.csc_matrix(X) if sp.issparse(X) else X
        self.coef_, self.intercept_ = least_squares(
            X, y, linear_model.Lasso(self.alpha_).fit(X, y).coef_ != 0
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        return X @ self.coef_ + self.intercept_
