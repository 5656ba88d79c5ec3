"""The peers of a single solve: PyProximal's and PySINDy's SR3, the lasso solvers, and ridge.

Each has a call to time, and a search for its cheapest settings that meet the criterion.
"""

import importlib
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..accuracy import ACCURACY, cheapest, cpu_seconds
from ..data.workloads import Logistic, Workload
from ..harness import Report

Settings = dict[str, Any]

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
        self._A, self._transposed = A, A.T
        self.calls = 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._A @ x

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._transposed @ y


def run_pyproximal(work: Workload, settings: Settings, A: Any = None) -> np.ndarray:
    """Return x from PyProximal's SR3. `A`, if given, stands in for the workload's."""
    import pylops
    from pyproximal.optimization.sr3 import SR3

    def wrapped(M: Any) -> Any:
        adjoint = M.T if sp.issparse(M) else M.H
        return pylops.FunctionOperator(M.dot, adjoint.dot, *M.shape)

    C = pylops.Identity(work.A.shape[1]) if work.C is None else wrapped(work.C)
    options = {key: value for key, value in settings.items() if key != "reached"}
    return SR3(wrapped(work.A if A is None else A), C, work.b, work.kappa, work.lam, **options)


class _Progress(NamedTuple):
    """A point in a run of PyProximal. Of two points, the lesser is nearer, or else cheaper."""

    gap: float  # the objective above the target, or zero
    products: float
    outer_steps: int


class _Stop(Exception):
    pass


def _watch_pyproximal(
    work: Workload, target: float, settings: Settings, most_products: float, most_seconds: float
) -> _Progress:
    """Run PyProximal until it reaches the target or a limit, and return its best point."""
    module = importlib.import_module("pyproximal.optimization.sr3")
    name = "_lsqr" if settings["adaptive"] else "sp_lsqr"
    inner_solve = getattr(module, name)
    A = Counted(work.A)
    seen: list[_Progress] = []
    deadline = time.process_time() + most_seconds

    def watched(*arguments: Any, **options: Any) -> Any:
        out = inner_solve(*arguments, **options)
        gap = work.objective(out if settings["adaptive"] else out[0]) - target
        seen.append(_Progress(max(gap, 0.0), A.calls, len(seen) + 1))
        if gap <= 0 or A.calls > most_products or time.process_time() > deadline:
            raise _Stop
        return out

    with mock.patch.object(module, name, watched), suppress(_Stop):
        run_pyproximal(work, {**settings, "iter_lim_outer": 10**6}, A)
    return min(seen)


def _tune_pyproximal(name: str, work: Workload, target: float, most_seconds: float) -> Settings:
    """Search for PyProximal's cheapest settings, giving no run more than `most_seconds` of CPU.

    The inner limit moves each way until two values in a row need more products than the best.
    That is done for both values of `adaptive`, whose steps differ in cost, so CPU time decides
    between the two.
    """
    first_adaptive, first_limit = FIRST_TRIED[name]
    start = INNER_LIMITS.index(first_limit)
    finalists = []
    most_products = math.inf
    for adaptive in first_adaptive, not first_adaptive:
        best, chosen = _Progress(math.inf, math.inf, 0), {}
        for limits in INNER_LIMITS[start:], INNER_LIMITS[:start][::-1]:
            worse = 0
            for limit in limits:
                settings = {"adaptive": adaptive, "iter_lim_inner": limit}
                products = most_products if best.gap else best.products
                found = _watch_pyproximal(work, target, settings, products, most_seconds)
                worse = 0 if found < best else worse + 1
                if found < best:
                    best, chosen = found, settings
                if worse == 2:
                    break
        settings = {**chosen, "iter_lim_outer": best.outer_steps, "reached": bool(best.gap == 0)}
        finalists.append((best.gap, settings))
        # The other kind of step may be cheaper, so it is allowed somewhat more products.
        most_products = math.inf if best.gap else 1.3 * best.products
    if any(gap for gap, _ in finalists):
        return min(finalists, key=lambda each: each[0])[1]
    return min(
        (settings for _, settings in finalists),
        key=lambda settings: cpu_seconds(lambda: run_pyproximal(work, settings))[0],
    )


def pyproximal_settings(report: Report, name: str, work: Workload, target: float) -> Settings:
    """Return PyProximal's cheapest settings for the target objective. "reached" says if it is."""
    search = partial(_tune_pyproximal, name, work, target, 3 if report.quick else 150)
    return report.remembered(f"pyproximal-{name}", search)


def describe_pyproximal(settings: Settings) -> str:
    text = "adaptive={adaptive}, {iter_lim_outer} x {iter_lim_inner}".format(**settings)
    return text if settings["reached"] else f"{text}; never gets there"


PYSINDY_FEWEST_STEPS = 10  # it fails with a smaller `max_iter`


