"""The choice of lam and of the standardization for a completion, where the user gives no lam.

Both are chosen by cross-validation on the observed entries. The search is over the threshold: the
singular value below which the prox gives zero, which has the same meaning for every regularizer.
The ladder is a falling geometric grid of thresholds, and a rung is one point of that grid.

1. Each candidate standardization walks down a ladder of thresholds on the same folds, until it
   predicts the held-out entries worse, or until it clearly trails another candidate.
2. The candidate with the least error wins, with a margin in favour of the simpler ones.
3. The winner is applied to all the entries, and gives a start for the final solve.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.warnings import warn
from ..._selection.lam_search import parabolic_offset, walk
from ..._solvers.monitor import Monitor
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.custom import Custom
from . import solver, standardize
from .solver import Factors, LowRankFit
from .standardize import Standardization, Standardizer

_FOLDS = 10
# Folds are held out until they have this many entries, which gives an RMS error to about 3%.
_ENOUGH_HELD_OUT = 500
_RATIO = 0.7  # from one threshold to the next
_MOST_THRESHOLDS = 30
_LEAST_RANK = 3  # at which a path may end, since the first ranks may predict badly by chance
_ROUGH_TOL = 1e-2
_ROUGH_STEPS = 30
_MOST_RECENTERINGS = 10  # of the free offsets, at the chosen threshold
_POWER_ITERATIONS = 30  # for a largest singular value, of which two digits are enough

# The following four are ratios of two held-out errors.
_PROGRESS = 0.999  # A path that shrinks goes on while each step lowers the error to this or less.
_TIE = 1.02  # Errors within this count as equal, and the simpler model is taken.
_SAME_RANK = 1.002  # Under a hard cut, errors within this come from the same rank.
_CLEAR_LEAD = 1.2  # A candidate this far behind another is dropped; it is several standard errors.

# Least squares at a fixed rank is stable if its weakest component, on the observed entries, is this
# many times the residuals' strongest. Otherwise it fits noise, and can grow without bound.
_SEPARATION = 2.0
_EXACT = 1e-3  # in standard deviations; the rough fits do not resolve smaller errors

# Thresholds for a known noise, as multiples of the noise's largest singular value. Shrinking pays
# well below it, and a hard cut just above.
_SOFT_THRESHOLD = 0.6
_HARD_THRESHOLD = 1.15
_LEAST_THRESHOLD = 1e-5  # times the data's largest singular value, since the noise may be zero


class CompletionSettings(NamedTuple):
    """What all the fits of one completion share. The regularizer acts on the singular values."""

    regularizer: Regularizer
    kappa: float
    threads: int


class StandardizedProblem(NamedTuple):
    """The problem to solve, on standardized data, and a start for it."""

    standardization: Standardization
    regularizer: Regularizer
    lam: float
    start: Factors | None = None


def _largest_singular_value(matrix: Any) -> float:
    """Estimate a sparse matrix's largest singular value by the power method."""
    v = np.random.default_rng(0).standard_normal(matrix.shape[1])
    adjoint = matrix.conj().T
    for _ in range(_POWER_ITERATIONS):
        image = matrix @ (v / (np.linalg.norm(v) or 1.0))
        v = adjoint @ (image / (np.linalg.norm(image) or 1.0))
    return float(np.linalg.norm(v))


def _rms(values: np.ndarray) -> float:
    return float(np.linalg.norm(values)) / math.sqrt(values.size)


def _nuclear_within(rank: int) -> Regularizer:
    """Return the 1-norm of singular values, in falling order, of which `rank` may be nonzero."""

    def prox(values: np.ndarray, tau: float) -> np.ndarray:
        return np.maximum(values - tau, 0) * (np.arange(values.size) < rank)

    return Custom(np.sum, prox)


