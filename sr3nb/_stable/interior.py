"""The stable model nearest to a fit, by Newton's steps that never leave the stable ones."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .barriers import Barrier
from .library import Array
from .misfit import Fit

_GAP = 1e-7  # of the distance; the barrier's weight at the end
_STEPS = 60  # for each weight


class Model(NamedTuple):
    W: Array
    centre: Array


def _newton(hessian: Array, gradient: Array) -> Array:
    _, step, failed = dposv(hessian, -gradient)
    if not failed:
        return step
    values, vectors = np.linalg.eigh(hessian)
    return vectors @ (-gradient @ vectors / np.maximum(abs(values), 1))


def nearest(barrier: Barrier, fit: Fit, start: Model, reach: float) -> Model:
    """From a `start` that is strictly stable. A centre at `reach` from the states' mean costs as
    much as 1 in the sum of squares: one far away would make a ball too large to mean anything."""
    (W, centre), k = start, fit.directions.shape[1]
    moves, units = (
        fit.directions.T.reshape(k, *W.shape),
        np.append(np.ones(k), np.full(len(W), reach)),
    )
    lengths = np.linalg.norm(fit.directions, axis=1)
    rows = lengths > 0
    v = np.linalg.lstsq(
        fit.directions[rows] / lengths[rows, None],
        (W - fit.W).ravel()[rows] / lengths[rows],
        rcond=None,
    )[0]
    v = np.append(v, (centre - barrier.library.states.mean(axis=0)) / reach)
    height, weight, floor = barrier.value(W, centre), float(v @ v) / len(W), 1e-14 * float(v @ v)
    while weight > _GAP * float(v @ v) + floor and height < np.inf:
        weight /= 8
        for _ in range(_STEPS):
            slopes, bends = barrier.derivatives(W, centre, moves)
            gradient = v + weight * units * slopes
            step = _newton(np.eye(v.size) + weight * bends * np.outer(units, units), gradient)
            if not (promise := -float(gradient @ step)) > 1e-3 * weight:
                break
            change = np.tensordot(step[:k], moves, 1)
            for length in 0.5 ** np.arange(40):
                trial = Model(W + length * change, centre + length * reach * step[k:])
                there = barrier.value(*trial)
                rise = length * (v + length * step / 2) @ step + weight * (there - height)
                if rise <= -0.1 * length * promise:
                    break
            else:
                break
            (W, centre), v, height = trial, v + length * step, there
    return Model(W, centre)
