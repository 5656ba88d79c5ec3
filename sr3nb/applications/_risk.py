"""The choice of lam by Stein's unbiased estimate of the squared error.

The estimate needs the fit's response to noise. A second fit, to data with a little known noise
added, measures that (Ramani, Blu and Unser, 2008). Both are rough, and each starts from the last.
"""

import math
from collections.abc import Callable

import numpy as np

Array = np.ndarray
Fitter = Callable[[float], Array]  # from lam to the fitted data
_MOST_RUNGS = 12


def white_probe(like: Array) -> Array:
    """Return seeded random signs of unit variance, in the shape and field of an array."""
    rng = np.random.default_rng(0)
    probe = rng.choice([-1.0, 1.0], like.shape)
    if np.iscomplexobj(like):
        return (probe + 1j * rng.choice([-1.0, 1.0], like.shape)) / math.sqrt(2)
    return probe


def least_risk(
    fitter_of: Callable[[Array], Fitter],
    b: Array,
    noise: float,
    probe: Array,
    lam_at: Callable[[float], float],
    ratio: float,
    weigh: Callable[[Array], Array],
    nudge: float,
) -> float:
    """The best lam, sought in steps of this `ratio` from ``lam_at(1)``.

    The error is measured after `weigh`. The added noise is ``nudge * noise * probe``, where `probe`
    has unit variance and is correlated as the noise in b is.
    """
    fit, nudged = fitter_of(b), fitter_of(b + nudge * noise * probe)
    weighed = weigh(probe).conj()

    def risk(rung: int) -> float:
        lam = lam_at(ratio**rung)
        fitted = fit(lam)
        misfit, response = weigh(fitted - b), weigh(nudged(lam) - fitted)
        return float((abs(misfit) ** 2).sum() + 2 * noise / nudge * (weighed * response).real.sum())

    # A nonconvex fit, which gets a large nudge, may have a second valley at a small lam.
    risks = {rung: risk(rung) for rung in ((0,) if nudge < 1 else (0, -4))}
    for step in 1, -1:
        while (best := min(risks, key=risks.__getitem__)) + step not in risks and len(
            risks
        ) < _MOST_RUNGS:
            risks[best + step] = risk(best + step)
    below, here, above = (risks.get(best + step, math.inf) for step in (-1, 0, 1))
    bend = below + above - 2 * here
    return lam_at(ratio ** (best + ((below - above) / bend / 2 if 0 < bend < math.inf else 0)))