class _RoughPath:
    """Rough completions of some entries at falling thresholds, each started from the last.

    A bound on the rank has no threshold of its own, so the nuclear norm is added to it.

    Attributes
    ----------
    data : CSR array
        The entries under the current `standardization`.
    fit : LowRankFit or None
        The latest fit to `data`, if there has been one.
    shrinks : bool
        Whether the fit changes steadily with the threshold. Under a hard cut, such as that of
        `L0`, it changes only when a component enters.
    """

    def __init__(
        self, entries: Any, standardizer: Standardizer, settings: CompletionSettings
    ) -> None:
        self._entries = entries
        self._settings = settings
        self.standardization = standardizer(entries)
        self.data = self.standardization.standardized(entries)
        self.fit: LowRankFit | None = None
        self._regularizer = settings.regularizer
        self.rank_bound = penalty_of("regularizer", self._regularizer).count_bound
        if self.rank_bound is not None:
            self.rank_bound -= self.standardization.offset_rank
            self._regularizer = _nuclear_within(self.rank_bound)
        self._penalty = penalty_of("regularizer", self._regularizer)
        self.shrinks = self._penalty.convex or self.rank_bound is not None

    @property
    def factors(self) -> Factors | None:
        return None if self.fit is None else self.fit.factors

    def _lam(self, threshold: float) -> float:
        tau = threshold
        if self.rank_bound is None:
            tau = self._penalty.tau_to_zero(np.array([threshold]))
        return self._settings.kappa / (1 + self._settings.kappa) * tau

    def step(self, threshold: float, first_start: Factors | None = None) -> LowRankFit:
        """Recenter free offsets, and fit at `threshold` from the latest fit or `first_start`."""
        start = first_start
        if self.fit is not None:
            self.standardization, start = self.standardization.recentered(self.fit)
            if self.standardization.free_axis is not None:
                self.data = self.standardization.standardized(self._entries)
        _, kappa, threads = self._settings
        problem = self.data, self._penalty, self._lam(threshold), kappa
        monitor = Monitor((), _ROUGH_STEPS)
        self.fit = solver.complete(*problem, _ROUGH_TOL, monitor, threads, start, rough=True)
        return self.fit

    def errors(self, held_out: Any) -> np.ndarray:
        """Return the errors at other entries, in the data's units."""
        places = held_out.row.astype(np.int64), held_out.col.astype(np.int64)
        z = np.zeros(held_out.nnz)
        if self.fit is not None:
            z = solver.product_entries(*self.fit.factors, *places)
        return self.standardization.undo(z, *places) - held_out.data

    def _settle_offsets(self, threshold: float, start: Factors | None) -> None:
        """Fit and recenter in turns, until the offsets' change is small next to the residuals."""
        self.step(threshold, start)
        for _ in range(_MOST_RECENTERINGS - 1):
            before = self.data.data
            residuals = self.step(threshold).residuals
            if _rms(self.data.data - before) <= _ROUGH_TOL * _rms(residuals.data):
                break

    def problem_at(
        self, threshold: float, last_rung: float = 0.0, guess: Factors | None = None
    ) -> StandardizedProblem:
        """Return the problem at `threshold`, with its free offsets fitted and with a start.

        A convex problem may start anywhere, so it takes the `guess`. Otherwise the start comes
        down the ladder as far as `last_rung`, and then goes straight to `threshold`.
        """
        is_convex = self._penalty.convex
        has_free_offsets = self.standardization.free_axis is not None
        start = guess if is_convex else None
        if start is None and (has_free_offsets or not is_convex):
            rungs = _largest_singular_value(self.data) * _RATIO ** np.arange(
                1, _MOST_THRESHOLDS + 1
            )
            for rung in rungs[rungs > max(threshold, last_rung)]:
                self.step(rung)
        if has_free_offsets:
            self._settle_offsets(threshold, start)
        elif not is_convex:
            self.step(threshold)
        lam = self._lam(threshold)
        return StandardizedProblem(
            self.standardization, self._regularizer, lam, self.factors or start
        )


def _is_separated(fit: LowRankFit) -> bool:
    """Return whether a fit's weakest component stands well clear of its residuals."""
    weakest = np.min(np.linalg.norm(fit.factors.left, axis=0) ** 2, initial=math.inf)
    share = fit.residuals.nnz / math.prod(fit.residuals.shape)
    return bool(share * weakest >= _SEPARATION * _largest_singular_value(fit.residuals))


