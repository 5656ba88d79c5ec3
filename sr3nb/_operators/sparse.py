"""Sparse matrices, stored as CSR, with the rows of each product shared among threads.

A product with A^H gives each thread a vector of its own, and those are then added. So the number
of threads is bounded both by the work that each gets and by the memory that their vectors take.

The plain kernels in `_kernels.sparse` can do every product. Three special routes are faster for
some inputs. Each has its own section below, and its threshold in `_runtime.costs`:

====================== ================================================================
one-hot rows           unrolls the loop over a row if all rows hold equally many ones
lanes                  multiplies eight targets by A^T A in one pass, with SIMD
prefetching            hides the cache misses when x is too long for the cache
====================== ================================================================
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import checks
from .._kernels import lanes, prefetching
from .._kernels import sparse as kernels
from .._runtime import costs
from .._runtime.lazy import lazy
from .._runtime.threads import interruptible, spread
from .base import StoredOperator, Structure, diagonal_structure
from .compiled import CSR, CompiledMatrix, frozen
from .dense import DenseOperator
from .norms import Norms, two_pass_centred_norms

Array = np.ndarray
RowRange = tuple[Array, int]  # the slice of `indptr` for some rows, and the index of the first row


# Sharing the rows among threads.


def part_count(threads: int, shape: tuple[int, int], nnz: int, scratch: int) -> int:
    """Return how many parts to split the rows into, if each allocates `scratch` numbers.

    Scratch space never limits the count to fewer than two. Beyond two parts, their total scratch
    space may exceed neither `nnz` nor `costs.SCRATCH_VECTORS` vectors of length d + m / 8.
    """
    m, d = shape
    count = nnz // costs.SPARSE_ENTRIES_PER_THREAD
    if scratch:
        budget = min(costs.SCRATCH_VECTORS * (d + m // 8), nnz)
        count = min(count, max(budget // scratch, 2))
    return max(min(threads, count), 1)


def split_rows(indptr: Array, count: int) -> list[RowRange]:
    """Split the rows into `count` ranges with about equally many entries."""
    nnz = int(indptr[-1])  # a Python integer cannot overflow in the product below
    starts = np.array([nnz * part // count for part in range(count)], indptr.dtype)
    edges = [*np.searchsorted(indptr, starts).tolist(), indptr.size - 1]
    return [(indptr[first : stop + 1], first) for first, stop in itertools.pairwise(edges)]


def _sum_parts(parts: Sequence[Array], threads: int, out: Array | None = None) -> Array:
    """Return the sum of the threads' results, written into `out` or else over the first result.

    The addition is itself shared among threads, by strips of the last axis.
    """
    first = parts[0]
    if out is None and len(parts) == 1:
        return first
    out = first if out is None else out
    length = first.shape[-1]
    strips = max(min(threads, len(parts) * first.size // costs.SUMMED_ENTRIES_PER_THREAD), 1)

    def add(number: int) -> None:
        strip = ..., slice(length * number // strips, length * (number + 1) // strips)
        np.add(first[strip], parts[1][strip] if len(parts) > 1 else 0, out=out[strip])
        for part in parts[2:]:
            out[strip] += part[strip]

    spread(add, range(strips))
    return out


# Conversion to CSR.


def _check_indices(name: str, indices: np.ndarray, length: int) -> None:
    unsigned = indices.view(f"u{indices.itemsize}")  # so that one pass finds the negative too
    if indices.size and unsigned.max() >= min(length, np.iinfo(indices.dtype).max + 1):
        raise ValueError(f"{name} has sparse indices out of range for its shape")


def _check_pointers(name: str, matrix: Any, length: int) -> None:
    indptr, stored = matrix.indptr, min(len(matrix.indices), len(matrix.data))
    in_order = len(indptr) == length + 1 and (indptr[1:] >= indptr[:-1]).all()
    if not in_order or indptr[0] != 0 or indptr[-1] > stored:
        raise ValueError(f"{name} has a sparse indptr that is out of range or out of order")


def to_csr(name: str, matrix: Any, check_all: bool = False) -> Any:
    """Return a SciPy sparse matrix as CSR, checking its indices first because SciPy trusts them.

    The 32-bit column indices of a matrix that is CSR already are checked only with `check_all`,
    since `SparseOperator` checks them in a pass that it makes anyway.
    """
    m, d = matrix.shape
    if max(m, d) >= 2**32:
        raise ValueError(f"{name} has shape {matrix.shape}; 2^32 rows or columns are too many")
    if matrix.format in ("csr", "csc", "bsr"):
        height, width = getattr(matrix, "blocksize", (1, 1))
        major, minor = (d, m) if matrix.format == "csc" else (m // height, d // width)
        _check_pointers(name, matrix, major)
        checked_later = matrix.format == "csr" and matrix.indices.dtype == np.int32
        if check_all or not checked_later:
            _check_indices(name, matrix.indices[: matrix.indptr[-1]], minor)
    elif matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise ValueError(f"{name} has sparse indices and entries of unequal length")
        _check_indices(name, matrix.row, m)
        _check_indices(name, matrix.col, d)
        data = checks.numeric(name, matrix.data)  # summing duplicate narrow integers could overflow
        matrix = sp.coo_array((data, (matrix.row, matrix.col)), shape=matrix.shape)
    return matrix.tocsr()


class SparseOperator(StoredOperator):
    """A sparse matrix. The caller may pass its `norms` and `structure` if it knows them.

    The values and indices of a canonical CSR matrix of float64 or complex128 are not copied.
    """

    is_sparse = True

    def __init__(
        self,
        name: str,
        matrix: Any,
        threads: int,
        norms: Norms | None = None,
        structure: Structure | None = None,
    ) -> None:
        self.shape = matrix.shape
        self.threads = threads
        csr = to_csr(name, matrix)
        measured, is_canonical = self._adopt(name, csr)
        if not is_canonical:
            copy = (self._values.copy(), self._indices.astype(np.int64), csr.indptr.copy())
            csr = sp.csr_array(copy, shape=self.shape)
            csr.sum_duplicates()
            measured, _ = self._adopt(name, csr)
        checks.sum_of_squares(name, measured.total, self._values)
        self.norms = norms or measured
        if structure is not None:
            self.structure = structure
        self.is_complex = self._values.dtype.kind == "c"
        real_cost = costs.SPARSE_ENTRY * self._values.size + costs.SPARSE_ROW * self.shape[0]
        self.cost = 2 * real_cost if self.is_complex else real_cost

    def _adopt(self, name: str, csr: Any) -> tuple[Norms, bool]:
        """Take over the arrays of `csr`, and check and measure them in one pass.

        Return the norms, and whether each row is sorted and has no duplicates. The norms are
        right only in that case.
        """
        m, d = self.shape
        nnz = int(csr.indptr[-1])
        indices = csr.indices[:nnz]
        narrow = indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)
        self._indptr = frozen(csr.indptr.astype(np.uint64))
        self._indices = frozen(narrow)
        self._values = frozen(checks.numeric(name, csr.data[:nnz]))
        self._splits: dict[int, list[RowRange]] = {}

        def survey(rows: RowRange) -> tuple[Any, ...]:
            totals = np.zeros((d, 2), self._values.dtype)
            kernel = prefetching.survey if self._prefetches(totals) else kernels.survey
            return totals.ravel(), *kernel(rows[0], self._indices, self._values, totals)

        found = spread(survey, self._row_ranges(scratch=2 * d))
        totals, in_range, increasing, all_ones = zip(*found, strict=True)
        if not all(in_range):
            raise ValueError(f"{name} has sparse indices out of range for its shape")
        # The product kernels take empty data to mean that every entry is 1, and then read none.
        self._data = self._values[:0] if all(all_ones) else self._values
        sums, squared = _sum_parts(totals, self.threads).reshape(d, 2).T
        centred_norms = partial(two_pass_centred_norms, csr, None)
        return Norms(squared.real.copy(), sums.conj() / m**0.5, m, centred_norms), all(increasing)

    def _row_ranges(self, scratch: int) -> list[RowRange]:
        """Return the rows of each thread, for a task that allocates `scratch` numbers."""
        if scratch not in self._splits:
            count = part_count(self.threads, self.shape, self._values.size, scratch)
            self._splits[scratch] = split_rows(self._indptr, count)
        return self._splits[scratch]

    def _sum_over_rows(self, task: Callable[[Array, int], Array], scratch: int) -> Array:
        """Return the sum of ``task(indptr, first_row)`` over the threads' ranges of rows."""
        parts = spread(lambda rows: task(*rows), self._row_ranges(scratch))
        return _sum_parts(parts, self.threads)

    def _forward(self, x: Array) -> Array:
        if self._prefetches(x):
            return self._prefetching_forward(x)
        indices, data = self._indices, self._data
        out = np.empty((len(x), self.shape[0]), x.dtype)
        spread(
            lambda rows: kernels.forward(rows[0], indices, data, x, out, rows[1]),
            self._row_ranges(scratch=0),
        )
        return out

    def _adjoint(self, y: Array) -> Array:
        if self._prefetches(y):
            return self._prefetching_adjoint(y, power=1)
        indices, data = self._indices, self._data
        d = self.shape[1]
        return self._sum_over_rows(
            lambda indptr, first: kernels.adjoint(indptr, indices, data, y, first, d), d
        )

    def _gram(self, x: Array) -> Array:
        if len(x) >= costs.LANES_FROM_TARGETS and x.dtype.kind == "f" and lanes.is_available():
            return self._lanes_gram(x)
        if self._one_hot_row and not self._prefetches(x):
            return self._one_hot_gram(x)
        no_targets = np.empty((0, 0), x.dtype)  # the kernels take an empty b as zero
        return self.gradient_and_rss(x, no_targets)[0]

    def gradient_and_rss(self, x: Array, b: Array) -> tuple[Array, float]:
        if self.is_complex != (x.dtype.kind == "c"):
            return super().gradient_and_rss(x, b)
        if self._prefetches(x):
            return self._prefetching_gradient_and_rss(x, b)
        indices, data = self._indices, self._data
        found = spread(
            lambda rows: kernels.gradient_and_rss(rows[0], indices, data, x, b, rows[1]),
            self._row_ranges(scratch=self.shape[1]),
        )
        gradients, rss = zip(*found, strict=True)
        return _sum_parts(gradients, self.threads), sum(rss)

    def density(self) -> Array:
        parts = np.array_split(self.matrix.indices, 8)  # `bincount` copies each part to 64 bits.
        counts = [np.bincount(part, minlength=self.shape[1]) for part in parts]
        return np.sum(counts, axis=0) / self.shape[0]

    def gram_diagonal(self, weights: Array) -> Array:
        weights = np.ascontiguousarray(weights)
        if self._prefetches(self._values):
            return self._prefetching_adjoint(weights[None], power=2)[0]
        d = self.shape[1]

        def task(indptr: Array, first: int) -> Array:
            return kernels.gram_diagonal(indptr, self._indices, self._values, weights[first:], d)

        return self._sum_over_rows(task, d)

    @lazy
    def matrix(self) -> Any:
        narrow = max(*self.shape, self._values.size) < 2**31
        indices = self._indices.view(np.int32) if narrow else self._indices.astype(np.int64)
        indptr = self._indptr.astype(indices.dtype)
        csr = sp.csr_array((self._values, indices, indptr), shape=self.shape)
        csr.has_canonical_format = True
        return csr

    @lazy
    def record(self) -> CompiledMatrix | None:
        if self.is_complex:
            return None
        return CompiledMatrix(
            CSR, *self.shape, indptr=self._indptr, indices=self._indices, data=self._data
        )

    @lazy
    def structure(self) -> Structure:
        """A^H A is diagonal if no row has more than one entry."""
        if self._values.size <= self.shape[0] and np.diff(self._indptr).max() <= 1:
            return diagonal_structure(self.norms.squared)
        return Structure()

    @lazy
    def for_factoring(self) -> StoredOperator | None:
        """A dense copy, if the matrix is small and full enough for BLAS to be faster."""
        size = self.shape[0] * self.shape[1]
        full = self._values.size > costs.DENSE_FROM_SHARE * size
        if not full or size > costs.DENSE_COPY_UP_TO_ENTRIES:
            return None
        return DenseOperator("A", self.matrix.toarray(), self.threads)

    @lazy
    def gram_cost(self) -> float:
        """A nanosecond for each pair of entries in a row, plus the cost of the dense result."""
        lengths = np.diff(self._indptr).astype(float)
        return float(np.einsum("i,i", lengths, lengths)) + super().gram_cost

    def dense_gram(self, columns: Array | None = None) -> Array:
        chosen = np.arange(self.shape[1]) if columns is None else columns
        cost = self.gram_cost * chosen.size / self.shape[1]
        return interruptible(lambda: self._gram_block(chosen), cost)

    def _gram_block(self, columns: Array) -> Array:
        size = columns.size
        slots = np.full(self.shape[1], size, np.uint32)  # a column's place in the block, if any
        slots[columns] = np.arange(size)

        def task(indptr: Array, _: int) -> Array:
            return kernels.gram_block(indptr, self._indices, self._values, slots, size)

        threaded = size <= costs.THREADED_GRAM_UP_TO_COLUMNS
        block = self._sum_over_rows(task, size**2) if threaded else task(self._indptr, 0)
        kernels.mirror(block)
        return block

    # Special route: one-hot rows.

    @lazy
    def _one_hot_row(self) -> tuple[int, ...] | None:
        """A tuple as long as a row, if A is large and all its rows hold equally many ones.

        Numba knows a tuple's length when it compiles, and so unrolls the loop over a row.
        """
        if self._indices.size < costs.UNROLL_FROM_ENTRIES or self._data.size:
            return None
        width = int(self._indptr[1])
        if width > costs.UNROLL_UP_TO_WIDTH or (np.diff(self._indptr) != width).any():
            return None
        return (0,) * width

    def _one_hot_gram(self, x: Array) -> Array:
        indices, row = self._indices, self._one_hot_row
        assert row is not None
        return self._sum_over_rows(
            lambda indptr, _: kernels.gram_of_indicators(indices[indptr[0] : indptr[-1]], row, x),
            self.shape[1],
        )

    # Special route: lanes.

    def _lanes_gram(self, x: Array) -> Array:
        """Return A^T A x for many real targets, interleaving eight at a time in SIMD lanes."""
        indices, data = self._indices, self._data
        d = self.shape[1]
        interleaved = lanes.interleaved(d)
        out = np.zeros(x.shape)

        def task(rows: RowRange) -> Array:
            image = lanes.interleaved(d)
            image.fill(0)
            lanes.gram(rows[0], indices, data, interleaved, image)
            return image

        for start in range(0, len(x), lanes.WIDTH):
            targets = slice(start, start + lanes.WIDTH)
            lanes.interleave(x[targets], interleaved)
            for image in spread(task, self._row_ranges(scratch=lanes.WIDTH * d)):
                lanes.add_apart(image, out[targets])
        return out

    # Special route: prefetching. Its kernels take one real target at a time.

    def _prefetches(self, v: Array) -> bool:
        """Return whether v is real, and A has so many columns that x does not fit in the cache."""
        return self.shape[1] >= costs.PREFETCH_FROM_COLUMNS and v.dtype.kind == "f"

    def _prefetching_forward(self, x: Array) -> Array:
        indices, data = self._indices, self._data
        out = np.empty((len(x), self.shape[0]))

        def task(rows: RowRange) -> None:
            indptr, first = rows
            for target in range(len(x)):
                prefetching.forward(indptr, indices, data, x[target], out[target, first:])

        spread(task, self._row_ranges(scratch=0))
        return out

    def _prefetching_adjoint(self, y: Array, power: int) -> Array:
        """Return A^T y, with the entries of A raised to the `power` 1 or 2."""
        indices, data = self._indices, self._data

        def task(indptr: Array, first: int) -> Array:
            out = np.zeros((len(y), self.shape[1]))
            for target in range(len(y)):
                prefetching.adjoint(indptr, indices, data, y[target, first:], power, out[target])
            return out

        return self._sum_over_rows(task, self.shape[1])

    def _prefetching_gradient_and_rss(self, x: Array, b: Array) -> tuple[Array, float]:
        """Interleave x with the gradient, so that one cache miss fetches an entry of both."""
        indices, data = self._indices, self._data
        d = self.shape[1]

        def task(target: int, rows: RowRange) -> tuple[Array, float]:
            indptr, first = rows
            pairs = np.empty(2 * d)  # allocated here because NumPy asks for huge pages
            prefetching.pair(x[target], pairs)
            own_b = b[target, first:] if b.size else np.empty(0)
            return pairs[1::2], prefetching.gradient_and_rss(indptr, indices, data, pairs, own_b)

        gradient = np.empty(x.shape)
        total_rss = 0.0
        for target in range(len(x)):
            found = spread(partial(task, target), self._row_ranges(scratch=2 * d))
            gradients, rss = zip(*found, strict=True)
            _sum_parts(gradients, self.threads, gradient[target])
            total_rss += sum(rss)
        return gradient, total_rss
