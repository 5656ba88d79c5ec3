"""The completion of a matrix from its observed entries, which come as a COO array.

Both routes first settle lam and the standardization, and return x and w in the data's units.
`complete_dense` hands the problem to the general solver, so it takes all of that solver's options.
`complete_sparse` works on factors, and never forms the matrix.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._inputs import checks
from ..._inputs.progress import progress_bar
from ..._penalties.moduli import singular_values
from ..._runtime.warnings import warn
from ..._solvers.monitor import Monitor
from ...operators import Mask
from ...problem import solve
from ...regularizers.base import penalty_of
from ...regularizers.composite import Spectral
from ...result import Result
from ..options import ROW_OPTIONS, refuse, require_least_squares
from . import solver, standardize, tuning
from .tuning import CompletionSettings, StandardizedProblem

_SPARSE_TOL = 1e-4
_SPARSE_MAX_ITER = 2000
# Filled entries are suspect if they lie this many standard deviations from the means, in RMS.
_RUNAWAY = 3.0
_MOST_CHECKED = 100_000  # entries, sampled to look for such a runaway
# With fewer entries, a bound on the rank is taken as it is: each one held out may be indispensable.
_FEWEST_TO_TUNE = 30
# These options refer to x in the data's units, so the data cannot be standardized under them.
_OPTIONS_IN_DATA_UNITS = {"constraints", "C"}
# Under these options, a least-squares fit of the factors is no guide to the answer or not wanted.
_OPTIONS_BEYOND_FACTORS = _OPTIONS_IN_DATA_UNITS | {"loss", "trim", "w0"}


class SparsePlusLowRank(LinearOperator):
    """The matrix ``left @ right.T + sparse``, as an operator."""

    def __init__(self, left: np.ndarray, right: np.ndarray, sparse: Any) -> None:
        super().__init__(left.dtype, sparse.shape)
        self._left, self._right, self._sparse = left, right, sparse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._left, self._right, self._sparse)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._left @ (self._right.T @ columns) + self._sparse @ columns

    def _adjoint(self) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self._right.conj(), self._left.conj(), self._sparse.conj().T)

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        stored = self._sparse[rows, columns] if rows.size else 0
        return solver.product_entries(self._left, self._right, rows, columns) + stored

    def toarray(self) -> np.ndarray:
        """Return the whole matrix as an array."""
        return self._left @ self._right.T + self._sparse.toarray()


def entries_at(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``matrix[rows, columns]``, for an array or a `SparsePlusLowRank`."""
    if isinstance(matrix, SparsePlusLowRank):
        flat = matrix._entries(rows.flatten(), columns.flatten())  # noqa: SLF001
        return flat.reshape(rows.shape)
    return matrix[rows, columns]


def _fill_empty_lines(lines: np.ndarray, observed: np.ndarray) -> None:
    """Replace each row of `lines` that is not among the `observed` by the mean of those that are.

    Nothing is known of such a row or column of the matrix, and the penalty would make it zero.
    """
    is_empty = np.bincount(observed, minlength=len(lines)) == 0
    lines[is_empty] = lines[~is_empty].mean(axis=0)


def _warn_of_runaway(entries: Any, x: Any, rank: int) -> None:
    """Warn if the filled entries dwarf the data, as those of a nonconvex fit can."""
    size, width = math.prod(entries.shape), entries.shape[1]
    rng = np.random.default_rng(0)
    places = np.arange(size) if size <= _MOST_CHECKED else rng.integers(size, size=_MOST_CHECKED)
    missing = ~np.isin(places, entries.row.astype(np.int64) * width + entries.col)
    rows, columns = np.divmod(places[missing], width)
    informed = np.isin(rows, entries.row) & np.isin(columns, entries.col)
    if not (rank and informed.any()):
        return
    rows, columns = rows[informed], columns[informed]
    variables = standardize.by_line(entries, standardize.variable_axis(entries))
    z = variables.apply(entries_at(x, rows, columns), rows, columns)
    distance = np.linalg.norm(z) / math.sqrt(z.size)
    if distance > _RUNAWAY:
        warn(
            f"the filled entries lie {distance:.2g} standard deviations from the data, so the "
            f"observed ones may not determine a matrix of rank {rank}; ask for a lower "
            "rank, or leave out lam and regularizer",
            UserWarning,
        )


def _problem_for(
    entries: Any, settings: CompletionSettings, lam: Any, noise: Any, options: dict[str, Any]
) -> StandardizedProblem:
    """Return the problem as the user gave it, or with the lam and standardization that it needs."""
    regularizer = settings.regularizer
    penalty = penalty_of("regularizer", regularizer)
    tunes_bound = (
        penalty.count_bound
        and _FEWEST_TO_TUNE <= entries.nnz < math.prod(entries.shape)
        and not options.keys() & _OPTIONS_BEYOND_FACTORS
    )
    if lam is not None or (penalty.is_constraint and not tunes_bound):
        lam = 0.0 if lam is None else lam
        return StandardizedProblem(standardize.identity(entries), regularizer, lam)
    if not tunes_bound and (penalty.limit() is None or penalty.tells_entries_apart):
        raise TypeError(f"lam is required for {regularizer!r}")
    require_least_squares(options)
    noise = None if noise is None else checks.number("noise", noise)
    as_is = bool(options.keys() & _OPTIONS_IN_DATA_UNITS) or entries.nnz == 1
    return tuning.choose(entries, settings, noise, as_is)


