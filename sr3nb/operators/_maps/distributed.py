"""A Dask array, whose row blocks stay on the workers.

Everything goes through task graphs, never through scattered data, so the scheduler can compute
again whatever a lost worker held.
"""

import itertools
from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from ... import _checks
from .base import Map
from .dense import READ, DenseMap, equivalent_problem, misfit_by_gram
from .sparse import SparseMap

_FEW_COLUMNS = 2000
_ROUND = 2e7  # nominal nanoseconds of scheduling
_FAN_IN = 4


class _Block:
    """A row block as a `Map`, with its size made known so that the scheduler leaves it in place."""

    def __init__(self, name: str, *pieces: Any) -> None:
        self.map: Map
        if any(sp.issparse(piece) for piece in pieces):
            joined = pieces[0] if len(pieces) == 1 else sp.hstack([*map(sp.csr_array, pieces)])
            self.map, self._bytes = SparseMap(name, joined, 1), 12 * joined.nnz
        else:
            arrays = [_checks.numeric(name, piece) for piece in pieces]
            joined = arrays[0] if len(arrays) == 1 else np.hstack(arrays)
            self.map, self._bytes = DenseMap(name, joined), joined.nbytes

    def __sizeof__(self) -> int:
        return int(self._bytes)


def _squares(block: _Block) -> tuple[Any, ...]:
    return block.map.squares, block.map.adjoint(np.ones((1, block.map.shape[0])))[0]


def _reduction(block: _Block, b: np.ndarray) -> tuple[Any, ...]:
    return *_squares(block), block.map.dense_gram(), block.map.adjoint(b)


def _gram(block: _Block, x: np.ndarray) -> tuple[Any, ...]:
    return (block.map.gram(x),)


def _misfit(block: _Block, x: np.ndarray, b: np.ndarray) -> tuple[Any, ...]:
    return block.map.misfit(x, b)


def _adjoint(block: _Block, y: np.ndarray) -> tuple[Any, ...]:
    return (block.map.adjoint(y),)


def _forward(block: _Block, x: np.ndarray) -> np.ndarray:
    return block.map.forward(x)


def _loaded(task: Callable[..., Any], name: str, pieces: list[Any], *arguments: Any) -> Any:
    return task(_Block(name, *pieces), *arguments)


def _added(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(reduce(add, each) for each in zip(*parts, strict=True))


def is_dask(given: Any) -> bool:
    return (
        hasattr(given, "__dask_graph__")
        and hasattr(given, "to_delayed")
        and hasattr(given, "chunks")
    )


class DaskMap(Map):
    """With few columns, one pass reduces A^H A and A^H b, and least squares goes on locally.

    With many, the blocks are kept on the workers and each product is one round of tasks.
    """

    def __init__(self, name: str, array: Any) -> None:
        if np.isnan(array.shape).any():
            raise ValueError(
                f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes() first"
            )
        self._dask = _checks.extra("dask", "dask", "a Dask array")
        self.shape, self.is_complex = array.shape, array.dtype.kind == "c"
        self._b: np.ndarray | None = None
        edges, grid = np.cumsum([0, *array.chunks[0]]).tolist(), array.to_delayed()
        self._sources = [
            (slice(start, stop), f"{name} (rows {start} to {stop - 1})", list(pieces))
            for (start, stop), pieces in zip(itertools.pairwise(edges), grid, strict=True)
            if stop > start
        ]
        self._few = self.shape[1] <= _FEW_COLUMNS
        self.cost = READ * self.shape[1] ** 2 if self._few else _ROUND + 30.0 * sum(self.shape)

    @cached_property
    def _blocks(self) -> Any:
        blocks = [self._dask.delayed(_Block)(name, *pieces) for _, name, pieces in self._sources]
        return self._dask.persist(*blocks)

    def _tasks(self, task: Callable[..., Any], x: Any = None, by_rows: Any = None) -> list[Any]:
        """`task` on each block, with the shared `x` and the block's part of `by_rows`."""
        delayed, tasks = self._dask.delayed, []
        shared = [] if x is None else [delayed(x, traverse=False)]
        for i, (rows, name, pieces) in enumerate(self._sources):
            own = [] if by_rows is None else [np.array(by_rows[:, rows], order="C")]
            if self._few:
                tasks.append(delayed(_loaded)(task, name, pieces, *shared, *own))
            else:
                tasks.append(delayed(task)(self._blocks[i], *shared, *own))
        return tasks

    def _total(self, task: Callable[..., Any], x: Any = None, by_rows: Any = None) -> Any:
        parts = self._tasks(task, x, by_rows)
        while len(parts) > _FAN_IN:
            starts = range(0, len(parts), _FAN_IN)
            parts = [self._dask.delayed(_added)(*parts[i : i + _FAN_IN]) for i in starts]
        return _added(*self._dask.compute(*parts, optimize_graph=False))

    def expect(self, b: np.ndarray) -> None:
        self._b = b

    @cached_property
    def _summary(self) -> tuple[Any, ...]:
        if not self._few:
            return self._total(_squares)
        b = np.zeros((1, self.shape[0])) if self._b is None else self._b
        return self._total(_reduction, by_rows=b)

    def _is_reduced(self, b: np.ndarray) -> bool:
        return self._few and b is self._b

    @property
    def squares(self) -> np.ndarray:
        return self._summary[0]

    def _means(self) -> np.ndarray:
        return self._summary[1] / self.shape[0] ** 0.5

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(self._dask.compute(*self._tasks(_forward, x)))

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._total(_adjoint, by_rows=y)[0]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._summary[3] if self._is_reduced(y) else super().adjoint(y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return x @ self._summary[2].T if self._few else self._total(_gram, x)[0].copy()

    def misfit(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if not self._is_reduced(b):
            gradient, squares = self._total(_misfit, x, b)
            return gradient.copy(), squares
        return misfit_by_gram(self.gram(x), self._summary[3], x, b)

    @property
    def dense_gram_cost(self) -> float:
        return 0.0 if self._few else np.inf

    def dense_gram(self) -> np.ndarray:
        return self._summary[2]

    def least_squares_form(self, b: np.ndarray) -> tuple[Any, np.ndarray]:
        if self._is_reduced(b):
            return equivalent_problem(self._summary[2], self._summary[3], b)
        return self.as_operator(), b
