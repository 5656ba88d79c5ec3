"""Check a sparse fit against best subsets of the library, which do not depend on the data's units.

L0 can lose terms that are well above its threshold, for the reasons that `terms` gives. So an
equation is replaced by the fit on a best subset where that is clearly better. With any penalty, a
warning names the equations that still fit far worse than the whole library does.
"""

import numpy as np

from ..._runtime import warnings
from ...problem import Problem
from ...regularizers.base import Regularizer
from ...regularizers.penalties import L1
from ...result import Result
from .library import Array, Record
from .sparse_fit import LibraryRegression
from .terms import SLIGHT, Evidence, column_lengths, thresholds


def _without(record: Record, outliers: Array | None) -> Record:
    """Return the record with a weight of zero on the rows in the mask `outliers`."""
    if outliers is None:
        return record
    return record._replace(weights=np.where(outliers, 0.0, record.weights))


def _relative_rss(record: Record, W: Array, units: Array) -> float:
    """Return the sum of the squared residuals, with each equation's in its own unit."""
    return float(record.weights @ (((record.theta @ W.T - record.y) / units) ** 2).sum(axis=1))


def _outliers_of_whole_library(record: Record, units: Array, trim: float) -> Array | None:
    """Return the rows that least trimmed squares on the whole library sets aside."""
    A = record.theta / column_lengths(record.theta)
    with warnings.held_back():
        problem = Problem(A, record.y / units, sample_weight=record.weights, trim=trim)
        return problem.solve(L1(), lam=0).outliers


def _with_better_terms(
    regression: LibraryRegression,
    result: Result,
    W: Array,
    evidence: Evidence,
    sizes: Array,
    lam: float,
) -> tuple[Array, Array | None] | None:
    """Return a model with better terms than W has, and its outliers; or None if there is none.

    Its coefficients must be above the thresholds `sizes`. `evidence` is built from the rows that
    trimming kept in the fit of W.
    """
    if not any(evidence.doubts(W, lam)):
        return None
    outliers = result.outliers
    old_rows = new_rows = _without(regression.record, outliers)
    units = column_lengths(old_rows.y * np.sqrt(old_rows.weights)[:, None])
    if regression.trim:  # a fit that lacks terms has also set aside the wrong rows
        outliers = _outliers_of_whole_library(regression.record, units, regression.trim)
        new_rows = _without(regression.record, outliers)
        evidence = Evidence(new_rows)
    support, replaced = evidence.better_terms(W, sizes, lam)
    if not replaced.any():
        return None
    better = regression.fit_support(new_rows, support, result)
    if regression.constraints is None and not regression.trim:
        better[~replaced] = W[~replaced]  # nothing ties these equations to the others
    # `Evidence` ignores the constraints and averages the rows, so check the fit on the actual rows.
    rise = _relative_rss(new_rows, better, units) - _relative_rss(old_rows, W, units)
    return (better, outliers) if rise < SLIGHT * replaced.sum() else None


def _warn_of_a_poor_fit(
    regression: LibraryRegression, result: Result, W: Array, evidence: Evidence, rows: Record
) -> None:
    poor = evidence.fits_poorly(W)
    if poor.any() and regression.constraints is not None:  # they may be the cause, not the penalty
        with warnings.held_back():
            best = regression.fit_support(rows, np.ones(W.shape, bool), result)
        poor = evidence.fits_poorly(W, best)
    if poor.any():
        warnings.warn(
            f"in {warnings.listed('equation', np.flatnonzero(poor))} the model leaves over "
            "twice the squared error of the whole library, so the regularizer has dropped or "
            "shrunk terms that matter. Lower reg_weight_lam, or rescale the states and time "
            "so that the states and their derivatives are of about size 1",
            UserWarning,
        )


def review(
    regression: LibraryRegression,
    result: Result,
    W: Array,
    R: Regularizer,
    lam: float,
    kappa: float,
) -> tuple[Array, Array | None]:
    """Return the model W with any terms that L0 has lost restored, and the mask of its outliers.

    `result` is the solve that gave W. This warns if the returned model fits poorly.
    """
    outliers = result.outliers
    rows = _without(regression.record, outliers)
    evidence = Evidence(rows)
    sizes = thresholds(R, lam / kappa, W.shape)
    if sizes is not None and not np.iscomplexobj(W):
        better = _with_better_terms(regression, result, W, evidence, sizes * regression.scale, lam)
        if better is not None:
            W, outliers = better
            if regression.trim:
                rows = _without(regression.record, outliers)
                evidence = Evidence(rows)
    _warn_of_a_poor_fit(regression, result, W, evidence, rows)
    return W, outliers
