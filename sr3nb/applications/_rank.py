"""The lam of a completion, where the user gives none."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels import factors
from .._penalties.base import Penalty

# Completes sparse data roughly at a lam, from an earlier fit or None.
Completer = Callable[[Any, float, Any], Any]

_HELD_OUT = 0.1  # of the entries
_RATIO = 0.7  # from one threshold to the next
_MOST_THRESHOLDS = 30
# Of the noise's largest singular value. Shrinking pays well below it, and a hard cut just above.
_SOFT, _HARD = 0.6, 1.15


def _largest_singular_value(matrix: Any) -> float:
    v = np.random.default_rng(0).standard_normal(matrix.shape[1])
    adjoint = matrix.conj().T
    for _ in range(30):
        image = matrix @ v
        v = adjoint @ (image / (np.linalg.norm(image) or 1.0))
    return float(np.linalg.norm(v))


def _lam_for(R: Penalty, kappa: float, threshold: float) -> float:
    return kappa / (1 + kappa) * R.alpha_to_zero(np.array([threshold]))


def from_noise(data: Any, R: Penalty, kappa: float, noise: float) -> float:
    pure = abs(data)
    pure.data = np.random.default_rng(0).standard_normal(data.nnz)
    threshold = noise * _largest_singular_value(pure) * (_SOFT if R.convex else _HARD)
    return _lam_for(R, kappa, max(threshold, 1e-5 * _largest_singular_value(data)))


def from_held_out(data: Any, R: Penalty, kappa: float, complete: Completer) -> float:
    """The threshold falls until entries that were left out are predicted worse."""
    entries = data.tocoo()
    out = np.random.default_rng(0).permutation(entries.nnz) < math.ceil(_HELD_OUT * entries.nnz)
    rest = sp.csr_array((entries.data[~out], (entries.row[~out], entries.col[~out])), data.shape)
    rows, columns = (index[out].astype(np.int64) for index in (entries.row, entries.col))
    top, fit, errors = _largest_singular_value(rest), None, [np.linalg.norm(entries.data[out])]
    while top and len(errors) < _MOST_THRESHOLDS:
        fit = complete(rest, _lam_for(R, kappa, top * _RATIO ** len(errors)), fit)
        errors.append(
            np.linalg.norm(factors.entries(fit.left, fit.right, rows, columns) - entries.data[out])
        )
        # A hard cut leaves the error level between ranks, and the first ranks may be chance.
        if errors[-1] > (0.999 if R.convex else 1.02) * min(errors[:-1]) and fit.left.shape[1] > 2:
            break
    best = float(np.argmin(errors))
    if not R.convex:  # the middle of the stretch that has the best rank
        best = float(np.median(np.flatnonzero(np.array(errors) <= 1.002 * min(errors))))
    elif 0 < (place := int(best)) < len(errors) - 1:
        above, here, below = errors[place - 1 : place + 2]
        best += (above - below) / (above + below - 2 * here or math.inf) / 2
    # The noise's singular values grow with the root of the entries.
    return _lam_for(R, kappa, top * _RATIO**best / math.sqrt(1 - _HELD_OUT))
