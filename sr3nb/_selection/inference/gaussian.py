"""Approximate effects where the rows are too few to fit all the columns, by SR3's Gaussian part.

SR3 puts a Gaussian prior on the coefficients outside the support S. So column j is estimated by
generalised least squares on S and j, with the other columns as random effects. For columns a_k of
unit length, let

    K = A^T A + kappa diag(not in S),    z_j = A K^-1 e_j, scaled so that z_j^T a_j = 1.

Then z_j is orthogonal to the other columns of S. With x the refit on S, the estimate is
``x_j + z_j^T (b - A x)``, and its standard error is ``sigma ||z_j||``. It is close to the ridge
projection of Bühlmann (Bernoulli 19, 2013), and becomes least squares as kappa falls to zero.
kappa is a constant under least squares, and under another loss the columns per row.

That formula counts only the noise. An unselected column k also biases the estimate, by its
effect times its "leak" ``z_j^T a_k``. Where a leak is near 1, z_j is made orthogonal to a_k too,
which widens the interval. If the support or a few "rivals" span a_j exactly, the standard error is
infinite. The rivals are the columns with the largest entries in h = K^-1 e_j, which grows along any
null vector of A that involves j.
"""

from collections.abc import Iterator

import numpy as np

from ..._linalg.base import gram_matrix
from ..._linalg.gram_rows import column_lengths, inverse_lengths
from ..._operators.derived import diagonal
from ..._operators.weighting import columns as some_columns
from ..._runtime.warnings import warn
from ..._solvers.task import Task
from .variances import Effects, Noise
from .working_model import WorkingModel, working_model

Array = np.ndarray

# The kappa for unit columns. The prior's standard deviation is then 1 / sqrt(kappa), or about three
# standard errors, which is about the largest effect that a selection misses.
_KAPPA = 0.1
_NO_RIDGE = 1e-6  # The support gets this share of kappa, so that the diagonal can be inverted.

_RIVALS = 6  # So many are the largest entries of h, and a step of matching pursuit adds as many.
_ROWS_PER_RIVAL = 8  # With few rows there are fewer, since any columns would then span another.
_LARGE_LEAK = 0.8  # A rival that leaks this share of its effect is projected out.
_RCOND = 1e-10  # Of the least-squares problem that projects such rivals out.
_LEAST_LEFT = 1e-6  # A column is inseparable if that leaves a smaller share of z_j^T a_j.
_CONSTANT = 1e-7  # A column is constant if its spread is below this share of its mean.
_SPANNED = 1e-10  # A column is spanned if its rivals leave less than this of its squared norm.
_JITTER = 1e-14  # Rivals may depend on each other, so their Gram matrix gets this ridge.

_TOL = 1e-4  # Of the solves with K. The variance is that of the z_j in use, so this suffices.
# The entries in a batch of vectors. BLAS likes large batches, and CG those that stay in the cache.
_BATCH_ENTRIES, _CG_BATCH_ENTRIES = 4e6, 5e5
_LEAST_BATCH = 8  # One pass over a sparse A serves so many vectors.


