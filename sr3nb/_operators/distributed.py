"""A Dask array as an operator, whose row blocks stay on the workers.

With few columns, one pass gives the `Moments` of the rows, and least squares continues locally.
With many, the blocks are kept in the workers' memory and each product is one "round": a task for
each block, and a tree of tasks that combine the results.

Everything goes through task graphs, never through scattered data, so the scheduler can recompute
whatever a lost worker held. The graphs are written by hand, in time linear in the number of
blocks: `dask.delayed` would merge the whole array's graph into each task.
"""

import copy
import itertools
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from operator import add, call
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import checks
from .._inputs.dask_frames import new_name
from .._runtime import costs
from .._runtime.lazy import lazy
from .base import Operator, Remote, StoredOperator
from .derived import from_matrix, times_columns
from .moments import Moments
from .norms import Norms
from .weighting import ScaledRows, minus_shifts

_FAN_IN = 4  # partial results that one task combines, and so holds in memory at once
_SPARSE_ENTRY_BYTES = 12  # a float64 value and a 32-bit index


class _RowBlock:
    """The operator of one block of rows, joined from the chunks that lie side by side in it.

    It reports its size, so that the scheduler moves tasks to the block and not the reverse.
    """

    def __init__(self, name: str, is_complex: bool, *pieces: Any) -> None:
        parts = [checks.matrix(name, piece) for piece in pieces]
        if any(map(sp.issparse, parts)):
            joined = parts[0] if len(parts) == 1 else sp.hstack([*map(sp.csr_array, parts)])
            self._bytes = _SPARSE_ENTRY_BYTES * joined.nnz
        else:
            joined = parts[0] if len(parts) == 1 else np.hstack(parts)
            self._bytes = joined.nbytes
        self.operator = from_matrix(name, joined, 1)
        if self.operator.is_complex and not is_complex:
            raise TypeError(f"{name} holds complex numbers, but its Dask dtype is real")

    def minus_shifts(self, shifts: np.ndarray) -> "_RowBlock":
        # This block's dtype has been checked already. Passing True skips that check.
        return _RowBlock("A", True, minus_shifts(self.operator, shifts).matrix)

    def columns(self, chosen: np.ndarray, factors: np.ndarray) -> "_RowBlock":
        matrix = self.operator.matrix
        if not np.array_equal(chosen, np.arange(matrix.shape[1])):
            matrix = matrix[:, chosen]
        return _RowBlock("A", True, times_columns(matrix, factors))

    def __sizeof__(self) -> int:
        return int(self._bytes)


def _on_block(task: Callable[..., Any], block: _RowBlock, *arguments: Any) -> Any:
    return task(block.operator, *arguments)


def _large_graphs_allowed() -> Any:
    """Return a context without Dask's warning of large graphs. Ours hold vectors on purpose."""
    import dask

    if "distributed" not in sys.modules:  # Undoing the setting would erase its import's defaults.
        return nullcontext()
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize})


def _is_cancelled(persisted: Any) -> bool:
    """Return whether a cluster has dropped these values for good, as it does on a restart."""
    futures = getattr(sys.modules.get("distributed"), "futures_of", None)
    return futures is not None and any(future.cancelled() for future in futures(persisted))


def _as_collection(tasks: Sequence[Any], sources: Sequence[Any]) -> Any:
    """Return a Dask collection with a value for each task. They may use the keys of `sources`."""
    from dask.array import Array
    from dask.highlevelgraph import HighLevelGraph

    name = new_name("blocks")
    layer: dict[Any, Any] = {(name, i): task for i, task in enumerate(tasks)}
    graph = HighLevelGraph.from_collections(name, layer, list(sources))
    return Array(graph, name, ((1,) * len(tasks),), meta=np.empty(0, object))


def _changed(source: "PerBlock", change: Callable[[Any], Any]) -> Any:
    """Return the collection of the changed values. The function, with its data, is sent once."""
    values, shared = source.collection(), _as_collection([(partial(copy.copy, change),)], [])
    tasks = [(call, (shared.name, 0), key) for key in values.__dask_keys__()]
    return _as_collection(tasks, [values, shared])


