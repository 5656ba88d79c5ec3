"""Which terms a model has: the relaxed fit proposes, and the BIC of a refit prunes."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import LinearConstraint

from .._warnings import held_back
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from .library import Array, Library
from .misfit import Misfit
from .record import Record, averaged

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
