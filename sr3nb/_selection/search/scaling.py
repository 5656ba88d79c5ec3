"""The columns' units: taking them out for a fit, and noticing when they have decided a search."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ..._losses.base import LinearSystem
from ..._operators.convert import as_operator
from ..._operators.weighting import shifted, weighted
from ..._runtime.warnings import held_back, listed

if TYPE_CHECKING:
    from ..._inputs.tables.encoding import Layout

Near = Callable[[np.ndarray], tuple[LinearSystem, np.ndarray]]  # as `samples.Sample.near`

_SWAMPING = 1e3  # times the median column's unit; the other columns enter only at the grid's end
_DWARFED = 30  # a column whose unit is this many times below the largest enters late, or never
_MISSED_SHARE = 0.02  # of the target's variance
_PARTS = 8  # A sparse X's indices are counted in parts, since `bincount` copies them to 64 bits.


def factors(variances: np.ndarray, standardize: bool, layout: "Layout | None") -> np.ndarray:
    """Return the factors by which a fit multiplies columns of these variances.

    With `standardize`, each column gets unit variance. Otherwise each numeric term of a table with
    a factor does, as a whole. A constant column keeps its units.
    """
    if not standardize:
        if not rescales(standardize, layout):
            return np.ones(variances.size)
        assert layout is not None
        variances = layout.spread(np.where(layout.is_numeric, layout.sums(variances), 1))
    return 1 / np.sqrt(np.where(variances > 0, variances, 1))


def rescales(standardize: bool, layout: "Layout | None") -> bool:
    """Tell whether any of the `factors` may differ from 1."""
    return standardize or bool(layout and layout.has_factor and layout.is_numeric.any())


def variances(X: Any, weights: np.ndarray, centre: bool) -> np.ndarray:
    """Return the columns' variances, about zero unless `centre`. A constant column's is 0."""
    A = as_operator("X", X, 1)
    with held_back():  # the fit itself warns of a spread that is lost to rounding
        A = shifted(A, weights)[0] if centre else A
    return weighted(A, weights, centre).norms.squared / weights.sum()


def swamped_search(
    X: Any, squares: np.ndarray, fit: np.ndarray, near: Near, observations: float
) -> str | None:
    """Return a warning if one column's units have set a search's grid for all.

    `squares` are the columns' squared norms as they were fitted, and `fit` is the chosen model.
    """
    if _DWARFED**2 * squares[squares > 0].min(initial=np.inf) >= squares.max() and not sp.issparse(
        X
    ):
        return None
    filled: Any = 1  # of a Dask array, which is not read again
    if sp.issparse(X):
        parts = np.array_split(X.indices, _PARTS)
        filled = sum(np.bincount(part, minlength=X.shape[1]) for part in parts)
    elif isinstance(X, np.ndarray):
        filled = np.count_nonzero(X, axis=0)
    units = np.sqrt(squares / np.maximum(filled, 1))  # a rare indicator is not in small units
    if not units.any():
        return None
    largest = int(units.argmax())
    victims = (units > 0) & (_SWAMPING * units < units[largest])
    if np.count_nonzero(victims) < np.count_nonzero(units) / 2:
        # With few of them, or closer units, it takes evidence: a column that would clearly help.
        victims = (units > 0) & ~fit.any(axis=0) & (_DWARFED * units < units[largest])
        if not victims.any():
            return None
        system, fit = near(fit)
        (gradient, misfit), squares = (
            system.A.gradient_and_rss(fit, system.b),
            system.A.norms.squared,
        )
        gains = (gradient**2).sum(axis=0) / np.where(squares, squares, np.inf)
        chance = 4 * np.log(2 * len(units)) * misfit / observations
        victims &= gains > chance + _MISSED_SHARE * (system.b**2).sum()
    if not victims.any():
        return None
    return (
        f"the units of column {largest} swamp the search: its spread is "
        f"{units[largest] / np.median(units[victims]):.0e} times that of "
        f"{listed('column', np.flatnonzero(victims))}, which can hardly enter the model; "
        "set standardize=True, or scale the columns alike"
    )
