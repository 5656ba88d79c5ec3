"""`Problem` and `solve`, through which every fit reaches the solver.

This module checks the arguments of each call, converts between the user's arrays and the solver's,
and gives the warnings. The algorithms are in `_solvers` and `_selection`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ._inputs import checks, containers, dask_frames, memory
from ._inputs.progress import progress_bar
from ._linalg import relaxed
from ._losses.base import LinearSystem
from ._penalties.base import Penalty
from ._runtime.layout import to_rows
from ._runtime.lazy import lazy
from ._runtime.warnings import warn
from ._selection import criteria, glm_subsets, subsets
from ._selection.inference import intervals
from ._solvers import diagnosis, driver, duality, null, path, trimming
from ._solvers.build import build_task
from ._solvers.monitor import Monitor
from ._solvers.refit import refit
from ._solvers.task import DEFAULT_MAX_ITER, DEFAULT_TOL, Options, Outcome, Task
from .regularizers.base import Regularizer, penalty_of
from .regularizers.penalties import L1
from .result import Inference, Path, Result, Subset

__all__ = ["Problem", "solve"]

_L1 = L1()
_PROBLEM_OPTIONS = (
    "linear_solver",
    "loss",
    "constraints",
    "trim",
    "n_threads",
    "sample_weight",
    "offset",
    "fit_intercept",
    "n_starts",
)
_SOLVE_OPTIONS = ("method", "tol", "max_iter", "w0", "callback", "progress")
_INEXACT = "raise kappa, scale the columns alike, or use linear_solver='cholesky'"


class Problem:
    """The data of an SR3 problem, to be solved for any regularizer R and weight lam::

        minimise over x, w:   1/2 ||A x - b||^2  +  lam R(w)  +  kappa/2 ||C x - w||^2

    A problem keeps its factor of ``H = A^H A + kappa C^H C`` between solves. It may share
    memory with `A` and `C`, so do not change them while it is in use.

    Parameters
    ----------
    A : sparse matrix, array_like, data frame, operator or Dask array, shape (m, d)
        Real or complex. An operator is a SciPy LinearOperator or a PyLops operator.
    b : array_like, shape (m,) or (m, k)
        One target or k of them. For a PyLops operator it may have the shape ``A.dimsd``.
    C : as A, shape (n, d), optional
        The identity by default. A list of matrices or operators is stacked.
    kappa : float, optional
        By default ``||A||_F^2 / ||C||_F^2``, with A weighted, and centred if there is an
        intercept; for an operator, a seeded estimate of that. For Poisson rates, it does not
        depend on the unit of the exposures.
    linear_solver : {"auto", "cholesky", "cg"}
        How to solve with H. "auto" chooses from predicted fill and cost, or uses the structure
        of `sr3nb.operators`, under the names "diagonal", "fourier" and "blocks".
    loss : str, Huber, Tweedie, NegativeBinomial or CustomLoss
        The loss: "least_squares", "huber", "logistic", "multinomial", "poisson", "gamma",
        "cox", or an object. `sr3nb.losses` has the formulas, and what each takes as b.
    constraints : scipy.optimize.LinearConstraint or Bounds, or a list of them, optional
        Linear constraints on x. A matrix with d columns binds each target; one with d k columns
        acts on ``x.ravel()``. `refit` gives sparse coefficients that satisfy them.
    trim : float
        The share of the rows to set aside as outliers, in [0, 1); with weights, of their weight.
    n_threads : int, optional
        The most threads for sparse products and long vectors. By default the cores that this
        process may use.
    sample_weight : array_like, shape (m,), optional
        Multiplies each row's loss. A whole number stands for so many copies of the row.
    offset : array_like, in the shape of ``A x``, optional
        Is added to ``A x``. One of shape (m,) serves every target.
    fit_intercept : bool
        Add an intercept to ``A x``, neither penalised nor relaxed. A sparse A stays sparse.
    n_starts : int, optional
        The number of starting points to try when R or `trim` makes the problem nonconvex. By
        default a nonconvex R gets up to 5, or only 2 if the first two reach similar objectives;
        `trim` gets up to 3; and a solve from `w0` or along a path gets 1.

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
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        fit_intercept: bool = False,
        n_starts: int | None = None,
    ) -> None:
        A, b, sample_weight, offset = dask_frames.read_together(
            {"A": A, "b": b, "sample_weight": sample_weight, "offset": offset}, in_blocks=True
        )
        # Pickles hold these, with b, the weights and the offset as the task has checked them.
        self._options: dict[str, Any] = {
            "A": A,
            "C": C,
            "linear_solver": linear_solver,
            "loss": loss,
            "constraints": constraints,
            "trim": trim,
            "n_threads": n_threads,
            "fit_intercept": fit_intercept,
            "n_starts": n_starts,
        }
        with memory.explained("A", A):
            self._task = build_task(
                b=b,
                kappa=kappa,
                sample_weight=sample_weight,
                offset=offset,
                one_solve=True,
                **self._options,
            )
        self._chose_kappa = kappa is None
        self._has_solved = False

    def __getstate__(self) -> dict[str, Any]:
        data = self._task.loss.data

        def as_given(rows: np.ndarray) -> np.ndarray:
            return rows.T if data.targets or len(rows) > 1 else rows[0]

        return self._options | {
            "b": as_given(data.b),
            "kappa": self.kappa,
            "sample_weight": data.weights,
            "offset": None if data.offset is None else as_given(data.offset),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Problem.__init__(self, **state)

    def __repr__(self) -> str:
        system = self._task.system
        return (
            f"Problem(A: {self._task.loss.data.A.shape}, C: {system.C.shape}, "
            f"kappa={self.kappa:.4g}, linear_solver={system.solver.name!r})"
        )

    @property
    def kappa(self) -> float:
        """The kappa in use."""
        return self._task.system.kappa

    # Conversions between the user's arrays and the solver's, which have one row for each target.

    def _from_user(self, name: str, given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        checked = checks.array(name, given, real=self._task.dtype.kind != "c")
        if checked.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {checked.shape}")
        return to_rows(checked).astype(self._task.dtype, copy=False)

    def _to_user(self, rows: np.ndarray) -> np.ndarray:
        system = self._task.system
        is_real = system.A.structure.real_domain and not system.C.is_complex
        return self._task.shaped(rows.real if is_real else rows).copy()

    def _intercept_to_user(self, values: np.ndarray) -> Any:
        if not self._task.loss.data.fit_intercept:
            return 0.0
        return values if self._task.shape[1:] else values.item()

    def _penalty(self, regularizer: Any) -> Penalty:
        R = penalty_of("regularizer", regularizer)
        self._task.bind(R)  # This raises if its weights or groups do not fit.
        return R

    def _explaining_memory_errors(self, *other_causes: str) -> Any:
        return memory.explained("A", self._task.loss.data.A, *other_causes)

    def _expect_many_solves(self) -> Task:
        """Return the task, which from now on may spend more on factoring H."""
        with self._explaining_memory_errors():
            self._task = self._task.for_many_solves()
        return self._task

    def _require_least_squares(self, what: str, allow_trim: bool = False) -> None:
        task = self._task
        departures = {
            "another loss": task.loss.quadratic is None,
            "constraints": task.constraints is not None,
            "trim": task.trim and not allow_trim,
        }
        for name, present in departures.items():
            if present:
                raise ValueError(f"{what} holds for plain least squares alone, not with {name}")

    # The problem as a function of w alone.

    def _best_x(self, w: ArrayLike) -> Outcome:
        task = self._expect_many_solves()
        outcome = null.minimize_over_x(task, self._from_user("w", w, task.shape))
        if outcome.residual > DEFAULT_TOL:
            warn(f"x(w) is inexact; {_INEXACT}")
        return outcome

    def x_of(self, w: ArrayLike) -> np.ndarray:
        """Return the x that minimises the objective for this w.

        Parameters
        ----------
        w : array_like, shape (n,) or (n, k)

        Returns
        -------
        ndarray, shape (d,) or (d, k)
            For least squares, ``H^-1 (A^H b + kappa C^H w)``.

        Examples
        --------
        >>> print(Problem([[1, 0], [0, 1]], [4, 2], kappa=1).x_of([2, 0]))
        [3. 1.]
        """
        return self._to_user(self._best_x(w).x)

    def value(self, w: ArrayLike) -> float:
        """Return the value function v(w): the objective without R, minimised over x.

        Parameters
        ----------
        w : array_like, shape (n,) or (n, k)

        Examples
        --------
        >>> round(Problem([[1, 0], [0, 1]], [4, 2], kappa=1).value([2, 0]), 6)
        2.0
        """
        return self._best_x(w).shown_objective

    def intercept(self, coefficients: ArrayLike) -> Any:
        """Return the best intercept for any coefficients, such as w or a refit.

        Parameters
        ----------
        coefficients : array_like, shape (d,) or (d, k)

        Returns
        -------
        float or ndarray
            One intercept for each target; 0.0 without `fit_intercept`.

        Examples
        --------
        >>> Problem([[0], [1], [2]], [5, 7, 9], fit_intercept=True).intercept([2])
        5.0
        """
        x = self._from_user("coefficients", coefficients, self._task.loss.x_shape)
        return self._intercept_to_user(trimming.intercept(self._task, x))

    def _uncompressed_system(self, what: str) -> LinearSystem:
        """Return the least-squares A and b with all m rows, uncompressed, as F and g need them."""
        self._require_least_squares(what)
        assert self._task.loss.quadratic_by_row is not None
        return self._task.loss.quadratic_by_row

    @lazy
    def F(self) -> LinearOperator:
        """The paper's F_kappa, of shape (m + n, n), for which ``v(w) = 1/2 ||F w - g||^2``."""
        return relaxed.operator(self._expect_many_solves().system, self._uncompressed_system("F").A)

    @property
    def g(self) -> np.ndarray:
        """The paper's g_kappa, of shape (m + n,) or (m + n, k)."""
        rows = relaxed.target(self._task.system, *self._uncompressed_system("g"))
        return self._task.shaped(rows).copy()

    def lam_max(self, regularizer: Regularizer = _L1) -> float:
        """Return the least lam at which w = 0, on the penalised entries, is a fixed point.

        It gives the scale of lam: a tenth of it is a fair first try.

        Parameters
        ----------
        regularizer
            A penalty that makes zeros. A constraint or a ridge has no lam_max.

        Examples
        --------
        >>> round(Problem([[1, 0], [0, 1]], [4, 2], kappa=1).lam_max(), 6)
        2.0
        """
        R = self._penalty(regularizer)
        if R.limit() is None:
            raise ValueError(
                f"regularizer {regularizer!r} has no lam_max; for a path, give lams yourself"
            )
        with self._explaining_memory_errors():
            outcome, lam_max = null.solution(self._expect_many_solves(), R)
        if outcome.residual > DEFAULT_TOL:
            warn(f"lam_max is inexact; {_INEXACT}")
        return lam_max

    # Solving.

    def solve(
        self,
        regularizer: Regularizer = _L1,
        *,
        lam: float | None = None,
        method: str = "auto",
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        w0: ArrayLike | None = None,
        callback: Callable[[Any], Any] | None = None,
        progress: bool = False,
    ) -> Result:
        """Minimise over x and w.

        Parameters
        ----------
        regularizer
            R, such as `L1`, `L0` or `TopK`.
        lam : float
            The weight of R. It may be left out when R is a constraint.
        method : {"auto", "pg", "fista"}
            "pg" and "fista" are the paper's Algorithms 1 and 3. "auto" is preconditioned L-BFGS
            in x; for nonconvex R it lowers lam in stages from `lam_max`, unless `w0` is given.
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

        Returns
        -------
        Result

        Warns
        -----
        ConvergenceWarning
            If the result has not converged.

        Examples
        --------
        >>> result = Problem([[1, 0], [0, 1]], [4, 1], kappa=1).solve(lam=1)
        >>> print(result.x.round(3), result.w.round(3))
        [3.  0.5] [2. 0.]
        """
        R = self._penalty(regularizer)
        if lam is None and not R.is_constraint:
            raise TypeError(f"lam is required for {regularizer!r}; lam_max() gives its scale")
        lam = 0.0 if lam is None else checks.number("lam", lam)
        options = self._checked_options(R, method, tol, max_iter, callback)
        # Only a first solve that takes one run of the loop may go without a factor of H.
        is_single = driver.is_convex(R, lam) and method == "auto" and w0 is None
        task = self._task if is_single and not self._has_solved else self._expect_many_solves()
        self._has_solved = True
        with progress_bar(progress, None, "step") as bar, self._explaining_memory_errors():
            monitor = Monitor(task.shape, options.max_iter, callback, bar)
            solver = driver.Driver(task, R, method).solver(lam, monitor)
            outcome = solver(task, options.tol, self._start(w0))
            result = self._result(regularizer, lam, options, outcome, monitor)
        # Badly scaled columns can lead a nonconvex solve to a poor local minimum.
        if self._chose_kappa and not driver.is_convex(R, lam) and diagnosis.swamping_units(task):
            diagnosis.refuse_lost_columns(task, lambda: outcome.w, R, lam)
        if self._chose_kappa and (cause := diagnosis.only_smooths(task, R, lam, outcome)):
            warn(cause, UserWarning)
        return result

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

        A long path of plain `L1` and least squares is followed by homotopy instead, if A is dense,
        of middling width and no wider than tall. `n_iter` then counts the changes of the support.

        Parameters
        ----------
        regularizer
            R, such as `L1`, `L0` or `TopK`.
        lams : array_like, optional
            In any order, which the path keeps. By default `n_lams` values fall geometrically
            from `lam_max` until R's threshold is 1e-3 as high, or 1e-2 if m < d.
        n_lams : int
            The length of the default `lams`.
        progress : bool
            Show a progress bar over the lams.
        **options
            As for `solve`. `w0` starts the largest lam.

        Returns
        -------
        Path
            A sequence of results, in the order of `lams`.

        Examples
        --------
        >>> path = Problem([[1, 0], [0, 1]], [4, 1], kappa=1).path(lams=[3, 1, 0.1])
        >>> [int(result.support.sum()) for result in path]
        [0, 1, 2]
        """
        checks.options(options, _SOLVE_OPTIONS)
        task, R = self._expect_many_solves(), self._penalty(regularizer)
        values = self._checked_lams(regularizer, lams, checks.integer("n_lams", n_lams))
        order = np.argsort(-values, kind="stable")
        falling = values[order]
        w0 = options.pop("w0", None)
        checked = self._checked_options(R, **options)

        results = []
        explaining = self._explaining_memory_errors("lams (n_lams)", "targets")
        with progress_bar(progress, values.size, "lam") as bar, explaining:
            outcomes = path.outcomes(task, R, falling, checked, self._start(w0))
            for lam, (outcome, monitor) in zip(falling.tolist(), outcomes, strict=True):
                results.append(self._result(regularizer, lam, checked, outcome, monitor))
                if bar is not None:
                    bar.update()
        return Path([results[i] for i in np.argsort(order)])

    def _checked_lams(self, regularizer: Regularizer, lams: Any, n_lams: int) -> np.ndarray:
        if lams is None:
            self._require_memory_for_results("n_lams", n_lams)
            self.lam_max(regularizer)  # This raises if there is none, and warns if it is inexact.
            lams = path.default_lams(self._task, self._penalty(regularizer), n_lams)
        values = checks.array("lams", lams, real=True)
        if values.ndim != 1 or values.size == 0 or values.min() < 0:
            raise ValueError(f"lams must be a nonempty list of numbers, none negative; got {lams}")
        self._require_memory_for_results("lams", values.size)
        return values

    def _require_memory_for_results(self, name: str, count: int) -> None:
        """Refuse a path whose results, each with its x and w, could not fit in memory."""
        task = self._task
        floats = task.targets * sum(task.system.C.shape) * task.dtype.itemsize // 8
        cause = f"{name} asks for {count:,} results"
        memory.require_floats(count * (floats + memory.RESULT_FLOATS), cause, "use fewer")

    def _checked_options(
        self,
        R: Penalty,
        method: str = "auto",
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        callback: Callable[[Any], Any] | None = None,
    ) -> Options:
        task = self._task
        checks.choice("method", method, driver.METHODS)
        tol = checks.number("tol", tol)
        max_iter = checks.integer("max_iter", max_iter)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, got {callback!r}")
        if method != "auto":
            self._require_least_squares(f"method={method!r}", allow_trim=True)
            if (task.n_starts or 1) > 1 and not (task.trim or R.convex):
                raise ValueError(f"n_starts needs method='auto'; method={method!r} has one start")
        return Options(tol, max_iter, method, callback)

    def _start(self, w0: ArrayLike | None) -> Outcome | None:
        if w0 is None:
            return None
        return null.start_at(self._task, self._from_user("w0", w0, self._task.shape))

    def _result(
        self,
        regularizer: Regularizer,
        lam: float,
        options: Options,
        outcome: Outcome,
        monitor: Monitor,
    ) -> Result:
        """Return an outcome as the user sees it, and warn of what is wrong with it."""
        task = self._task
        converged = outcome.residual <= options.tol
        if not converged:
            warn(diagnosis.advice(task, outcome, monitor, options.method, options.tol))
        if cause := outcome.loss.why_no_intercept():
            prefix = "once it is trimmed, " if task.trim else ""
            warn(f"{prefix}{cause}; the one given is huge", UserWarning)
        solver = task.system.solver
        return Result(
            x=self._to_user(outcome.x),
            w=self._to_user(outcome.w),
            objective=outcome.shown_objective,
            residual=outcome.residual,
            gap=duality.gap(task, penalty_of("regularizer", regularizer), lam, outcome),
            converged=converged,
            n_iter=monitor.n_iter,
            method=options.method,
            linear_solver=solver.name,
            factorization=solver.factorization,
            lam=lam,
            kappa=self.kappa,
            regularizer=regularizer,
            outliers=trimming.outliers(task, outcome.loss),
            intercept=self._intercept_to_user(outcome.loss.intercept(outcome.x)),
        )

    # Refitting and selecting.

    def _refit(self, result: Result) -> tuple[Task, np.ndarray]:
        """Return the task without the result's outliers, and the refit on it."""
        task = self._task
        w = self._from_user("result.w", result.w, task.shape)
        x = self._from_user("result.x", result.x, task.loss.x_shape)
        if task.trim:
            if result.outliers is None or len(result.outliers) != task.loss.data.A.shape[0]:
                raise ValueError("result comes from another problem: its outliers do not fit")
            task = trimming.without_outliers(task, result.outliers, x)
        return task, refit(task, penalty_of("result.regularizer", result.regularizer), x, w)

    def refit(self, result: Result) -> np.ndarray:
        """Return the unpenalised fit on the support of a result, which removes the bias of w.

        That is least squares in x with ``(C x)_i = 0`` wherever ``w_i = 0``, within the bounds of
        R. With another loss, that loss is minimised. With `trim`, the result's outliers stay out.
        With `constraints`, they hold, on a support that is enlarged if they need it.

        Parameters
        ----------
        result : Result
            A result of this problem.

        Returns
        -------
        ndarray, shape (d,) or (d, k)
            The coefficients; those of least norm if the fit is not unique, except that of columns
            which differ by a constant only the first is used. `intercept` gives their intercept.

        Examples
        --------
        >>> problem = Problem([[1, 0], [0, 1]], [4, 1], kappa=1)
        >>> print(problem.refit(problem.solve(lam=1)))
        [4. 0.]
        """
        if not isinstance(result, Result):
            raise TypeError(f"result must be a Result, got {type(result).__name__}")
        return self._to_user(self._refit(result)[1])

    def subset(
        self, k: int | None = None, *, criterion: str = "ebic", keep: ArrayLike | None = None
    ) -> Subset:
        """Find the columns that explain b best, with no lam to choose and whatever their units.

        Low-accuracy SR3 solves propose columns, and a local search improves the set until no single
        addition, removal or swap does. The result is often the best set, but is not proved to be.
        With another loss than least squares, only the moves that look promising are fitted. Where
        the columns separate the classes, the fit is scaled down to calibrate its probabilities.

        Parameters
        ----------
        k : int, optional
            How many columns to choose. Fewer come back if no more are independent of each other.
        criterion : {"ebic", "bic", "aic"}
            Without `k`, it chooses the size, as in `select`. With more columns than rows, the
            penalty of "ebic" is raised by up to ``m / (m - size)``, for the rows that are used up.
        keep : array_like of int, optional
            Columns that must be in the set. They count towards `k`.

        Returns
        -------
        Subset

        Examples
        --------
        >>> Problem([[1, 0, 1], [0, 1, 1], [1, 1, 0], [2, 0, 1]], [2, 0, 2, 4]).subset()
        Subset([0] of 3 columns, 0 with alternatives)
        """
        task, d = self._expect_many_solves(), self._task.system.A.shape[1]
        subsets.require_suitable(task, "subset")
        kept = checks.indices("keep", [] if keep is None else keep, d)
        if k is not None and not kept.size <= (k := checks.integer("k", k, low=0)) <= d:
            raise ValueError(
                f"k must lie between the {kept.size} columns of keep and all {d}, got {k}"
            )
        search = subsets if task.loss.is_quadratic else glm_subsets
        name = checks.choice("criterion", criterion, criteria.NAMES)
        with self._explaining_memory_errors():
            found = search.best_subset(task, k, name, kept)
        intercept = self._intercept_to_user(found.intercept)
        alternatives = {column: others.tolist() for column, others in found.alternatives.items()}
        return Subset(
            self._to_user(found.x), intercept, np.isin(np.arange(d), found.columns), alternatives
        )

    def infer(
        self,
        support: ArrayLike | None = None,
        *,
        columns: ArrayLike | None = None,
        level: float = 0.95,
        robust: bool | None = None,
        clusters: ArrayLike | None = None,
    ) -> Inference:
        """Estimate the effects of columns, chosen or not, with intervals and p-values.

        If the rows can support all the columns, this is their classical fit. Otherwise each column
        is fitted beside the support, with the others as small random effects. It takes one real
        target, and any loss but Huber's, the multinomial or a `CustomLoss`.

        Parameters
        ----------
        support : array_like, optional
            The columns that a sparse fit has chosen: a mask, indices or a frame's names. By default
            they are those of `subset`.
        columns : array_like, optional
            The columns to report, by index or by name. By default they are all reported if the
            problem is small enough to factor, and otherwise those of the support are.
        level : float, default 0.95
            The intervals' nominal coverage.
        robust : bool, optional
            By default, the errors allow for uneven noise, overdispersion and weights of any kind.
            False gives the model's own errors, with whole weights as repeated rows. True gives the
            plain sandwich estimate, which is unknown for an effect that rests on one row. Unless it
            is False, log odds ratios are corrected for their bias in small samples.
        clusters : array_like, optional
            A label for each row. The noise of rows that share one may be correlated.

        Returns
        -------
        Inference

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> A = rng.standard_normal((50, 100))
        >>> print(Problem(A, 3 * A[:, 2] + rng.standard_normal(50)).infer().discoveries())
        [2]
        """
        task = self._expect_many_solves()
        given, d = self._options["A"], task.system.A.shape[1]
        labels = containers.column_names(getattr(given, "header", given))
        names = np.array([*map(str, labels)] or [f"x{j}" for j in range(d)], object)
        asked = (
            None if columns is None else checks.ordered_columns("columns", columns, names, names)
        )
        given = (
            None if support is None else checks.ordered_columns("support", support, names, names)
        )

        def mask() -> np.ndarray:
            return self.subset().support if given is None else np.isin(np.arange(d), given)

        request = intervals.Request(asked, level, robust, clusters)
        with self._explaining_memory_errors():
            return intervals.infer(task, intervals.Columns.of_matrix(names), mask, request)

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
            also penalises the search among supports, which matters when columns are many.
            With another loss than least squares, the fit is judged by its deviance, which for
            Huber, Gamma and Tweedie is divided by their estimated dispersion.
        noise : float, optional
            The known standard deviation of the noise in b; under weights that are not whole, in a
            row of average weight. It picks the sparsest point whose refit leaves residuals no
            larger than such noise would.
        nonzeros : int, optional
            Picks the point whose count of nonzeros in w is nearest.

        Returns
        -------
        Result
            One of the path's results.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> A = rng.standard_normal((50, 8))
        >>> problem = Problem(A, 3 * A[:, 2] + rng.standard_normal(50))
        >>> print(np.flatnonzero(problem.select(problem.path()).support))
        [2]
        """
        if not isinstance(path, Path) or not len(path):
            raise TypeError(f"path must be a Path with at least one point, got {path!r}")
        if sum(rule is not None for rule in (criterion, noise, nonzeros)) > 1:
            raise ValueError("give only one of criterion, noise and nonzeros")
        if nonzeros is not None:
            return criteria.by_count(path, checks.integer("nonzeros", nonzeros, low=0))
        task = self._task
        if not task.loss.has_rows:
            raise ValueError("criterion and noise are not supported with a CustomLoss")
        if noise is not None and not task.loss.is_quadratic:
            raise ValueError("noise holds for least squares alone")
        if noise is not None:
            best = criteria.by_noise(
                path, task, self._refit, checks.number("noise", noise, strict=True)
            )
        else:
            name = "ebic" if criterion is None else criterion
            best = criteria.by_criterion(
                path, task, self._refit, checks.choice("criterion", name, criteria.NAMES)
            )
        if not (R := penalty_of("regularizer", best.regularizer)).has_units:
            diagnosis.refuse_lost_columns(task, lambda: self._refit(best)[1], R, lam=0)
        return best


def split_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take the options of `Problem` out of `options`, leaving those of its `solve`."""
    checks.options(options, _SOLVE_OPTIONS + _PROBLEM_OPTIONS)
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

    This is a `Problem` that is solved once. Make one yourself to solve it again, or to refit.

    Parameters
    ----------
    A : sparse matrix, array_like, data frame, operator or Dask array, shape (m, d)
    b : array_like, shape (m,) or (m, k)
    regularizer
        R, such as `L1`, `L0` or `TopK`.
    lam : float
        The weight of R. It may be left out when R is a constraint.
    kappa : float, optional
        How tightly w is tied to ``C x``. By default ``||A||_F^2 / ||C||_F^2``.
    C : as A, shape (n, d), optional
        The identity by default.
    linear_solver : {"auto", "cholesky", "cg"}
        As for `Problem`.
    **options
        The other arguments of `Problem`, such as `loss` and `fit_intercept`, and those of
        `Problem.solve`, such as `tol`.

    Returns
    -------
    Result

    Examples
    --------
    >>> solve([[1, 0], [0, 1], [1, 1]], [4, 0, 4], lam=1.0, kappa=1.0).support
    array([ True, False])
    """
    problem = Problem(A, b, C=C, kappa=kappa, linear_solver=linear_solver, **split_options(options))
    return problem.solve(regularizer, lam=lam, **options)
