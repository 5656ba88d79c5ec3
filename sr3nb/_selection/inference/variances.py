"""The variance of an estimate that is, to first order, a weighted sum z^T r of the residuals."""

from typing import NamedTuple

import numpy as np

from ..._losses.glm import GLMLoss

Array = np.ndarray

# A sandwich contradicts the model beyond these quantiles. To miss a high one does the more harm.
_TOO_LOW, _TOO_HIGH = 0.01, 0.9
_PRIOR_DF = 4  # In a blend, the model's variance counts for as much as so many rows' residuals.
_LEAST_DF = 0.5  # With no more degrees of freedom, a sandwich variance cannot be estimated.
_FITTED_EXACTLY = 1 - 1e-8  # A row of this leverage has no residual to show its noise.
_ROUNDING = 1e-13  # of a prediction
_TINY = 1e-300


class Effects(NamedTuple):
    """Some estimates. The matrices have a row for each, and a column for each row of the data.

    `variances` assume that the loss is right and has a dispersion of 1. They are infinite for an
    effect that cannot be estimated. `scores` are the rows' shares of the estimates' errors. For
    Cox's model `z` is approximate, and serves only to count degrees of freedom.
    """

    values: Array
    variances: Array
    z: Array
    scores: Array


class Noise(NamedTuple):
    """What a fit shows of the rows' noise.

    Attributes
    ----------
    rows, rank : int
        The numbers of rows that tell anything, and of parameters that were fitted to them.
    leverages : ndarray or float
        Each row's diagonal entry of the hat matrix.
    model_dispersion, model_df : float
        The dispersion if the loss is right and whole weights repeat rows, and its degrees of
        freedom. Those are infinite if the loss fixes the dispersion.
    dispersion : float
        The same if each row is one observation, and counts may be overdispersed.
    row_dispersions : ndarray or None
        For overdispersed counts, each row's dispersion if that grows with the row's mean, as a
        negative binomial's does.
    """

    rows: int
    rank: int
    leverages: Array | float
    model_dispersion: float
    model_df: float
    dispersion: float
    row_dispersions: Array | None = None

    @property
    def residual_df(self) -> int:
        return max(self.rows - self.rank, 1)

    @classmethod
    def of(cls, loss: GLMLoss, u: Array, rows: int, rank: int, leverages: Array | float) -> "Noise":
        """Return the noise of a fit that has the linear predictor u."""
        if loss.is_survival:
            weights = loss.data.all_weights
            unit = float(np.average(weights, weights=weights))
            return cls(rows, rank, leverages, loss.deviance_unit(u, rank), np.inf, unit)
        information = loss.information(u, observed=False) * loss.data.all_weights
        # The residuals of an exact fit are rounding, which must not pass for very small noise.
        pearson = max(loss.pearson_statistic(u), _ROUNDING**2 * float((information * u**2).sum()))
        dispersion = pearson / max(rows - rank, 1)
        if loss.dispersion(u) is not None:
            df = loss.independent_rows - rank
            return cls(rows, rank, leverages, pearson / df, df, dispersion)
        unit = loss.deviance_unit(u, rank)
        may_exceed = loss.may_be_overdispersed or loss.data.weights is not None
        dispersion = max(dispersion, unit) if may_exceed else unit
        row_dispersions = None
        if loss.may_be_overdispersed and dispersion > 1:
            row_dispersions = 1 + (dispersion - 1) * information[0] * rows / information.sum()
        return cls(rows, rank, leverages, unit, np.inf, dispersion, row_dispersions)


def _effective_count(squares: Array) -> Array:
    """Return, for each row of `squares`, how many equal parts would be as evenly spread."""
    return squares.sum(axis=1) ** 2 / (np.einsum("ij,ij->i", squares, squares) + _TINY)


def by_model(effects: Effects, noise: Noise) -> tuple[Array, Array]:
    """Return the model's own variances, and their degrees of freedom."""
    return noise.model_dispersion * effects.variances, np.full(effects.values.size, noise.model_df)


def by_rows(effects: Effects, noise: Noise) -> tuple[Array, Array]:
    """Return the sandwich variances HC2, and their degrees of freedom by Satterthwaite's formula.

    An estimate that rests on a few rows has few degrees of freedom, and with one row none.
    """
    is_exact = np.broadcast_to(noise.leverages, effects.z.shape[1]) > _FITTED_EXACTLY
    factors = ~is_exact / (1 - np.minimum(noise.leverages, _FITTED_EXACTLY))
    squares = effects.z**2
    variances = np.einsum("ij,ij,j->i", effects.scores, effects.scores, factors)
    variances += noise.dispersion * np.einsum("ij,j->i", squares, is_exact)
    return variances, np.clip(_effective_count(squares) - 1, 0, noise.residual_df)


def guarded(effects: Effects, noise: Noise) -> tuple[Array, Array]:
    """Return the model's variance, unless `by_rows` contradicts it.

    A sandwich that rests on few rows is noisy, and its few degrees of freedom cost much power. So
    it is taken only if it differs by more than chance, and is then drawn a little to the model's.

    If the loss fixes the dispersion, the variance is at least the model's: rows in which a rare
    event did not happen have next to no residuals, which does not show that they have no noise.
    """
    from scipy.special import chdtr

    sandwiches, df = by_rows(effects, noise)
    modelled, most_df = noise.dispersion * effects.variances, noise.residual_df
    if noise.row_dispersions is not None:
        modelled = np.maximum(
            modelled, np.einsum("ij,ij,j->i", effects.z, effects.z, noise.row_dispersions)
        )
    quantiles = chdtr(df + _TINY, df * sandwiches / (modelled + _TINY))
    has_free_dispersion = noise.model_df < np.inf
    differs = (quantiles > _TOO_HIGH) | ((quantiles < _TOO_LOW) & has_free_dispersion)
    differs &= df > _LEAST_DF
    blends = (df * sandwiches + _PRIOR_DF * modelled) / (df + _PRIOR_DF)
    df = np.where(differs, np.minimum(df + _PRIOR_DF, most_df), most_df)
    return np.where(differs, blends, modelled), df


def by_clusters(
    effects: Effects, noise: Noise, clusters: Array, nested: int
) -> tuple[Array, Array]:
    """Return the sandwich variances CR1 of rows in clusters, and their degrees of freedom.

    The `nested` parameters each act within one cluster, and so use up no degree of freedom.
    """
    count = clusters.max() + 1
    rank = max(noise.rank - nested, 1)
    factor = count / (count - 1) * (noise.rows - 1) / max(noise.rows - rank, 1)
    variances = factor * np.array([np.sum(np.bincount(clusters, s) ** 2) for s in effects.scores])
    shares = np.array([np.bincount(clusters, z**2) for z in effects.z])
    return variances, _effective_count(shares) - 1


def standard_errors(variances: Array, df: Array, is_estimable: Array) -> tuple[Array, Array]:
    """Return the roots of the variances, or infinity where they are unknown; and valid `df`."""
    is_known = is_estimable & (df > _LEAST_DF)
    return np.sqrt(np.where(is_known, variances, np.inf)), np.where(is_known, df, 1)
