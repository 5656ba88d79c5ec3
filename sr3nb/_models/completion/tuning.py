"""The lam and the standardization of a completion, where the user gives no lam.

Both are chosen by cross-validation on the observed entries. The search speaks of thresholds: the
singular value below which the prox gives zero, which has the same meaning for every regularizer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.warnings import warn
from ..._solvers.monitor import Monitor
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.custom import Custom
from . import solver, standardize
from .standardize import Standardization, Standardizer

_FOLDS = 10
# Folds are held out until they have this many entries, which gives an RMS error to about 3%.
_ENOUGH_HELD_OUT = 500
_RATIO = 0.7  # from one threshold to the next
_MOST_THRESHOLDS = 30
_LEAST_RANK = 3  # at which a path may end, since the first ranks may predict badly by chance
_ROUGH_TOL, _ROUGH_STEPS = 1e-2, 30
_RECENTERINGS = 10  # of the free offsets, at the chosen threshold
# Of the noise's largest singular value. Shrinking pays well below it, and a hard cut just above.
_SOFT, _HARD = 0.6, 1.15
_TIE = 1.02  # Errors within this ratio count as equal, and the simpler model is taken.
_EXACT = 1e-3  # in standard deviations; the rough fits do not resolve smaller errors
# Least squares at a fixed rank is stable if its weakest component, on the observed entries, is this
# many times the strongest of the misfit. Otherwise it fits noise, and can grow without bound.
_SEPARATION = 2.0


class Choice(NamedTuple):
    """The problem to solve, on standardized data, and a start for it."""

    standardization: Standardization
    regularizer: Regularizer
    lam: float
    start: solver.LowRankFit | None = None


def _largest_singular_value(matrix: Any) -> float:
    v = np.random.default_rng(0).standard_normal(matrix.shape[1])
    adjoint = matrix.conj().T
    for _ in range(30):
        image = matrix @ (v / (np.linalg.norm(v) or 1.0))
        v = adjoint @ (image / (np.linalg.norm(image) or 1.0))
    return float(np.linalg.norm(v))


def _nuclear_within(rank: int) -> Regularizer:
    """Return the 1-norm of singular values, in falling order, of which `rank` may be nonzero."""

    def prox(sizes: np.ndarray, alpha: float) -> np.ndarray:
        return np.maximum(sizes - alpha, 0) * (np.arange(sizes.size) < rank)

    return Custom(np.sum, prox)


class _Path:
    """Rough completions of some entries at falling thresholds, each started from the last.

    A bound on the rank has no threshold of its own, so the nuclear norm is added to it.
    """

    def __init__(
        self,
        entries: Any,
        standardizer: Standardizer,
        outer: Regularizer,
        kappa: float,
        threads: int,
    ) -> None:
        self._entries, self._kappa, self._threads = entries, kappa, threads
        self.standardization = standardizer(entries)
        self.data = self.standardization.standardized(entries)
        self.fit: Any = None
        self.regularizer, self.bound = outer, penalty_of("regularizer", outer).count_bound
        if self.bound is not None:
            self.bound -= self.standardization.offset_rank
            self.regularizer = _nuclear_within(self.bound)
        self._penalty = penalty_of("regularizer", self.regularizer)
        # Whether the fit changes steadily with the threshold, and not only when a rank enters.
        self.shrinks = self._penalty.convex or self.bound is not None

    def lam(self, threshold: float) -> float:
        if self.bound is None:
            threshold = self._penalty.tau_to_zero(np.array([threshold]))
        return self._kappa / (1 + self._kappa) * threshold

    def step(self, threshold: float) -> None:
        if self.fit is not None and self.standardization.free_axis is not None:
            self.standardization, self.fit = self.standardization.recentered(self.fit)
            self.data = self.standardization.standardized(self._entries)
        problem = self.data, self._penalty, self.lam(threshold), self._kappa, _ROUGH_TOL
        monitor = Monitor((), _ROUGH_STEPS)
        self.fit = solver.complete(*problem, monitor, self._threads, self.fit, rough=True)

    def errors(self, held_out: Any) -> np.ndarray:
        """Return the errors at other entries, in the data's units."""
        places = held_out.row.astype(np.int64), held_out.col.astype(np.int64)
        z = np.zeros(held_out.nnz)
        if self.fit is not None:
            z = solver.entries(self.fit.left, self.fit.right, *places)
        return self.standardization.undo(z, *places) - held_out.data

    def is_separated(self) -> bool:
        """Return whether the fit's weakest component stands well clear of the misfit."""
        weakest = np.min(np.linalg.norm(self.fit.left, axis=0) ** 2, initial=math.inf)
        share = self.data.nnz / math.prod(self.data.shape)
        return bool(share * weakest >= _SEPARATION * _largest_singular_value(self.fit.misfit))

    def arrive(self, threshold: float, last_stop: float = 0.0) -> Choice:
        """Pose the problem at `threshold`, with a start if the answer depends on one.

        The start comes down the path as far as `last_stop`, and then goes straight to `threshold`.
        """
        has_free_offsets = self.standardization.free_axis is not None
        if has_free_offsets or not self._penalty.convex:
            above = _largest_singular_value(self.data)
            for _ in range(_MOST_THRESHOLDS):
                if (above := above * _RATIO) <= max(threshold, last_stop):
                    break
                self.step(above)
            for _ in range(_RECENTERINGS if has_free_offsets else 1):
                self.step(threshold)
        return Choice(self.standardization, self.regularizer, self.lam(threshold), self.fit)


