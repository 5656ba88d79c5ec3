"""Fit a sparse model whose trajectories all stay bounded.

1. Choose the terms, and fit them by least squares with the energy conserved.
2. If that fit is not stable, find the nearest one that is. Each equation may gain a damping term,
   which is the coefficient of its own state.
3. Remove the added terms again where that raises the RSS by less than the BIC's penalty for a term.
4. Compute the ball in which the trajectories end, and warn if stability has spoilt the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._runtime import warnings
from ...regularizers.base import Regularizer, penalty_of
from .library import Array, Library, Record, require_memory
from .regression import EnergyRegression, SupportFit
from .stability import Barrier, CentredModel, LyapunovBarrier, TrappingBarrier, nearest_stable
from .terms import Evidence, select_terms, thresholds

# A fit's peak memory, in copies of `Library.basis` on the full support; 7.6 to 9.8 were measured.
_BASIS_COPIES = 10
# `nearest_stable` penalises the centre's distance from the states' mean. At `_CENTRE_DISTANCE`
# times the states' RMS norm, the penalty equals a rise in the RSS of one noise variance.
# `_best_centre` uses `_FREE_CENTRE_DISTANCE`, whose slight penalty only keeps the centre finite.
_CENTRE_DISTANCE = 3.0
_FREE_CENTRE_DISTANCE = 1e3
_NOISE_FLOOR = 1e-8  # added to that variance, as a share of the derivatives' sum of squares
# To find a strictly stable start, the first damping is `_FIRST_DAMPING` times
# ``|violation| + |gamma|``. It is doubled until the largest eigenvalue is below gamma by
# `_START_MARGIN` times that first damping.
_FIRST_DAMPING = 0.1
_DAMPING_FACTORS = 2.0 ** np.arange(16)
_START_MARGIN = 0.01
_REMOVAL_TRIALS = 15  # of the added terms: all at once, then by halves, quarters and eighths
_ROUNDING_MARGINS = 1e-12 * 2.0 ** np.arange(40)  # as shares of |gamma|
# Stability has clearly worsened a fit if it raises the RSS by the BIC's penalty for this many
# terms, plus this share of the derivatives' sum of squares for rounding.
_CLEAR_LOSS_TERMS = 10
_RSS_ROUNDING = 1e-12


class StableFit(NamedTuple):
    """A model whose trajectories all end within `radius` of `centre`.

    `eigenvalues` are those that gamma bounds. The radius is infinite if no stable model was found.
    """

    W: Array
    centre: Array
    radius: float
    eigenvalues: Array


def _require_memory(states: int, terms: int) -> None:
    """Refuse a library whose basis, with a row for each coefficient, is too large to work with."""
    coefficients = states * terms
    products = max(terms - states - 1, 0)
    free = coefficients - states * products / 3  # conserving energy fixes a third of the products'
    linear = ", PolynomialLibrary(1)" if products else ""
    remedy = f"use fewer states (such as the leading modes of an SVD){linear} or SR3Optimizer"
    require_memory("StableOptimizer", states, terms, _BASIS_COPIES * coefficients * free, remedy)


def _state_size(library: Library) -> float:
    """Return the root mean square of the state's norm, or 1 if that is zero."""
    return float(np.sqrt((library.states**2).mean(axis=0).sum())) or 1.0


def _best_centre(barrier: Barrier, W: Array) -> Array:
    """Return the centre at which the largest eigenvalue of W is least.

    That centre allows the largest s for which W stays stable with s I added to its linear part. So
    we take an s that is too large, and find the nearest stable model over s and the centre alone.
    """
    library = barrier.library
    mean = library.states.mean(axis=0)
    if not library.is_quadratic(W):
        return mean
    rate = float(abs(barrier.eigenvalues(W, mean)).max()) - barrier.gamma
    unstable = SupportFit(W + 2 * rate * library.diagonal, rate * library.diagonal.reshape(-1, 1))
    start = CentredModel(W - 2 * rate * library.diagonal, mean)
    centre_unit = _FREE_CENTRE_DISTANCE * _state_size(library)
    return nearest_stable(barrier, unstable, start, centre_unit).centre


def _damped(barrier: Barrier, model: CentredModel, entries: Array) -> CentredModel | None:
    """Return the model with enough damping in the mask `entries` to be strictly stable, or None."""
    first = _FIRST_DAMPING * (abs(barrier.violation(*model)) + abs(barrier.gamma))
    for damping in first * _DAMPING_FACTORS:
        trial = model._replace(W=model.W - damping * entries)
        if barrier.violation(*trial) < -_START_MARGIN * first:
            return trial
    return None


def _stable_despite_rounding(barrier: Barrier, model: CentredModel) -> CentredModel:
    """Return the model, damped just enough that its computed eigenvalues are at most gamma.

    Nearly repeated eigenvalues are sensitive to rounding. `LyapunovBarrier` works with a rescaled
    matrix, but the bound must hold for the eigenvalues that the user computes from W.
    """
    for margin in _ROUNDING_MARGINS:
        violation = barrier.violation(*model)
        if violation <= 0:
            break
        damping = violation + margin * abs(barrier.gamma)
        model = model._replace(W=model.W - damping * barrier.library.diagonal)
    return model


