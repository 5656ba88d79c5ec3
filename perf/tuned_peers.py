"""The peers of the tuned fits. Those that cross-validate get five folds."""

import math
import multiprocessing
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.metrics import r2_score


def l0learn(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The support with the least cross-validated error."""
    import fastsparsegams

    found = fastsparsegams.cvfit(np.array(X), np.array(y), penalty="L0", num_folds=5)
    return found.coeffs[0][:, int(np.argmin(found.cv_means[0]))].toarray().ravel() != 0


def _abess(X: Any, y: np.ndarray) -> None:
    from abess import LinearRegression

    X = sp.csc_matrix(X)
    LinearRegression().fit(X[:, np.diff(X.indptr) > 0], y)


def abess_within(X: Any, y: np.ndarray, seconds: float) -> bool:
    """Whether it ends in time. It cannot be interrupted, so it runs in a process of its own."""
    process = multiprocessing.get_context("spawn").Process(target=_abess, args=(X, y))
    process.start()
    process.join(seconds)
    ended = not process.is_alive()
    if ended and process.exitcode:
        raise RuntimeError("abess failed")
    process.kill()
    return ended


def glmnet(X: np.ndarray, y: np.ndarray) -> Any:
    from glmnet import ElasticNet

    return ElasticNet(n_splits=5).fit(X, y)


def glmnet_classifier(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, with a column a class, and the intercepts, at the least log loss."""
    from glmnet import LogitNet

    model = LogitNet(n_splits=5, scoring="log_loss", cut_point=0, random_state=0)
    model.fit(sp.csc_matrix(X) if sp.issparse(X) else X, y)
    return np.atleast_2d(model.coef_).T, np.ravel(model.intercept_)


def _best(score: Any, start: float, ratio: float) -> float:
    """The highest score along falling weights, which end once it has fallen twice."""
    scores, weight = [-math.inf, -math.inf], start
    while len(scores) < 5 or max(scores[-2:]) >= max(scores) - 1e-5:
        scores.append(score(weight))
        weight *= ratio
    return max(scores)


def best_ridge(train: Any, test: Any, y_train: np.ndarray, y_test: np.ndarray) -> float:
    """Its R^2 at the weight that is best for the held-out rows themselves."""
    (m, d), means, back = train.shape, train.mean(axis=0), train.T.tocsr()
    squares, x = train.power(2).sum(axis=0), np.zeros(d)

    def score(weight: float) -> float:
        H = LinearOperator(
            (d, d), lambda v: back @ (train @ v) - m * means * (means @ v) + weight * v
        )
        jacobi = sp.diags_array(1 / (squares + weight))
        x[:] = cg(H, back @ (y_train - y_train.mean()), x, rtol=1e-6, M=jacobi)[0]
        return r2_score(y_test, test @ x + y_train.mean() - means @ x)

    return _best(score, 10 * squares.mean(), 10**-0.125)


def best_lasso(train: Any, test: Any, y_train: np.ndarray, y_test: np.ndarray) -> float:
    """The same for the lasso."""
    from skglm import Lasso

    model, train = Lasso(warm_start=True), sp.csc_matrix(train)

    def score(alpha: float) -> float:
        model.set_params(alpha=alpha, tol=alpha / 30).fit(train, y_train)
        return r2_score(y_test, test @ model.coef_ + model.intercept_)

    return _best(score, abs(train.T @ (y_train - y_train.mean())).max() / len(y_train) / 10, 0.7)
