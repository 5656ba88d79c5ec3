"""The problem. Inputs are checked and brought to a few forms once, here."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from . import _checks, losses
from . import _selection as selection
from ._kernels import vectors
from ._linear import relaxed
from ._linear.system import System
from ._solve import duality, null, path, trimming
from ._solve.losses import Pointwise, Smooth
from ._solve.monitor import Monitor, progress_bar
from ._solve.polyhedron import as_polyhedron
from ._solve.refit import refit
from ._solve.task import LeastSquares, Outcome, Task
from .operators._maps.base import IdentityMap
from .operators._maps.convert import as_map
from .regularizers.base import Regularizer, check_regularizer, from_rows, to_rows
from .regularizers.penalties import L1
from .result import Path, Result

__all__ = ["Problem", "solve"]

_L1 = L1()
_TOL, _MAX_ITER = 1e-5, 20_000
_PROBLEM_OPTIONS = ("linear_solver", "loss", "constraints", "trim", "n_threads")
_SOLVE_OPTIONS = ("method", "tol", "max_iter", "w0", "callback", "progress")


class Problem:
    """``1/2 ||A x - b||^2 + lam R(w) + kappa/2 ||C x - w||^2``, for any R and lam.

    It keeps its factor of ``H = A^H A + kappa C^H C`` between solves. It may share memory with
    `A` and `C`, so do not change them while it is in use.

    Parameters
    ----------
    A : sparse matrix, array_like, operator or Dask array, shape (m, d)
        Real or complex. An operator is a SciPy LinearOperator or a PyLops operator.
    b : array_like, shape (m,) or (m, k)
        One target or k of them.
    C : as A, shape (n, d), optional
        The identity by default.
    kappa : float, optional
        By default ``||A||_F^2 / ||C||_F^2``; for an operator, a seeded estimate of that.
    linear_solver : {"auto", "cholesky", "cg"}
        How to solve with H. "auto" chooses from predicted fill and cost, or uses the structure
        of `sr3nb.operators`, under the names "diagonal", "fourier" and "blocks".
    loss : str, Huber or CustomLoss
        The data term: "least_squares", "logistic", "poisson", "huber", or an object.
    constraints : scipy.optimize.LinearConstraint or Bounds, or a list of them, optional
        Linear constraints on x. A matrix with d columns binds each target; one with d k columns
        acts on ``x.ravel()``. `refit` gives sparse coefficients that satisfy them.
    trim : float
        The share of the rows to set aside as outliers, in [0, 1).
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
        loss: Any = "least_squares",
        constraints: Any = None,
        trim: float = 0.0,
        n_threads: int | None = None,
    ) -> None:
        self._arguments = {"C": C, "linear_solver": linear_solver, "n_threads": n_threads}
        self._arguments.update(loss=loss, constraints=constraints, trim=trim)
        threads = _checks.threads(n_threads)
        self._given, A = A, as_map("A", A, threads)
        m, d = A.shape
        C = IdentityMap(d) if C is None else as_map("C", C, threads)
        if C.shape[1] != d:
            raise ValueError(f"C has {C.shape[1]} columns, but A has {d}")
        b = _checks.numeric("b", b)
        if b.ndim not in (1, 2) or len(b) != m:
            raise ValueError(
                f"b has shape {b.shape}; with the {m} rows of A it must be ({m},) or ({m}, k)"
            )
        if b.size == 0:
            raise ValueError(f"b is empty: it has shape {b.shape}")
        dtype = np.dtype(complex if A.is_complex or C.is_complex else b.dtype)
        self._b = to_rows(b).astype(dtype, copy=False)
        _checks.squares("b", vectors.dot(self._b, self._b), b)
        A.expect(self._b)
        if kappa is None:
            # Where A or C is zero the rule says nothing, and any kappa will do.
            kappa = A.squared_norm / C.squared_norm if A.squared_norm and C.squared_norm else 1.0
        kappa = _checks.number("kappa", kappa, strict=True)
        data_term = losses._bind(loss, self._b, b.shape[1:])
        if constraints is not None and dtype.kind == "c":
            raise ValueError("constraints are not supported with complex data")
        polyhedron = as_polyhedron(constraints, d, len(self._b))
        trimmed = round(_checks.number("trim", trim) * m)
        if trimmed >= m:
            raise ValueError(f"trim must be below 1 and leave a row of the {m}, got {trim!r}")
        if trim and isinstance(data_term, Smooth):
            raise ValueError("trim is not supported with a CustomLoss, which has no rows")
        self._system = System(A, C, kappa, linear_solver, len(self._b))
        shape = (C.shape[0], *b.shape[1:])
        self._task = Task(self._system, data_term, shape, dtype, polyhedron, trimmed)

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

    def _objective(self, outcome: Outcome) -> float:
        loss = self._task.loss
        return outcome.objective + (
            loss.constant(outcome.outliers) if isinstance(loss, Pointwise) else 0
        )

    def _best_x(self, name: str, w: ArrayLike) -> Outcome:
        outcome = null.best_x(self._task, self._in(name, w))
        if outcome.residual > _TOL:
            _checks.warn(f"x({name}) is inexact; raise kappa or use linear_solver='cholesky'")
        return outcome

    def x_of(self, w: ArrayLike) -> np.ndarray:
        """The x that minimises the objective for this w."""
        return self._out(self._best_x("w", w).x)

    def value(self, w: ArrayLike) -> float:
        """The value function v(w): the objective without R, minimised over x."""
        return self._objective(self._best_x("w", w))

    def _require_plain(self, what: str, trimming_too: bool = False) -> None:
        task = self._task
        departures = {
            "another loss": not isinstance(task.loss, LeastSquares),
            "constraints": task.constraints is not None,
            "trim": task.trim and not trimming_too,
        }
        for name, present in departures.items():
            if present:
                raise ValueError(f"{what} holds for plain least squares alone, not with {name}")

    @cached_property
    def F(self) -> LinearOperator:
        """F_kappa, of shape (m + n, n), for which ``v(w) = 1/2 ||F w - g||^2``."""
        self._require_plain("F")
        return relaxed.operator(self._system)

    @property
    def g(self) -> np.ndarray:
        """g_kappa, of shape (m + n,) or (m + n, k)."""
        self._require_plain("g")
        return self._out(relaxed.target(self._system, self._b))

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
        found, lam_max = null.solution(self._task, regularizer)
        if found.residual > _TOL:
            _checks.warn("lam_max is inexact; raise kappa or use linear_solver='cholesky'")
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
        with progress_bar(progress, None, "step") as bar:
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
        _checks.options(options, _SOLVE_OPTIONS)
        n_lams = _checks.integer("n_lams", n_lams)
        if lams is None:
            self.lam_max(regularizer)
            lams = path.default_lams(self._task, regularizer, n_lams)
        values = _checks.array("lams", lams, real=True)
        if values.ndim != 1 or values.size == 0 or values.min() < 0:
            raise ValueError(f"lams must be a nonempty list of numbers, none negative; got {lams}")
        order, results = np.argsort(-values, kind="stable"), []
        with progress_bar(progress, values.size, "lam") as bar:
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
        warn: bool = True,
        x0: np.ndarray | None = None,
    ) -> Iterator[Result]:
        """The result for each of the falling `lams`, computed on demand."""
        task, regularizer = self._task, self._regularizer(regularizer)
        _checks.choice("method", method, ("auto", "pg", "fista"))
        tol, max_iter = _checks.number("tol", tol), _checks.integer("max_iter", max_iter)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, got {callback!r}")
        if method != "auto":
            self._require_plain(f"method={method!r}", trimming_too=True)
        start = None if w0 is None else self._best_x("w0", w0)._replace(w=self._in("w0", w0))
        if x0 is not None:
            start = Outcome(to_rows(x0), task.zeros(task.shape[0]), np.inf, np.inf, None)

        def new_monitor() -> Monitor:
            return Monitor(task.shape, max_iter, callback, bar)

        outcomes = path.follow(task, regularizer, lams, method, tol, new_monitor, start)
        for lam, (outcome, monitor) in zip(lams, outcomes, strict=True):
            if warn and not outcome.residual <= tol:
                _checks.warn(_advice(outcome, monitor, method, tol, self._system.solver.name))
            yield Result(
                x=self._out(outcome.x),
                w=self._out(outcome.w),
                objective=self._objective(outcome),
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
                outliers=outcome.outliers,
            )

    def refit(self, result: Result) -> np.ndarray:
        """Least squares in x with ``(C x)_i = 0`` wherever ``w_i = 0``, within the bounds of R.

        Where the fit is not unique, the x of least norm is returned. With another loss, that loss
        is minimised; with `trim`, the result's outliers stay out; with `constraints`, they hold,
        on a support that is enlarged if they need it.
        """
        if not isinstance(result, Result):
            raise TypeError(f"result must be a Result, got {type(result).__name__}")
        task, w = self._task, self._in("result.w", result.w)
        if task.trim:
            if result.outliers is None or len(result.outliers) != self._b.shape[1]:
                raise ValueError("result comes from another problem: its outliers do not fit")
            task = trimming.without(task, result.outliers)
        return self._out(refit(task, result.regularizer, to_rows(result.x), w))

    def select(
        self,
        path: Path,
        criterion: str | None = None,
        *,
        noise: float | None = None,
        nonzeros: int | None = None,
    ) -> Result:
        """Pick a point of a path, with no held-out data. Give at most one of the three rules.

        Parameters
        ----------
        path : Path
            A path of this problem.
        criterion : {"ebic", "bic", "aic"}, optional
            The information criterion to minimise, for each point's `refit`. The default, "ebic",
            also charges for the search among supports, which matters when columns are many.
        noise : float, optional
            The known standard deviation of the noise in b. It picks the sparsest point whose refit
            leaves no more than such noise would.
        nonzeros : int, optional
            Picks the point whose count of nonzeros in w is nearest.
        """
        if not isinstance(path, Path) or not len(path):
            raise TypeError(f"path must be a Path with at least one point, got {path!r}")
        if sum(rule is not None for rule in (criterion, noise, nonzeros)) > 1:
            raise ValueError("give only one of criterion, noise and nonzeros")
        if nonzeros is not None:
            return selection.by_count(path, _checks.integer("nonzeros", nonzeros, low=0))
        if not isinstance(self._task.loss, LeastSquares):
            raise ValueError("criterion and noise hold for least squares alone, not another loss")

        def misfit(result: Result) -> np.ndarray:
            residual = self._system.A.forward(to_rows(self.refit(result))) - self._b
            return residual if result.outliers is None else residual[:, ~result.outliers]

        size = self._b.size - self._task.trim * len(self._b)
        if noise is not None:
            return selection.by_noise(
                path, misfit, size, _checks.number("noise", noise, strict=True)
            )
        name = _checks.choice(
            "criterion", "ebic" if criterion is None else criterion, selection.CRITERIA
        )
        return selection.by_criterion(path, misfit, size, name)


def _advice(outcome: Outcome, monitor: Monitor, method: str, tol: float, solver: str) -> str:
    state = f"after {monitor.n_iter} steps, with residual {outcome.residual:.1e} > tol = {tol:g}"
    if monitor.interrupted:
        return f"the callback stopped the solve {state}; let it run on, or raise tol"
    if monitor.remaining:
        return f"rounding stalled the solve {state}; raise tol, or centre and scale A's columns"
    other = "use method='auto'" if method != "auto" else "centre and scale A's columns"
    factor = ", or try linear_solver='cholesky'" if solver == "cg" else ""
    return f"the solve ended {state}; raise max_iter or tol, lower kappa, {other}{factor}"


def split_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take the options of `Problem` out of `options`, leaving those of its `solve`."""
    _checks.options(options, _SOLVE_OPTIONS + _PROBLEM_OPTIONS)
    return {name: options.pop(name) for name in _PROBLEM_OPTIONS if name in options}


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
    problem = Problem(A, b, C=C, kappa=kappa, linear_solver=linear_solver, **split_options(options))
    return problem.solve(regularizer, lam=lam, **options)
