"""Matrix completion on the factors of w, for data too large for a dense x.

With P the restriction to the observed entries, x(w) = w + P(b - w) / (1 + kappa), which leaves

    kappa / (1 + kappa) * ||P(b - w)||^2 / 2  +  lam R(singular values of w).

Each iteration has two parts:

1. A proximal gradient step, as in Soft-Impute, applies the prox to a truncated SVD of the sparse
   plus low-rank matrix P(b - w) + w. This step sets the rank and shows stationarity.
2. That step moves w by only the observed share of its error. So alternating ridge regressions then
   refit the factors, with R replaced by its tangent at the current singular values. That is a
   weighted nuclear norm, which is a ridge penalty on the factors.
"""

import copy
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, svds

from ..._kernels.jit import summing_kernel
from ..._penalties.base import Penalty
from ..._runtime import costs, lapack
from ..._runtime.threads import spread
from ..._solvers.monitor import Monitor

Array = np.ndarray

_SPARE = 5  # oversampling: the truncated SVD tracks this many singular vectors beyond the rank
_POWER_ITERATIONS = 3  # before the first step, so that the strongest directions enter first
_ALTERNATIONS = 2  # of the two factors, in each refit
_PASSES = 3  # of coordinate descent over a row, in each alternation
_NEGLIGIBLE = 1e-13  # A singular value below this share of the largest is rounding.
# The stopping test divides by the objective, which is zero for an exact fit. So this share of the
# objective at w = 0 is added to it.
_OBJECTIVE_FLOOR = 2e-7


@summing_kernel
def product_entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Return ``(left @ right.T)[rows, columns]`` without forming the product."""
    out = np.zeros(rows.size, left.dtype)
    for e in range(rows.size):
        u, v = left[rows[e]], right[columns[e]]
        total = 0.0
        for c in range(u.size):
            total += u[c] * v[c]
        out[e] = total
    return out


@summing_kernel
def _refit_rows(
    indptr: Array, indices: Array, data: Array, right: Array, ridge: Array, left: Array
) -> None:
    """Improve each row u of `left` by coordinate descent on its ridge regression.

    With the row's entries of a CSR matrix, that is
    ``||data - right[indices] @ u||^2 + sum(ridge |u|^2)``. The columns of `right` are orthogonal,
    so on a sample of its rows a few passes nearly solve it.
    """
    rank = right.shape[1]
    longest = 0
    for i in range(indptr.size - 1):
        longest = max(longest, indptr[i + 1] - indptr[i])
    design = np.empty((rank, longest), left.dtype)
    residuals = np.empty(longest, left.dtype)
    for i in range(indptr.size - 1):
        u = left[i]
        count = indptr[i + 1] - indptr[i]
        for e in range(count):
            v = right[indices[indptr[i] + e]]
            residual = data[indptr[i] + e]
            for c in range(rank):
                design[c, e] = v[c]
                residual -= u[c] * v[c]
            residuals[e] = residual
        for turn in range(_PASSES * rank):
            c = turn % rank
            column = design[c]
            curvature = ridge[c]
            descent = -ridge[c] * u[c]
            for e in range(count):
                curvature += (column[e].conjugate() * column[e]).real
                descent += column[e].conjugate() * residuals[e]
            step = descent / curvature if curvature > 0 else 0.0 * descent
            u[c] += step
            for e in range(count):
                residuals[e] -= step * column[e]


class Factors(NamedTuple):
    """The matrix ``left @ right.T``. A component's two columns have about the same norm."""

    left: Array
    right: Array

    @property
    def rank(self) -> int:
        return self.left.shape[1]


class LowRankFit(NamedTuple):
    """A fitted w, its sparse residuals P(b - w), and the figure that is compared with tol."""

    factors: Factors
    residuals: Any
    objective: float
    stationarity: float


class _Iterate(NamedTuple):
    """w = U diag(s) V^H, with P(b - w) and the objective divided by kappa / (1 + kappa)."""

    U: Array
    s: Array
    V: Array
    residuals: Any
    objective: float


def _balanced_factors(U: Array, s: Array, V: Array) -> Factors:
    root = np.sqrt(s)
    return Factors(np.ascontiguousarray(U * root), np.ascontiguousarray(V.conj() * root))


