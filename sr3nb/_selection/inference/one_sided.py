"""The interval of a coefficient that diverges, because its column separates some rows.

Those rows have their most extreme outcome. At a finite coefficient, the chance of that is about the
ratio of the likelihoods, and minus its log is the "surprise". The estimate is where that chance is
a half, so it is about median-unbiased.

The other coefficients can mimic a change of this one in those rows. Their uncertainty is taken as
Gaussian, with the variance `blur`, and is profiled out: the surprise of a coefficient c is the
least, over the `total` effect t on those rows, of ``loss(t) + (t - c)^2 / (2 blur)``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._losses.glm import GLMLoss
from .classical import FullFit

Array = np.ndarray
_UNSURPRISING = 0.1  # A column separates rows by itself if going further costs less than this.


class Bound(NamedTuple):
    estimate: float
    finite_end: float
    p_value: float


def _bound(
    loss: GLMLoss, u: Array, column: Array, x: float, blur: float, dispersion: float, level: float
) -> Bound | None:
    """Return the bound on x. The others mimic it with a variance of `blur` times `dispersion`."""
    from scipy.optimize import brentq

    least, at_end = loss.at(u).value, np.log(2 / (1 - level))

    def profiled(total: float) -> tuple[float, float]:
        """Return the coefficient for which this total is the best, and its surprise."""
        point = loss.with_best_intercept(u + (total - x) * column)[1]
        with np.errstate(all="ignore"):
            slope = point.derivatives.slopes[0] @ column
            surprise = (point.value - least + blur * slope**2 / 2) / dispersion
        return total + blur * slope, float(np.fmin(surprise, np.finfo(float).max))

    def where(goal: float) -> float:
        return brentq(lambda total: profiled(total)[1] - goal, -x, x, xtol=1e-9 * abs(x))

    if not (max(profiled(x)[1], profiled(2 * x)[1]) < _UNSURPRISING and profiled(-x)[1] > at_end):
        return None
    p_value = 1.0
    if profiled(x)[0] * x > 0:
        at_zero = brentq(lambda total: profiled(total)[0], 0, x, xtol=1e-9 * abs(x))
        p_value = min(2 * np.exp(-profiled(at_zero)[1]), 1.0)
    return Bound(profiled(where(np.log(2)))[0], profiled(where(at_end))[0], p_value)


def bounds(
    loss: GLMLoss, fit: FullFit, explicit: Array, chosen: Array, dispersion: float, level: float
) -> Iterator[tuple[int, Bound]]:
    """Yield the places in `chosen` of the columns that separate rows by themselves, with bounds."""
    places = np.flatnonzero((fit.is_diverging & fit.basis.is_estimable)[chosen])
    if not places.size:
        return
    # The fit is best known at this centre, in which the separated rows have no part.
    curvatures = loss.at(fit.u).derivatives.curvatures[0]
    centred = explicit - np.average(explicit, axis=1, weights=curvatures)[:, None]
    z = fit.effects(np.arange(len(explicit))).z
    for place, j in zip(places, chosen[places], strict=True):
        column = explicit[j] - np.median(explicit[j])
        mimicry = centred @ column / (column @ column)
        mimicry[j] = 0
        blur = float(np.sum((mimicry @ z) ** 2))
        if bound := _bound(loss, fit.u, column, fit.x[j], blur, dispersion, level):
            yield int(place), bound