class _Validated(NamedTuple):
    """A standardizer's best threshold, its best positive one, and its held-out errors."""

    standardizer: Standardizer
    threshold: float
    positive_threshold: float
    errors: np.ndarray


def _folds(entries: Any) -> list[tuple[Any, Any]]:
    """Return the entries to fit and the entries to predict, for as many folds as are needed."""

    def part(kept: np.ndarray) -> Any:
        places = entries.row[kept], entries.col[kept]
        return sp.coo_array((entries.data[kept], places), entries.shape)

    size = math.ceil(entries.nnz / _FOLDS)
    fold = np.random.default_rng(0).permutation(entries.nnz) // size
    count = min(math.ceil(_ENOUGH_HELD_OUT / size), fold.max() + 1)
    return [(part(fold != each), part(fold == each)) for each in range(count)]


def _best_step(norms: list[float], shrinks: bool) -> float:
    """Return the place of the least error on a path, which may lie between two steps."""
    if not shrinks:  # the middle of the stretch that has the best rank
        return float(np.median(np.flatnonzero(np.array(norms) <= 1.002 * min(norms))))
    best = int(np.argmin(norms))
    if not 0 < best < len(norms) - 1:
        return best
    above, here, below = norms[best - 1 : best + 2]  # The vertex of their parabola is taken.
    return best + (above - below) / (above + below - 2 * here or math.inf) / 2


def _validate(standardizer: Standardizer, folds: list[tuple[Any, Any]], *model: Any) -> _Validated:
    """Lower the threshold until the held-out entries are predicted worse."""
    paths = [(_Path(rest, standardizer, *model), out) for rest, out in folds]
    units = np.concatenate([path.standardization.scale(out.row, out.col) for path, out in paths])
    first, errors, norms = paths[0][0], [], []

    def record() -> None:
        errors.append(np.concatenate([path.errors(out) for path, out in paths]))
        norms.append(float(np.linalg.norm(errors[-1] / units)))

    def step(threshold: float) -> None:
        for path, _ in paths:
            path.step(threshold)
        record()

    record()
    top = max(_largest_singular_value(path.data) for path, _ in paths)
    # A hard cut leaves the error level between ranks, so only a clear rise ends its path.
    worse = 0.999 if first.shrinks else _TIE
    least_rank = min(
        _LEAST_RANK, *first.data.shape, math.inf if first.bound is None else first.bound
    )
    while top and len(norms) < _MOST_THRESHOLDS:
        step(top * _RATIO ** len(norms))
        if norms[-1] > worse * min(norms[:-1]) and first.fit.left.shape[1] >= least_rank:
            break
    # The noise's singular values grow with the root of the entries.
    threshold = top * _RATIO ** _best_step(norms, first.shrinks) / math.sqrt(1 - 1 / _FOLDS)
    best = _Validated(standardizer, threshold, threshold, errors[int(np.argmin(norms))])
    if first.bound is not None:
        step(0.0)
        if norms[-1] <= _TIE * min(norms) and all(path.is_separated() for path, _ in paths):
            return best._replace(threshold=0.0, errors=errors[-1])
    return best