def _deflated(vectors: Array, basis: Array) -> Array:
    """Return the vectors without their components in the span of an orthonormal basis."""
    return vectors - basis @ (basis.conj().T @ vectors)


def _with_values(pattern: Any, values: Array) -> Any:
    """Return a sparse array with other values. SciPy's constructor would recheck the indices."""
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix


def _split_rows(matrix: Any, parts: int) -> list[tuple[int, int]]:
    """Return ranges of the rows of a CSR matrix that hold about equally many entries."""
    firsts = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, parts, endpoint=False))
    return list(itertools.pairwise([*firsts, matrix.shape[0]]))


class _Completer:
    """The steps that minimise ``||P(b - w)||^2 / 2 + tau R(singular values of w)``.

    Between steps it remembers spare directions: the strongest right singular vectors that are not
    in w. They start the next subspace iteration.
    """

    def __init__(self, data: Any, penalty: Penalty, tau: float, threads: int) -> None:
        self._data = data
        self._transposed_view = data.T  # in CSC form, so its entries are in the same order
        self._transposed = sp.csr_array(self._transposed_view)
        self._rows = np.repeat(np.arange(data.shape[0]), np.diff(data.indptr))
        self._penalty = penalty
        self._tau = tau
        parts = threads if data.nnz > costs.COMPLETION_THREADS_FROM_ENTRIES else 1
        self._row_ranges = _split_rows(data, parts)
        self._column_ranges = _split_rows(self._transposed, parts)
        self._rng = np.random.default_rng(0)
        self._spare = np.zeros((data.shape[1], 0), data.dtype)

    def evaluate(self, U: Array, s: Array, V: Array) -> _Iterate:
        data = self._data
        values = data.data - product_entries(*_balanced_factors(U, s, V), self._rows, data.indices)
        residuals = _with_values(data, values)
        penalty = 0.0 if self._penalty.is_constraint else self._tau * self._penalty.value(s)
        return _Iterate(U, s, V, residuals, np.vdot(values, values).real / 2 + penalty)

    def _adjoint(self, residuals: Any) -> Any:
        return _with_values(self._transposed_view, residuals.data.conj())

    def start_at(self, factors: Factors | None) -> _Iterate:
        """Return the iterate with these factors, or w = 0, and find its spare directions."""
        if factors is None or not factors.rank:
            U, V = (np.zeros((length, 0), self._data.dtype) for length in self._data.shape)
            at = self.evaluate(U, np.zeros(0), V)
        else:
            s = np.linalg.norm(factors.left, axis=0) ** 2
            kept, root = s > 0, np.sqrt(s[s > 0])
            U, V = factors.left[:, kept] / root, factors.right[:, kept].conj() / root
            at = self.evaluate(U, s[kept], V)
        if count := min(_SPARE, min(self._data.shape) - at.s.size):
            adjoint = self._adjoint(at.residuals)
            for _ in range(_POWER_ITERATIONS):
                basis = _deflated(self._extended(at.V[:, :0], count), at.V)
                Q = np.linalg.qr(_deflated(at.residuals @ basis, at.U))[0]
                self._spare = lapack.svd(_deflated(adjoint @ Q, at.V))[0]
        return at

    def _extended(self, V: Array, count: int) -> Array:
        """Return `count` columns: those of V, then the spare directions, then random ones."""
        random = self._rng.standard_normal((len(V), count))
        return np.hstack([V, self._spare, random])[:, :count]

    def prox_step(self, at: _Iterate, growth: int) -> tuple[_Iterate, Array, bool]:
        """Take a proximal step that raises the rank by at most `growth`.

        One subspace iteration gives the truncated SVD. Return the new iterate, the amount by which
        the prox shrank each singular value, and whether the prox kept more values than w had.
        """
        U, s, V, residuals, _ = at
        basis = self._extended(V, min(s.size + max(growth, _SPARE), *residuals.shape))
        Q = np.linalg.qr(U * s @ (V.conj().T @ basis) + residuals @ basis)[0]
        V, values, rotation = lapack.svd(V * s @ (U.conj().T @ Q) + self._adjoint(residuals) @ Q)
        shrunk = self._penalty.prox(values, self._tau)[0]
        kept = int(np.count_nonzero(shrunk > _NEGLIGIBLE * values[0]))
        rank = min(kept, s.size + growth)
        self._spare = V[:, rank:]
        new = self.evaluate(Q @ rotation.conj().T[:, :rank], shrunk[:rank], V[:, :rank])
        return new, (values - shrunk)[:rank], kept > s.size

    def refit(self, at: _Iterate, ridge: Array) -> _Iterate:
        """Refit the factors by alternating ridge regressions, unless that raises the objective."""

        def sweep(matrix: Any, ranges: list[tuple[int, int]], free: Array, fixed: Array) -> None:
            def task(rows: tuple[int, int]) -> None:
                first, end = rows
                indptr = matrix.indptr[first : end + 1]
                _refit_rows(indptr, matrix.indices, matrix.data, fixed, ridge, free[first:end])

            spread(task, ranges)

        left, right = _balanced_factors(at.U, at.s, at.V)
        for _ in range(_ALTERNATIONS):
            sweep(self._data, self._row_ranges, left, right)
            sweep(self._transposed, self._column_ranges, right, left)
        left_basis, left_triangle = np.linalg.qr(left)
        right_basis, right_triangle = np.linalg.qr(right.conj())
        U, s, Vh = np.linalg.svd(left_triangle @ right_triangle.conj().T)
        new = self.evaluate(left_basis @ U, s, right_basis @ Vh.conj().T)
        return new if new.objective <= at.objective else at

    def has_every_component(self, at: _Iterate) -> bool:
        """Return whether the prox would drop the strongest direction that is not yet in w.

        A subspace iteration can miss that direction, so Lanczos's method finds it here.
        """
        U, s, V, residuals, _ = at
        if s.size + _SPARE >= min(residuals.shape) or not residuals.data.any():
            return True
        adjoint = self._adjoint(residuals)
        outside = LinearOperator(
            residuals.shape,
            lambda v: _deflated(residuals @ _deflated(v, V), U),
            lambda u: _deflated(adjoint @ _deflated(u, U), V),
            dtype=residuals.dtype,
        )
        start = self._rng.standard_normal(min(residuals.shape)).astype(residuals.dtype)
        _, strongest, direction = svds(outside, 1, tol=1e-3, v0=start)
        self._spare = np.hstack([direction.conj().T, self._spare])
        # A bound on the rank keeps the largest values, so those in w are set above the newcomer.
        # The newcomer is lowered a little, so that a tie with the threshold does not count.
        values = np.r_[s + strongest, strongest * (1 - 1e-6)]
        return bool(self._penalty.prox(values, self._tau)[0][-1] <= _NEGLIGIBLE * values[0])


