"""The peers of the tuned fits. Those that cross-validate get five folds, as sr3nb has."""

import math
import multiprocessing
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, lsqr
from sklearn import linear_model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold

from ..data.datasets import GROUPED_NOISE, Grouped

FOLDS = 5
# `RefittedLassoCV` takes these from the search in `SR3RegressorCV`.
R2_CAP = 0.005  # the most R^2 that the rule gives up for a sparser model
PATIENCE = 10  # points past the best before the path may stop: 4 in a grid of 40, so 10 in 100


def _linear_model(coef: np.ndarray, intercept: float) -> Any:
    """Return a scikit-learn model that predicts with these coefficients."""
    model = linear_model.LinearRegression()
    model.coef_, model.intercept_ = coef, intercept
    return model


def _alpha_max(X: Any, y: np.ndarray) -> float:
    """Return an alpha just above the least at which the lasso keeps no feature."""
    return abs(X.T @ (y - y.mean())).max() / len(y) * (1 + 1e-12)


def abess(X: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    """Fit abess to the columns that vary. It refuses a constant one, which a split can leave."""
    from abess import LinearRegression

    varies = np.ptp(X, axis=0) > 0
    model = LinearRegression(**options).fit(X if varies.all() else X[:, varies], y)
    coef = np.zeros(X.shape[1])
    coef[varies] = model.coef_
    return _linear_model(coef, float(model.intercept_))


def _sparse_abess(X: Any, y: np.ndarray) -> None:
    from abess import LinearRegression

    X = sp.csc_matrix(X)
    LinearRegression().fit(X[:, np.diff(X.indptr) > 0], y)


def abess_finishes(X: Any, y: np.ndarray, seconds: float) -> bool:
    """Return whether abess fits sparse X in time. Only a process of its own can be interrupted."""
    process = multiprocessing.get_context("spawn").Process(target=_sparse_abess, args=(X, y))
    process.start()
    process.join(seconds)
    ended = not process.is_alive()
    if ended and process.exitcode:
        raise RuntimeError("abess failed")
    process.kill()
    return ended


def l0learn(X: np.ndarray, y: np.ndarray) -> Any:
    """Return L0Learn's model with the least cross-validated error."""
    import fastsparsegams

    found = fastsparsegams.cvfit(np.array(X), np.array(y), penalty="L0", num_folds=FOLDS)
    coef = found.coeffs[0][:, int(np.argmin(found.cv_means[0]))].toarray().ravel()
    return _linear_model(coef, float(np.mean(y - X @ coef)))


def glmnet(X: np.ndarray, y: np.ndarray) -> Any:
    from glmnet import ElasticNet

    return ElasticNet(n_splits=FOLDS).fit(X, y)


def glmnet_classifier(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, a column for each class, and intercepts at the least log loss."""
    from glmnet import LogitNet

    model = LogitNet(n_splits=FOLDS, scoring="log_loss", cut_point=0, random_state=0)
    model.fit(sp.csc_matrix(X) if sp.issparse(X) else X, y)
    return np.atleast_2d(model.coef_).T, np.ravel(model.intercept_)


def mcp_cv(X: np.ndarray, y: np.ndarray) -> Any:
    """Return skglm's MCP fit at the least cross-validated error on a warm path of 30 alphas."""
    from skglm import MCPRegression

    alpha_max = abs((X - X.mean(axis=0)).T @ y).max() / len(y)
    alphas = alpha_max * np.geomspace(1, 0.01, 30)
    errors = np.zeros(len(alphas))
    for train, test in KFold(FOLDS).split(X):
        model = MCPRegression(warm_start=True)
        for i, alpha in enumerate(alphas):
            model.set_params(alpha=alpha).fit(X[train], y[train])
            errors[i] += ((model.predict(X[test]) - y[test]) ** 2).sum()
    for alpha in alphas[: errors.argmin() + 1]:
        model.set_params(alpha=alpha, warm_start=alpha < alpha_max).fit(X, y)
    return model


def _least_squares(X: Any, y: np.ndarray, support: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the least-squares coefficients and intercept on a support. Sparse X stays sparse."""
    coef = np.zeros(X.shape[1])
    if not support.any():
        return coef, y.mean()
    kept = X[:, support]
    means = np.asarray(kept.mean(axis=0)).ravel()
    if sp.issparse(X):
        scales = 1 / sp.linalg.norm(kept, axis=0)
        transposed = kept.T
        centred = LinearOperator(
            kept.shape,
            lambda z: kept @ (scales * z) - means @ (scales * z),
            lambda r: scales * (transposed @ r - means * r.sum()),
            dtype=float,
        )
        coef[support] = scales * lsqr(centred, y - y.mean())[0]
    else:
        coef[support] = np.linalg.lstsq(kept - means, y - y.mean(), rcond=None)[0]
    return coef, y.mean() - means @ coef[support]


def capped(errors: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> int:
    """Return the sparsest point within one standard error of the best, and `R2_CAP` of its R^2.

    The errors and counts of nonzeros are indexed by point and fold, and the first point is the
    empty model. `shares` has each fold's share of the rows. Of equally sparse points with the
    least error the middle one is taken, as in sr3nb's search.
    """
    mean = errors @ shares
    best = mean.argmin()
    standard_error = np.sqrt((errors[best] - mean[best]) ** 2 @ shares / (len(shares) - 1))
    near = mean <= mean[best] + min(standard_error, R2_CAP * mean[0])
    sizes = np.where(near, (counts @ shares).round(6), np.inf)
    tied = np.flatnonzero(sizes == sizes.min())
    tied = tied[mean[tied] <= mean[tied].min() * (1 + 1e-7)]
    return int(tied[len(tied) // 2])


class _LassoFold:
    """A warm-started lasso path on one fold, which is refitted whenever its support changes."""

    def __init__(self, X: Any, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> None:
        self._X = sp.csc_matrix(X[train]) if sp.issparse(X) else np.asfortranarray(X[train])
        self._y = y[train]
        self._X_test, self._y_test = X[test], y[test]
        self._alpha_max = _alpha_max(self._X, self._y)
        self._lasso = linear_model.Lasso(warm_start=True)
        self._support = None
        self.size = len(test)

    def at(self, depth: float) -> tuple[float, int]:
        """Return the refit's held-out error and nonzeros at that fraction of the largest alpha."""
        self._lasso.set_params(alpha=depth * self._alpha_max).fit(self._X, self._y)
        support = self._lasso.coef_ != 0
        if not np.array_equal(support, self._support):
            coef, intercept = _least_squares(self._X, self._y, support)
            self._support = support
            self._error = np.mean((self._X_test @ coef + intercept - self._y_test) ** 2)
        return self._error, support.sum()


class RefittedLassoCV(RegressorMixin, BaseEstimator):
    """The lasso with the refit, folds, rule and early stop of sr3nb's search, to isolate SR3.

    It has `LassoCV`'s 100 alphas, where sr3nb's search has 40 for each of 3 kappas.
    """

    def fit(self, X: Any, y: np.ndarray) -> Self:
        folds = [_LassoFold(X, y, *split) for split in KFold(FOLDS).split(X)]
        shares = np.array([fold.size for fold in folds]) / len(y)
        depths = np.geomspace(1, 1e-3, 100)
        points = []
        for depth in depths:
            points.append([fold.at(depth) for fold in folds])
            errors, counts = np.moveaxis(points, 2, 0)
            mean, size = errors @ shares, counts @ shares
            best = mean.argmin()
            worse = len(mean) > best + PATIENCE and mean[-PATIENCE:].min() > 1.02 * mean[best]
            if worse and size[-1] > 1.5 * size[best] + 5:
                break
        self.alpha_ = _alpha_max(X, y) * depths[capped(errors, counts, shares)]
        X = sp.csc_matrix(X) if sp.issparse(X) else X
        support = linear_model.Lasso(self.alpha_).fit(X, y).coef_ != 0
        self.coef_, self.intercept_ = _least_squares(X, y, support)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return X @ self.coef_ + self.intercept_


def _best_score(score: Callable[[float], float], start: float, ratio: float) -> float:
    """Return the highest score along falling weights, which stop after two worse scores."""
    scores = [-math.inf, -math.inf]
    weight = start
    while len(scores) < 5 or max(scores[-2:]) >= max(scores) - 1e-5:
        scores.append(score(weight))
        weight *= ratio
    return max(scores)


def best_ridge(train: Any, test: Any, y_train: np.ndarray, y_test: np.ndarray) -> float:
    """Return ridge's held-out R^2 at the weight that is best for the held-out rows themselves."""
    m, d = train.shape
    means = train.mean(axis=0)
    transposed = train.T.tocsr()
    squared_norms = train.power(2).sum(axis=0)
    x = np.zeros(d)

    def score(weight: float) -> float:
        H = LinearOperator(
            (d, d), lambda v: transposed @ (train @ v) - m * means * (means @ v) + weight * v
        )
        jacobi = sp.diags_array(1 / (squared_norms + weight))
        x[:] = cg(H, transposed @ (y_train - y_train.mean()), x, rtol=1e-6, M=jacobi)[0]
        return r2_score(y_test, test @ x + y_train.mean() - means @ x)

    return _best_score(score, 10 * squared_norms.mean(), 10**-0.125)


def best_lasso(train: Any, test: Any, y_train: np.ndarray, y_test: np.ndarray) -> float:
    """Return the lasso's held-out R^2 at the alpha that is best for those rows themselves."""
    from skglm import Lasso

    model = Lasso(warm_start=True)
    train = sp.csc_matrix(train)

    def score(alpha: float) -> float:
        model.set_params(alpha=alpha, tol=alpha / 30).fit(train, y_train)
        return r2_score(y_test, test @ model.coef_ + model.intercept_)

    return _best_score(score, _alpha_max(train, y_train) / 10, 0.7)


def pysr3(data: Grouped) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and variances of the mixed model from pysr3's fastest method.

    The model has the least BIC among 12 lams and two relaxations. Of twelve such grids, this one
    did best on other seeds.
    """
    from sklearn import base, utils

    # pysr3 uses names that scikit-learn and NumPy have since removed.
    base.check_X_y, base.check_array = utils.check_X_y, utils.check_array
    np.infty = np.inf  # noqa: NPY201
    from pysr3.lme.models import L1LmeModelSR3

    table = np.column_stack([data.groups, data.X, np.full(len(data.y), GROUPED_NOISE**2)])
    labels = ["group", *["fixed+random"] * data.X.shape[1], "variance"]
    fits = [
        L1LmeModelSR3(lam=lam, ell=ell, practical=True).fit(table, data.y, columns_labels=labels)
        for ell in (10, 40)
        for lam in np.geomspace(0.3, 10, 12)
    ]
    best = min(
        fits, key=lambda fit: fit.get_information_criterion(table, data.y, labels, "jones_bic")
    )
    return best.coef_["beta"], best.coef_["gamma"]