class PerBlock:
    """One value for each block. `recipe` returns a Dask collection that computes them afresh.

    With `keep`, the values are computed once for each scheduler that is used. Values kept under
    another scheduler would be sent along with every round, or be gone with their client.
    """

    def __init__(self, recipe: Callable[[], Any], keep: bool) -> None:
        self._recipe = recipe
        self._keep = keep
        self._kept: tuple[Any, Any] | None = None  # a client, and the values that it holds

    def changed(self, change: Callable[[Any], Any]) -> "PerBlock":
        """Return the result of a function on each value, which is kept if these are."""
        return PerBlock(partial(_changed, self, change), self._keep)

    def collection(self) -> Any:
        """Return the Dask collection of the values, persisted if they are to be kept."""
        from dask.base import get_scheduler

        if not self._keep:
            return self._recipe()
        client = getattr(get_scheduler(), "__self__", None)
        kept = self._kept  # read once, since another thread may replace it
        if kept is None or kept[0] is not client or _is_cancelled(kept[1]):
            with _large_graphs_allowed():
                kept = client, self._recipe().persist(optimize_graph=False)
            self._kept = kept
        return kept[1]


class RowBlocks:
    """The row blocks of a Dask array, and rounds of tasks over them.

    With `keep`, the checked blocks stay in the workers' memory. Otherwise each round reads them.
    """

    def __init__(self, name: str, array: Any, keep: bool) -> None:
        self.shape = array.shape
        self.is_complex = array.dtype.kind == "c"
        edges = itertools.pairwise([0, *itertools.accumulate(map(int, array.chunks[0]))])
        self._rows = []
        tasks = []
        for (start, stop), keys in zip(edges, array.__dask_keys__(), strict=True):
            if stop > start:
                self._rows.append(slice(start, stop))
                label = f"{name} (rows {start} to {stop - 1})"
                tasks.append((partial(_RowBlock, label, self.is_complex), *keys))
        self._blocks = PerBlock(partial(_as_collection, tasks, [array]), keep)

    def changed(self, change: Callable[[_RowBlock], _RowBlock], width: int) -> "RowBlocks":
        """Return the blocks that a function makes of these, which have `width` columns."""
        changed = copy.copy(self)
        changed.shape = self.shape[0], width
        changed._blocks = self._blocks.changed(change)  # noqa: SLF001
        return changed

    def _split(self, vectors: np.ndarray, keep: bool) -> PerBlock:
        pieces = (np.array(vectors[:, rows], order="C") for rows in self._rows)
        return PerBlock(
            partial(_as_collection, [(np.asarray, piece) for piece in pieces], []), keep
        )

    def sent(self, vectors: np.ndarray) -> PerBlock:
        """Return each block's part of these vectors of length m, to be sent with one round."""
        return self._split(vectors, keep=False)

    def kept(self, vectors: np.ndarray) -> PerBlock:
        """Return each block's part of these vectors of length m, to be sent once and kept."""
        return self._split(vectors, keep=True)

    def reduce(
        self,
        task: Callable[..., Any],
        combine: Callable[..., Any],
        shared: np.ndarray | None,
        by_rows: Sequence[PerBlock],
    ) -> Any:
        """Return the combined results of ``task(block, shared, *its parts of by_rows)``.

        `shared` is left out of the call if it is None. `combine` sees the results in row order.
        """
        import dask
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph

        name = new_name("round")
        on_block = partial(_on_block, task)
        sources = [each.collection() for each in (self._blocks, *by_rows)]
        layer: dict[Any, Any] = {} if shared is None else {f"{name}-x": (np.asarray, shared)}
        shared_keys = list(layer)
        keys = []
        for i in range(len(self._rows)):
            block, *own = ((source.name, i) for source in sources)
            keys.append((name, len(layer)))
            layer[keys[-1]] = (on_block, block, *shared_keys, *own)
        while len(keys) > _FAN_IN:
            groups = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
            keys = []
            for group in groups:
                keys.append((name, len(layer)))
                layer[keys[-1]] = (combine, *group)
        graph = HighLevelGraph.from_collections(name, layer, sources)
        parts = [Delayed(key, graph, layer=name) for key in keys]
        with _large_graphs_allowed():
            return combine(*dask.compute(*parts, optimize_graph=False))


# The tasks. Each receives a block's operator, then x if it needs one, and then the block's part of
# each vector of length m.


def _norms(block: Operator, unit: np.ndarray) -> tuple[Any, ...]:
    return block.norms.squared, block.adjoint(unit)[0]


def _gram_diagonal(block: Operator, weights: np.ndarray) -> tuple[Any, ...]:
    return (block.gram_diagonal(weights[0]),)


def _stored_entries(block: Operator) -> tuple[Any, ...]:
    return (block.density() * block.shape[0],)


def _gram(block: Operator, x: np.ndarray) -> tuple[Any, ...]:
    return (block.gram(x),)


