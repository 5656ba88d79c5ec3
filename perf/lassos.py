"""The lasso solvers, for least squares and the logistic loss, and their cheapest settings."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .accuracy import ACCURACY, cheapest
from .workloads import Logistic, Workload


def alpha_for_count(count: Callable[[float], int], top: float, wanted: int) -> float:
    """Bisect below `top` for a weight that leaves `wanted` nonzeros, to within 5%."""
    low, high = top * 1e-6, top
    for _ in range(30):
        alpha = math.sqrt(low * high)
        alpha = max(alpha, high / 8)  # small weights are slow, so come down gently
        found = count(alpha)
        if abs(found - wanted) <= 0.05 * wanted:
            break
        low, high = (alpha, high) if found > wanted else (low, alpha)
    return alpha


class Lassos:
    """A workload's data with a plain L1 penalty, which `alpha` weighs against the mean loss."""

    def __init__(self, work: Workload) -> None:
        self._work, self._logistic = work, isinstance(work, Logistic)
        self._by_columns = sp.csc_matrix(work.A)

    def fit(self, package: str, alpha: float, tol: float, **options: Any) -> np.ndarray:
        import celer
        import skglm
        from sklearn import linear_model

        A, b = self._by_columns, self._work.b
        options["tol"] = tol * alpha if package == "skglm" else tol  # skglm's is on the gradient
        if package == "scikit-learn":
            options |= {"max_iter": 5000, "random_state": 0}
        if not self._logistic:
            cls = {"skglm": skglm, "celer": celer, "scikit-learn": linear_model}[package].Lasso
        elif package == "skglm":
            cls = skglm.SparseLogisticRegression
        elif package == "celer":
            cls = celer.LogisticRegression
        else:
            cls = partial(linear_model.LogisticRegression, l1_ratio=1, solver="liblinear")
            A = self._work.A  # liblinear takes rows
        inverse = self._logistic and package != "skglm"
        options |= {"C": 1 / (alpha * len(b))} if inverse else {"alpha": alpha}
        return cls(fit_intercept=False, **options).fit(A, b).coef_.ravel()

    def objective(self, alpha: float, w: np.ndarray) -> float:
        return self._work.loss(w) / len(self._work.b) + alpha * float(abs(w).sum())

    def tune(self, wanted: int) -> dict[str, Any]:
        """The alpha for `wanted` nonzeros, the least objective, and each package's settings."""
        A, b = self._work.A, self._work.b
        top = abs(A.T @ b).max() / len(b) / (2 if self._logistic else 1)
        alpha = alpha_for_count(lambda a: np.count_nonzero(self.fit("skglm", a, 1e-2)), top, wanted)
        best = self.fit("skglm", alpha, 1e-7)
        least = self.objective(alpha, best)
        sizes = [{"p0": 10}, {"p0": wanted}]  # of the first working set
        orders = [{"selection": "random"}, {"selection": "cyclic"}]
        packages = {"skglm": sizes, "celer": sizes, "scikit-learn": orders}
        if self._logistic:  # these two then have no such choice
            packages |= {"skglm": [{}], "scikit-learn": [{}]}
        settings = {
            package: cheapest(
                partial(self.fit, package, alpha),
                variants,
                lambda w: self.objective(alpha, w) <= least * (1 + ACCURACY),
            )
            for package, variants in packages.items()
        }
        count = int(np.count_nonzero(best))
        return {"alpha": alpha, "count": count, "least": least, "settings": settings}
