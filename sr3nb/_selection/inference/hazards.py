"""The maximum of Cox's partial likelihood over all the columns."""

import numpy as np

from ..._linalg.gram_rows import inverse_lengths
from ..._losses.cox import CoxLoss
from ..._runtime import lapack
from .classical import NO_ESTIMATE, FullFit, Step, are_diverging, newton
from .partialling import Design, basis_of
from .variances import Effects, Noise

Array = np.ndarray


def fit(loss: CoxLoss, design: Design) -> FullFit:
    """Return the fit of a design that has no absorbed columns."""
    weights = loss.data.all_weights
    centred = design.explicit - np.average(design.explicit, axis=1, weights=weights)[:, None]
    # The likelihood sees only how a column varies among the rows at risk in one stratum.
    within = loss.within_strata(centred) * np.sqrt(weights)
    scale = inverse_lengths(np.sqrt(centred**2 @ weights))
    basis = basis_of(lapack.triangle(within.T * scale), design.may_be_reference)
    kept, width = basis.kept, scale.size
    V = centred[kept] * scale[kept, None]

    def step_at(u: Array) -> Step:
        with np.errstate(all="ignore"):
            scores, H = loss.scores_and_information(u, V)
        if not (np.isfinite(H).all() and (H.diagonal() > 0).all()):
            raise ValueError(NO_ESTIMATE)
        gradient, dx = scores.sum(axis=1), np.zeros(width)
        step = lapack.solve(H, gradient)
        dx[kept] = step * scale[kept]
        return Step(dx, step @ V, gradient @ step)

    x, u, last = newton(loss, width, step_at)
    x, is_diverging = x + last.dx, are_diverging(design.explicit, last)
    scores, H = loss.scores_and_information(u + last.du, V)
    inverse = np.zeros((width, kept.size))
    inverse[kept] = lapack.inv(H) * scale[kept, None]
    variances = np.full(width, np.inf)
    variances[kept] = inverse[kept].diagonal() * scale[kept]
    variances[~basis.is_estimable | is_diverging] = np.inf
    # A row tells about as much as the events that it is expected to have.
    spread = V * np.sqrt(loss.at(u).derivatives.curvatures)

    def effects(chosen: Array) -> Effects:
        own = inverse[chosen]
        return Effects(x[chosen], variances[chosen], own @ spread, own @ scores)

    noise = Noise.of(loss, u, int(np.count_nonzero(weights)), kept.size, 0.0)
    return FullFit(x, u + last.du, basis, is_diverging, noise, effects)