class _EntryFolds:
    """As many folds of the entries as are needed, each a pair of COO arrays: to fit, to predict."""

    def __init__(self, entries: Any, axis: int) -> None:
        def part(kept: np.ndarray) -> Any:
            places = entries.row[kept], entries.col[kept]
            return sp.coo_array((entries.data[kept], places), entries.shape)

        size = math.ceil(entries.nnz / _FOLDS)
        fold = np.random.default_rng(0).permutation(entries.nnz) // size
        count = min(math.ceil(_ENOUGH_HELD_OUT / size), fold.max() + 1)
        self.pairs = [(part(fold != each), part(fold == each)) for each in range(count)]
        self.held_out = np.concatenate([out.data for _, out in self.pairs])
        variables = standardize.by_line(entries, axis)
        self._deviations = np.concatenate([variables.scale(o.row, o.col) for _, o in self.pairs])

    def error(self, errors: np.ndarray) -> float:
        """Return the RMS of the held-out errors, in standard deviations of the variables."""
        return _rms(errors / self._deviations)

    def error_of_offsets(self, standardizer: Standardizer) -> float:
        """Return the error of predicting each held-out entry by its offset alone."""
        guesses = [standardizer(rest).offset(out.row, out.col) for rest, out in self.pairs]
        return self.error(np.concatenate(guesses) - self.held_out)


class _HeldOutScore(NamedTuple):
    """How well the folds predict at one threshold.

    `own_error` is the RMS error in the standardization's own units, and chooses the threshold.
    `error` is that of `_EntryFolds.error`, and compares standardizations. `rank` is that of the
    first fold's fit, and `total_rank` counts the offsets too.
    """

    own_error: float
    error: float
    rank: int
    total_rank: int


class _Validation(NamedTuple):
    """A standardizer's best threshold, with the error there and the scores of its whole path.

    `threshold` is zero if a bound on the rank needs no nuclear norm. `last_rung` is then the best
    threshold above zero. `factors` are the first fold's, at the best rung.
    """

    standardizer: Standardizer
    threshold: float
    last_rung: float
    error: float
    factors: Factors | None
    scores: list[_HeldOutScore]


def _best_rung(errors: list[float], shrinks: bool) -> float:
    """Return the place of the least error on a path, which may lie between two rungs."""
    if not shrinks:  # the middle of the stretch that has the best rank
        return float(np.median(np.flatnonzero(np.array(errors) <= _SAME_RANK * min(errors))))
    best = int(np.argmin(errors))
    return best + parabolic_offset(*[math.inf, *errors, math.inf][best : best + 3])


def _trails(before: _HeldOutScore, latest: _HeldOutScore, rivals: list[_HeldOutScore]) -> bool:
    """Return whether a path is heading for a clearly larger error than another standardizer has.

    This applies to paths whose `shrinks` is true. The error is extrapolated linearly to the
    threshold zero, which is optimistic, since it levels off. Components that have yet to enter can
    lower it further, so only the `rivals` of no higher rank count.
    """
    gain = max(before.error - latest.error, 0.0)
    limit = latest.error - gain * _RATIO / (1 - _RATIO)
    return any(
        rival.total_rank <= latest.total_rank and _CLEAR_LEAD * max(rival.error, _EXACT) < limit
        for rival in rivals
    )


def _validate(
    standardizer: Standardizer,
    folds: _EntryFolds,
    settings: CompletionSettings,
    rivals: list[_HeldOutScore],
) -> _Validation:
    """Lower the threshold until the held-out entries are predicted worse, or the path trails."""
    paths = [(_RoughPath(rest, standardizer, settings), out) for rest, out in folds.pairs]
    scales = np.concatenate([path.standardization.scale(out.row, out.col) for path, out in paths])
    first = paths[0][0]

    def score() -> _HeldOutScore:
        errors = np.concatenate([path.errors(out) for path, out in paths])
        rank = 0 if first.factors is None else first.factors.rank
        total_rank = rank + first.standardization.offset_rank
        return _HeldOutScore(_rms(errors / scales), folds.error(errors), rank, total_rank)

    best = at_top = score()
    best_factors = None

    def evaluate(threshold: float) -> _HeldOutScore:
        nonlocal best, best_factors
        for path, _ in paths:
            path.step(threshold)
        latest = score()
        if latest.own_error < best.own_error:
            best, best_factors = latest, first.factors
        return latest

    least_rank = min(_LEAST_RANK, *first.data.shape)
    if first.rank_bound is not None:
        least_rank = min(least_rank, first.rank_bound)

    def stop(scores: list[_HeldOutScore]) -> bool:
        *earlier, latest = at_top, *scores
        if latest.rank < least_rank:
            return False
        least = min(each.own_error for each in earlier)
        if not first.shrinks:  # The error is level between ranks, so only a clear rise counts.
            return latest.own_error > _TIE * least
        return latest.own_error > _PROGRESS * least or _trails(earlier[-1], latest, rivals)

    top = max(_largest_singular_value(path.data) for path, _ in paths)
    ladder = [top * _RATIO**rung for rung in range(1, _MOST_THRESHOLDS)] if top else []
    scores = [at_top, *walk(ladder, evaluate, stop)]
    rung = _best_rung([each.own_error for each in scores], first.shrinks)
    # The final fit has more entries than a fold's training set, and the noise's singular values
    # grow with the square root of the number of entries.
    threshold = top * _RATIO**rung / math.sqrt(1 - 1 / _FOLDS)
    found = _Validation(standardizer, threshold, threshold, best.error, best_factors, scores)
    if first.rank_bound is not None:
        fits = [path.step(0.0) for path, _ in paths]
        unshrunk = score()
        if unshrunk.own_error <= _TIE * best.own_error and all(map(_is_separated, fits)):
            return found._replace(threshold=0.0, error=unshrunk.error)
    return found


