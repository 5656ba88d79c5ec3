"""Rounds of Dask tasks over the row blocks of an array.

Everything goes through task graphs, never through scattered data, so the scheduler can compute
again whatever a lost worker held. The graphs are written out, in time linear in the blocks:
`dask.delayed` would merge the whole array's graph into each task.

A Dask array, whose row blocks stay on the workers.

With few columns, one pass gives the rows' `Moments`, and least squares goes on locally. With
many, the blocks are kept on the workers and each product is one round of tasks.
"""

import copy
import itertools
import sys
import uuid
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import checks
from .._runtime import costs
from .._runtime.lazy import lazy
from .base import Operator, Remote, StoredOperator
from .derived import from_matrix
from .moments import Moments
from .norms import Norms
from .weighting import ScaledRows, less_levels

_FAN_IN = 4  # partial results that one task combines


class _Block:
    """A row block as a `Operator`, with its size made known so that the scheduler leaves it in place."""

    def __init__(self, name: str, is_complex: bool, *pieces: Any) -> None:
        parts = [checks.matrix(name, piece) for piece in pieces]
        if any(map(sp.issparse, parts)):
            joined = parts[0] if len(parts) == 1 else sp.hstack([*map(sp.csr_array, parts)])
            self._bytes = 12 * joined.nnz
        else:
            joined = parts[0] if len(parts) == 1 else np.hstack(parts)
            self._bytes = joined.nbytes
        self.map = from_matrix(name, joined, 1)
        if self.map.is_complex and not is_complex:
            raise TypeError(f"{name} holds complex numbers, but its Dask dtype is real")

    def less_levels(self, levels: np.ndarray) -> "_Block":
        return _Block("A", True, less_levels(self.map, levels).matrix)

    def __sizeof__(self) -> int:
        return int(self._bytes)


def _on_block(task: Callable[..., Any], block: _Block, *arguments: Any) -> Any:
    return task(block.map, *arguments)


def _new_name(job: str) -> str:
    return f"sr3nb-{job}-{uuid.uuid4().hex}"


def _is_cancelled(persisted: Any) -> bool:
    """Tell whether a cluster has dropped these values for good, as it does when it is restarted."""
    futures = getattr(sys.modules.get("distributed"), "futures_of", None)
    return futures is not None and any(future.cancelled() for future in futures(persisted))


class PerBlock:
    """One value for each block, from tasks that may use the keys of the `sources`.

    With `keep`, the values are computed once for each scheduler that is used. Values kept under
    another scheduler would be sent along with every round, or be gone with their client.
    `recipe` is the collection that computes them from their sources.
    """

    def __init__(self, tasks: Sequence[Any], sources: Sequence[Any], keep: bool) -> None:
        from dask.array import Array
        from dask.highlevelgraph import HighLevelGraph

        name = _new_name("blocks")
        layer: dict[Any, Any] = {(name, i): task for i, task in enumerate(tasks)}
        graph = HighLevelGraph.from_collections(name, layer, list(sources))
        self.recipe = Array(graph, name, ((1,) * len(tasks),), meta=np.empty(0, object))
        self._keep = keep
        self._kept: tuple[Any, Any] | None = None

    def collection(self) -> Any:
        from dask.base import get_scheduler

        if not self._keep:
            return self.recipe
        client, kept = getattr(get_scheduler(), "__self__", None), self._kept
        if kept is None or kept[0] is not client or _is_cancelled(kept[1]):
            self._kept = kept = client, self.recipe.persist(optimize_graph=False)
        return kept[1]


class RowBlocks:
    """With `keep`, the checked blocks stay in the workers' memory; else each round reads them."""

    def __init__(self, name: str, array: Any, keep: bool) -> None:
        self.shape, self.is_complex, self.are_kept = array.shape, array.dtype.kind == "c", keep
        edges = itertools.pairwise([0, *itertools.accumulate(map(int, array.chunks[0]))])
        self._rows, tasks = [], []
        for (start, stop), keys in zip(edges, array.__dask_keys__(), strict=True):
            if stop > start:
                self._rows.append(slice(start, stop))
                label = f"{name} (rows {start} to {stop - 1})"
                tasks.append((partial(_Block, label, self.is_complex), *keys))
        self._blocks = PerBlock(tasks, [array], keep)

    def less_levels(self, levels: np.ndarray) -> "RowBlocks":
        """The blocks with each column's level taken off its entries."""
        source, changed = self._blocks.recipe, copy.copy(self)
        tasks = [(_Block.less_levels, (source.name, i), levels) for i in range(len(self._rows))]
        changed._blocks = PerBlock(tasks, [source], self.are_kept)  # noqa: SLF001
        return changed

    def _split(self, vectors: np.ndarray, keep: bool) -> PerBlock:
        pieces = (np.array(vectors[:, rows], order="C") for rows in self._rows)
        return PerBlock([(np.asarray, piece) for piece in pieces], [], keep)

    def sent(self, vectors: np.ndarray) -> PerBlock:
        """Each block's part of these vectors of rows, for one round."""
        return self._split(vectors, False)

    def kept(self, vectors: np.ndarray) -> PerBlock:
        """The same for many rounds: they travel once."""
        return self._split(vectors, True)

    def reduce(
        self,
        task: Callable[..., Any],
        combine: Callable[..., Any],
        shared: np.ndarray | None,
        by_rows: Sequence[PerBlock],
    ) -> Any:
        """`combine` of ``task(block, shared, *its parts of by_rows)`` over the blocks, in order."""
        import dask
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph

        name, call = _new_name("round"), partial(_on_block, task)
        sources = [each.collection() for each in (self._blocks, *by_rows)]
        layer: dict[Any, Any] = {} if shared is None else {f"{name}-x": (np.asarray, shared)}
        common, keys = list(layer), []
        for i in range(len(self._rows)):
            block, *own = ((source.name, i) for source in sources)
            keys.append((name, len(layer)))
            layer[keys[-1]] = (call, block, *common, *own)
        while len(keys) > _FAN_IN:
            groups, keys = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)], []
            for group in groups:
                keys.append((name, len(layer)))
                layer[keys[-1]] = (combine, *group)
        graph = HighLevelGraph.from_collections(name, layer, sources)
        parts = [Delayed(key, graph, layer=name) for key in keys]
        return combine(*dask.compute(*parts, optimize_graph=False))


