"""The columns' units: taking them out for a fit, and noticing when they have decided a search."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._maps.derived import from_matrix
from .._maps.weighting import shifted, weighted
from .._warnings import held_back, listed

_SWAMPING = 1e3  # times the median column's unit; a search's grid is no deeper than this
_DWARFED = 30  # a column whose unit is this many times below the largest enters late, or never
_MISSED_SHARE = 0.02  # of the target's variance


def variances(X: Any, weights: np.ndarray | None, centre: bool) -> np.ndarray:
    """Of the columns; about zero unless `centre`. A constant column has exactly 0."""
    A: Any = from_matrix("X", X, 1)
    with held_back():  # the fit itself warns of a spread that is lost to rounding
        A = shifted(A, weights)[0] if centre else A
    total = X.shape[0] if weights is None else weights.sum()
    return weighted(A, weights, centre).norms.squares / total


def standardized(X: Any, weights: np.ndarray | None, centre: bool) -> tuple[Any, np.ndarray]:
    """X times the factors that give its columns unit variance, and those factors.

    A constant column keeps its units.
    """
    spread = variances(X, weights, centre)
    scale = 1 / np.sqrt(np.where(spread > 0, spread, 1))
    if sp.issparse(X):
        return sp.csr_array((X.data * scale[X.indices], X.indices, X.indptr), X.shape), scale
    return X * scale, scale


def swamped_search(
    X: Any,
    weights: np.ndarray | None,
    centre: bool,
    y: np.ndarray,
    misfit: np.ndarray,
    left: np.ndarray,
) -> str | None:
    """A warning if one column's units have set a search's grid for all.

    `left` marks the columns that the chosen model leaves out, and `misfit` holds its residuals.
    """
    m, spread = X.shape[0], variances(X, weights, centre)
    filled = (
        np.bincount(X.indices, minlength=X.shape[1]) if sp.issparse(X) else (X != 0).sum(axis=0)
    )
    units = np.sqrt(spread * m / np.maximum(filled, 1))  # a rare indicator is not in small units
    if not units.any():
        return None
    largest = int(units.argmax())
    victims = (units > 0) & (_SWAMPING * units < units[largest])
    if np.count_nonzero(victims) < np.count_nonzero(units) / 2:
        # With few of them, or closer units, it takes evidence: a column that would clearly help.
        shares = np.full(m, 1 / m) if weights is None else weights / weights.sum()
        y, misfit = y.reshape(m, -1), misfit.reshape(m, -1)
        y, misfit = (v - centre * (shares @ v) for v in (y, misfit))
        gains = ((X.T @ (shares[:, None] * misfit)) ** 2).sum(axis=1) / np.where(
            spread, spread, np.inf
        )
        chance = 4 * np.log(2 * len(units)) * (shares @ misfit**2).sum() * (shares @ shares)
        clear = gains > chance + _MISSED_SHARE * (shares @ y**2).sum()
        victims = left & clear & (_DWARFED * units < units[largest])
    if not victims.any():
        return None
    return (
        f"the units of column {largest} swamp the search: its spread is "
        f"{units[largest] / np.median(units[victims]):.0e} times that of "
        f"{listed('column', np.flatnonzero(victims))}, which can hardly enter the model; "
        "set standardize=True, or scale the columns alike"
    )
