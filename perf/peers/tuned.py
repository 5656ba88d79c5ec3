"""The peers of the tuned fits. Those that cross-validate get five folds, as sr3nb has."""

import math
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg
from sklearn import linear_model
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import KFold

from ..data.datasets import GROUPED_NOISE, Grouped

FOLDS = 5
_NAIVE = 2  # glmnet's number for the updates that keep no Gram matrix


def _linear_model(coef: np.ndarray, intercept: float) -> Any:
    """Return a scikit-learn model that predicts with these coefficients."""
    model = linear_model.LinearRegression()
    model.coef_, model.intercept_ = coef, intercept
    return model


def abess(X: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    """Fit abess to the columns that vary. It refuses a constant one, which a split can leave."""
    from abess import LinearRegression

    varies = np.ptp(X, axis=0) > 0
    model = LinearRegression(**options).fit(X if varies.all() else X[:, varies], y)
    coef = np.zeros(X.shape[1])
    coef[varies] = model.coef_
    return _linear_model(coef, float(model.intercept_))


def sparse_abess(X: Any, y: np.ndarray) -> np.ndarray:
    """Return abess's coefficients for the columns that have entries."""
    from abess import LinearRegression

    X = sp.csc_matrix(X)
    return LinearRegression().fit(X[:, np.diff(X.indptr) > 0], y).coef_


def l0learn(X: np.ndarray, y: np.ndarray) -> Any:
    """Return L0Learn's model with the least cross-validated error."""
    import fastsparsegams

    found = fastsparsegams.cvfit(np.array(X), np.array(y), penalty="L0", num_folds=FOLDS)
    coef = found.coeffs[0][:, int(np.argmin(found.cv_means[0]))].toarray().ravel()
    return _linear_model(coef, float(np.mean(y - X @ coef)))


def glmnet_regressor(X: Any, y: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the coefficients and the intercept at the least cross-validated error.

    The Python wrapper takes the covariance updates for any tall X, which for many columns cannot
    fit in memory. So a sparse X gets the naive updates, as it would in R.
    """
    from glmnet import ElasticNet, linear

    model = ElasticNet(n_splits=FOLDS, cut_point=0, random_state=0)
    solver = linear.spelnet
    with patch.object(linear, "spelnet", lambda _, *rest, **more: solver(_NAIVE, *rest, **more)):
        model.fit(sp.csc_matrix(X) if sp.issparse(X) else X, y)
    return model.coef_, model.intercept_


def glmnet_classifier(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, a column for each class, and intercepts at the least log loss."""
    from glmnet import LogitNet

    model = LogitNet(n_splits=FOLDS, scoring="log_loss", cut_point=0, random_state=0)
    model.fit(sp.csc_matrix(X) if sp.issparse(X) else X, y)
    return np.atleast_2d(model.coef_).T, np.ravel(model.intercept_)


def glum(train: Any, y: np.ndarray, test: Any, has_labels: bool) -> np.ndarray:
    """Return the predictions of glum's cross-validated lasso, with every column as a factor."""
    import pandas as pd
    from glum import GeneralizedLinearRegressorCV

    X = pd.concat([train, test]).astype("category")
    family = "binomial" if has_labels else "normal"
    model = GeneralizedLinearRegressorCV(l1_ratio=1, family=family, cv=FOLDS)
    return model.fit(X[: len(train)], y).predict(X[len(train) :])


def desparsified_lasso(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the ends of hidimstat's 95% intervals, and its p-values."""
    from hidimstat import DesparsifiedLasso

    model = DesparsifiedLasso(random_state=0)
    model.fit_importance(X, y)
    return model.confidence_bound_min_, model.confidence_bound_max_, model.pvalues_


def least_squares_intervals(X: np.ndarray, y: np.ndarray, support: np.ndarray) -> Any:
    """Return the same from least squares on a support. Any other column has the interval [0, 0]."""
    import statsmodels.api as sm

    fit = sm.OLS(y, np.c_[np.ones(len(y)), X[:, support]]).fit()
    found = np.repeat([[0.0], [0.0], [1.0]], X.shape[1], axis=1)
    found[:, support] = np.c_[fit.conf_int(), fit.pvalues][1:].T
    return found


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


def l1_logistic_cv(X: np.ndarray, y: np.ndarray) -> Any:
    """Return `LogisticRegressionCV` with the lasso's penalty, tuned for the log loss."""
    solver = "liblinear" if y.max() == 1 else "saga"  # liblinear has no multinomial
    options = {"scoring": "neg_log_loss", "random_state": 0, "intercept_scaling": 100}
    strengths = np.geomspace(1e-3, 10, 17)
    model = linear_model.LogisticRegressionCV(Cs=strengths, l1_ratios=[1], solver=solver, **options)
    return model.fit(X, y)


def _relaxed_path(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> tuple[Any, Any]:
    """Return the coefficients and intercepts of the blends of the lasso and its refit, by alpha."""
    means, centred = X.mean(axis=0), y - y.mean()
    X = X - means
    lassos = linear_model.lasso_path(X, centred, alphas=alphas)[1].T
    refits = np.zeros_like(lassos)
    for refit, support in zip(refits, lassos != 0, strict=True):
        refit[support] = np.linalg.lstsq(X[:, support], centred, rcond=None)[0]
    blends = np.concatenate([lassos + share * (refits - lassos) for share in np.linspace(0, 1, 5)])
    return blends, y.mean() - blends @ means


def relaxed_lasso(X: np.ndarray, y: np.ndarray) -> Any:
    """Return the blend of the lasso and its refit that has the least cross-validated error.

    The five blends and the depth of the path are the defaults of glmnet's `relax=TRUE`.
    """
    largest = abs(X.T @ (y - y.mean())).max() / len(y)
    alphas = largest * np.geomspace(1, 1e-4 if len(X) > X.shape[1] else 1e-2, 50)
    errors = 0
    for train, test in KFold(FOLDS).split(X):
        blends, intercepts = _relaxed_path(X[train], y[train], alphas)
        errors += ((X[test] @ blends.T + intercepts - y[test, None]) ** 2).sum(axis=0)
    blends, intercepts = _relaxed_path(X, y, alphas)
    return _linear_model(blends[np.argmin(errors)], intercepts[np.argmin(errors)])


def _best_score(score: Callable[[float], float], start: float, ratio: float) -> float:
    """Return the highest score along falling weights, which stop after two that gain nothing."""
    scores = [-math.inf, -math.inf]
    weight = start
    while len(scores) < 5 or max(scores[-2:]) > max(scores[:-2]) + 1e-5:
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


def best_l2_logistic(train: Any, test: Any, y_train: np.ndarray, y_test: np.ndarray) -> float:
    """Return L2 logistic regression's held-out log loss, at the weight that is best for it."""
    model = linear_model.LogisticRegression(warm_start=True, solver="newton-cg", tol=1e-6)

    def score(weight: float) -> float:
        model.set_params(C=1 / weight).fit(train, y_train)
        return -log_loss(y_test, model.predict_proba(test))

    return -_best_score(score, train.power(2).sum() / train.shape[1], 0.5)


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
