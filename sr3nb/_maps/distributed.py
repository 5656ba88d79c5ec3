"""A Dask array, whose row blocks stay on the workers.

With few columns, one pass gives the rows' `Moments`, and least squares goes on locally. With
many, the blocks are kept on the workers and each product is one round of tasks.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from .. import _routes
from .._lazy import lazy
from .base import Map, Remote, Stored
from .blocks import RowBlocks
from .norms import Norms
from .reduction import Moments
from .weighting import ScaledRows

# The tasks. Each is given a block, what all blocks share, and its own part of each row vector.


def _norms(block: Map, unit: np.ndarray) -> tuple[Any, ...]:
    return block.norms.squares, block.adjoint(unit)[0]


def _weighted_squares(block: Map, weights: np.ndarray) -> tuple[Any, ...]:
    return (block.weighted_squares(weights[0]),)


def _gram(block: Map, x: np.ndarray) -> tuple[Any, ...]:
    return (block.gram(x),)


def _misfit(block: Map, x: np.ndarray, b: np.ndarray) -> tuple[Any, ...]:
    return block.misfit(x, b)


def _adjoint(block: Map, y: np.ndarray) -> tuple[Any, ...]:
    return (block.adjoint(y),)


def _forward(block: Map, x: np.ndarray) -> list[np.ndarray]:
    return [block.forward(x)]


def _moments(block: Stored, b: np.ndarray, weights: np.ndarray) -> list[Moments]:
    if len(weights) == 1:
        return [Moments.of(block, b, None if (weights == 1).all() else weights[0])]
    return Moments.of_each("A", block.matrix, b, weights, 1)


class _OnScaledRows:
    """A task whose last argument holds the factors of the block's rows."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self._task = task

    def __call__(self, block: Map, *arguments: np.ndarray) -> Any:
        return self._task(ScaledRows(block, arguments[-1][0]), *arguments[:-1])


def _added(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(reduce(add, each) for each in zip(*parts, strict=True))


def _chained(*parts: list[Any]) -> list[Any]:
    return reduce(add, parts)


def _joined(*parts: list[Moments]) -> list[Moments]:
    return [reduce(Moments.joined, each) for each in zip(*parts, strict=True)]


class DaskMap(Map):
    """The blocks, with each row times its entry of `factors` if those are given."""

    def __init__(self, blocks: RowBlocks, factors: np.ndarray | None = None) -> None:
        self._blocks, self._factors = blocks, factors
        self._kept_factors = None if factors is None else blocks.kept(factors[None])
        self._kept_targets: tuple[Any, Any] = None, None
        self.shape, self.is_complex = blocks.shape, blocks.is_complex
        self.cost = _routes.DASK_ROUND + _routes.DASK_ENTRY * sum(self.shape)

    @staticmethod
    def of(name: str, array: Any) -> "DaskMap":
        if np.isnan(array.shape).any():
            raise ValueError(
                f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes() first"
            )
        return DaskMap(RowBlocks(name, array, array.shape[1] > _routes.DASK_GRAM_UP_TO_COLUMNS))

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

    def misfit(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        known, kept = self._kept_targets
        if known is not b:
            self._kept_targets = _, kept = b, self._blocks.kept(b)
        gradient, squares = self._round(_misfit, x, kept)
        return gradient.copy(), squares

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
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

    def scaled(self, factors: np.ndarray) -> Map:
        return DaskMap(self._blocks, factors if self._factors is None else factors * self._factors)

    def less_levels(self, levels: np.ndarray) -> Map:
        return DaskMap(self._blocks.less_levels(levels), self._factors)

    def moments(self, b: np.ndarray, weights: np.ndarray) -> list[Moments] | None:
        if self._blocks.are_kept or self._factors is not None:
            return None
        return self._round(_moments, None, *map(self._blocks.sent, (b, weights)), combine=_joined)