def batches(count: int, length: int, by_cg: bool = False) -> list[slice]:
    """Split so many vectors of this length into batches."""
    entries = _CG_BATCH_ENTRIES if by_cg else _BATCH_ENTRIES
    size = _LEAST_BATCH * max(int(entries / length / _LEAST_BATCH), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


class _Projections:
    """The vectors h with z_j = A h. The columns in the mask `references` are left out.

    `system` solves with K, and `scale` holds the factors that give the columns unit length. About
    `count` columns will be asked for, which decides whether K is worth factoring.
    """

    def __init__(self, task: Task, model: WorkingModel, count: int, references: Array) -> None:
        self._A, self._support = model.A, model.support
        lengths, uncentred = column_lengths(model.A), model.A.structure.uncentred
        means = uncentred[1] if uncentred else np.zeros(1)
        units = np.where(lengths > _CONSTANT * abs(means), lengths, 1)
        self._lengths = lengths = (
            np.where(lengths > _CONSTANT * abs(means), lengths, 0) * ~references
        )
        self._n_rivals = max(min(_RIVALS, model.noise.rows // _ROWS_PER_RIVAL, lengths.size), 1)
        self.scale = inverse_lengths(lengths)
        # Under a link, the columns' effects together must be no larger than the noise. Otherwise z
        # would dwell on the rows that are predicted with confidence, whose residuals can be huge.
        kappa = _KAPPA if task.loss.is_quadratic else lengths.size / model.noise.rows
        ridge = kappa * np.where(references, 1 / _NO_RIDGE, np.where(model.support, _NO_RIDGE, 1))
        C = diagonal(np.sqrt(ridge) * units)
        self.system = task.system.like(model.A, 1.0, C, targets=count)

    def _solved(self, columns: Array) -> tuple[Array, Array]:
        """Return the unscaled h of each column, and the products of A h with the unit columns."""
        rhs = np.zeros((columns.size, self._lengths.size))
        rhs[np.arange(columns.size), columns] = self._lengths[columns]
        if self.system.solver.direct:
            h = self.system.equations().inverse.apply(rhs)
        else:
            h, converged = self.system.solve(rhs, _TOL)
            if not converged:
                warn("the standard errors are inexact; use linear_solver='cholesky'")
        return h, self.system.solver.A.gram(h) * self.scale

    def _largest(self, columns: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the other columns of largest size in each row, and a mask of those that count."""
        sizes[np.arange(columns.size), columns] = 0
        rivals = np.argpartition(sizes, -self._n_rivals, axis=1)[:, -self._n_rivals :]
        return rivals, np.take_along_axis(sizes, rivals, axis=1) > 0

    def _regressed(self, columns: Array, rivals: Array, is_rival: Array) -> tuple[Array, Array]:
        """Regress each unit column on its rivals. Return the coefficients and the residual sums."""
        used, places = np.unique(np.c_[columns, rivals], return_inverse=True)
        places = places.reshape(columns.size, -1)
        gram = gram_matrix(some_columns(self._A, used))[places[:, :, None], places[:, None]]
        scale = self.scale[used][places] * np.c_[np.ones(columns.size), is_rival]
        gram *= scale[:, :, None] * scale[:, None]
        among, with_own = gram[:, 1:, 1:] + _JITTER * np.eye(rivals.shape[1]), gram[:, 1:, :1]
        coefficients = np.linalg.solve(among, with_own)
        return coefficients[:, :, 0], gram[:, 0, 0] - (coefficients * with_own).sum(axis=(1, 2))

    def _are_spanned(self, columns: Array, rivals: Array, is_rival: Array) -> Array:
        """Tell whether each column is a combination of its rivals and of a few that they miss."""
        residuals = np.zeros((columns.size, self.scale.size))
        np.put_along_axis(residuals, rivals, -self._regressed(columns, rivals, is_rival)[0], axis=1)
        residuals[np.arange(columns.size), columns] = 1
        sizes = abs(self.system.solver.A.gram(residuals * self.scale)) * self.scale
        np.put_along_axis(sizes, rivals, 0, axis=1)
        added, is_added = self._largest(columns, sizes)
        rivals, is_rival = np.c_[rivals, added], np.c_[is_rival, is_added]
        return self._regressed(columns, rivals, is_rival)[1] < _SPANNED

    def _are_in_span_of_support(self, columns: Array, h: Array, products: Array) -> Array:
        """Tell whether each column is a combination of the others of the support.

        If a_j = A_S c, then h is nearly a multiple of the null vector (-c, 1), and z_j^T a_j equals
        the sum of c_k z_j^T a_k. Otherwise that sum is zero. The test is midway between the two.
        """
        parts = h * self._lengths * products
        own = parts[np.arange(columns.size), columns]
        return -(parts[:, self._support].sum(axis=1) - own * self._support[columns]) > own / 2

    def of(self, columns: Array) -> Array:
        """Return each column's h. An inseparable column has zeros."""
        h, products = self._solved(columns)
        own = products[np.arange(columns.size), columns]
        rivals, is_rival = self._largest(columns, abs(h) * self._lengths)
        is_separable = (own > 0) & ~self._are_in_span_of_support(columns, h, products)
        is_separable &= ~self._are_spanned(columns, rivals, is_rival)

        leaks = abs(np.take_along_axis(products, rivals, axis=1)) * is_rival
        is_close = (leaks > _LARGE_LEAK * own[:, None]) & is_separable[:, None]
        if (close := np.unique(rivals[is_close])).size:
            rival_h, rival_products = self._solved(close)
        for i in np.flatnonzero(is_close.any(axis=1)):
            # Subtract the multiples of the rivals' z that make their products zero.
            group = rivals[i, is_close[i]]
            rows = np.searchsorted(close, group)
            block = rival_products[np.ix_(rows, group)].T
            weights = np.linalg.lstsq(block, products[i, group], rcond=_RCOND)[0]
            h[i] -= weights @ rival_h[rows]
            products[i] -= weights @ rival_products[rows]
            is_separable[i] = products[i, columns[i]] > _LEAST_LEFT * own[i]
            own[i] = products[i, columns[i]]

        return h * (self.scale[columns] / np.where(is_separable, own, np.inf))[:, None]


def effects(
    task: Task,
    support: Array,
    references: Array,
    terms: Array,
    columns: Array | None,
    robust: bool | None,
) -> tuple[Array, Noise, Iterator[Effects]]:
    """Return the columns to report, the noise, and those columns' effects in batches.

    By default all are reported if K is factored, and otherwise those of the mask `support`.
    """
    # If a reference level has an effect, then against it so has every other level of its term.
    support = (support | np.isin(terms, terms[support & references])) & ~references
    model = working_model(task, support, observed=robust is not False)
    count = int(np.count_nonzero(support)) if columns is None else columns.size
    projections = _Projections(task, model, max(count, _LEAST_BATCH), references)
    is_factored = projections.system.solver.direct
    if columns is None:
        columns = np.arange(support.size) if is_factored else np.flatnonzero(support)

    def of(chosen: Array) -> Effects:
        h = projections.of(chosen)
        z = model.by_row.forward(h)
        variances = np.where(h.any(axis=1), np.einsum("ij,ij->i", z, z), np.inf)
        scores = z * model.residuals
        return Effects(model.x[chosen] + scores.sum(axis=1), variances, z, scores)

    parts = batches(columns.size, max(task.loss.data.A.shape), by_cg=not is_factored)
    return columns, model.noise, map(of, [columns[part] for part in parts])
