"""The columns' units, and the factors that take them out for a fit."""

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


def _to_unit_variance(variances: Array) -> Array:
    return 1 / np.sqrt(np.where(variances > 0, variances, 1))


def _by_term(variances: Array, layout: "Layout") -> Array:
    """Return the factors that give each numeric term of a table unit variance, as a whole."""
    return _to_unit_variance(layout.spread(np.where(layout.is_numeric, layout.sums(variances), 1)))


def factors(variances: Array, standardize: bool, layout: "Layout | None") -> Array:
    """Return the factors by which a fit multiplies columns of these variances.

    With `standardize`, each column gets unit variance. Otherwise each numeric term of a table with
    a factor does. A constant column keeps its units.
    """
    if standardize:
        return _to_unit_variance(variances)
    return _by_term(variances, layout) if layout and layout.has_factor else np.ones(variances.size)


def rescales(standardize: bool, layout: "Layout | None") -> bool:
    """Tell whether any of the `factors` may differ from 1."""
    return standardize or bool(layout and layout.has_factor and layout.is_numeric.any())


def automatic_factors(
    means: Array, variances: Array, density: Array, centre: bool, layout: "Layout | None"
) -> Array:
    """Return the factors for ``standardize="auto"``. `density` is as in `Operator.density`.

    A measurement gets unit variance. Indicators keep their scale, since unit variance would favour
    the rare ones, about which least is known. For the same reason, so do sparse columns that
    share a unit, such as words; a column in another unit is brought to theirs.
    """
    # Only a column of zeros and ones has the variance of a coin with that mean.
    is_indicator = abs(means * (1 - centre * means) - variances) <= _ROUNDING * variances
    is_measurement = ~is_indicator & (variances > 0)
    if layout is not None:
        return _by_term(variances * is_measurement, layout)
    if not is_measurement.any() or np.median(density[is_measurement]) > 0.5:
        return _to_unit_variance(variances * is_measurement)
    units = np.sqrt(variances / np.where(density > 0, density, 1))
    ratios = np.where(is_measurement, units / np.median(units[variances > 0]), 1)
    return np.where((ratios > _SAME_UNIT) | (ratios < 1 / _SAME_UNIT), 1 / ratios, 1)