def pysindy_sr3(work: Workload, steps: int, tol: float) -> np.ndarray:
    """Return x from PySINDy's SR3, started at zero: its own start costs more than it saves."""
    import pysindy

    max_iter = max(steps, PYSINDY_FEWEST_STEPS)
    options = {"relax_coeff_nu": 1 / work.kappa, "max_iter": max_iter, "tol": tol}
    optimizer = pysindy.SR3(work.lam, "L1", initial_guess=np.zeros((1, work.A.shape[1])), **options)
    return optimizer.fit(work.A, work.b).coef_full_[0]


def tune_pysindy(work: Workload, target: float) -> Settings:
    """Return the fewest steps that take PySINDy to the target objective, and a `tol` to match.

    Its steps are those of the paper's Algorithm 1, so sr3nb can count them; the benchmark checks
    PySINDy's own x. Below its least `max_iter`, its `tol`, which bounds a step, has to stop it.
    """
    iterates = [np.zeros(work.A.shape[1])]

    def watch(state: Any) -> None:
        iterates.append(state.w.copy())
        if work.objective(state.x) <= target:
            raise StopIteration

    work.solve(method="pg", tol=0, linear_solver="cholesky", callback=watch)
    steps = len(iterates) - 1
    last_step = work.kappa * np.linalg.norm(iterates[-1] - iterates[-2])
    return {"steps": steps, "tol": 1.01 * last_step if steps < PYSINDY_FEWEST_STEPS else 1e-300}


def pysindy_l0(A: Any, b: Any, options: Settings, tol: float, from_zero: bool) -> Any:
    """Return PySINDy's fitted optimizer for a problem from `workloads.library`."""
    import pysindy

    cls = pysindy.ConstrainedSR3 if "constraint_lhs" in options else pysindy.SR3
    start = np.zeros((b.shape[1], A.shape[1])) if from_zero else None
    return cls(**options, max_iter=100, tol=tol, initial_guess=start).fit(A, b)


def tune_pysindy_l0(fit: Any, objective: Any, ours: float) -> Settings:
    """Return the least known objective, and the cheapest settings with which `fit` reaches it.

    The problem is not convex, so the least known objective is the lower of the two sides'.
    """
    least = min(ours, *(objective(fit(tol=1e-10, from_zero=zero)) for zero in (True, False)))
    starts = [{"from_zero": True}, {"from_zero": False}]
    found = cheapest(fit, starts, lambda fitted: objective(fitted) <= least * (1 + ACCURACY))
    return {"least": least, "settings": found}


def ridge_products(work: Workload) -> int:
    """Count the products with A or A^T that Jacobi-preconditioned CG needs for a ridge solve."""
    A = Counted(work.A)
    d = A.shape[1]
    H = LinearOperator((d, d), lambda x: A.rmatvec(A @ x) + work.kappa * x, dtype=float)
    jacobi = sp.diags_array(1 / (work.A.power(2).sum(axis=0) + work.kappa))
    seen = []

    def watch(x: np.ndarray) -> None:
        seen.append((work.loss(x) + work.kappa * (x @ x) / 2, A.calls))

    cg(H, A.rmatvec(work.b), rtol=1e-10, M=jacobi, callback=watch)
    target = min(seen)[0] * (1 + ACCURACY)
    return next(calls for objective, calls in seen if objective <= target)


def weight_for_count(count: Callable[[float], int], largest: float, wanted: int) -> float:
    """Bisect below `largest` for a penalty's weight that leaves `wanted` nonzeros, to within 5%."""
    low, high = largest * 1e-6, largest
    for _ in range(30):
        weight = max(math.sqrt(low * high), high / 8)  # small weights are slow, so descend gently
        found = count(weight)
        if abs(found - wanted) <= 0.05 * wanted:
            break
        low, high = (weight, high) if found > wanted else (low, weight)
    return weight


class Lassos:
    """The lasso solvers on a workload's data. `alpha` weighs the L1 norm against the mean loss."""

    def __init__(self, work: Workload) -> None:
        self._work = work
        self._logistic = isinstance(work, Logistic)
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
        takes_C = self._logistic and package != "skglm"
        options |= {"C": 1 / (alpha * len(b))} if takes_C else {"alpha": alpha}
        return cls(fit_intercept=False, **options).fit(A, b).coef_.ravel()

    def objective(self, alpha: float, w: np.ndarray) -> float:
        return self._work.loss(w) / len(self._work.b) + alpha * float(abs(w).sum())

    def tune(self, wanted: int) -> Settings:
        """Return the alpha for `wanted` nonzeros, its least objective, and each one's settings."""
        A, b = self._work.A, self._work.b
        alpha_max = abs(A.T @ b).max() / len(b) / (2 if self._logistic else 1)
        alpha = weight_for_count(
            lambda alpha: np.count_nonzero(self.fit("skglm", alpha, 1e-2)), alpha_max, wanted
        )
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
