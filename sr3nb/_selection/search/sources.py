"""The source of a fit's rows and of its folds, which `source_of` chooses to suit X and the loss."""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._inputs import checks, dask_frames
from ..._operators.convert import as_operator
from ..._operators.distributed import DaskOperator
from ..._operators.moments import Moments
from ..._runtime import costs
from ..._runtime.layout import to_rows
from ..._runtime.lazy import lazy
from ...losses import loss_class
from . import scaling
from .held_out import HeldOut, HeldOutDeviance, HeldOutMoments, HeldOutRows
from .linked_samples import LinkedSample, loss_of
from .samples import Copied, Preparation, Reduced, RemoteMatrix, Rows, Sample, Wide, WideMatrix

Array = np.ndarray
Split = tuple[Array, Array]


def _weights(rows: Rows, chosen: Array) -> Array:
    """Return the chosen rows' weights, and 0 for the rest. A row chosen twice counts twice."""
    count = rows.weights.size
    return rows.weights * np.bincount(np.arange(count)[chosen], minlength=count)


class Source:
    """Makes each fold's rows when they are asked for, so that few copies of X exist at a time."""

    def __init__(self, rows: Rows, how: Preparation, splits: Sequence[Split]) -> None:
        self._rows, self._how, self._splits = rows, how, splits
        self._threads = checks.threads(how.options["n_threads"])

    def _weights(self, chosen: Array) -> Array:
        return _weights(self._rows, chosen)

    @property
    def folds(self) -> int:
        return len(self._splits)

    @property
    def training_share(self) -> float:
        """The mean share of all the weight that a fold trains on."""
        totals = [self._weights(train).sum() for train, _ in self._splits]
        return float(np.mean(totals) / self._rows.weights.sum())

    def _sample(self, weights: Array) -> Sample:
        return Copied(self._rows, weights, self._how)

    @lazy
    def whole(self) -> Sample:
        """All the rows, for a search's grid."""
        return self._sample(self._rows.weights)

    @property
    def final(self) -> Sample:
        """All the rows, for the fit that is kept."""
        return self.whole

    def fold(self, number: int) -> tuple[Sample, HeldOut]:
        """Return a fold's training rows and its test rows."""
        train, test = map(self._weights, self._splits[number])
        return self._sample(train), HeldOutRows(self._rows.weighted(test))


class _LinkedSource(Source):
    """For a loss other than least squares. A search takes a dense X of few nonzeros as sparse."""

    def __init__(self, rows: Rows, how: Preparation, splits: Sequence[Split]) -> None:
        X, (m, d) = rows.X, rows.X.shape
        is_dense = isinstance(X, np.ndarray)
        if splits and is_dense and np.count_nonzero(X) < costs.SPARSE_UP_TO_SHARE * m * d:
            rows = rows._replace(X=sp.csr_array(X))
        super().__init__(rows, how, splits)

    def _sample(self, weights: Array) -> Sample:
        return LinkedSample(self._rows, weights, self._how)

    def fold(self, number: int) -> tuple[Sample, HeldOut]:
        train, test = map(self._weights, self._splits[number])
        rows = self._rows.weighted(test)
        loss = loss_of(self._how.options["loss"], rows)
        return self._sample(train), HeldOutDeviance(rows, loss)


class _WideSource(Source):
    """For a dense X of few rows, whose X X^T all the folds share."""

    def __init__(self, rows: Rows, how: Preparation, splits: Sequence[Split]) -> None:
        super().__init__(rows, how, splits)
        self._X = WideMatrix(rows.X, rows.weights, how.fit_intercept, self._threads)

    def _sample(self, weights: Array) -> Sample:
        return Wide(self._rows, weights, self._how, self._X)


