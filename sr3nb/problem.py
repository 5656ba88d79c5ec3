"""The problem. Inputs are checked and brought to a few forms once, here."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from . import _checks
from .kernels import vectors
from .kernels.threads import default_threads
from .linear.system import System
from .methods import continuation, duality, path, refit
from .methods.monitor import Monitor, progress_bar
from .methods.task import LeastSquares, Outcome, Task
from .operators._maps.base import IdentityMap
from .operators._maps.convert import as_map
from .regularizers.base import Regularizer, check_regularizer, from_rows, to_rows
from .regularizers.penalties import L1
from .result import ConvergenceWarning, Path, Result

_L1 = L1()
_TOL, _MAX_ITER = 1e-5, 20_000
_PROBLEM_OPTIONS = ("n_threads",)


class Problem:
    """``1/2 ||A x - b||^2 + lam R(w) + kappa/2 ||C x - w||^2``, for any R and lam.

    It keeps its factor of ``H = A^H A + kappa C^H C`` between solves. It may share memory with
    `A` and `C`, so do not change them while it is in use.

    Parameters
    ----------
    A : sparse matrix, array_like or operator, shape (m, d)
        Real or complex. An operator is a SciPy LinearOperator or a PyLops operator.
    b : array_like, shape (m,) or (m, k)
        One target or k of them.
    C : as A, shape (n, d), optional
        The identity by default.
    kappa : float, optional
        By default ``||A||_F^2 / ||C||_F^2``; for an operator, a seeded estimate of that.
    linear_solver : {"auto", "cholesky", "cg"}
        How to solve with H. "auto" chooses from predicted fill and cost.
    n_threads : int, optional
        The most threads for sparse products. By default all cores, or NUMBA_NUM_THREADS.

    Examples
    --------
    >>> problem = Problem([[1, 0], [0, 1], [1, 1]], [4, 0, 4], kappa=1)
    >>> problem.solve(lam=problem.lam_max() / 2).support
    array([ True, False])
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        C: Any = None,
        kappa: float | None = None,
        linear_solver: str = "auto",
        n_threads: int | None = None,
    ) -> None:
        self._arguments = {"C": C, "linear_solver": linear_solver, "n_threads": n_threads}
        threads = default_threads() if n_threads is None else _checks.integer("n_threads", n_threads)
        self._given, A = A, as_map("A", A, threads)
        m, d = A.shape
        C = IdentityMap(d) if C is None else as_map("C", C, threads)
        if C.shape[1] != d:
            raise ValueError(f"C has {C.shape[1]} columns, but A has {d}")
        b = _checks.numeric("b", b)
        if b.ndim not in (1, 2) or len(b) != m:
            raise ValueError(f"b has shape {b.shape}; with the {m} rows of A it must be ({m},) or ({m}, k)")
        if b.size == 0:
            raise ValueError(f"b is empty: it has shape {b.shape}")
        dtype = np.dtype(complex if A.is_complex or C.is_complex else b.dtype)
        self._b = to_rows(b).astype(dtype, copy=False)
        _checks.squares("b", vectors.dot(self._b, self._b), b)
        if kappa is None:
            # Where A or C is zero the rule says nothing, and any kappa will do.
            kappa = A.squared_norm / C.squared_norm if A.squared_norm and C.squared_norm else 1.0
        kappa = _checks.number("kappa", kappa, strict=True)
        self._system = System(A, C, kappa, linear_solver, len(self._b))
        self._task = Task(self._system, LeastSquares(self._b), (C.shape[0], *b.shape[1:]), dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {"A": self._given, "b": self._out(self._b), "kappa": self.kappa, **self._arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Problem.__init__(self, **state)

    def __repr__(self) -> str:
        system = self._system
        return (
            f"Problem(A: {system.A.shape}, C: {system.C.shape}, kappa={self.kappa:.4g}, "
            f"linear_solver={system.solver.name!r})"
        )

    @property
    def kappa(self) -> float:
        """The kappa in use."""
        return self._system.kappa

    def _out(self, rows: np.ndarray) -> np.ndarray:
        return from_rows(rows, (-1, *self._task.shape[1:])).copy()

    def _in(self, name: str, w: ArrayLike) -> np.ndarray:
        checked = _checks.array(name, w, real=self._task.dtype.kind != "c")
        if checked.shape != self._task.shape:
            raise ValueError(f"{name} must have shape {self._task.shape}, got {checked.shape}")
        return to_rows(checked).astype(self._task.dtype, copy=False)

    def _solve_h(self, rhs: np.ndarray) -> np.ndarray:
        x, solved = self._system.solve(rhs)
        if not solved:
            _warn("CG did not finish its solve with H; raise kappa or use linear_solver='cholesky'")
        return x

    def _x_of(self, w: np.ndarray) -> np.ndarray:
        return self._solve_h(self._task.right_side(w))

    def x_of(self, w: ArrayLike) -> np.ndarray:
        """The x that minimises the objective for this w."""
        return self._out(self._x_of(self._in("w", w)))

    def value(self, w: ArrayLike) -> float:
        """The value function v(w): the objective without R, minimised over x."""
        rows = self._in("w", w)
        x = self._x_of(rows)
        distance = self._system.C.forward(x) - rows
        loss = self._task.loss.start(self._system, x).value()
        return float(loss + self.kappa * vectors.dot(distance, distance) / 2)

    @cached_property
    def F(self) -> LinearOperator:
        """F_kappa, of shape (m + n, n), for which ``v(w) = 1/2 ||F w - g||^2``."""
        A, C, root = self._system.A, self._system.C, np.sqrt(self.kappa)
        m, n = A.shape[0], C.shape[0]
        dtype = np.dtype(complex if A.is_complex or C.is_complex else float)

        def rows(columns: np.ndarray) -> np.ndarray:
            return to_rows(_checks.array("the vector", columns)) + np.zeros((), dtype)

        def forward(columns: np.ndarray) -> np.ndarray:
            w = rows(columns)
            x = self._solve_h(self.kappa * C.adjoint(w))
            return np.hstack([A.forward(x), root * (w - C.forward(x))]).T

        def adjoint(columns: np.ndarray) -> np.ndarray:
            top, bottom = rows(columns[:m]), root * rows(columns[m:])
            x = self._solve_h(A.adjoint(top) - C.adjoint(bottom))
            return (self.kappa * C.forward(x) + bottom).T

        return LinearOperator((m + n, n), forward, adjoint, forward, dtype, adjoint)

    @property
    def g(self) -> np.ndarray:
        """g_kappa, of shape (m + n,) or (m + n, k)."""
        x = self._solve_h(self._task.correlation)
        A, C = self._system.A, self._system.C
        return self._out(np.hstack([self._b - A.forward(x), np.sqrt(self.kappa) * C.forward(x)]))

    def _regularizer(self, regularizer: Any) -> Regularizer:
        checked = check_regularizer("regularizer", regularizer)
        self._task.bind(checked)  # raises if its weights or groups do not fit
        return checked

    def lam_max(self, regularizer: Regularizer = _L1) -> float:
        """The least lam at which w = 0, on the penalised entries, is a fixed point."""
        if self._regularizer(regularizer)._limit() is None:
            raise ValueError(
                f"regularizer {regularizer!r} has no lam_max; for a path, give lams yourself"
            )
        null, lam_max = continuation.null_solution(self._task, regularizer)
        if null.residual > _TOL:
            _warn("lam_max is inexact; raise kappa or use linear_solver='cholesky'")
        return lam_max

    def solve(
        self,
        regularizer: Regularizer = _L1,
        *,
        lam: float | None = None,
        method: str = "auto",
        tol: float = _TOL,
        max_iter: int = _MAX_ITER,
        w0: ArrayLike | None = None,
        callback: Callable[[Any], Any] | None = None,
        progress: bool = False,
    ) -> Result:
        """Minimise over x and w.

        Parameters
        ----------
        regularizer
            R.
        lam : float
            The weight of R. It may be left out when R is a constraint.
        method : {"auto", "pg", "fista"}
            "pg" and "fista" are the paper's Algorithms 1 and 3. "auto" is the preconditioned
            loop in x; for nonconvex R it walks lam down from `lam_max`, unless `w0` is given.
        tol : float
            The bound on `Result.residual`. The objective's relative error is about its square.
        max_iter : int
            The most steps.
        w0 : array_like, optional
            The start; zero by default.
        callback : callable, optional
            Gets an object with ``n_iter``, ``x``, ``w`` and ``residual`` after each step, and
            may raise StopIteration to end the solve.
        progress : bool
            Show a progress bar. Needs the extra "progress".

        Warns
        -----
        ConvergenceWarning
            If the result has not converged.
        """
        if lam is None and not self._regularizer(regularizer)._is_constraint:
            raise TypeError(f"lam is required for {regularizer!r}; lam_max() gives its scale")
        lams = [0.0 if lam is None else _checks.number("lam", lam)]
        with progress_bar(None, "step") if _checks.flag("progress", progress) else nullcontext() as bar:
            return next(self._results(regularizer, lams, bar, method, tol, max_iter, w0, callback))

    def path(
        self,
        regularizer: Regularizer = _L1,
        *,
        lams: ArrayLike | None = None,
        n_lams: int = 50,
        progress: bool = False,
        **options: Any,
    ) -> Path:
        """Solve for many lams, from the largest down, each started from the last.

        Parameters
        ----------
        regularizer
            R.
        lams : array_like, optional
            In any order, which the path keeps. By default `n_lams` values fall geometrically
            from `lam_max` until R's threshold is 1e-3 as high, or 1e-2 if m < d.
        n_lams : int
            The length of the default `lams`.
        progress : bool
            Show a progress bar over the lams.
        **options
            As for `solve`. `w0` starts the largest lam.
        """
        _known(options, ("method", "tol", "max_iter", "w0", "callback"))
        n_lams = _checks.integer("n_lams", n_lams)
        if lams is None:
            self.lam_max(regularizer)
            lams = path.default_lams(self._task, regularizer, n_lams)
        values = _checks.array("lams", lams, real=True)
        if values.ndim != 1 or values.size == 0 or values.min() < 0:
            raise ValueError(f"lams must be a nonempty list of numbers, none negative; got {lams}")
        order, results = np.argsort(-values, kind="stable"), []
        wanted = _checks.flag("progress", progress)
        with progress_bar(values.size, "lam") if wanted else nullcontext() as bar:
            for result in self._results(regularizer, values[order].tolist(), None, **options):
                results.append(result)
                if bar is not None:
                    bar.update()
        return Path([results[i] for i in np.argsort(order)])

    def _results(
        self,
        regularizer: Regularizer,
        lams: list[float],
        bar: Any = None,
        method: str = "auto",
        tol: float = _TOL,
        max_iter: int = _MAX_ITER,
        w0: ArrayLike | None = None,
        callback: Callable[[Any], Any] | None = None,
    ) -> Iterator[Result]:
        """The result for each of the falling `lams`, computed on demand."""
        task, regularizer = self._task, self._regularizer(regularizer)
        _checks.choice("method", method, ("auto", "pg", "fista"))
        tol, max_iter = _checks.number("tol", tol), _checks.integer("max_iter", max_iter)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, got {callback!r}")
        w = None if w0 is None else self._in("w0", w0)

        def new_monitor() -> Monitor:
            return Monitor(task.shape, max_iter, callback, bar)

        if method == "auto":
            x0 = None if w is None else self._x_of(w)
            outcomes = path.follow(task, regularizer, lams, tol, new_monitor, x0)
        else:
            accelerated = method == "fista"
            outcomes = path.follow_proximal(task, regularizer, lams, tol, new_monitor, w, accelerated)
        for lam, (outcome, monitor) in zip(lams, outcomes, strict=True):
            if not outcome.residual <= tol:
                _warn(_advice(outcome, monitor, method, tol, self._system.solver.name))
            yield Result(
                x=self._out(outcome.x),
                w=self._out(outcome.w),
                objective=outcome.objective,
                residual=outcome.residual,
                gap=duality.gap(task, regularizer, lam, outcome),
                converged=outcome.residual <= tol,
                n_iter=monitor.n_iter,
                method=method,
                linear_solver=self._system.solver.name,
                factorization=self._system.solver.factorization,
                lam=lam,
                kappa=self.kappa,
                regularizer=regularizer,
            )

    def refit(self, result: Result) -> np.ndarray:
        """Least squares in x with ``(C x)_i = 0`` wherever ``w_i = 0``, within the bounds of R.

        Where the fit is not unique, the x of least norm is returned.
        """
        if not isinstance(result, Result):
            raise TypeError(f"result must be a Result, got {type(result).__name__}")
        return self._out(refit.refit(self._task, result.regularizer, self._in("result.w", result.w)))


def _warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sr3nb."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def _known(options: dict[str, Any], names: tuple[str, ...]) -> None:
    for name in options:
        if name not in names:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(names)}")


def _advice(outcome: Outcome, monitor: Monitor, method: str, tol: float, solver: str) -> str:
    state = f"after {monitor.n_iter} steps, with residual {outcome.residual:.1e} > tol = {tol:g}"
    if monitor.interrupted:
        return f"the callback stopped the solve {state}; let it run on, or raise tol"
    if monitor.remaining:
        return f"rounding stalled the solve {state}; raise tol, or centre and scale A's columns"
    other = "use method='auto'" if method != "auto" else "centre and scale A's columns"
    factor = ", or try linear_solver='cholesky'" if solver == "cg" else ""
    return f"the solve ended {state}; raise max_iter or tol, lower kappa, {other}{factor}"


def solve(
    A: Any,
    b: ArrayLike,
    regularizer: Regularizer = _L1,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    C: Any = None,
    linear_solver: str = "auto",
    **options: Any,
) -> Result:
    """Minimise ``1/2 ||A x - b||^2 + lam R(w) + kappa/2 ||C x - w||^2`` over x and w.

    The arguments and options are those of `Problem` and `Problem.solve`.

    Examples
    --------
    >>> solve([[1, 0], [0, 1], [1, 1]], [4, 0, 4], lam=1.0, kappa=1.0).support
    array([ True, False])
    """
    _known(options, ("method", "tol", "max_iter", "w0", "callback", "progress", *_PROBLEM_OPTIONS))
    own = {name: options.pop(name) for name in _PROBLEM_OPTIONS if name in options}
    problem = Problem(A, b, C=C, kappa=kappa, linear_solver=linear_solver, **own)
    return problem.solve(regularizer, lam=lam, **options)
