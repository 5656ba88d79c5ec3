"""How the rows of a sparse matrix are shared among threads, and how their results are added up.

A product with A^H gives each part a vector of its own. So the parts are bounded by the work that
each gets, and by the memory that they take beside a solve's own vectors.

From any of SciPy's sparse formats to CSR, with its indices checked.

Sparse matrices, as CSR with products spread over threads by rows.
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
from .norms import Norms, spread_of

Array = np.ndarray
Part = tuple[Array, int]  # the pointers of some rows, and the number of the first


def part_count(threads: int, shape: tuple[int, int], stored: int, numbers: int) -> int:
    """How many parts to make, if each needs room for so many numbers."""
    (m, d), by_work = shape, stored // costs.SPARSE_ENTRIES_PER_THREAD
    if numbers:
        room = costs.SCRATCH_VECTORS * (d + m // 8)
        by_work = min(by_work, max(min(room, stored) // numbers, 2))
    return max(min(threads, by_work), 1)


def split_rows(indptr: Array, count: int) -> list[Part]:
    """Into parts with about as many entries each."""
    stored = int(indptr[-1])  # Python's, so never overflowing
    shares = np.array([stored * part // count for part in range(count)], indptr.dtype)
    edges = [*np.searchsorted(indptr, shares).tolist(), indptr.size - 1]
    return [(indptr[a : b + 1], a) for a, b in itertools.pairwise(edges)]


def sum_parts(shares: Sequence[Array], threads: int, out: Array | None = None) -> Array:
    """The sum of the parts' results, in strips of their last axis. It may overwrite the first."""
    first, length = shares[0], shares[0].shape[-1]
    if out is None and len(shares) == 1:
        return first
    out = first if out is None else out
    strips = max(min(threads, len(shares) * first.size // costs.SUMMED_ENTRIES_PER_THREAD), 1)

    def add(number: int) -> None:
        strip = ..., slice(length * number // strips, length * (number + 1) // strips)
        np.add(first[strip], shares[1][strip] if len(shares) > 1 else 0, out=out[strip])
        for share in shares[2:]:
            out[strip] += share[strip]

    spread(add, range(strips))
    return out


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
    columns = split_rows(csc.indptr.astype(np.uint64), part_count(threads, (d, m), stored, m))
    counts = np.zeros((len(columns), m), np.int64)

    def count(number: int) -> None:
        edges = columns[number][0]
        prefetching.count_rows(rows[edges[0] : edges[-1]], counts[number])

    spread(count, range(len(columns)))
    indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))]).astype(csc.indices.dtype)
    places = indptr[:-1] + np.cumsum(counts, axis=0) - counts
    indices, values = np.empty(stored, csc.indices.dtype), np.empty(stored)

    def deal(number: int) -> None:
        edges, first = columns[number]
        prefetching.transpose(edges, rows, data, first, places[number], indices, values)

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
        large = matrix.format == "csc" and matrix.indptr[-1] >= costs.TRANSPOSE_FROM_ENTRIES
        if large and matrix.dtype in (np.float32, np.float64) and matrix.indices.flags.c_contiguous:
            return _transposed(matrix, threads)
    elif matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise ValueError(f"{name} has sparse indices and entries of unequal length")
        _in_range(name, matrix.row, m)
        _in_range(name, matrix.col, d)
        data = checks.numeric(name, matrix.data)  # duplicates of narrow integers would wrap
        matrix = sp.coo_array((data, (matrix.row, matrix.col)), shape=matrix.shape)
    return matrix.tocsr()