class _ReducedSource(Source):
    """For an X of few columns. If the test sets partition the rows, their moments give the rest."""

    def __init__(self, rows: Rows, how: Preparation, splits: Sequence[Split]) -> None:
        super().__init__(rows, how, splits)
        trains, tests = ([self._weights(split[side]) for split in splits] for side in (0, 1))
        pairs = zip(trains, tests, strict=True)
        partition = len(splits) > 1 and np.array_equal(np.sum(tests, axis=0), rows.weights)
        if partition and all(np.array_equal(a + b, rows.weights) for a, b in pairs):
            self._tests = self._moments(tests)
            before = [*itertools.accumulate(self._tests, Moments.joined)]
            after = [*itertools.accumulate(self._tests[::-1], Moments.joined)][::-1]
            middle = map(Moments.joined, before[:-2], after[2:])
            self._trains, self._all = [after[1], *middle, before[-2]], before[-1]
        else:
            *parts, self._all = self._moments([*trains, *tests, rows.weights])
            self._trains, self._tests = parts[: len(splits)], parts[len(splits) :]
        if dask_frames.is_dask(rows.X):
            self._how = how._replace(density=self._all.density)
            self._all.warn_of_lost_digits(as_operator("X", rows.X, 1), rows.weights)

    def _moments(self, weights: list[Array]) -> list[Moments]:
        X, b = self._rows.X, to_rows(self._rows.y)
        if dask_frames.is_dask(X):
            return as_operator("X", X, 1).remote.moments(b, np.array(weights))  # type: ignore[union-attr]
        return Moments.of_each("X", X, b, np.array(weights), self._threads)

    def _reduced(self, moments: Moments, weights: Array) -> Sample:
        X, y = self._rows.X, self._rows.y
        few = isinstance(X, np.ndarray) and len(X) < 1.5 * X.shape[1]
        copy = partial(self._sample, weights) if few else None
        return Reduced(moments, weights, y.shape[1:], self._how, copy)

    @lazy
    def whole(self) -> Sample:
        return self._reduced(self._all, self._rows.weights)

    @lazy
    def final(self) -> Sample:
        """The rows themselves, unless they are many and their moments have lost no digits."""
        X, weights = self._rows.X, self._rows.weights
        many = X.shape[0] * X.shape[1] > costs.COMPRESS_FROM_ENTRIES
        if dask_frames.is_dask(X) or (many and self._all.are_accurate(self._how.fit_intercept)):
            return self.whole
        return self._sample(weights)

    def fold(self, number: int) -> tuple[Sample, HeldOut]:
        train, test = map(self._weights, self._splits[number])
        sample = self._reduced(self._trains[number], train)
        if dask_frames.is_dask(self._rows.X):
            return sample, HeldOutMoments(self._tests[number])
        return sample, HeldOutRows(self._rows.weighted(test))


def usable_splits(
    rows: Rows, how: Preparation, splits: Iterable[Split], by_loss: bool
) -> list[Split]:
    """Return the splits that can be fitted and scored. Others lack weight, a class or events."""
    usable, fault, loss = [], "no weight", how.options["loss"]
    bare = rows._replace(X=np.empty((len(rows.y), 0)))
    for split in splits:
        if not all(rows.weights[part].any() for part in split):
            continue
        if not loss_class(loss).is_quadratic:
            train, test = (bare.weighted(_weights(rows, part)) for part in split)
            try:
                loss_of(loss, train, how.fit_intercept).check()
                if by_loss:
                    loss_of(loss, test).check_held_out()
            except ValueError as error:
                fault = str(error)
                continue
        usable.append(split)
    if not usable:
        raise ValueError(
            f"cv gives no fold that can be used; in its training or test rows: {fault}"
        )
    return usable


def is_read_once(columns: int, loss: Any) -> bool:
    """Tell whether one pass reduces a Dask X of so many columns to all that a fit needs."""
    return loss_class(loss).is_quadratic and columns <= costs.DASK_GRAM_UP_TO_COLUMNS


def _with_density(rows: Rows, how: Preparation) -> Preparation:
    """Return the preparation with the density that "auto" needs for a matrix.

    If that leaves a sparse X as it is, the folds are not scaled either, which saves their copies.
    """
    if how.standardize != "auto" or how.layout is not None or dask_frames.is_dask(rows.X):
        return how
    if isinstance(rows.X, np.ndarray):
        return how._replace(density=np.ones(rows.X.shape[1]))
    A = as_operator("X", rows.X, checks.threads(how.options["n_threads"]))
    how = how._replace(density=A.density())
    factors = how.factors(*scaling.moments(A, rows.weights, how.fit_intercept))
    return how._replace(standardize=False) if (factors == 1).all() else how


def source_of(rows: Rows, how: Preparation, splits: Sequence[Split] = ()) -> Source:
    """Return the source in which these splits, or a single fit, take the least time."""
    (m, d), sparse = rows.X.shape, sp.issparse(rows.X)
    if dask_frames.is_dask(rows.X) and not is_read_once(d, how.options["loss"]):
        rows = rows._replace(X=RemoteMatrix(DaskOperator.from_array("X", rows.X, keep=True)))
    how = _with_density(rows, how)
    if not loss_class(how.options["loss"]).is_quadratic:
        return _LinkedSource(rows, how, splits)
    if rows.offset is not None:
        rows = rows._replace(y=rows.y - rows.offset, offset=None)
    if dask_frames.is_dask(rows.X):
        return _ReducedSource(rows, how, splits)
    if not splits or isinstance(rows.X, RemoteMatrix):
        return Source(rows, how, splits)
    # A sparse X of many columns is cheaper to multiply by than its Gram matrix is.
    short = d <= min(m, costs.HOMOTOPY_UP_TO_SIDE) and (not sparse or d * d <= 20 * rows.X.nnz)
    if short and 3 * len(splits) * d * d <= costs.MOMENTS_UP_TO_ENTRIES:
        return _ReducedSource(rows, how, splits)
    wide = not sparse and m <= min(d, costs.HOMOTOPY_UP_TO_SIDE)
    return (_WideSource if wide else Source)(rows, how, splits)
