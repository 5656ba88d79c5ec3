"""From any of SciPy's sparse formats to CSR, with its indices checked."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _checks, _routes
from .._host.threads import spread
from .._kernels import far
from . import parts


def _in_range(name: str, indices: np.ndarray, length: int) -> None:
    unsigned = indices.view(f"u{indices.itemsize}")  # so that one pass finds the negative too
    if indices.size and unsigned.max() >= min(length, np.iinfo(indices.dtype).max + 1):
        raise ValueError(f"{name} has sparse indices out of range for its shape")


def _check_pointers(name: str, matrix: Any, length: int) -> None:
    indptr, stored = matrix.indptr, min(len(matrix.indices), len(matrix.data))
    in_order = len(indptr) == length + 1 and (indptr[1:] >= indptr[:-1]).all()
    if not in_order or indptr[0] != 0 or indptr[-1] > stored:
        raise ValueError(f"{name} has a sparse indptr that is out of range or out of order")


def _transposed(csc: Any, threads: int) -> Any:
    """`tocsr` for a large real matrix, on threads. SciPy's waits for memory at each entry."""
    (m, d), stored = csc.shape, int(csc.indptr[-1])
    rows, data = csc.indices[:stored].view(f"u{csc.indices.itemsize}"), csc.data[:stored]
    columns = parts.split(csc.indptr.astype(np.uint64), parts.count(threads, (d, m), stored, m))
    counts = np.zeros((len(columns), m), np.int64)

    def count(number: int) -> None:
        edges = columns[number][0]
        far.count_rows(rows[edges[0] : edges[-1]], counts[number])

    spread(count, range(len(columns)))
    indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))]).astype(csc.indices.dtype)
    places = indptr[:-1] + np.cumsum(counts, axis=0) - counts
    indices, values = np.empty(stored, csc.indices.dtype), np.empty(stored)

    def deal(number: int) -> None:
        edges, first = columns[number]
        far.transpose(edges, rows, data, first, places[number], indices, values)

    spread(deal, range(len(columns)))
    return sp.csr_array((values, indices, indptr), shape=(m, d))


def to_csr(name: str, matrix: Any, check_all: bool = False, threads: int = 1) -> Any:
    """CSR. SciPy's conversions trust the indices, so they are checked first."""
    m, d = matrix.shape
    if max(m, d) >= 2**32:
        raise ValueError(f"{name} has shape {matrix.shape}; 2^32 rows or columns are too many")
    if matrix.format in ("csr", "csc", "bsr"):
        height, width = getattr(matrix, "blocksize", (1, 1))
        major, minor = (d, m) if matrix.format == "csc" else (m // height, d // width)
        _check_pointers(name, matrix, major)
        surveyed = matrix.format == "csr" and matrix.indices.dtype == np.int32
        if check_all or not surveyed:
            _in_range(name, matrix.indices[: matrix.indptr[-1]], minor)
        large = matrix.format == "csc" and matrix.indptr[-1] >= _routes.TRANSPOSE_FROM_ENTRIES
        if large and matrix.dtype in (np.float32, np.float64) and matrix.indices.flags.c_contiguous:
            return _transposed(matrix, threads)
    elif matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise ValueError(f"{name} has sparse indices and entries of unequal length")
        _in_range(name, matrix.row, m)
        _in_range(name, matrix.col, d)
        data = _checks.numeric(name, matrix.data)  # duplicates of narrow integers would wrap
        matrix = sp.coo_array((data, (matrix.row, matrix.col)), shape=matrix.shape)
    return matrix.tocsr()
