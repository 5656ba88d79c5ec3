"""How the rows of a sparse matrix are shared among threads, and how their results are added up.

A product with A^H gives each part a vector of its own. So the parts are bounded by the work that
each gets, and by the memory that they take beside a solve's own vectors.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .. import _routes
from .._host.threads import spread

Array = np.ndarray
Part = tuple[Array, int]  # the pointers of some rows, and the number of the first


def count(threads: int, shape: tuple[int, int], stored: int, numbers: int) -> int:
    """How many parts to make, if each needs room for so many numbers."""
    (m, d), by_work = shape, stored // _routes.SPARSE_ENTRIES_PER_THREAD
    if numbers:
        room = _routes.SCRATCH_VECTORS * (d + m // 8)
        by_work = min(by_work, max(min(room, stored) // numbers, 2))
    return max(min(threads, by_work), 1)


def split(indptr: Array, count: int) -> list[Part]:
    """Into parts with about as many entries each."""
    stored = int(indptr[-1])  # Python's, so never overflowing
    shares = np.array([stored * part // count for part in range(count)], indptr.dtype)
    edges = [*np.searchsorted(indptr, shares).tolist(), indptr.size - 1]
    return [(indptr[a : b + 1], a) for a, b in itertools.pairwise(edges)]


def total(shares: Sequence[Array], threads: int, out: Array | None = None) -> Array:
    """The sum of the parts' results, in strips of their last axis. It may overwrite the first."""
    first, length = shares[0], shares[0].shape[-1]
    if out is None and len(shares) == 1:
        return first
    out = first if out is None else out
    strips = max(min(threads, len(shares) * first.size // _routes.SUMMED_ENTRIES_PER_THREAD), 1)

    def add(number: int) -> None:
        strip = ..., slice(length * number // strips, length * (number + 1) // strips)
        np.add(first[strip], shares[1][strip] if len(shares) > 1 else 0, out=out[strip])
        for share in shares[2:]:
            out[strip] += share[strip]

    spread(add, range(strips))
    return out