def complete(
    data: Any,
    penalty: Penalty,
    lam: float,
    kappa: float,
    tol: float,
    monitor: Monitor,
    threads: int,
    start: Factors | None = None,
    rough: bool = False,
) -> LowRankFit:
    """Minimise the module's objective for CSR data and a penalty on the singular values.

    The fit has converged when the root of the objective's relative decrease is within `tol`, over
    the last two steps plus a tenth of all steps, and no component is missing. A `rough` fit skips
    the costly check for a missing component.
    """
    weight = kappa / (1 + kappa)
    completer = _Completer(data, penalty, lam / weight, threads)
    at = completer.start_at(start)
    floor = _OBJECTIVE_FLOOR * np.vdot(data.data, data.data).real / 2 + 1e-300
    history = [at.objective]
    stationarity = math.inf
    while monitor.remaining and not stationarity <= tol:
        # Under a nonconvex penalty a component that enters stays, so add one at a time.
        growth = max(2, at.s.size // 2) if penalty.convex else 1
        at, ridge, is_growing = completer.prox_step(at, growth)
        if at.s.size:
            at = completer.refit(at, ridge)
        history.append(at.objective)
        earlier = history[-min(len(history), 3 + len(history) // 10)]
        stationarity = math.sqrt(abs(earlier - at.objective) / (at.objective + floor))
        if stationarity <= tol and (is_growing or not (rough or completer.has_every_component(at))):
            stationarity = math.inf
        monitor.report(1, at.s, at.s, stationarity)
    factors = _balanced_factors(at.U, at.s, at.V)
    return LowRankFit(factors, at.residuals, float(weight * at.objective), stationarity)
