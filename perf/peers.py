"""The other packages, each brought to its cheapest settings that reach the wanted accuracy."""

import importlib
import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .harness import loosest
from .workloads import Workload


class Counted(LinearOperator):
    """An operator that counts its products, forward and adjoint."""

    def __init__(self, A: Any) -> None:
        super().__init__(np.dtype(float), A.shape)
        self._A, self._transposed, self.calls = A, A.T, 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._A @ x

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._transposed @ y


def run_pyproximal(work: Workload, settings: dict[str, Any], A: Any = None) -> np.ndarray:
    import pylops
    from pyproximal.optimization.sr3 import SR3

    def wrapped(M: Any) -> Any:
        back = M.T if sp.issparse(M) else M.H
        return pylops.FunctionOperator(M.dot, back.dot, *M.shape)

    C = pylops.Identity(work.A.shape[1]) if work.C is None else wrapped(work.C)
    options = {key: value for key, value in settings.items() if key != "reached"}
    return SR3(wrapped(work.A if A is None else A), C, work.b, work.kappa, work.lam, **options)


class _Stop(Exception):
    pass


def _watch_pyproximal(
    work: Workload, target: float, settings: dict[str, Any], calls: float, seconds: float
) -> tuple[float, int, int]:
    """Run until the target or a limit; return the excess objective, the calls and outer steps."""
    module = importlib.import_module("pyproximal.optimization.sr3")
    name = "_lsqr" if settings["adaptive"] else "sp_lsqr"
    inner, A, seen = getattr(module, name), Counted(work.A), []
    deadline = time.perf_counter() + seconds

    def watched(*arguments: Any, **options: Any) -> Any:
        out = inner(*arguments, **options)
        excess = work.objective(out if settings["adaptive"] else out[0]) - target
        seen.append((max(excess, 0.0), A.calls, len(seen) + 1))
        if excess <= 0 or A.calls > calls or time.perf_counter() > deadline:
            raise _Stop
        return out

    with mock.patch.object(module, name, watched), suppress(_Stop):
        run_pyproximal(work, {**settings, "iter_lim_outer": 10**6}, A)
    return min(seen)


def tune_pyproximal(work: Workload, target: float, seconds: float) -> dict[str, Any]:
    """Each setting may take `seconds`, and no more calls than the best before it."""
    best, chosen = (math.inf, math.inf, 0), {}
    for inner, adaptive in itertools.product((10, 3, 30, 100), (True, False)):
        settings = {"adaptive": adaptive, "iter_lim_inner": inner}
        found = _watch_pyproximal(work, target, settings, math.inf if best[0] else best[1], seconds)
        if found < best:
            best, chosen = found, settings
    return {**chosen, "iter_lim_outer": best[2], "reached": bool(best[0] == 0)}


def pysindy_sr3(work: Workload, steps: int, from_zero: bool = True) -> Any:
    """Its default start is a least-squares fit, which costs more than it saves."""
    import pysindy

    start = np.zeros((1, work.A.shape[1])) if from_zero else None
    options = {"relax_coeff_nu": 1 / work.kappa, "max_iter": max(steps, 10), "tol": 1e-300}
    return pysindy.SR3(work.lam, "L1", initial_guess=start, **options).fit(work.A, work.b)


def tune_pysindy(work: Workload, target: float) -> int:
    """Its steps are those of Algorithm 1, so ours can count them; the benchmark checks its x."""
    steps = []

    def watch(state: Any) -> None:
        steps.append(state.n_iter)
        if work.objective(state.x) <= target:
            raise StopIteration

    work.solve(method="pg", tol=0, linear_solver="cholesky", callback=watch)
    return steps[-1]


def ridge_products(work: Workload) -> int:
    """Products with A or its transpose in one ridge solve, by Jacobi-preconditioned CG to 1e-10."""
    A, d = Counted(work.A), work.A.shape[1]
    H = LinearOperator((d, d), lambda x: A.rmatvec(A @ x) + work.kappa * x, dtype=float)
    jacobi = sp.diags_array(1 / (work.A.power(2).sum(axis=0) + work.kappa))
    cg(H, A.rmatvec(work.b), rtol=1e-10, M=jacobi)
    return A.calls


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


def lasso(name: str, alpha: float, tol: float) -> Any:
    package = importlib.import_module("sklearn.linear_model" if name == "scikit-learn" else name)
    limit = {"max_iter": 5000} if name == "scikit-learn" else {}
    tol *= alpha if name == "skglm" else 1  # its tolerance is on the gradient
    return package.Lasso(alpha=alpha, fit_intercept=False, tol=tol, **limit)


def tune_lassos(work: Workload, wanted: int) -> dict[str, Any]:
    """The alpha for `wanted` nonzeros, and each package's loosest tolerance for a gap of 1e-6."""
    A, b, m = sp.csc_matrix(work.A), work.b, len(work.b)

    def count(alpha: float) -> int:
        return int(np.count_nonzero(lasso("skglm", alpha, 1e-2).fit(A, b).coef_))

    alpha = alpha_for_count(count, abs(A.T @ b).max() / m, wanted)

    def gap(name: str, tol: float) -> float:
        w = lasso(name, alpha, tol).fit(A, b).coef_
        r = b - A @ w
        primal, t = r @ r / 2 + m * alpha * abs(w).sum(), r * min(1, m * alpha / abs(A.T @ r).max())
        return (primal - t @ b + t @ t / 2) / primal

    ladders = {"skglm": (1e-3, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6), "celer": (1e-6, 3e-7, 1e-7)}
    ladders["scikit-learn"] = ladders["celer"]
    tols = {
        name: loosest(ladder[:-1], lambda tol, name=name: gap(name, tol) <= 1e-6) or ladder[-1]
        for name, ladder in ladders.items()
    }
    return {"alpha": alpha, "count": count(alpha), "tols": tols}
