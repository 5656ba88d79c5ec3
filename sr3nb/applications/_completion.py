"""Matrix completion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .. import _checks, _foreign, _room
from .._kernels import factors
from .._maps.formats import to_csr
from .._penalties.moduli import singular_values
from .._solve import low_rank
from .._solve.monitor import Monitor, progress_bar
from .._warnings import listed, warn
from ..operators import Mask
from ..problem import solve
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.composite import Spectral
from ..regularizers.penalties import L1
from ..result import Result
from . import _rank
from ._options import ROW_OPTIONS, refuse, refuse_noise, require_squares

_L1 = L1()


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
        return factors.entries(self._left, self._right, rows, columns) + stored

    def toarray(self) -> np.ndarray:
        """The whole matrix."""
        return self._left @ self._right.T + self._sparse.toarray()


@dataclass(frozen=True, eq=False, repr=False)
class Completion(Result):
    """A `Result` whose `w` is a matrix of low rank, and whose `x` blends the data back into it.

    For sparse data they are LinearOperators with a method ``toarray()``.

    Attributes
    ----------
    rank : int
        The rank of w.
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
    _checks.finite("data", values)


def _warn_of_gaps(by_row: np.ndarray, by_column: np.ndarray) -> None:
    """Given the counts of observed entries."""
    counts = {"row": by_row, "column": by_column}
    gaps = [
        listed(noun, np.flatnonzero(seen == 0)) for noun, seen in counts.items() if not seen.all()
    ]
    if gaps:
        warn(
            f"data has nothing observed in {' and in '.join(gaps)}, so the entries there are 0 "
            "and mean nothing; drop them, or subtract a baseline first and add it back",
            UserWarning,
        )


def _lam(data: Any, outer: Regularizer, noise: Any, kappa: float, options: dict[str, Any]) -> float:
    """For data in CSR form."""
    R, kappa = penalty_of("regularizer", outer), _checks.number("kappa", kappa, strict=True)
    if R.limit() is None or R.tells_entries_apart:
        raise TypeError(f"lam is required for {outer!r}")
    require_squares(options)
    if noise is not None:
        return _rank.from_noise(data, R, kappa, _checks.number("noise", noise))
    threads = _checks.threads(options.get("n_threads"))

    def roughly(rest: Any, lam: float, start: Any) -> low_rank.LowRankFit:
        return low_rank.complete(rest, R, lam, kappa, 1e-2, Monitor((), 30), threads, start)

    return _rank.from_held_out(data, R, kappa, roughly)


def _complete_dense(data: Any, outer: Regularizer, noise: Any, **options: Any) -> Completion:
    values = _checks.numeric("data", np.ma.getdata(data) if np.ma.isMA(data) else data)
    observed = ~np.isnan(values) & ~(np.ma.getmaskarray(data) if np.ma.isMA(data) else np.False_)
    _check_observed(values.shape, values[observed])
    refuse(options, ROW_OPTIONS, "matrix completion")
    _warn_of_gaps(observed.sum(axis=1), observed.sum(axis=0))
    R = Spectral((values.shape[0], values.shape[1]), outer)
    if options["lam"] is None and not penalty_of("regularizer", outer).is_constraint:
        entries = sp.csr_array((values[observed], np.nonzero(observed)), values.shape)
        options["lam"] = _lam(entries, outer, noise, options["kappa"], options)
    if np.shape(options.get("w0", 0)) == values.shape:
        options["w0"] = np.ravel(options["w0"])
    result = solve(Mask(observed), values[observed], R, **options)
    fields = {**vars(result), "x": result.x.reshape(R.shape), "w": result.w.reshape(R.shape)}
    return Completion(**fields, rank=int(np.count_nonzero(singular_values(fields["w"]))))


def _complete_sparse(
    data: Any, outer: Regularizer, noise: Any, lam: float | None, kappa: float, **options: Any
) -> Completion:
    _checks.options(options, ("tol", "max_iter", "progress", "n_threads"))
    _check_observed(data.shape, np.ones(1))
    _room.require("data", data.shape)
    csr = to_csr("data", data, check_all=True)
    data = sp.csr_array(
        (_checks.numeric("data", csr.data), csr.indices, csr.indptr), csr.shape, copy=True
    )
    data.sum_duplicates()
    if (missing := np.isnan(data.data)).any():
        counts = np.r_[0, np.cumsum(~missing, dtype=np.int64)][data.indptr]
        data = sp.csr_array((data.data[~missing], data.indices[~missing], counts), data.shape)
    _check_observed(data.shape, data.data)
    _warn_of_gaps(np.diff(data.indptr), np.bincount(data.indices, minlength=data.shape[1]))
    R, penalty = Spectral(data.shape, outer), penalty_of("regularizer", outer)
    if lam is None and not penalty.is_constraint:
        lam = _lam(data, outer, noise, kappa, options)
    if not penalty.makes_zeros():
        raise ValueError(f"regularizer {outer!r} does not keep the rank low; pass dense data")
    lam, kappa = _checks.number("lam", lam or 0.0), _checks.number("kappa", kappa, strict=True)
    tol = _checks.number("tol", options.get("tol", 1e-4))
    max_iter = _checks.integer("max_iter", options.get("max_iter", 2000))
    with progress_bar(options.get("progress", False), None, "step") as bar:
        monitor = Monitor((), max_iter, bar=bar)
        threads = _checks.threads(options.get("n_threads"))
        fit = low_rank.complete(data, penalty, lam, kappa, tol, monitor, threads)
    if not fit.residual <= tol:
        warn(f"completion ended with residual {fit.residual:.1e} > tol; raise max_iter, tol or lam")
    return Completion(
        x=SparsePlusLowRank(fit.left, fit.right, fit.misfit / (1 + kappa)),
        w=SparsePlusLowRank(fit.left, fit.right, sp.csr_array(data.shape)),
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
        rank=fit.left.shape[1],
    )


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
        By default it is the one that best predicts a tenth of the entries from the rest.
    kappa : float, optional
        0.5 by default. w solves the unrelaxed problem at ``lam (1 + kappa) / kappa``.
    regularizer
        Acts on the singular values: ``L1()`` is the nuclear norm, ``L0()`` the rank, and
        ``TopK(r)`` a bound on the rank.
    noise : float, optional
        The noise's standard deviation. `lam` is then set from it, with no entries held out.
    **options
        For sparse data only `tol` (1e-4), `max_iter` (2000), `progress` and `n_threads`.
    """
    options.update(lam=lam, kappa=0.5 if kappa is None else kappa)
    refuse_noise(noise, lam is None and not penalty_of("regularizer", regularizer).is_constraint)
    data = _foreign.stored_entries("data", _foreign.gathered("data", data))
    complete = _complete_sparse if sp.issparse(data) else _complete_dense
    return complete(data, regularizer, noise, **options)
