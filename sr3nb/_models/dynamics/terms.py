"""Which terms of a library the equations of a dynamical system have.

The coefficients W have a row for each equation and a column for each term.

`select_terms` picks the terms of a model that conserves energy: the relaxed fit proposes them, and
backward elimination on the refit prunes them by the extended BIC.

`Evidence` checks a model against best subsets, because the relaxed fit has two faults. Its penalty
lam for a term is in the units of the squared derivatives, so where the states are small, no term is
worth it, whatever its coefficient. And in a library of high degree, the many small coefficients
that the relaxation leaves outside the support can stand in for a true term. Best subsets have
neither fault.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import LinearConstraint

from ..._operators.dense import DenseOperator
from ..._operators.moments import compressed
from ..._runtime import lapack
from ..._runtime.layout import to_rows
from ..._runtime.warnings import held_back
from ..._selection.criteria import MAX_SHARE_OF_ROWS, one_column_penalty
from ..._solvers.local_search import LocalSearch, backward_elimination
from ...problem import Problem
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.penalties import L0
from .library import Array, Library, Record, averaged, block_means
from .regression import EnergyRegression, SupportFit

_MAX_RELAXED_STEPS = 500
_PROBE = 1e-100  # The prox keeps so small a coefficient only if it is not penalised.
# A true coefficient may lie right on the threshold, so both stages are lenient.
_PROPOSAL_LAM_SHARE = 0.64  # With L0, this lowers the proposal's threshold by a fifth.
_MARGIN = 0.05  # A coefficient is too small only if it stays so when raised by this share
_STANDARD_ERRORS = 3  # and by this many standard errors.

# To bound the cost, `Evidence` averages a record down to about the larger of these two sizes.
_MAX_ROWS, _ROWS_PER_TERM = 2000, 5
_PATIENCE = 3  # sizes that are tried past the best, since terms such as y - x help only together
_DECISIVE_FACTOR = 100  # A term that explains less than `SLIGHT` counts if it cuts the rss so much.
_POOR_FACTOR = 2  # A poor fit has at least this many times the least rss.
# The next three are shares of an equation's sum of squared derivatives.
_ROUNDING = 1e-20  # A smaller rss is an exact fit.
SLIGHT = 1e-4  # A term that explains less may be fitting the bias of finite differences.
_NOTABLE = 0.05**2  # A fit that loses less, an error of 5% in the derivative, is not called poor.


def _relaxed_support(misfit: EnergyRegression, record: Record, R: Regularizer, lam: float) -> Array:
    """Return the support of the relaxed fit that conserves energy.

    It is the better of two solves: from the solver's own start, and from least squares.
    """
    n, d = misfit.library.shape
    # The library flattens W by equations, and the solver flattens its transpose.
    energy = misfit.library.energy_constraints().reshape(-1, n, d).swapaxes(1, 2).reshape(-1, n * d)
    constraints = LinearConstraint(energy, 0, 0) if energy.size else None
    with held_back():
        problem = Problem(
            record.theta, record.y, kappa=1, constraints=constraints, sample_weight=record.weights
        )
        starts = None, misfit.fit(np.ones((n, d), bool)).W.T
        fits = [problem.solve(R, lam=lam, w0=w0, max_iter=_MAX_RELAXED_STEPS) for w0 in starts]
    return min(fits, key=lambda fit: fit.objective).w.T != 0


def select_terms(
    library: Library,
    record: Record,
    R: Regularizer,
    lam: float,
    revised: Callable[[Array, float], Array],
) -> Array:
    """Return the support of a model that conserves energy.

    ``revised(W, lam)`` returns an amended support for W, which is the refit of the proposal. A term
    is then dropped if the prox would drop it, or if its squared t statistic is below the extended
    BIC's penalty. A term that R does not penalise always stays.
    """
    unpenalised = np.zeros(library.shape, bool)
    if not penalty_of("regularizer", R).is_constraint:
        unpenalised = R.prox(np.full(unpenalised.T.shape, _PROBE), lam).T != 0
    if unpenalised.all():
        return unpenalised
    record = averaged(record)
    misfit = EnergyRegression(library, record)
    proposal = _relaxed_support(misfit, record, R, _PROPOSAL_LAM_SHARE * lam)
    proposal = revised(misfit.fit(proposal).W, _PROPOSAL_LAM_SHARE * lam)
    term_penalty = one_column_penalty(proposal.size, misfit.rows)

    def without_weakest(fit: SupportFit) -> Iterator[Array]:
        support = fit.W != 0
        if not support.any():
            return
        errors = misfit.standard_errors(fit)
        t_squared = (fit.W / np.where(errors > 0, errors, np.inf)) ** 2
        upper_bounds = (1 + _MARGIN) * abs(fit.W) + _STANDARD_ERRORS * errors
        is_small = R.prox(upper_bounds.T, lam).T == 0
        weak = support & ~unpenalised & (is_small | (t_squared < term_penalty))
        if weak.any():
            # One term may be weak because of another, so each equation loses only its weakest.
            least = t_squared.min(axis=1, keepdims=True, where=weak, initial=np.inf)
            yield support & ~(weak & (t_squared == least))

    return backward_elimination(misfit.fit(proposal), without_weakest, misfit.fit).W != 0


def thresholds(R: Regularizer, tau: float, shape: tuple[int, ...]) -> Array | None:
    """Return the size up to which the prox of ``tau R`` drops each coefficient, if R is L0.

    That is ``sqrt(2 tau weight)``, in the `shape` (n_targets, n_features).
    """
    penalty = penalty_of("regularizer", R)
    if penalty.is_l0:
        return np.full(shape, math.sqrt(2 * tau))
    if not isinstance(R, L0) or penalty.positive:
        return None
    weights = np.asarray(R.weights, float)
    return np.broadcast_to(np.sqrt(2 * tau * weights.T), shape)


def column_lengths(A: Array) -> Array:
    """Return the columns' norms, with 1 in place of 0."""
    lengths = np.linalg.norm(A, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _scaled_lstsq(A: Array, b: Array) -> Array:
    """Solve least squares on columns of unit length, so that none is cut off for being small."""
    lengths = column_lengths(A)
    return np.linalg.lstsq(A / lengths, b, rcond=None)[0] / lengths


def least_squares(record: Record, support: Array) -> Array:
    """Return each equation's weighted least-squares fit on its row of the support."""
    root = np.sqrt(record.weights)
    W = np.zeros(support.shape, np.result_type(record.theta, record.y))
    for w, terms, b in zip(W, support, record.y.T, strict=True):
        w[terms] = _scaled_lstsq(record.theta[:, terms] * root[:, None], b * root)
    return W


class _Equation:
    """Least squares for one derivative b on subsets of the library A, and tests between the fits.

    A and b are columns of the triangular QR factor of a record with this many `rows`, so they give
    the same rss as the record. Each w is a vector of coefficients with an entry for every term.

    Attributes
    ----------
    null_rss, full_rss : float
        The rss with no term, and with every term.
    """

    def __init__(self, A: Array, b: Array, rows: int) -> None:
        d = A.shape[1]
        self._A, self._b = A, b
        self._rows = rows
        self.null_rss = float((abs(b) ** 2).sum())
        self.full_rss = float((abs(b[d:]) ** 2).sum())
        self._noise_variance = self.full_rss / max(rows - d, 1)
        self._term_penalty = one_column_penalty(d, rows)

    def rss(self, w: Array) -> float:
        return float(np.linalg.norm(self._A @ w - self._b) ** 2)

    def refit(self, terms: Array) -> Array:
        w = np.zeros(terms.size)
        w[terms] = _scaled_lstsq(self._A[:, terms], self._b)
        return w

    def chance_gain(self) -> float:
        """Return a generous bound on the fall in the rss if the whole library fitted only noise."""
        return (self._A.shape[1] + self._term_penalty) * self._noise_variance

    def _exceeds_bias(self, before: float, after: float, added: int = 1) -> bool:
        """Return whether this fall in the rss is too large to be the derivatives' bias."""
        is_large = before - after > added * SLIGHT * self.null_rss
        is_decisive = _DECISIVE_FACTOR * after < before
        return (is_large or is_decisive) and before > _ROUNDING * self.null_rss

    def improves(self, new: Array, old: Array) -> bool:
        """Return whether `new` fits better than `old` by more than chance or bias could.

        The test for chance is ``freedom * log(rss_old / rss_new) > penalty`` for the added terms,
        of which at least one is counted.
        """
        size = int(np.count_nonzero(new))
        added = max(size - int(np.count_nonzero(old)), 1)
        freedom = max(self._rows - size, 1)
        before, after = self.rss(old), self.rss(new)
        is_significant = after < before * math.exp(-added * self._term_penalty / freedom)
        return is_significant and self._exceeds_bias(before, after, added)

    def could_improve(self, w: Array) -> bool:
        """Return whether the whole library improves on w, which bounds what a subset can do."""
        rss = self.rss(w)
        unused = int(np.count_nonzero(w == 0))
        chance = (unused + self._term_penalty / 2) * self._noise_variance
        return rss - self.full_rss > chance and self._exceeds_bias(rss, self.full_rss)

    def has_idle_term(self, w: Array, lam: float) -> bool:
        """Return whether the weakest term of the refit w is idle.

        A term is idle if dropping it raises the rss by less than 2 lam, and the fit with it does
        not pass `improves` against the fit without it.
        """
        if not w.any() or w.size >= MAX_SHARE_OF_ROWS * self._rows:
            return False  # In so few rows, true terms look idle too.
        terms = w != 0
        A = self._A[:, terms]
        lengths = column_lengths(A)
        # Dropping term j raises the rss by w_j^2 / [(A^T A)^-1]_jj. A library is too badly
        # conditioned for its Gram matrix, so that diagonal comes from the pseudo-inverse of A.
        rises = (w[terms] * lengths / column_lengths(np.linalg.pinv(A / lengths).T)) ** 2
        if rises.min() >= 2 * lam:
            return False
        terms[np.flatnonzero(w)[rises.argmin()]] = False
        return not self.improves(w, self.refit(terms))

    def _best_subset(self, allowed: Array, kept: Array) -> Array:
        """Return the fit on the best `allowed` superset of `kept`, grown while it improves."""
        A = self._A[:, allowed]
        problem = Problem(A / column_lengths(A), self._b)

        def larger_sizes(best: tuple[int, Array]) -> range:
            size, w = best
            return range(size + 1, A.shape[1] + 1) if self.could_improve(w) else range(0)

        def fit_if_better(best: tuple[int, Array], size: int) -> tuple[int, Array] | None:
            terms = kept.copy()
            with held_back():
                terms[allowed] = problem.subset(size, keep=kept[allowed]).support
            w = self.refit(terms)
            return (size, w) if self.improves(w, best[1]) else None

        search = LocalSearch((int(kept.sum()), self.refit(kept)), fit_if_better)
        _, w = search.descend(larger_sizes, patience=_PATIENCE)
        return w

    def _thresholded(self, w: Array, threshold: Array) -> Array:
        """Drop the terms below their thresholds one at a time, with a refit after each."""
        return backward_elimination(w, partial(_without_smallest, threshold), self.refit)

    def best_above(self, threshold: Array) -> Array:
        """Return the fit on the best subset, less its terms below the threshold.

        Far from the origin, the square of a state with a tiny coefficient fits as well as the state
        itself. So if the thresholding spoils the fit, the search is repeated without the small
        terms, for as long as it fits as well as at first. If that fails, the first answer stands.
        """
        allowed = np.ones(threshold.size, bool)
        kept = threshold == 0
        unrestricted = subset = self._best_subset(allowed, kept)
        fallback = thresholded = self._thresholded(subset, threshold)
        while self.improves(unrestricted, thresholded):
            allowed &= ~_is_small(subset, threshold)
            if self.improves(unrestricted, subset) or not allowed.any():
                return fallback
            subset = self._best_subset(allowed, kept)
            if not _is_small(subset, threshold).any():
                return fallback if self.improves(unrestricted, subset) else subset
            thresholded = self._thresholded(subset, threshold)
        return thresholded


def _is_small(w: Array, threshold: Array) -> Array:
    """Return a mask of the nonzero coefficients that do not exceed their thresholds."""
    return (w != 0) & (abs(w) <= threshold)


def _without_smallest(threshold: Array, w: Array) -> Iterator[Array]:
    """Yield the support of w without the term that is furthest below its threshold, if any is."""
    small = np.flatnonzero(_is_small(w, threshold))
    if small.size:
        terms = w != 0
        terms[small[np.argmin(abs(w[small]) / threshold[small])]] = False
        yield terms


def _triangular_problem(theta: Array, y: Array) -> tuple[Array, Array]:
    """Return a triangular A, and a row for each target, that keep every residual's norm.

    Cholesky's factor is several times cheaper than QR's, and serves if theta is well conditioned.
    """
    rows, d = theta.shape
    if rows > d:
        A = DenseOperator("the library", theta)
        if short := compressed(A, A.dense_gram(), to_rows(y)):
            return short[0].matrix, short[1]
    factor = lapack.triangle(np.hstack([theta, y]))
    return factor[:, :d], factor[:, d:].T


class Evidence:
    """Tests of each equation of a model against best subsets and against the whole library.

    The rows are averaged and then reduced by one factorization, which all the tests share.
    """

    def __init__(self, record: Record) -> None:
        d = record.theta.shape[1]
        block_length = np.count_nonzero(record.weights) // max(_MAX_ROWS, _ROWS_PER_TERM * d)
        theta, y, weights = averaged(block_means(record, max(int(block_length), 1)))
        roots = np.sqrt(weights)[:, None]
        A, targets = _triangular_problem(theta * roots, y * roots)
        self._rows = len(y)
        self._equations = [_Equation(A, b, self._rows) for b in targets]

    def doubts(self, W: Array, lam: float) -> Iterator[tuple[int, Array, bool]]:
        """Yield each equation of W that may lack a term or has an idle one.

        Each item is the equation's index, the coefficients that a subset must beat, and the result
        of `_Equation.has_idle_term`. Those coefficients are the refit on the equation's support.
        If W's own fit poorly, they are used instead, so that a mere refit can replace them.
        """
        is_biased = self.fits_poorly(W, share=SLIGHT)
        for number, (equation, w) in enumerate(zip(self._equations, W, strict=True)):
            refit = equation.refit(w != 0)
            incumbent = w if is_biased[number] else refit
            has_idle_term = equation.has_idle_term(refit, lam)
            if has_idle_term or equation.could_improve(incumbent):
                yield number, incumbent, has_idle_term

    def better_terms(self, W: Array, thresholds: Array, lam: float) -> tuple[Array, Array]:
        """Return a support, and a mask of the equations where it replaces that of W.

        A best subset does so if it fits clearly better, or does as well without W's idle terms.
        """
        support = W != 0
        replaced = np.zeros(len(W), bool)
        for number, incumbent, has_idle_term in self.doubts(W, lam):
            equation = self._equations[number]
            found = equation.best_above(thresholds[number])
            is_sparser = has_idle_term and np.count_nonzero(found) < np.count_nonzero(incumbent)
            if equation.improves(found, incumbent) or (
                is_sparser and not equation.improves(incumbent, found)
            ):
                support[number] = found != 0
                replaced[number] = True
        return support, replaced

    def fits_poorly(self, W: Array, best: Array | None = None, share: float = _NOTABLE) -> Array:
        """Return, for each equation, whether W leaves a far larger rss than it need.

        The limit is twice the rss of `best`, which is the whole library's fit by default, plus what
        chance could add, plus a `share` of the squared derivatives.
        """
        poor = np.zeros(len(W), bool)
        if self._rows <= W.shape[1]:  # The whole library then fits anything.
            return poor
        rounding = _ROUNDING * max(equation.null_rss for equation in self._equations)
        for number, equation in enumerate(self._equations):
            least = equation.full_rss if best is None else equation.rss(best[number])
            allowance = equation.chance_gain() + share * equation.null_rss + rounding
            poor[number] = equation.rss(W[number]) > _POOR_FACTOR * least + allowance
        return poor
