"""Which terms a model has: the relaxed fit proposes, and the BIC of a refit prunes.

Which terms the data call for, and how well the library could fit them, in any units.

The relaxed objective charges lam for a term, in the units of the squared derivatives. Where the
states are small, no term can pay that, whatever its coefficient. And in a library of high degree,
the small entries of x can stand in for a true term. Best subsets have neither fault.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import LinearConstraint

from ..._runtime.warnings import held_back
from ...problem import Problem
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.penalties import L0
from .library import Array, Library, Record, averaged, block_means
from .regression import Misfit

_STEPS = 500  # of the relaxed fit
# A term may lie on the threshold. So the proposal has this share of lam, and a coefficient is
# dropped only if it is below the threshold by this share and so many standard errors.
_LENIENCY, _MARGIN, _ERRORS = 0.64, 0.05, 3


def _proposed(misfit: Misfit, record: Record, R: Regularizer, lam: float) -> Array:
    """By the relaxed fit that conserves energy, from its own start and from least squares."""
    n, d = misfit.library.shape
    energy = misfit.library.energy().reshape(-1, n, d).swapaxes(1, 2).reshape(-1, n * d)
    rules = LinearConstraint(energy, 0, 0) if energy.size else None
    with held_back():
        problem = Problem(*record[:2], kappa=1, constraints=rules, sample_weight=record.weights)
        starts = None, misfit.fit(np.ones((n, d), bool)).W.T
        fits = [problem.solve(R, lam=lam, w0=w0, max_iter=_STEPS) for w0 in starts]
    return min(fits, key=lambda fit: fit.objective).w.T != 0


def chosen(
    library: Library,
    record: Record,
    R: Regularizer,
    lam: float,
    revised: Callable[[Array, float], Array],
) -> Array:
    """Return the support. ``revised(W, lam)`` amends the support of W, the proposal's refit."""
    protected = np.zeros(library.shape, bool)
    if not penalty_of("regularizer", R).is_constraint:
        protected = R.prox(np.full(protected.T.shape, 1e-100), lam).T != 0
    if protected.all():
        return protected
    misfit = Misfit(library, record := averaged(record))
    support = _proposed(misfit, record, R, _LENIENCY * lam)
    support = revised(misfit.fit(support).W, _LENIENCY * lam)
    bar = math.log(misfit.rows) + 2 * math.log(support.size)  # the extended BIC's
    while (support := (fit := misfit.fit(support)).W != 0).any():
        errors = misfit.errors(fit)
        evidence = (fit.W / np.where(errors > 0, errors, np.inf)) ** 2
        small = R.prox(((1 + _MARGIN) * abs(fit.W) + _ERRORS * errors).T, lam).T == 0
        weak = support & ~protected & (small | (evidence < bar))
        if not weak.any():
            break
        # One may be weak because of another, so each equation loses only its weakest at a time.
        evidence[~weak] = np.inf
        support &= ~(weak & (evidence == evidence.min(axis=1, keepdims=True)))
    return support


_ROWS, _ROWS_PER_TERM = 2000, 5  # a record is cut down to the larger of these, to bound the cost
_MORE_TERMS = 3  # that are tried at once, since terms such as y - x help only together
_DECISIVE = 100  # the factor by which even a slight term counts, if it divides the error by that
# The next three are shares of an equation's sum of squared derivatives.
_ROUNDING = 1e-20
SLIGHT = 1e-4  # a term that explains less may be fitting the bias of finite differences
_NOTABLE = 0.05**2  # a fit that loses less, an error of 5% in the derivative, is not called poor


def thresholds(R: Regularizer, alpha: float, shape: tuple[int, ...]) -> Array | None:
    """Return the size up to which the prox of ``alpha R`` drops each coefficient, if R is L0.

    That is ``sqrt(2 alpha weight)``, in the `shape` (n_targets, n_features).
    """
    penalty = penalty_of("regularizer", R)
    if penalty.plain_form() == (1, 0, 0):
        return np.full(shape, math.sqrt(2 * alpha))
    if not isinstance(R, L0) or penalty.positive:
        return None
    weights = np.asarray(R.weights, float)
    return np.broadcast_to(np.sqrt(2 * alpha * weights.T), shape)


