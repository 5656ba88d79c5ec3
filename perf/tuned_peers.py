"""The peers of the tuned fits. Those that cross-validate get five folds."""

import math
import multiprocessing
import os
import subprocess
import tempfile
from pathlib import Path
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


_ADELIE = """
import sys, numpy as np, adelie
X, y = np.asfortranarray(np.load(sys.argv[1])), np.load(sys.argv[2])
for _ in sys.stdin:
    options = {"n_threads": 2, "progress_bar": False}
    search = adelie.cv_grpnet(X, adelie.glm.gaussian(y), n_folds=5, **options)
    search.fit(X, adelie.glm.gaussian(y), **options)
    print("done", flush=True)
"""


class Adelie:
    """Gives a call that fits it, or None. It needs NumPy 1, so ADELIE_PYTHON names its Python."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self._data, self._process = (X, y), None

    def __enter__(self) -> Any:
        if "ADELIE_PYTHON" not in os.environ:
            return None
        self._folder = tempfile.TemporaryDirectory()
        paths = [str(Path(self._folder.name, f"{name}.npy")) for name in "Xy"]
        for path, array in zip(paths, self._data, strict=True):
            np.save(path, array)
        command = [os.environ["ADELIE_PYTHON"], "-c", _ADELIE, *paths]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self._fit()
        return self._fit

    def _fit(self) -> None:
        print(file=self._process.stdin, flush=True)
        if self._process.stdout.readline() != "done\n":
            raise RuntimeError("adelie failed")

    def __exit__(self, *_: Any) -> None:
        if self._process:
            self._process.communicate()
            self._folder.cleanup()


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
