"""adelie's tuned fit. It needs NumPy 1, so it runs in the Python that ADELIE_PYTHON names."""

import os
import select
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp


class Adelie:
    """A context that gives a call for adelie's tuned fit, or None if ADELIE_PYTHON is not set.

    The call returns the coefficients and the intercepts. Its argument `depth` is the path's last
    lambda over its first, and adelie's default is 0.1. It raises TimeoutError after `seconds`.
    """

    def __init__(
        self, X: Any, y: np.ndarray, loss: str = "least_squares", seconds: float | None = None
    ) -> None:
        self._data = X, y
        self._loss = loss
        self._seconds = seconds
        self._process = None

    def __enter__(self) -> Any:
        if "ADELIE_PYTHON" not in os.environ:
            return None
        self._folder = tempfile.TemporaryDirectory()
        folder = Path(self._folder.name)
        X, y = self._data
        if sp.issparse(X):
            sp.save_npz(folder / "X.npz", sp.csc_matrix(X), compressed=False)
        else:
            np.save(folder / "X.npy", np.asfortranarray(X))
        np.save(folder / "y.npy", y)
        command = [os.environ["ADELIE_PYTHON"], "-P", __file__, str(folder), self._loss]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self._await()
        return self._fit

    def _await(self) -> None:
        if self._process.stdout.readline() != "ready\n":
            raise RuntimeError("adelie failed")

    def _fit(self, depth: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
        print(depth, file=self._process.stdin, flush=True)
        if not select.select([self._process.stdout], [], [], self._seconds)[0]:
            self._process.kill()
            raise TimeoutError
        self._await()
        rows = np.load(Path(self._folder.name, "fit.npy"))
        return rows[:-1], rows[-1]

    def __exit__(self, *_: Any) -> None:
        if self._process:
            self._process.stdin.close()
            self._process.wait()
            self._folder.cleanup()


def _serve(folder: Path, loss: str) -> None:
    """Fit the folder's data once for each depth on the standard input. This is adelie's side."""
    import adelie

    y = np.load(folder / "y.npy").astype(float)
    sparse = (folder / "X.npz").exists()
    X = adelie.matrix.sparse(sp.load_npz(folder / "X.npz")) if sparse else np.load(folder / "X.npy")
    family = {
        "least_squares": lambda: adelie.glm.gaussian(y),
        "logistic": lambda: adelie.glm.binomial(y),
        "multinomial": lambda: adelie.glm.multinomial(1.0 * (y[:, None] == np.unique(y))),
        "poisson": lambda: adelie.glm.poisson(y),
        "cox": lambda: adelie.glm.cox(np.full(len(y), -1.0), *y.T.copy()),
    }[loss]
    print("ready", flush=True)
    for line in sys.stdin:
        options = {"n_threads": 2, "progress_bar": False, "intercept": loss != "cox"}
        search = adelie.cv_grpnet(X, family(), n_folds=5, seed=0, min_ratio=float(line), **options)
        state = search.fit(X, family(), **options)
        coefficients = state.betas[-1].toarray().reshape(X.shape[1], -1)
        np.save(folder / "fit.npy", np.vstack([coefficients, np.ravel(state.intercepts[-1])]))
        print("ready", flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), sys.argv[2])