# The tasks. Each is given a block, what all blocks share, and its own part of each row vector.


def _norms(block: Operator, unit: np.ndarray) -> tuple[Any, ...]:
    return block.norms.squared, block.adjoint(unit)[0]


def _weighted_squares(block: Operator, weights: np.ndarray) -> tuple[Any, ...]:
    return (block.gram_diagonal(weights[0]),)


def _gram(block: Operator, x: np.ndarray) -> tuple[Any, ...]:
    return (block.gram(x),)


def _misfit(block: Operator, x: np.ndarray, b: np.ndarray) -> tuple[Any, ...]:
    return block.gradient_and_rss(x, b)


def _adjoint(block: Operator, y: np.ndarray) -> tuple[Any, ...]:
    return (block.adjoint(y),)


def _forward(block: Operator, x: np.ndarray) -> list[np.ndarray]:
    return [block.forward(x)]


def _moments(block: StoredOperator, b: np.ndarray, weights: np.ndarray) -> list[Moments]:
    if len(weights) == 1:
        return [Moments.of(block, b, None if (weights == 1).all() else weights[0])]
    return Moments.of_each("A", block.matrix, b, weights, 1)


class _OnScaledRows:
    """A task whose last argument holds the factors of the block's rows."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self._task = task

    def __call__(self, block: Operator, *arguments: np.ndarray) -> Any:
        return self._task(ScaledRows(block, arguments[-1][0]), *arguments[:-1])


def _added(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(reduce(add, each) for each in zip(*parts, strict=True))


def _chained(*parts: list[Any]) -> list[Any]:
    return reduce(add, parts)


def _joined(*parts: list[Moments]) -> list[Moments]:
    return [reduce(Moments.joined, each) for each in zip(*parts, strict=True)]


class DaskOperator(Operator):
    """The blocks, with each row times its entry of `factors` if those are given."""

    def __init__(self, blocks: RowBlocks, factors: np.ndarray | None = None) -> None:
        self._blocks, self._factors = blocks, factors
        self._kept_factors = None if factors is None else blocks.kept(factors[None])
        self._kept_targets: tuple[Any, Any] = None, None
        self.shape, self.is_complex = blocks.shape, blocks.is_complex
        self.cost = costs.DASK_ROUND + costs.DASK_ENTRY * sum(self.shape)

    @staticmethod
    def of(name: str, array: Any) -> "DaskOperator":
        if np.isnan(array.shape).any():
            raise ValueError(
                f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes() first"
            )
        return DaskOperator(RowBlocks(name, array, array.shape[1] > costs.DASK_GRAM_UP_TO_COLUMNS))

    def _round(
        self, task: Callable[..., Any], x: Any, *by_rows: Any, combine: Callable[..., Any] = _added
    ) -> Any:
        if self._kept_factors is not None:
            task, by_rows = _OnScaledRows(task), (*by_rows, self._kept_factors)
        return self._blocks.reduce(task, combine, x, by_rows)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(self._round(_forward, x, combine=_chained))

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._round(_adjoint, None, self._blocks.sent(y))[0].copy()

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return self._round(_gram, x)[0].copy()

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        known, kept = self._kept_targets
        if known is not b:
            self._kept_targets = _, kept = b, self._blocks.kept(b)
        gradient, squares = self._round(_misfit, x, kept)
        return gradient.copy(), squares

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._round(_weighted_squares, None, self._blocks.sent(weights[None]))[0]

    @lazy
    def norms(self) -> Norms:
        m = self.shape[0]
        unit = np.ones(m) if self._factors is None else self._factors
        unit = unit / np.linalg.norm(unit)
        squares, along = self._round(_norms, None, self._blocks.sent(unit[None]))
        return Norms(squares, along, m)

    @property
    def remote(self) -> Remote:
        return self

    def scaled(self, factors: np.ndarray) -> Operator:
        return DaskOperator(
            self._blocks, factors if self._factors is None else factors * self._factors
        )

    def less_levels(self, levels: np.ndarray) -> Operator:
        return DaskOperator(self._blocks.less_levels(levels), self._factors)

    def moments(self, b: np.ndarray, weights: np.ndarray) -> list[Moments] | None:
        if self._blocks.are_kept or self._factors is not None:
            return None
        return self._round(_moments, None, *map(self._blocks.sent, (b, weights)), combine=_joined)
