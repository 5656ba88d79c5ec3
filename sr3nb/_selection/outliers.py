"""Drop the columns of a least-squares subset that owe their place to a single outlier.

A criterion takes the noise to be Gaussian. Under a skewed y, a rare column that happens to hold one
far-out row then looks like an effect. So if the residuals have heavy tails, each column must earn
its penalty again, in either of two ways: without its most influential row, or by a t-statistic that
is large even for such tails. Those are modelled by the gamma law of the same kurtosis.
"""

import math

import numpy as np

from .._linalg.base import gram_matrix
from .._linalg.gram_rows import inverse_lengths
from .._losses.base import Loss
from .._operators.base import Operator
from .._operators.weighting import columns as some_columns
from .._runtime import lapack
from .criteria import SubsetCriterion

Array = np.ndarray
_CHANCE = 2  # In standard errors: the excess kurtosis that Gaussian noise may show.
_RCOND = 1e-14  # Kept columns may depend on each other, so the Gram matrix is pseudo-inverted.


def _inverse_gram(A: Operator) -> Array:
    gram = gram_matrix(A)
    scale = inverse_lengths(np.sqrt(abs(gram.diagonal())))
    return lapack.hermitian_pinv(gram * scale * scale[:, None], _RCOND) * scale * scale[:, None]


def _heavy_tailed_gain(t: float, kurtosis: float) -> float:
    """Return twice the exponent of Chernoff's bound on a gamma variable at t standard deviations.

    As the excess kurtosis falls to 0, this rises to the Gaussian t^2.
    """
    z = t * math.sqrt(kurtosis / 6)
    return 12 / kurtosis * (z - math.log1p(z))


def _robust_gains(loss: Loss, columns: Array, enough: float) -> Array:
    """Return what each column gains under the residuals' tails; infinity if it is clearly `enough`.

    A row of whole weight n counts as n copies, each with 1 / sqrt(n) of its weighted entries.
    """
    assert loss.quadratic_by_row is not None
    A, b = some_columns(loss.quadratic_by_row.A, columns), loss.quadratic_by_row.b
    inverse, rows, copies = _inverse_gram(A), loss.observations, loss.copies
    x = A.adjoint(b) @ inverse
    residuals = (b - A.forward(x))[0]
    gains = np.full(columns.size, np.inf)
    if not (sigma := math.sqrt(residuals @ residuals / rows)):
        return gains
    residuals /= sigma
    kurtosis = np.sum(residuals**4 / copies) / rows - 3 - _CHANCE * math.sqrt(24 / rows)
    if kurtosis <= 0:
        return gains

    scale = inverse_lengths(np.sqrt(abs(inverse.diagonal())))
    for j, t in enumerate(abs(x[0]) * scale / sigma):
        if not t or _heavy_tailed_gain(t, kurtosis) >= enough:
            continue
        # t is the product of b / sigma with this unit vector, to which each row adds its part.
        # Leaving out the largest part gives about the t-statistic without that row.
        unit = A.forward(inverse[[j]])[0] * scale[j] * np.sign(x[0, j])
        parts = unit * (residuals + t * unit) / copies
        row = parts.argmax()
        left = 1 - (unit**2 / copies)[row]
        without_row = max(t - parts[row], 0) ** 2 / left if left > _RCOND else 0
        gains[j] = max(without_row, _heavy_tailed_gain(t, kurtosis * np.sum(unit**4 / copies)))
    return gains


def without_their_columns(
    loss: Loss, columns: Array, kept: Array, criterion: SubsetCriterion
) -> Array:
    """Return the chosen columns of one target, less those that outliers have brought in.

    The columns `kept` are forced into the model.
    """
    while columns.size > kept.size:
        penalty = criterion.penalty_of_adding(columns.size - 1)
        gains = np.where(np.isin(columns, kept), np.inf, _robust_gains(loss, columns, penalty))
        if gains.min() >= penalty:
            break
        columns = np.delete(columns, gains.argmin())
    return columns