def _dense_start(
    entries: Any, problem: StandardizedProblem, settings: CompletionSettings
) -> np.ndarray | None:
    """Return a w0 for the general solver from a fit of the factors, if there is need of one."""
    start = problem.start
    penalty = penalty_of("regularizer", problem.regularizer)
    if start is None and penalty.count_bound:
        # Components that enter one at a time avoid most of the minima that lie far from the data.
        monitor = Monitor((), _SPARSE_MAX_ITER)
        start = solver.complete(
            entries.tocsr(), penalty, 0.0, settings.kappa, _SPARSE_TOL, monitor, settings.threads
        ).factors
    return None if start is None else (start.left @ start.right.T).ravel()


def complete_dense(
    entries: Any, settings: CompletionSettings, lam: Any, noise: Any, options: dict[str, Any]
) -> tuple[Result, int]:
    """Return the result with x and w as arrays, and the rank of w.

    The `entries` must be in row-major order.
    """
    refuse(options, ROW_OPTIONS, "matrix completion")
    shape = entries.shape
    reported = Spectral(shape, settings.regularizer)
    problem = _problem_for(entries, settings, lam, noise, options)
    standardization = problem.standardization
    everywhere = np.indices(shape, sparse=True)

    if np.shape(options.get("w0", 0)) in (shape, (math.prod(shape),)):
        w0 = checks.array("w0", options["w0"]).reshape(shape)
        options = options | {"w0": standardization.apply(w0, *everywhere).ravel()}
    elif not options.keys() & _OPTIONS_BEYOND_FACTORS:
        options = options | {"w0": _dense_start(entries, problem, settings)}
    observed = np.zeros(shape, bool)
    observed[entries.row, entries.col] = True
    z = standardization.apply(entries.data, entries.row, entries.col)
    R = Spectral(shape, problem.regularizer)
    result = solve(Mask(observed), z, R, lam=problem.lam, kappa=settings.kappa, **options)

    x, w = result.x.reshape(shape), result.w.reshape(shape)
    rank = min(int(np.count_nonzero(singular_values(w))) + standardization.offset_rank, *shape)
    x, w = standardization.undo(x, *everywhere), standardization.undo(w, *everywhere)
    for matrix in () if options.keys() & _OPTIONS_IN_DATA_UNITS else (x, w):
        _fill_empty_lines(matrix, entries.row)
        _fill_empty_lines(matrix.T, entries.col)
    if not settings.regularizer.convex:
        _warn_of_runaway(entries, x, rank)
    return replace(result, x=x, w=w, regularizer=reported), rank


def complete_sparse(
    entries: Any, settings: CompletionSettings, lam: Any, noise: Any, options: dict[str, Any]
) -> tuple[Result, int]:
    """Return the result with x and w as `SparsePlusLowRank` operators, and the rank of w."""
    checks.options(options, ("tol", "max_iter", "progress", "n_threads"))
    tol = checks.number("tol", options.get("tol", _SPARSE_TOL))
    max_iter = checks.integer("max_iter", options.get("max_iter", _SPARSE_MAX_ITER))
    regularizer, kappa, threads = settings
    reported = Spectral(entries.shape, regularizer)
    standardization, solved, lam, start = _problem_for(entries, settings, lam, noise, options)
    if not penalty_of("regularizer", regularizer).makes_zeros():
        raise ValueError(f"regularizer {regularizer!r} does not keep the rank low; pass dense data")
    lam = checks.number("lam", lam)

    penalty = penalty_of("regularizer", solved)
    with progress_bar(options.get("progress", False), None, "step") as bar:
        monitor = Monitor((), max_iter, bar=bar)
        z = standardization.standardized(entries)
        fit = solver.complete(z, penalty, lam, kappa, tol, monitor, threads, start)
    converged = fit.stationarity <= tol
    if not converged:
        warn(
            f"completion ended with residual {fit.stationarity:.1e} > tol; "
            "raise max_iter, tol or lam"
        )

    left, right = standardization.undo_factors(fit.factors)
    _fill_empty_lines(left, entries.row)
    _fill_empty_lines(right, entries.col)
    blend = fit.residuals.tocoo()  # x - w = P(b - w) / (1 + kappa)
    blend.data = blend.data * standardization.scale(blend.row, blend.col) / (1 + kappa)
    result = Result(
        x=SparsePlusLowRank(left, right, blend.tocsr()),
        w=SparsePlusLowRank(left, right, sp.csr_array(entries.shape)),
        objective=fit.objective,
        residual=fit.stationarity,
        gap=None,
        converged=converged,
        n_iter=monitor.n_iter,
        method="factors",
        linear_solver="diagonal",
        factorization=None,
        lam=lam,
        kappa=kappa,
        regularizer=reported,
        outliers=None,
    )
    rank = min(left.shape[1], *entries.shape)
    if not regularizer.convex:
        _warn_of_runaway(entries, result.x, rank)
    return result, rank
