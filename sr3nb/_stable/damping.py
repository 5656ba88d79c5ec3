"""From a support to a model that is stable."""

import math

import numpy as np

from .barriers import Barrier
from .interior import Model, nearest
from .library import Array
from .misfit import Fit, Misfit

_TRIALS = 15  # of doing without some of the added terms: all, then halves, quarters and eighths
_REACH = 3.0  # the states' sizes; a centre so far off costs as much as one row's noise


def _size(barrier: Barrier) -> float:
    return float(np.sqrt((barrier.library.states**2).mean(axis=0).sum())) or 1.0


def _damped(barrier: Barrier, model: Model, places: Array) -> Model | None:
    """With enough damping in these places of the diagonal to be well inside; None if none is."""
    margin = 0.1 * (abs(barrier.excess(*model)) + abs(barrier.gamma))
    for damping in margin * 2.0 ** np.arange(16):
        trial = model._replace(W=model.W - damping * places)
        if barrier.excess(*trial) < -margin / 100:
            return trial
    return None


def _best_centre(barrier: Barrier, W: Array) -> Array:
    """The one that lets W take the most growth on its whole diagonal."""
    library = barrier.library
    mean = library.states.mean(axis=0)
    if not W[:, library.linear.stop :].any():
        return mean
    rate = float(abs(barrier.eigenvalues(W, mean)).max()) - barrier.gamma
    growing = Fit(W + 2 * rate * library.diagonal, rate * library.diagonal.reshape(-1, 1))
    return nearest(
        barrier, growing, Model(W - 2 * rate * library.diagonal, mean), 1e3 * _size(barrier)
    ).centre


def stable(misfit: Misfit, barrier: Barrier, support: Array, W: Array) -> Model:
    """W, the fit on the support, if it is stable. Otherwise the best stable one, which may need
    damping terms that the support lacks; those that the BIC can spare are taken out again."""
    diagonal = barrier.library.diagonal
    plain = Model(W, _best_centre(barrier, W))
    if barrier.excess(*plain) <= 0:
        return plain
    noise = float(misfit.noise(W).mean())
    reach = _REACH * _size(barrier) / math.sqrt(noise + 1e-8 * misfit.total)

    def best(kept: Array, near: Model) -> Model | None:
        start = _damped(barrier, near._replace(W=near.W * kept), diagonal & kept)
        if start is None or not kept.any():
            return None
        return nearest(barrier, misfit.fit(kept), start, reach)

    model = best(support | diagonal, plain) or plain
    doubtful = [np.flatnonzero(diagonal & ~support)]
    for _ in range(_TRIALS):
        if doubtful and (places := doubtful.pop(0)).size:
            kept = model.W != 0
            kept.flat[places] = False
            bar = misfit.squares(model.W).sum() + math.log(misfit.rows) * noise
            if (other := best(kept, model)) and misfit.squares(other.W).sum() <= bar:
                model = other
            elif places.size > 1:
                doubtful += np.array_split(places, 2)
    # Eigenvalues that have met are sensitive to rounding, and it is the user's own that must hold.
    for nudge in 1e-12 * 2.0 ** np.arange(40):
        if (excess := barrier.excess(*model)) <= 0:
            break
        model = model._replace(W=model.W - (excess + nudge * abs(barrier.gamma)) * diagonal)
    return model