def _stabilized(
    misfit: EnergyRegression, barrier: Barrier, support: Array, W: Array
) -> CentredModel:
    """Return W, the fit on `support`, if it is stable, and otherwise the best stable model."""
    unconstrained = CentredModel(W, _best_centre(barrier, W))
    if barrier.violation(*unconstrained) <= 0:
        return unconstrained
    library = barrier.library
    noise = float(misfit.noise(W).mean())
    deviation = math.sqrt(noise + _NOISE_FLOOR * misfit.total)
    centre_unit = _CENTRE_DISTANCE * _state_size(library) / deviation

    def stable_fit_on(kept: Array, near: CentredModel) -> CentredModel | None:
        start = _damped(barrier, near._replace(W=near.W * kept), library.diagonal & kept)
        if start is None or not kept.any():
            return None
        return nearest_stable(barrier, misfit.fit(kept), start, centre_unit)

    model = stable_fit_on(support | library.diagonal, unconstrained) or unconstrained
    # Try to remove the added terms in batches. A batch that is needed is split in two.
    batches = [np.flatnonzero(library.diagonal & ~support)]
    for _ in range(_REMOVAL_TRIALS):
        if not batches or not batches[0].size:
            break
        batch = batches.pop(0)
        kept = model.W != 0
        kept.flat[batch] = False
        highest_rss = misfit.rss(model.W).sum() + math.log(misfit.rows) * noise
        smaller = stable_fit_on(kept, model)
        if smaller is not None and misfit.rss(smaller.W).sum() <= highest_rss:
            model = smaller
        elif batch.size > 1:
            batches += np.array_split(batch, 2)
    return _stable_despite_rounding(barrier, model)


def _trapping_ball(library: Library, model: CentredModel, rate: float) -> tuple[Array, float]:
    """Return the centre and the radius of a ball in which every trajectory ends.

    `rate` is the largest eigenvalue, which is negative. The distance r from the centre c obeys
    ``r' <= rate r + ||f(c)||``, where f is the model. A linear model ends at its equilibrium.
    """
    W, centre = model
    if library.is_quadratic(W):
        return centre, float(np.linalg.norm(W @ library.terms(centre))) / -rate
    constant = W @ library.terms(np.zeros(len(W)))
    equilibrium = np.linalg.solve(W[:, library.linear], -constant)
    return equilibrium + 0.0, 0.0  # adding zero turns -0.0 into 0.0


def _warn_of_a_poor_fit(
    misfit: EnergyRegression, evidence: Evidence, W: Array, unconstrained: Array
) -> None:
    """Warn if the stable model W fits poorly, and say whether lam or gamma is the cause.

    `unconstrained` is the fit of the chosen terms before it was made stable.
    """
    noise = misfit.noise(unconstrained).mean()
    chance = _CLEAR_LOSS_TERMS * np.log(misfit.rows) * noise + _RSS_ROUNDING * misfit.total
    is_worse = misfit.rss(W).sum() > misfit.rss(unconstrained).sum() + chance
    can_tell = misfit.rows > 2 * W.shape[1]  # fewer rows give no fair estimate of the noise
    poor = evidence.fits_poorly(W)
    lacking_terms = np.flatnonzero(poor & evidence.fits_poorly(unconstrained))
    if lacking_terms.size:
        fault = (
            f"in {warnings.listed('equation', lacking_terms)} it leaves over twice the squared "
            "error of the whole library. Lower reg_weight_lam"
        )
    elif (can_tell and is_worse) or poor.any():
        fault = (
            "these data decay more slowly than gamma, if at all, so it fits them clearly worse. "
            "Bring gamma nearer 0"
        )
    else:
        return
    if misfit.library.pairs:
        fault += (
            ", put the states in units where their squares sum to the energy, or use "
            "PolynomialLibrary(1) if the system is linear"
        )
    warnings.warn(f"the model is stable, but {fault}", UserWarning)


def fit_stable(record: Record, R: Regularizer, lam: float, gamma: float) -> StableFit:
    """Return a model with the terms that ``lam R`` chooses, and no eigenvalue above `gamma`."""
    record = Record(*(each[record.weights > 0] for each in record))
    states, terms = record.y.shape[1], record.theta.shape[1]
    _require_memory(states, terms)
    library = Library(record.theta, states)
    misfit = EnergyRegression(library, record)
    evidence = Evidence(record)

    def revised(W: Array, lam: float) -> Array:
        sizes = thresholds(R, lam, W.shape)
        return W != 0 if sizes is None else evidence.better_terms(W, sizes, lam)[0]

    support = select_terms(library, record, R, lam, revised)
    unconstrained = misfit.fit(support).W
    barrier = TrappingBarrier(library, gamma) if library.pairs else LyapunovBarrier(library, gamma)
    model = _stabilized(misfit, barrier, support, unconstrained)

    eigenvalues = barrier.eigenvalues(*model)
    largest = float(eigenvalues[-1].real)
    if not largest <= gamma:
        raise ValueError(
            f"no stable model was found: an eigenvalue of {largest:.3g} is above gamma. Bring "
            "gamma nearer 0, and put the states in units where their squares sum to the energy"
        )
    centre, radius = _trapping_ball(library, model, largest)
    if not penalty_of("regularizer", R).admits(model.W.T):
        warnings.warn(f"a stable model needs more terms than {R!r} allows", UserWarning)
    _warn_of_a_poor_fit(misfit, evidence, model.W, unconstrained)
    return StableFit(model.W, centre, radius, eigenvalues)
