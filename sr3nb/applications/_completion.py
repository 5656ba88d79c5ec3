"""Matrix completion."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._inputs import checks, containers, dask_frames, memory
from .._models.completion import solver, standardize, tuning
from .._models.options import ROW_OPTIONS, refuse, refuse_noise, require_squares, without_defaults
from .._operators.sparse import to_csr
from .._penalties.moduli import singular_values
from .._runtime.warnings import listed, warn
from .._solvers.monitor import Monitor, progress_bar
from ..operators import Mask
from ..problem import solve
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.composite import Spectral
from ..regularizers.penalties import L1
from ..result import Result

_L1 = L1()
_SPARSE_TOL, _SPARSE_MAX_ITER = 1e-4, 2000
# Filled entries are suspect if they lie this many standard deviations from the means, in RMS.
_RUNAWAY = 3.0
_MOST_CHECKED = 100_000  # entries
# With fewer entries, a bound on the rank is taken as it is: each one held out may be indispensable.
_FEWEST_TO_TUNE = 30


class SparsePlusLowRank(LinearOperator):
    """``left @ right.T + sparse``. Pickles name this class."""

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
        return solver.entries(self._left, self._right, rows, columns) + stored

    def toarray(self) -> np.ndarray:
        """The whole matrix."""
        return self._left @ self._right.T + self._sparse.toarray()


@dataclass(frozen=True, eq=False, repr=False)
class Completion(Result):
    """A `Result` whose `w` is a matrix of low rank, and whose `x` blends the data back into it.

    For sparse data they are LinearOperators with a method ``toarray()``.

    x and w are always in the data's units. Where `complete_matrix` standardized the data, `lam`,
    `objective`, `residual` and `gap` are those of the standardized problem.

    Attributes
    ----------
    rank : int
        The rank of w. Offsets that were subtracted and added back count towards it.
    lam : float
        With `TopK`, the weight of the nuclear norm that was added to the bound, often 0.
    """

    rank: int

    @property
    def support(self) -> np.ndarray:
        """A boolean mask of the nonzeros of w."""
        return (self.w.toarray() if isinstance(self.w, SparsePlusLowRank) else self.w) != 0

    def predict(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """The entries ``x[rows, columns]``, without forming x."""
        places = []
        for name, given, length in zip(
            ("rows", "columns"), (rows, columns), self.x.shape, strict=True
        ):
            index = np.asarray(given)
            if index.size and index.dtype.kind not in "iu":
                raise TypeError(f"{name} must hold integers, got {index.dtype}")
            if index.size and not -length <= index.min() <= index.max() < length:
                raise ValueError(f"{name} has an index out of range for a length of {length}")
            places.append(index.astype(np.int64) % length)
        try:
            i, j = np.broadcast_arrays(*places)
        except ValueError:
            raise ValueError("rows and columns have shapes that do not broadcast") from None
        if isinstance(self.x, SparsePlusLowRank):
            return self.x._entries(i.flatten(), j.flatten()).reshape(i.shape)  # noqa: SLF001
        return self.x[i, j]

    def __repr__(self) -> str:
        return (
            f"Completion(converged={self.converged}, n_iter={self.n_iter}, shape={self.x.shape}, "
            f"rank={self.rank}, objective={self.objective:.8g}, lam={self.lam:.4g}, "
            f"kappa={self.kappa:.4g})"
        )


def _check_observed(shape: tuple[int, ...], values: np.ndarray) -> None:
    if len(shape) != 2:
        raise ValueError(f"data must have two dimensions, got shape {shape}")
    if values.size == 0:
        raise ValueError("data has no observed entry: nothing is observed")
    checks.finite("data", values)


def _warn_of_gaps(by_row: np.ndarray, by_column: np.ndarray) -> None:
    """Given the counts of observed entries."""
    counts = {"row": by_row, "column": by_column}
    gaps = [
        listed(noun, np.flatnonzero(seen == 0)) for noun, seen in counts.items() if not seen.all()
    ]
    if gaps:
        warn(
            f"data has nothing observed in {' and in '.join(gaps)}, so the entries there are only "
            "0 or a mean; drop them, or fill them from another source",
            UserWarning,
        )


def _warn_of_runaway(entries: Any, completion: Completion) -> None:
    """Warn if the filled entries dwarf the data, as those of a nonconvex fit can."""
    size, width = math.prod(entries.shape), entries.shape[1]
    rng = np.random.default_rng(0)
    places = np.arange(size) if size <= _MOST_CHECKED else rng.integers(size, size=_MOST_CHECKED)
    missing = ~np.isin(places, entries.row.astype(np.int64) * width + entries.col)
    rows, columns = np.divmod(places[missing], width)
    informed = np.isin(rows, entries.row) & np.isin(columns, entries.col)
    if not (completion.rank and informed.any()):
        return
    rows, columns = rows[informed], columns[informed]
    spread = standardize.by_line(entries, standardize.variable_axis(entries))
    z = spread.apply(completion.predict(rows, columns), rows, columns)
    if (distance := np.linalg.norm(z) / math.sqrt(z.size)) > _RUNAWAY:
        warn(
            f"the filled entries lie {distance:.2g} standard deviations from the data, so the "
            f"observed ones may not determine a matrix of rank {completion.rank}; ask for a lower "
            "rank, or leave out lam and regularizer",
            UserWarning,
        )


def _pose(
    entries: Any, outer: Regularizer, noise: Any, lam: Any, kappa: float, options: dict[str, Any]
) -> tuning.Choice:
    """Return the problem as the user gave it, or with the lam and standardization that it needs."""
    R, given = penalty_of("regularizer", outer), options.keys()
    # These options speak of x in the data's units.
    as_is = bool(given & {"constraints", "C"})
    tunes_bound = (
        R.count_bound
        and _FEWEST_TO_TUNE <= entries.nnz < math.prod(entries.shape)
        and not (as_is or given & {"loss", "trim", "w0"})
    )
    if lam is not None or (R.is_constraint and not tunes_bound):
        return tuning.Choice(standardize.identity(entries), outer, 0.0 if lam is None else lam)
    if not tunes_bound and (R.limit() is None or R.tells_entries_apart):
        raise TypeError(f"lam is required for {outer!r}")
    require_squares(options)
    noise = None if noise is None else checks.number("noise", noise)
    threads = checks.threads(options.get("n_threads"))
    return tuning.choose(entries, outer, noise, kappa, threads, as_is or entries.nnz == 1)


def _complete_dense(
    data: Any, outer: Regularizer, noise: Any, lam: Any, kappa: float, options: dict[str, Any]
) -> Completion:
    values = checks.numeric("data", np.ma.getdata(data) if np.ma.isMA(data) else data)
    observed = ~np.isnan(values) & ~(np.ma.getmaskarray(data) if np.ma.isMA(data) else np.False_)
    _check_observed(values.shape, values[observed])
    refuse(options, ROW_OPTIONS, "matrix completion")
    _warn_of_gaps(observed.sum(axis=1), observed.sum(axis=0))
    R = Spectral((values.shape[0], values.shape[1]), outer)
    entries = sp.coo_array((values[observed], np.nonzero(observed)), R.shape)
    units, posed, lam, start = _pose(entries, outer, noise, lam, kappa, options)
    grid, penalty = np.indices(R.shape, sparse=True), penalty_of("regularizer", posed)
    if np.shape(options.get("w0", 0)) in (R.shape, (values.size,)):
        w0 = checks.array("w0", options["w0"]).reshape(R.shape)
        options["w0"] = units.apply(w0, *grid).ravel()
    elif not options.keys() & {"w0", "loss", "trim", "constraints", "C"}:
        if start is None and penalty.count_bound:
            # Ranks that enter one at a time avoid most of the minima that lie far from the data.
            threads = checks.threads(options.get("n_threads"))
            monitor = Monitor((), _SPARSE_MAX_ITER)
            stored = entries.tocsr()
            start = solver.complete(stored, penalty, 0.0, kappa, _SPARSE_TOL, monitor, threads)
        if start is not None:
            options["w0"] = (start.left @ start.right.T).ravel()
    z = units.apply(entries.data, entries.row, entries.col)
    result = solve(Mask(observed), z, Spectral(R.shape, posed), lam=lam, kappa=kappa, **options)
    x, w = result.x.reshape(R.shape), result.w.reshape(R.shape)
    rank = min(int(np.count_nonzero(singular_values(w))) + units.offset_rank, *R.shape)
    changed: dict[str, Any] = {
        "x": units.undo(x, *grid),
        "w": units.undo(w, *grid),
        "regularizer": R,
    }
    completion = Completion(**vars(result) | changed, rank=rank)
    if not outer.convex:
        _warn_of_runaway(entries, completion)
    return completion


def _complete_sparse(
    data: Any, outer: Regularizer, noise: Any, lam: Any, kappa: float, options: dict[str, Any]
) -> Completion:
    checks.options(options, ("tol", "max_iter", "progress", "n_threads"))
    _check_observed(data.shape, np.ones(1))
    memory.require("data", data.shape)
    csr = to_csr("data", data, check_all=True)
    data = sp.csr_array(
        (checks.numeric("data", csr.data), csr.indices, csr.indptr), csr.shape, copy=True
    )
    data.sum_duplicates()
    if (missing := np.isnan(data.data)).any():
        counts = np.r_[0, np.cumsum(~missing, dtype=np.int64)][data.indptr]
        data = sp.csr_array((data.data[~missing], data.indices[~missing], counts), data.shape)
    _check_observed(data.shape, data.data)
    _warn_of_gaps(np.diff(data.indptr), np.bincount(data.indices, minlength=data.shape[1]))
    R, entries = Spectral(data.shape, outer), data.tocoo()
    tol = checks.number("tol", options.get("tol", _SPARSE_TOL))
    max_iter = checks.integer("max_iter", options.get("max_iter", _SPARSE_MAX_ITER))
    units, posed, lam, start = _pose(entries, outer, noise, lam, kappa, options)
    if not penalty_of("regularizer", outer).makes_zeros():
        raise ValueError(f"regularizer {outer!r} does not keep the rank low; pass dense data")
    lam, penalty = checks.number("lam", lam), penalty_of("regularizer", posed)
    with progress_bar(options.get("progress", False), None, "step") as bar:
        z, monitor = units.standardized(entries), Monitor((), max_iter, bar=bar)
        threads = checks.threads(options.get("n_threads"))
        fit = solver.complete(z, penalty, lam, kappa, tol, monitor, threads, start)
    if not fit.residual <= tol:
        warn(f"completion ended with residual {fit.residual:.1e} > tol; raise max_iter, tol or lam")
    left, right = units.undo_factors(fit.left, fit.right)
    blend = fit.misfit.tocoo()
    blend.data = blend.data * units.scale(blend.row, blend.col) / (1 + kappa)
    completion = Completion(
        x=SparsePlusLowRank(left, right, blend.tocsr()),
        w=SparsePlusLowRank(left, right, sp.csr_array(data.shape)),
        objective=fit.objective,
        residual=fit.residual,
        gap=None,
        converged=fit.residual <= tol,
        n_iter=monitor.n_iter,
        method="factors",
        linear_solver="diagonal",
        factorization=None,
        lam=lam,
        kappa=kappa,
        regularizer=R,
        outliers=None,
        rank=min(left.shape[1], *data.shape),
    )
    if not outer.convex:
        _warn_of_runaway(entries, completion)
    return completion


def complete_matrix(
    data: Any,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L1,
    noise: float | None = None,
    **options: Any,
) -> Completion:
    """Fill in a real or complex matrix of low rank.

    Parameters
    ----------
    data : array_like or sparse matrix
        NaN, None, pandas' NA and masked entries are missing, as are the absent entries of a sparse
        matrix; a stored zero is observed. Sparse data stay sparse plus low rank.
    lam : float, optional
        If it is given, the data are fitted as they are. By default it is the one that best predicts
        held-out entries, and the rows or columns are centered or scaled if that predicts better.
    kappa : float, optional
        0.5 by default. w solves the unrelaxed problem at ``lam (1 + kappa) / kappa``.
    regularizer
        Acts on the singular values: ``L1()`` is the nuclear norm, ``L0()`` the rank, and
        ``TopK(r)`` a bound on the rank. Without `lam`, the nuclear norm is added to the bound if
        least squares alone would fit the noise; ``lam=0`` leaves it out.
    noise : float, optional
        The noise's standard deviation. `lam` is then set from it, and entries are held out only
        to decide on centering and scaling.
    **options
        For sparse data only `tol` (1e-4), `max_iter` (2000), `progress` and `n_threads`.

    Warns
    -----
    UserWarning
        If the means predict held-out entries as well, or the filled entries dwarf the data.
    """
    kappa = checks.number("kappa", 0.5 if kappa is None else kappa, strict=True)
    options = without_defaults(options)
    if options.get("C") is None:
        options.pop("C", None)
    refuse_noise(noise, lam is None and not penalty_of("regularizer", regularizer).is_constraint)
    data = containers.stored_entries("data", dask_frames.gathered("data", data))
    complete = _complete_sparse if sp.issparse(data) else _complete_dense
    return complete(data, regularizer, noise, lam, kappa, options)