def least_squares(record: Record, support: Array) -> Array:
    """Return each equation's weighted least-squares fit on its row of the support."""
    root = np.sqrt(record.weights)
    W = np.zeros(support.shape, np.result_type(record.theta, record.y))
    for w, terms, b in zip(W, support, record.y.T, strict=True):
        w[terms] = _fit(record.theta[:, terms] * root[:, None], b * root)
    return W


def column_lengths(A: Array) -> Array:
    """Return the columns' norms, with 1 in place of 0."""
    lengths = np.linalg.norm(A, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _fit(A: Array, b: Array) -> Array:
    lengths = column_lengths(A)
    return np.linalg.lstsq(A / lengths, b, rcond=None)[0] / lengths


class Evidence:
    """Least squares on subsets of a library, through the QR factor of the record's means."""

    def __init__(self, record: Record) -> None:
        d = record.theta.shape[1]
        length = np.count_nonzero(record.weights) // max(_ROWS, _ROWS_PER_TERM * d)
        theta, y, weights = averaged(block_means(record, max(int(length), 1)))
        factor = np.asarray(np.linalg.qr(np.hstack([theta, y]) * np.sqrt(weights)[:, None], "r"))
        self._A, self._targets, self._rows = factor[:, :d], factor[:, d:].T, len(y)
        self._totals = (abs(self._targets) ** 2).sum(axis=1)
        self._least = (abs(self._targets[:, d:]) ** 2).sum(axis=1)  # with every term free
        self._noise = self._least / max(self._rows - d, 1)
        self._term_penalty = math.log(self._rows) + 2 * math.log(d)  # the extended BIC's

    def _squares(self, target: int, w: Array) -> float:
        return float(np.linalg.norm(self._A @ w - self._targets[target]) ** 2)

    def _refit(self, target: int, terms: Array) -> Array:
        w = np.zeros(terms.size)
        w[terms] = _fit(self._A[:, terms], self._targets[target])
        return w

    def _matters(self, target: int, before: float, after: float, added: int = 1) -> bool:
        """Return whether this fall in the squares is too large to be the derivatives' bias."""
        total = self._totals[target]
        large = before - after > added * SLIGHT * total or _DECISIVE * after < before
        return large and before > _ROUNDING * total

    def _improves(self, target: int, new: Array, old: Array) -> bool:
        """Return whether `new` fits better than `old` by more than chance or bias could."""
        size = int(np.count_nonzero(new))
        added, freedom = max(size - int(np.count_nonzero(old)), 1), max(self._rows - size, 1)
        before, after = self._squares(target, old), self._squares(target, new)
        significant = after < before * math.exp(-added * self._term_penalty / freedom)
        return significant and self._matters(target, before, after, added)

    def _could_improve(self, target: int, w: Array) -> bool:
        """Return whether the whole library improves on w, which bounds what a subset can do."""
        before, least = self._squares(target, w), self._least[target]
        chance = (np.count_nonzero(w == 0) + self._term_penalty / 2) * self._noise[target]
        return before - least > chance and self._matters(target, before, least)

    def _has_idle_term(self, target: int, w: Array, lam: float) -> bool:
        """Return whether the refit w has a term that neither pays lam nor clearly improves it."""
        if not w.any() or self._rows <= 2 * w.size:  # in so few rows, true terms look idle too
            return False
        A = self._A[:, w != 0]
        lengths = column_lengths(A)
        # Dropping term j raises the squares by w_j^2 / [(A^T A)^-1]_jj.
        rises = (w[w != 0] * lengths / column_lengths(np.linalg.pinv(A / lengths).T)) ** 2
        if rises.min() >= 2 * lam:
            return False
        others = w != 0
        others[np.flatnonzero(w)[rises.argmin()]] = False
        return not self._improves(target, w, self._refit(target, others))

    def _best_subset(self, target: int, allowed: Array, kept: Array) -> Array:
        """Return the fit on the best subset that holds `kept`, grown for as long as it improves."""
        best, size, A = self._refit(target, kept), int(kept.sum()), self._A[:, allowed]
        problem = Problem(A / column_lengths(A), self._targets[target])
        last, terms = size + _MORE_TERMS, kept.copy()
        while size < min(last, A.shape[1]) and self._could_improve(target, best):
            size += 1
            with held_back():
                terms[allowed] = problem.subset(size, keep=kept[allowed]).support
            if self._improves(target, found := self._refit(target, terms), best):
                best, last = found, size + _MORE_TERMS
        return best

    def _thresholded(self, target: int, w: Array, threshold: Array) -> Array:
        """Drop the terms below their thresholds one at a time, with a refit after each."""
        while (small := np.flatnonzero((w != 0) & (abs(w) <= threshold))).size:
            terms = w != 0
            terms[small[np.argmin(abs(w[small]) / threshold[small])]] = False
            w = self._refit(target, terms)
        return w

    def _search(self, target: int, threshold: Array) -> Array:
        """Return the fit on the best subset, less its terms below the threshold.

        Far from the origin, x^2 with a tiny coefficient fits as well as x. So if the dropped terms
        are missed, the search is repeated without them, for as long as it fits as well as at first.
        """
        allowed, kept = np.ones(threshold.size, bool), threshold == 0
        best = found = self._best_subset(target, allowed, kept)
        first = large = self._thresholded(target, best, threshold)
        while self._improves(target, best, large):
            allowed &= (found == 0) | (abs(found) > threshold)
            if self._improves(target, best, found) or not allowed.any():
                return first
            found = self._best_subset(target, allowed, kept)
            if (abs(found) > threshold)[found != 0].all():
                return first if self._improves(target, best, found) else found
            large = self._thresholded(target, found, threshold)
        return large

    def doubts(self, W: Array, lam: float) -> Iterator[tuple[int, Array, bool]]:
        """Yield each equation of W that may lack a term or has an idle one.

        With its number come the fit to beat, and whether it has an idle term. That fit is the refit
        on its support, unless W's own coefficients are much worse: a refit is then an improvement.
        """
        biased = self.fits_poorly(W, share=SLIGHT)
        for target, w in enumerate(W):
            refit = self._refit(target, w != 0)
            own, idle = w if biased[target] else refit, self._has_idle_term(target, refit, lam)
            if idle or self._could_improve(target, own):
                yield target, own, idle

    def better_terms(self, W: Array, thresholds: Array, lam: float) -> tuple[Array, Array]:
        """Return a support, and a mask of the equations where it replaces that of W.

        A best subset does so if it fits clearly better, or does as well without W's idle terms.
        """
        support, replaced = W != 0, np.zeros(len(W), bool)
        for target, own, idle in self.doubts(W, lam):
            found = self._search(target, thresholds[target])
            sparser = idle and np.count_nonzero(found) < np.count_nonzero(own)
            if self._improves(target, found, own) or (
                sparser and not self._improves(target, own, found)
            ):
                support[target], replaced[target] = found != 0, True
        return support, replaced

    def fits_poorly(self, W: Array, best: Array | None = None, share: float = _NOTABLE) -> Array:
        """Return, for each equation, whether W leaves far more squared error than it need.

        That is twice the error of `best`, which is the whole library's fit by default, plus what
        chance could add, plus a `share` of the squared derivatives.
        """
        left = np.array([self._squares(target, w) for target, w in enumerate(W)])
        least = self._least if best is None else [self._squares(*each) for each in enumerate(best)]
        chance = (W.shape[1] + self._term_penalty) * self._noise
        floor = share * self._totals + _ROUNDING * self._totals.max()
        return (left > 2 * np.asarray(least) + chance + floor) & (self._rows > W.shape[1])