def _gram_matrix(block: Any) -> tuple[Any, ...]:
    matrix = block.stored.matrix
    return (matrix.conj().T @ matrix,)


def _gradient_and_rss(block: Operator, x: np.ndarray, b: np.ndarray) -> tuple[Any, ...]:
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
    """A task that runs on ``diag(factors) A``, with the factors as an extra last argument."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self._task = task

    def __call__(self, block: Operator, *arguments: np.ndarray) -> Any:
        return self._task(ScaledRows(block, arguments[-1][0]), *arguments[:-1])


# The ways to combine the tasks' results.


def _added(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(reduce(add, each) for each in zip(*parts, strict=True))


def _chained(*parts: list[Any]) -> list[Any]:
    return reduce(add, parts)


def _joined(*parts: list[Moments]) -> list[Moments]:
    return [reduce(Moments.joined, each) for each in zip(*parts, strict=True)]


class DaskOperator(Operator):
    """A Dask array A, or ``diag(factors) A`` if `factors` is given. It implements `Remote`."""

    def __init__(self, blocks: RowBlocks, factors: np.ndarray | None = None) -> None:
        self._blocks = blocks
        self._factors = factors
        self._kept_factors = None if factors is None else blocks.kept(factors[None])
        self._kept_targets: tuple[np.ndarray, PerBlock] | None = None  # the last b, and its parts
        self.shape = blocks.shape
        self.is_complex = blocks.is_complex
        self.cost = costs.DASK_ROUND + costs.DASK_ENTRY * sum(self.shape)

    @staticmethod
    def from_array(name: str, array: Any, keep: bool = False) -> "DaskOperator":
        """Return the operator of an array. Its blocks are kept if they are wide, or with `keep`."""
        if np.isnan(array.shape).any():
            raise ValueError(
                f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes() first"
            )
        too_wide_for_moments = array.shape[1] > costs.DASK_GRAM_UP_TO_COLUMNS
        return DaskOperator(RowBlocks(name, array, keep=keep or too_wide_for_moments))

    def _run_round(
        self, task: Callable[..., Any], x: Any, *by_rows: Any, combine: Callable[..., Any] = _added
    ) -> Any:
        if self._kept_factors is not None:
            task = _OnScaledRows(task)
            by_rows = (*by_rows, self._kept_factors)
        return self._blocks.reduce(task, combine, x, by_rows)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(self._run_round(_forward, x, combine=_chained))

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._run_round(_adjoint, None, self._blocks.sent(y))[0].copy()

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return self._run_round(_gram, x)[0].copy()

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        targets = self._kept_targets
        if targets is None or targets[0] is not b:
            targets = b, self._blocks.kept(b)
            self._kept_targets = targets
        gradient, rss = self._run_round(_gradient_and_rss, x, targets[1])
        return gradient.copy(), rss

    def density(self) -> np.ndarray:
        return self._run_round(_stored_entries, None)[0] / self.shape[0]

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._run_round(_gram_diagonal, None, self._blocks.sent(weights[None]))[0]

    @lazy
    def norms(self) -> Norms:
        m = self.shape[0]
        unit = np.ones(m) if self._factors is None else self._factors
        unit = unit / np.linalg.norm(unit)
        squared, scaled_means = self._run_round(_norms, None, self._blocks.sent(unit[None]))
        return Norms(squared, scaled_means, m)

    @property
    def remote(self) -> Remote:
        return self

    def scaled(self, factors: np.ndarray) -> Operator:
        return DaskOperator(
            self._blocks, factors if self._factors is None else factors * self._factors
        )

    def minus_shifts(self, shifts: np.ndarray) -> Operator:
        change = partial(_RowBlock.minus_shifts, shifts=shifts)
        return DaskOperator(self._blocks.changed(change, self.shape[1]), self._factors)

    def columns(self, chosen: np.ndarray, factors: np.ndarray) -> Operator:
        change = partial(_RowBlock.columns, chosen=chosen, factors=factors)
        return DaskOperator(self._blocks.changed(change, chosen.size), self._factors)

    def gram_matrix(self) -> np.ndarray:
        (gram,) = self._run_round(_gram_matrix, None)
        return gram.toarray() if sp.issparse(gram) else np.asarray(gram)

    def moments(self, b: np.ndarray, weights: np.ndarray) -> list[Moments] | None:
        if self.shape[1] > costs.DASK_GRAM_UP_TO_COLUMNS or self._factors is not None:
            return None
        return self._run_round(
            _moments, None, *map(self._blocks.sent, (b, weights)), combine=_joined
        )