def _select(entries: Any, axis: int, standardizers: list[Standardizer], *model: Any) -> _Validated:
    """Return the best standardizer by its RMS error in standard deviations of the variables.

    The first, which leaves the data as they are, is kept unless another beats it by more than
    chance. This warns if the variables' means, or the overall mean, predict as well.
    """
    folds, spread = _folds(entries), standardize.by_line(entries, axis)
    units = np.concatenate([spread.scale(out.row, out.col) for _, out in folds])

    def rms(errors: np.ndarray) -> float:
        return float(np.linalg.norm(errors / units)) / math.sqrt(units.size)

    guesses = [standardize.by_line(rest, axis).offset(out.row, out.col) for rest, out in folds]
    held_out = np.concatenate([out.data for _, out in folds])
    of_means = min(rms(np.concatenate(guesses) - held_out), rms(entries.data.mean() - held_out))
    found = [_validate(standardizer, folds, *model) for standardizer in standardizers]
    # Each standardizer is less simple than the one before it.
    scores = [max(rms(each.errors), _EXACT) * _TIE**place for place, each in enumerate(found)]
    if _TIE * scores[0] < of_means:
        scores[0] /= 1 + 1 / math.sqrt(units.size)
    best = found[int(np.argmin(scores))]
    error = rms(best.errors)
    if error > _EXACT and _TIE * error > of_means and entries.nnz < math.prod(entries.shape):
        warn(
            f"the completion predicts held-out entries hardly better than the "
            f"{('row', 'column')[axis]} means, if at all (an error of {error:.2g} standard "
            f"deviations against {of_means:.2g}); data has too few entries or no low rank",
            UserWarning,
        )
    return best


def _noise_threshold(path: _Path, noise: float) -> float:
    pure = abs(path.data)
    pure.data = np.random.default_rng(0).standard_normal(pure.nnz)
    noise /= math.prod(float(np.median(scales)) for scales in path.standardization.scales)
    threshold = noise * _largest_singular_value(pure) * (_SOFT if path.shrinks else _HARD)
    return max(threshold, 1e-5 * _largest_singular_value(path.data))


def choose(
    entries: Any, outer: Regularizer, noise: float | None, kappa: float, threads: int, as_is: bool
) -> Choice:
    """Pose the completion of these entries, a COO array. `as_is` forbids standardizing them."""
    model, axis = (outer, kappa, threads), standardize.variable_axis(entries)
    standardizers: list[Standardizer] = [standardize.identity]
    if not as_is:
        standardizers = standardize.candidates(entries, axis)
    if (bound := penalty_of("regularizer", outer).count_bound) is not None:
        standardizers = [each for each in standardizers if each(entries).offset_rank <= bound]
    if noise is not None and len(standardizers) == 1:
        path = _Path(entries, standardizers[0], *model)
        return path.arrive(_noise_threshold(path, noise))
    best = _select(entries, axis, standardizers, *model)
    path = _Path(entries, best.standardizer, *model)
    if noise is not None:
        return path.arrive(_noise_threshold(path, noise))
    return path.arrive(best.threshold, best.positive_threshold)
