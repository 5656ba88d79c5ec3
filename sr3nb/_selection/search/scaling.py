"""The columns' units, and the factors that take them out for a fit.

Under ``standardize="auto"`` a measurement gets unit variance. Indicators keep their scale, since
unit variance would favour the rare ones, about which least is known. For the same reason, so do
sparse columns that share a unit, such as words.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._operators.base import Operator
from ..._operators.weighting import column_means, shifted, weighted
from ..._runtime.warnings import held_back

if TYPE_CHECKING:
    from ..._inputs.tables.encoding import Layout

Array = np.ndarray

_ROUNDING = 1e-9  # The relative error of a variance.
# In TF-IDF matrices, the nonzeros of every column are within this factor of the median column's.
_SAME_UNIT = 30


def moments(A: Operator, weights: Array, centre: bool) -> tuple[Array, Array]:
    """Return the columns' means and variances. Without `centre`, the variances are about zero."""
    shifts: Any = 0
    if centre:
        with held_back():  # The fit itself warns of a spread that is lost to rounding.
            A, shifts = shifted(A, weights)
    own = None if (weights == 1).all() else weights
    return shifts + column_means(A, own), weighted(A, own, centre).norms.squared / weights.sum()


def are_indicators(means: Array, variances: Array, centre: bool) -> Array:
    """Return the mask of the columns of zeros and ones, which have the variance of a coin."""
    return abs(means * (1 - centre * means) - variances) <= _ROUNDING * variances


def to_unit_variance(variances: Array) -> Array:
    """Return the factors that give unit variance. A constant column keeps its units."""
    return 1 / np.sqrt(np.where(variances > 0, variances, 1))


def by_term(variances: Array, layout: "Layout") -> Array:
    """Return the factors that give each numeric term of a table unit variance, as a whole."""
    return to_unit_variance(layout.spread(np.where(layout.is_numeric, layout.sums(variances), 1)))


def by_column(variances: Array, is_measurement: Array, density: Array) -> Array:
    """Return the factors that give a matrix's measurements unit variance, unless most are sparse.

    If most are sparse, a column is scaled only if the size of its nonzeros is far from that of the
    median column's. It is then brought to that size.
    """
    if not is_measurement.any() or np.median(density[is_measurement]) > 0.5:
        return to_unit_variance(variances * is_measurement)
    units = np.sqrt(variances / np.where(density > 0, density, 1))
    ratios = np.where(is_measurement, units / np.median(units[variances > 0]), 1)
    return np.where((ratios > _SAME_UNIT) | (ratios < 1 / _SAME_UNIT), 1 / ratios, 1)
