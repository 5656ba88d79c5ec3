"""Which terms a model has: the relaxed fit proposes, and the BIC of a refit prunes."""

import math

import numpy as np
from scipy.optimize import LinearConstraint

from .._warnings import held_back
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from .library import Array, Library
from .misfit import Misfit, Record

_STEPS = 500  # of the relaxed fit
_ROWS_PER_TERM, _KEPT_SHARE = 10, 0.9  # that averaging must leave, and of each column's variance
# A term may lie on the threshold. So the proposal has this share of lam, and a coefficient is
# dropped only if it is below the threshold by this share and so many standard errors.
_LENIENCY, _MARGIN, _ERRORS = 0.64, 0.05, 3


def _averaged(record: Record) -> Record:
    """Means of neighbouring rows, over runs as long as the terms change little in.

    They obey the same model, and the noise of finite differences cancels in them. Rows that are
    not in the order of time are left as they are.
    """
    theta, weights = record.theta, record.weights
    mean = np.average(theta, axis=0, weights=weights)
    variances = weights @ (theta - mean) ** 2
    while len(record.y) >= 2 * _ROWS_PER_TERM * max(theta.shape[1], 10):
        pairs = np.arange(0, len(record.y), 2)
        totals = np.add.reduceat(record.weights, pairs)
        sums = (np.add.reduceat(each * record.weights[:, None], pairs) for each in record[:2])
        theta, y = (each / totals[:, None] for each in sums)
        if (
            totals @ (theta - mean) ** 2 < _KEPT_SHARE * variances - 1e-24 * totals.sum() * mean**2
        ).any():
            break
        record = Record(theta, y, totals)
    return record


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


def chosen(library: Library, record: Record, R: Regularizer, lam: float) -> Array:
    """The support."""
    protected = np.zeros(library.shape, bool)
    if not penalty_of("regularizer", R).is_constraint:
        protected = R.prox(np.full(protected.T.shape, 1e-100), lam).T != 0
    if protected.all():
        return protected
    misfit = Misfit(library, record := _averaged(record))
    support = _proposed(misfit, record, R, _LENIENCY * lam)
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
