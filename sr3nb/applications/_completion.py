"""Matrix completion: the arguments and the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import checks, containers, dask_frames, memory
from .._models.completion.problem import (
    SparsePlusLowRank,
    complete_dense,
    complete_sparse,
    entries_at,
)
from .._models.completion.tuning import CompletionSettings
from .._models.options import refuse_noise, without_defaults
from .._operators.sparse import to_csr
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.penalties import L1
from ..result import Result

_L1 = L1()

SparsePlusLowRank.__module__ = __name__  # Released pickles name the class here.


def _indices(name: str, given: ArrayLike, length: int) -> np.ndarray:
    """Return indices into an axis of this length, checked and made nonnegative."""
    index = np.asarray(given)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, got {index.dtype}")
    if index.size and not -length <= index.min() <= index.max() < length:
        raise ValueError(f"{name} has an index out of range for a length of {length}")
    return index.astype(np.int64) % length


@dataclass(frozen=True, eq=False, repr=False)
class Completion(Result):
    """A `Result` whose `w` is a matrix of low rank, and whose `x` blends the data back into it.

    For sparse data, x and w are LinearOperators with a method ``toarray()``.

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
        """Return the entries ``x[rows, columns]``, without forming x.

        Parameters
        ----------
        rows, columns : array_like of int
            Indices that broadcast against each other. Negative ones count from the end.

        Returns
        -------
        ndarray
            The entries, in the shape to which the indices broadcast.
        """
        i = _indices("rows", rows, self.x.shape[0])
        j = _indices("columns", columns, self.x.shape[1])
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError("rows and columns have shapes that do not broadcast") from None
        return entries_at(self.x, i, j)

    def __repr__(self) -> str:
        return (
            f"Completion(converged={self.converged}, n_iter={self.n_iter}, shape={self.x.shape}, "
            f"rank={self.rank}, objective={self.objective:.8g}, lam={self.lam:.4g}, "
            f"kappa={self.kappa:.4g})"
        )


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"data must have two dimensions, got shape {shape}")


def _dense_entries(data: Any) -> Any:
    """Return the entries that are neither NaN nor masked, as a COO array."""
    is_masked = np.ma.isMA(data)
    values = checks.numeric("data", np.ma.getdata(data) if is_masked else data)
    _require_matrix(values.shape)
    observed = ~np.isnan(values)
    if is_masked:
        observed &= ~np.ma.getmaskarray(data)
    return sp.coo_array((values[observed], np.nonzero(observed)), values.shape)


def _sparse_entries(data: Any) -> Any:
    """Return the stored entries that are not NaN, as a COO array with no duplicates."""
    _require_matrix(data.shape)
    memory.require("data", data.shape)
    given = to_csr("data", data, check_all=True)
    values = checks.numeric("data", given.data)
    csr = sp.csr_array((values, given.indices, given.indptr), given.shape, copy=True)
    csr.sum_duplicates()
    entries = csr.tocoo(copy=False)
    observed = ~np.isnan(entries.data)
    if observed.all():
        return entries
    places = entries.row[observed], entries.col[observed]
    return sp.coo_array((entries.data[observed], places), entries.shape)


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
    regularizer : Regularizer
        Acts on the singular values: ``L1()`` is the nuclear norm, ``L0()`` the rank, and
        ``TopK(r)`` a bound on the rank. Without `lam`, the nuclear norm is added to the bound if
        least squares alone would fit the noise; ``lam=0`` leaves it out.
    noise : float, optional
        The noise's standard deviation. `lam` is then set from it, and entries are held out only
        to decide on centering and scaling.
    **options
        Those of `sr3nb.solve`. Sparse data take only `tol` (1e-4), `max_iter` (2000), `progress`
        and `n_threads`.

    Returns
    -------
    Completion
        ``w`` is the matrix of low rank, and ``x`` blends the observed entries back into it.

    Warns
    -----
    UserWarning
        If the means predict held-out entries as well, or the filled entries dwarf the data.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb import TopK
    >>> from sr3nb.applications import complete_matrix
    >>> table = [[1, 2, 3], [2, np.nan, 6], [3, 6, 9]]
    >>> completed = complete_matrix(table, regularizer=TopK(1))
    >>> print(completed.rank, completed.predict(1, 1).round(2))
    1 4.0
    """
    kappa = checks.number("kappa", 0.5 if kappa is None else kappa, strict=True)
    options = without_defaults(options)
    if options.get("C") is None:
        options.pop("C", None)
    refuse_noise(noise, lam is None and not penalty_of("regularizer", regularizer).is_constraint)
    data = containers.stored_entries("data", dask_frames.gathered("data", data))
    is_sparse = sp.issparse(data)
    entries = _sparse_entries(data) if is_sparse else _dense_entries(data)
    if entries.nnz == 0:
        raise ValueError("data has no observed entry: nothing is observed")
    checks.finite("data", entries.data)
    settings = CompletionSettings(regularizer, kappa, checks.threads(options.get("n_threads")))
    complete = complete_sparse if is_sparse else complete_dense
    result, rank = complete(entries, settings, lam, noise, options)
    return Completion(**vars(result), rank=rank)
