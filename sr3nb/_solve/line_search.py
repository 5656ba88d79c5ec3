"""The line search of the loop in x. `model` and `state` are those of `lbfgs`."""

import math
from typing import Any

import numpy as np

from .._kernels.jit import shared

_ATTEMPTS = 40


@shared
def probe(model: Any, state: Any, t: float, dz: np.ndarray) -> tuple[float, float]:
    """The last two terms of f at z + t dz, and their slope."""
    alpha = model.lam / model.kappa
    penalty, distance, slope = model.R.probe(state.z, t, dz, alpha, state.pull, state.w)
    return model.lam * penalty + model.kappa * distance / 2, model.kappa * slope


@shared
def search(model: Any, state: Any, dz: np.ndarray) -> tuple[float, float]:
    """A step that lowers f and nearly zeroes its slope, or 0; and the envelope there.

    Near the optimum values are lost in rounding and slopes are not, so slopes steer. Values
    only veto, and only where f is not convex.
    """
    start, first_slope = state.status["envelope"], state.status["slope"]
    slack = math.inf if model.convex else 1e-13 * (abs(start) + abs(model.fit.value()))
    low, low_slope, low_change = 0.0, first_slope, 0.0
    high, high_slope, run = math.inf, 0.0, 0
    t = min(max(state.status["step_length"], 0.3), 3.0) if state.status["pairs"] else 1.0
    for attempt in range(_ATTEMPTS + 1):
        if attempt == _ATTEMPTS:
            t = low
        envelope, slope = probe(model, state, t, dz)
        change, fit_slope = model.fit.along(t)
        change, slope = change + envelope - start, slope + fit_slope
        lower = change < low_change + slack
        # Insist less as attempts go by; any lower point will do in the end.
        wanted = 0.1 if attempt < 4 else 0.3 if attempt < 8 or model.convex else math.inf
        if attempt == _ATTEMPTS or (lower and abs(slope) <= -wanted * first_slope):
            break
        if lower and slope < 0:
            bend = (slope - low_slope) / (t - low) if t > low else 0.0
            low, low_slope, low_change, run = t, slope, change, max(run, 0) + 1
            if high == math.inf:
                t = min(t - slope / bend, 100 * t) if bend > 0 else 4 * t
                continue
            high_slope /= 2.0 ** min(run - 1, 8)  # or false position would creep from one end
        else:
            high, high_slope, run = t, slope, min(run, 0) - 1
            low_slope /= 2.0 ** min(-run - 1, 8) if low > 0 else 1.0
        if 0 < high_slope < math.inf:
            share = min(max(low_slope / (low_slope - high_slope), 1e-6), 0.999)
        else:
            share = 0.25
        t = low + (high - low) * (min(share, 0.1) if low == 0 and run < -1 else share)
    return t, envelope