def _select(
    entries: Any, axis: int, standardizers: list[Standardizer], settings: CompletionSettings
) -> _Validation:
    """Validate the standardizers, each less simple than the one before, and return the best.

    The first, which leaves the data as they are, is kept unless another beats it by more than
    chance. Warn if the variables' means, or the overall mean, predict as well as the best.
    """
    folds = _EntryFolds(entries, axis)
    found: dict[Standardizer, _Validation] = {}
    # The most promising go first, so that the others can be dropped early.
    for standardizer in sorted(standardizers, key=folds.error_of_offsets):
        rivals = [score for each in found.values() for score in each.scores]
        found[standardizer] = _validate(standardizer, folds, settings, rivals)

    error_of_means = min(
        folds.error_of_offsets(partial(standardize.by_line, axis=axis, scale=False)),
        folds.error(entries.data.mean() - folds.held_out),
    )
    handicapped = [
        max(found[each].error, _EXACT) * _TIE**place for place, each in enumerate(standardizers)
    ]
    if _TIE * handicapped[0] < error_of_means:
        handicapped[0] /= 1 + 1 / math.sqrt(folds.held_out.size)
    best = found[standardizers[int(np.argmin(handicapped))]]
    has_missing = entries.nnz < math.prod(entries.shape)
    if has_missing and best.error > _EXACT and _TIE * best.error > error_of_means:
        warn(
            f"the completion predicts held-out entries hardly better than the "
            f"{('row', 'column')[axis]} means, if at all (an error of {best.error:.2g} standard "
            f"deviations against {error_of_means:.2g}); data has too few entries or no low rank",
            UserWarning,
        )
    return best


def _noise_threshold(path: _RoughPath, noise: float) -> float:
    """Return the threshold for a known noise, from simulated noise at the observed entries."""
    simulated = abs(path.data)
    simulated.data = np.random.default_rng(0).standard_normal(simulated.nnz)
    noise /= math.prod(float(np.median(scales)) for scales in path.standardization.scales)
    multiple = _SOFT_THRESHOLD if path.shrinks else _HARD_THRESHOLD
    threshold = noise * _largest_singular_value(simulated) * multiple
    return max(threshold, _LEAST_THRESHOLD * _largest_singular_value(path.data))


def choose(
    entries: Any, settings: CompletionSettings, noise: float | None, as_is: bool
) -> StandardizedProblem:
    """Return the problem that completes a COO array. `as_is` forbids standardizing it."""
    axis = standardize.variable_axis(entries)
    standardizers: list[Standardizer] = [standardize.identity]
    if not as_is:
        standardizers = standardize.candidates(entries, axis)
    rank_bound = penalty_of("regularizer", settings.regularizer).count_bound
    if rank_bound is not None:
        standardizers = [each for each in standardizers if each(entries).offset_rank <= rank_bound]
    if noise is not None and len(standardizers) == 1:
        path = _RoughPath(entries, standardizers[0], settings)
        return path.problem_at(_noise_threshold(path, noise))
    best = _select(entries, axis, standardizers, settings)
    path = _RoughPath(entries, best.standardizer, settings)
    if noise is not None:
        return path.problem_at(_noise_threshold(path, noise))
    return path.problem_at(best.threshold, best.last_rung, best.factors)
