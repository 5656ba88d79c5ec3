"""The other SR3 solvers and a ridge solve, each at its cheapest settings that are accurate."""

import importlib
import math
import time
from contextlib import suppress
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .accuracy import ACCURACY, cheapest, cpu_seconds
from .workloads import Workload

INNER_LIMITS = (1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300)
# Where the search for `adaptive` and the inner limit begins. A good start only makes it shorter.
FIRST_TRIED = {
    "text": (True, 3),
    "insteval": (False, 30),
    "flights": (False, 100),
    "deblur": (True, 3),
    "inpaint": (True, 10),
}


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
    deadline = time.process_time() + seconds

    def watched(*arguments: Any, **options: Any) -> Any:
        out = inner(*arguments, **options)
        excess = work.objective(out if settings["adaptive"] else out[0]) - target
        seen.append((max(excess, 0.0), A.calls, len(seen) + 1))
        if excess <= 0 or A.calls > calls or time.process_time() > deadline:
            raise _Stop
        return out

    with mock.patch.object(module, name, watched), suppress(_Stop):
        run_pyproximal(work, {**settings, "iter_lim_outer": 10**6}, A)
    return min(seen)


def tune_pyproximal(name: str, work: Workload, target: float, seconds: float) -> dict[str, Any]:
    """The inner limit moves each way until two rungs in a row need more products than the best.

    That is done for both values of `adaptive`, whose steps differ in cost, so CPU time decides
    between the two. No run may take more than `seconds` of it.
    """
    first, start = FIRST_TRIED[name][0], INNER_LIMITS.index(FIRST_TRIED[name][1])
    finalists, most = [], math.inf
    for adaptive in first, not first:
        best, chosen = (math.inf, math.inf, 0), {}
        for rungs in INNER_LIMITS[start:], INNER_LIMITS[:start][::-1]:
            worse = 0
            for inner in rungs:
                settings = {"adaptive": adaptive, "iter_lim_inner": inner}
                calls = most if best[0] else best[1]
                found = _watch_pyproximal(work, target, settings, calls, seconds)
                worse = 0 if found < best else worse + 1
                if found < best:
                    best, chosen = found, settings
                if worse == 2:
                    break
        settings = {**chosen, "iter_lim_outer": best[2], "reached": bool(best[0] == 0)}
        finalists.append((best[0], settings))
        most = math.inf if best[0] else 1.3 * best[1]
    if any(excess for excess, _ in finalists):
        return min(finalists, key=lambda each: each[0])[1]
    return min(
        (settings for _, settings in finalists),
        key=lambda settings: cpu_seconds(lambda: run_pyproximal(work, settings))[0],
    )


def describe_pyproximal(settings: dict[str, Any]) -> str:
    text = "adaptive={adaptive}, {iter_lim_outer} x {iter_lim_inner}".format(**settings)
    return text if settings["reached"] else f"{text}; never gets there"


def pysindy_sr3(work: Workload, steps: int, tol: float) -> np.ndarray:
    """From zero: its default start is a least-squares fit, which costs more than it saves."""
    import pysindy

    options = {"relax_coeff_nu": 1 / work.kappa, "max_iter": max(steps, 10), "tol": tol}
    optimizer = pysindy.SR3(work.lam, "L1", initial_guess=np.zeros((1, work.A.shape[1])), **options)
    return optimizer.fit(work.A, work.b).coef_full_[0]


def tune_pysindy(work: Workload, target: float) -> dict[str, Any]:
    """Its steps are those of Algorithm 1, so ours can count them; the benchmark checks its x.

    It fails with a `max_iter` below 10, so there its `tol`, which bounds a step, has to stop it.
    """
    iterates = [np.zeros(work.A.shape[1])]

    def watch(state: Any) -> None:
        iterates.append(state.w.copy())
        if work.objective(state.x) <= target:
            raise StopIteration

    work.solve(method="pg", tol=0, linear_solver="cholesky", callback=watch)
    steps, last = len(iterates) - 1, work.kappa * np.linalg.norm(iterates[-1] - iterates[-2])
    return {"steps": steps, "tol": 1.01 * last if steps < 10 else 1e-300}


def pysindy_l0(A: Any, b: Any, options: dict[str, Any], tol: float, from_zero: bool) -> Any:
    import pysindy

    cls = pysindy.ConstrainedSR3 if "constraint_lhs" in options else pysindy.SR3
    start = np.zeros((b.shape[1], A.shape[1])) if from_zero else None
    return cls(**options, max_iter=100, tol=tol, initial_guess=start).fit(A, b)


def tune_pysindy_l0(fit: Any, objective: Any, ours: float) -> dict[str, Any]:
    """The problem is not convex, so the least known objective is the lower of the two sides'."""
    least = min(ours, *(objective(fit(tol=1e-10, from_zero=zero)) for zero in (True, False)))
    starts = [{"from_zero": True}, {"from_zero": False}]
    found = cheapest(fit, starts, lambda fitted: objective(fitted) <= least * (1 + ACCURACY))
    return {"least": least, "settings": found}


def ridge_products(work: Workload) -> int:
    """Products with A or its transpose that Jacobi-preconditioned CG needs for a ridge solve."""
    A, d, seen = Counted(work.A), work.A.shape[1], []
    H = LinearOperator((d, d), lambda x: A.rmatvec(A @ x) + work.kappa * x, dtype=float)
    jacobi = sp.diags_array(1 / (work.A.power(2).sum(axis=0) + work.kappa))

    def watch(x: np.ndarray) -> None:
        seen.append((work.loss(x) + work.kappa * (x @ x) / 2, A.calls))

    cg(H, A.rmatvec(work.b), rtol=1e-10, M=jacobi, callback=watch)
    target = min(seen)[0] * (1 + ACCURACY)
    return next(calls for objective, calls in seen if objective <= target)