class SparseOperator(StoredOperator):
    is_sparse = True

    def __init__(self, name: str, matrix: Any, threads: int) -> None:
        self.shape, self.threads = matrix.shape, threads
        csr = to_csr(name, matrix, threads=threads)
        if not self._adopt(name, csr):
            copy = (self._values.copy(), self._indices.astype(np.int64), csr.indptr.copy())
            csr = sp.csr_array(copy, shape=self.shape)
            csr.sum_duplicates()
            self._adopt(name, csr)
        checks.squares(name, self.norms.total, self._values)
        self.is_complex = self._values.dtype.kind == "c"
        reading = costs.SPARSE_ENTRY * self._values.size + costs.SPARSE_ROW * self.shape[0]
        self.cost = reading * (1 + self.is_complex)

    def _adopt(self, name: str, csr: Any) -> bool:
        """Share the arrays of `csr`, and tell whether its rows are sorted, without duplicates."""
        stored, d = int(csr.indptr[-1]), self.shape[1]
        indices = csr.indices[:stored]
        narrow = indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)
        self._indptr, self._indices = frozen(csr.indptr.astype(np.uint64)), frozen(narrow)
        self._values = frozen(checks.numeric(name, csr.data[:stored]))
        self._splits: dict[int, list[Part]] = {}

        def survey(part: Part) -> tuple[Any, ...]:
            totals = np.zeros((d, 2), self._values.dtype)
            kernel = prefetching.survey if self._is_far(totals) else kernels.survey
            return totals.ravel(), *kernel(part[0], self._indices, self._values, totals)

        totals, in_range, increasing, ones = zip(*spread(survey, self._parts(2 * d)), strict=True)
        if not all(in_range):
            raise ValueError(f"{name} has sparse indices out of range for its shape")
        (sums, squares), m = sum_parts(totals, self.threads).reshape(d, 2).T, self.shape[0]
        self.norms = Norms(
            squares.real.copy(), sums.conj() / m**0.5, m, partial(spread_of, csr, None)
        )
        self._data = self._values[:0] if all(ones) else self._values
        return all(increasing)

    def _parts(self, numbers: int) -> list[Part]:
        """For a task that needs room for so many numbers in each part."""
        if numbers not in self._splits:
            count = part_count(self.threads, self.shape, self._values.size, numbers)
            self._splits[numbers] = split_rows(self._indptr, count)
        return self._splits[numbers]

    def _sum(
        self, task: Callable[[np.ndarray, int], np.ndarray], numbers: int | None = None
    ) -> np.ndarray:
        """Of the parts' results, which by default each have a number for each column."""
        shares = spread(lambda part: task(*part), self._parts(numbers or self.shape[1]))
        return sum_parts(shares, self.threads)

    def _is_far(self, v: np.ndarray) -> bool:
        """Whether the kernels for vectors beyond the cache suit a product with this one."""
        return self.shape[1] >= costs.FAR_FROM_COLUMNS and v.dtype.kind == "f"

    def _forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty((len(x), self.shape[0]), x.dtype)
        indices, data = self._packed[0], self._data

        def task(part: Part) -> None:
            if not self._is_far(x):
                return kernels.forward(part[0], indices, data, x, out, part[1])
            for target in range(len(x)):
                prefetching.forward(part[0], indices, data, x[target], out[target, part[1] :])

        spread(task, self._parts(0))
        return out

    def _far_adjoint(self, y: np.ndarray, power: int) -> np.ndarray:
        def task(rows: np.ndarray, start: int) -> np.ndarray:
            out = np.zeros((len(y), self.shape[1]))
            for target in range(len(y)):
                prefetching.adjoint(
                    rows, self._packed[0], self._data, y[target, start:], power, out[target]
                )
            return out

        return self._sum(task)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        if self._is_far(y):
            return self._far_adjoint(y, 1)
        indices, data, d = self._packed[0], self._data, self.shape[1]
        return self._sum(lambda rows, start: kernels.adjoint(rows, indices, data, y, start, d))

    def _gram_by_lanes(self, x: np.ndarray) -> np.ndarray:
        indices, data, d = self._packed[0], self._data, self.shape[1]
        together, out = lanes.interleaved(d), np.zeros(x.shape)

        def share(part: Part) -> np.ndarray:
            image = lanes.interleaved(d)
            image.fill(0)
            lanes.gram(part[0], indices, data, together, image)
            return image

        for start in range(0, len(x), lanes.WIDTH):
            targets = slice(start, start + lanes.WIDTH)
            lanes.interleave(x[targets], together)
            for image in spread(share, self._parts(lanes.WIDTH * d)):
                lanes.add_apart(image, out[targets])
        return out

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if len(x) >= costs.LANES_FROM_TARGETS and x.dtype.kind == "f" and lanes.is_available():
            return self._gram_by_lanes(x)
        indices, row = self._packed
        if row and not self._is_far(x):
            return self._sum(
                lambda rows, _: kernels.gram_of_indicators(indices[rows[0] : rows[-1]], row, x)
            )
        return self.gradient_and_rss(x, np.empty((0, 0), x.dtype))[0]

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if self.is_complex != (x.dtype.kind == "c"):
            return super().gradient_and_rss(x, b)
        if self._is_far(x):
            return self._far_misfit(x, b)
        indices, data = self._packed[0], self._data
        found = spread(
            lambda part: kernels.misfit(part[0], indices, data, x, b, part[1]),
            self._parts(self.shape[1]),
        )
        shares, squares = zip(*found, strict=True)
        return sum_parts(shares, self.threads), sum(squares)

    def _far_misfit(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        def task(target: int, part: Part) -> tuple[np.ndarray, float]:
            prefetching.pair(
                x[target], pairs := np.empty(2 * x.shape[1])
            )  # NumPy asks for huge pages
            own = b[target, part[1] :] if b.size else np.empty(0)
            return pairs[1::2], prefetching.misfit(part[0], self._packed[0], self._data, pairs, own)

        out, total = np.empty(x.shape), 0.0
        for target in range(len(x)):
            found = spread(partial(task, target), self._parts(2 * self.shape[1]))
            shares, squares = zip(*found, strict=True)
            sum_parts(shares, self.threads, out[target])
            total += sum(squares)
        return out, total

    @lazy
    def _packed(self) -> tuple[np.ndarray, tuple[int, ...]]:
        """The indices in as few bytes as will do, and a model row if all rows are alike."""
        if self._indices.size < costs.PACK_FROM_ENTRIES:
            return self._indices, ()
        indices = self._indices
        if self.shape[1] <= costs.PACK_UP_TO_COLUMNS:
            indices = frozen(indices.astype(np.uint16))
        width = int(self._indptr[1])
        alike = self._data.size == 0 and width <= costs.UNROLL_UP_TO_WIDTH
        alike = alike and bool((np.diff(self._indptr) == width).all())
        return indices, (0,) * width if alike else ()

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        indices, values, d = self._indices, self._values, self.shape[1]
        weights = np.ascontiguousarray(weights)
        if self._is_far(values):
            return self._far_adjoint(weights[None], 2)[0]
        return self._sum(
            lambda rows, start: kernels.weighted_squares(rows, indices, values, weights[start:], d)
        )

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
        if self._values.size <= self.shape[0] and np.diff(self._indptr).max() <= 1:
            return diagonal_structure(self.norms.squared)
        return Structure()

    @lazy
    def for_factoring(self) -> StoredOperator | None:
        size = self.shape[0] * self.shape[1]
        full = self._values.size > costs.DENSE_FROM_SHARE * size
        if not full or size > costs.DENSE_COPY_UP_TO_ENTRIES:
            return None
        return DenseOperator("A", self.matrix.toarray(), self.threads)

    @lazy
    def gram_cost(self) -> float:
        lengths = np.diff(self._indptr).astype(float)
        return float(np.einsum("i,i", lengths, lengths)) + super().gram_cost

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        chosen = np.arange(self.shape[1]) if columns is None else columns
        cost = self.gram_cost * chosen.size / self.shape[1]
        return interruptible(lambda: self._gram_block(chosen), cost)

    def _gram_block(self, columns: np.ndarray) -> np.ndarray:
        size = columns.size
        slots = np.full(self.shape[1], size, np.uint32)
        slots[columns] = np.arange(size)

        def task(rows: np.ndarray, _: int) -> np.ndarray:
            return kernels.gram_block(rows, self._indices, self._values, slots, size)

        threaded = size <= costs.THREADED_GRAM_UP_TO_COLUMNS
        block = self._sum(task, size**2) if threaded else task(self._indptr, 0)
        kernels.mirror(block)
        return block
