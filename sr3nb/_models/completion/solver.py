"""A matrix ``left @ right.T`` at the stored places of a sparse one.

Matrix completion on factors, for data too large for a dense x.

With P the restriction to the observed entries, x(w) = w + P(b - w) / (1 + kappa), which leaves

    kappa / (1 + kappa) * ||P(b - w)||^2 / 2  +  lam R(singular values of w).

A proximal step, by a truncated SVD of sparse plus low rank, sets the rank and shows stationarity.
It moves w by only the observed share of its error, so the factors are refitted between steps, with
R replaced by the ridge that touches it at the current singular values.
"""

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


@summing_kernel
def entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    out = np.zeros(rows.size, left.dtype)
    for e in range(rows.size):
        u, v, total = left[rows[e]], right[columns[e]], 0.0
        for c in range(u.size):
            total += u[c] * v[c]
        out[e] = total
    return out


@summing_kernel
def improve_rows(
    indptr: Array, indices: Array, data: Array, right: Array, ridge: Array, left: Array
) -> None:
    """Coordinate descent on each row's ``||data - right[indices] @ u||^2 + sum(ridge |u|^2)``.

    The columns of `right` are orthogonal, so on a sample of its rows a few passes nearly solve it.
    """
    rank, longest = right.shape[1], 0
    for i in range(indptr.size - 1):
        longest = max(longest, indptr[i + 1] - indptr[i])
    seen, misfit = np.empty((rank, longest), left.dtype), np.empty(longest, left.dtype)
    for i in range(indptr.size - 1):
        u, count = left[i], indptr[i + 1] - indptr[i]
        for e in range(count):
            v, rest = right[indices[indptr[i] + e]], data[indptr[i] + e]
            for c in range(rank):
                seen[c, e] = v[c]
                rest -= u[c] * v[c]
            misfit[e] = rest
        for turn in range(3 * rank):
            c = turn % rank
            column, size, pull = seen[c], ridge[c], -ridge[c] * u[c]
            for e in range(count):
                size += (column[e].conjugate() * column[e]).real
                pull += column[e].conjugate() * misfit[e]
            step = pull / size if size > 0 else 0.0 * pull
            u[c] += step
            for e in range(count):
                misfit[e] -= step * column[e]


_SPARE = 5  # directions beyond the rank that the truncated SVD follows


class LowRankFit(NamedTuple):
    """w is ``left @ right.T``, and `misfit` is P(b - w)."""

    left: np.ndarray
    right: np.ndarray
    misfit: Any
    objective: float
    residual: float


class _Point(NamedTuple):
    """w = U diag(s) V^H."""

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray
    misfit: Any
    objective: float

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(self.s)
        return np.ascontiguousarray(self.U * root), np.ascontiguousarray(self.V.conj() * root)


class _Completer:
    def __init__(self, data: Any, outer: Penalty, alpha: float, threads: int) -> None:
        self._data, self._transposed = data, sp.csr_array(data.T)
        self._rows = np.repeat(np.arange(data.shape[0]), np.diff(data.indptr))
        self._outer, self._alpha = outer, alpha
        self._threads = threads if data.nnz > costs.COMPLETION_THREADS_FROM_ENTRIES else 1
        self._rng = np.random.default_rng(0)
        self._spare = np.zeros((data.shape[1], 0), data.dtype)

    def point(self, U: np.ndarray, s: np.ndarray, V: np.ndarray) -> _Point:
        data, point = self._data, _Point(U, s, V, None, 0.0)
        values = data.data - entries(*point.factors(), self._rows, data.indices)
        penalty = 0.0 if self._outer.is_constraint else self._alpha * self._outer.value(s)
        misfit = sp.csr_array((values, data.indices, data.indptr), shape=data.shape)
        return point._replace(misfit=misfit, objective=np.vdot(values, values).real / 2 + penalty)

    def prox_step(self, at: _Point, growth: int) -> tuple[_Point, np.ndarray, bool]:
        """The new point, each component's shrinkage, and whether the rank wants to grow further."""
        U, s, V, misfit, _ = at
        wanted = min(s.size + max(growth, _SPARE), *misfit.shape)
        fresh = self._rng.standard_normal((len(V), wanted))
        basis = np.hstack([V, self._spare, fresh])[:, :wanted]
        reach = U * s @ (V.conj().T @ basis) + misfit @ basis
        Q = np.linalg.qr(reach)[0]
        image = V * s @ (U.conj().T @ Q) + (misfit.T @ Q.conj()).conj()
        V, sizes, turn = lapack.svd(image)
        shrunk = self._outer.prox(sizes, self._alpha)[0]
        eligible = int(np.count_nonzero(shrunk > 1e-13 * sizes[0]))
        rank = min(eligible, s.size + growth)
        self._spare = V[:, rank:]
        new = self.point(Q @ turn.conj().T[:, :rank], shrunk[:rank], V[:, :rank])
        return new, (sizes - shrunk)[:rank], eligible > s.size

    def _sweep(self, matrix: Any, left: np.ndarray, right: np.ndarray, ridge: np.ndarray) -> None:
        def task(rows: tuple[int, int]) -> None:
            pointers, part = matrix.indptr[rows[0] : rows[1] + 1], left[rows[0] : rows[1]]
            improve_rows(pointers, matrix.indices, matrix.data, right, ridge, part)

        cuts = np.searchsorted(
            matrix.indptr, np.linspace(0, matrix.nnz, self._threads, endpoint=False)
        )
        spread(task, list(itertools.pairwise([*cuts, len(left)])))

    def refit(self, at: _Point, ridge: np.ndarray) -> _Point:
        left, right = at.factors()
        for _ in range(2):
            self._sweep(self._data, left, right, ridge)
            self._sweep(self._transposed, right, left, ridge)
        (Q, R), (P, S) = np.linalg.qr(left), np.linalg.qr(right.conj())
        U, s, Vh = np.linalg.svd(R @ S.conj().T)
        new = self.point(Q @ U, s, P @ Vh.conj().T)
        return new if new.objective <= at.objective else at

    def is_whole(self, at: _Point) -> bool:
        """Whether the prox would drop the strongest direction that is not yet in w."""
        U, s, V, misfit, _ = at
        if s.size + _SPARE >= min(misfit.shape) or not misfit.data.any():
            return True

        def across(matrix: Any, start: np.ndarray, end: np.ndarray) -> Any:
            def product(v: np.ndarray) -> np.ndarray:
                image = matrix @ (v - start @ (start.conj().T @ v))
                return image - end @ (end.conj().T @ image)

            return product

        forward, adjoint = across(misfit, V, U), across(misfit.conj().T, U, V)
        rest = LinearOperator(misfit.shape, forward, adjoint, dtype=misfit.dtype)
        start = self._rng.standard_normal(min(misfit.shape)).astype(misfit.dtype)
        _, size, direction = svds(rest, 1, tol=1e-3, v0=start)
        self._spare = np.hstack([direction.conj().T, self._spare])
        # A bound on the rank compares sizes, so those in w are set above the newcomer.
        sizes = np.r_[s + size, size * (1 - 1e-6)]
        return bool(self._outer.prox(sizes, self._alpha)[0][-1] <= 1e-13 * sizes[0])


def complete(
    data: Any,
    outer: Penalty,
    lam: float,
    kappa: float,
    tol: float,
    monitor: Monitor,
    threads: int,
    start: LowRankFit | None = None,
    rough: bool = False,
) -> LowRankFit:
    """Minimise the objective above. A `rough` fit does not check that no rank is missing."""
    weight = kappa / (1 + kappa)
    completer = _Completer(data, outer, lam / weight, threads)
    U, V = (np.zeros((length, 0), data.dtype) for length in data.shape)
    point = completer.point(U, np.zeros(0), V)
    floor = 2e-7 * point.objective + 1e-300
    if start is not None and start.left.size:
        s = np.linalg.norm(start.left, axis=0) ** 2
        left, s, right = start.left[:, s > 0], s[s > 0], start.right[:, s > 0]
        point = completer.point(left / np.sqrt(s), s, right.conj() / np.sqrt(s))
    history, residual = [point.objective], math.inf
    for _ in range(3):  # power iterations, so that the first directions are the strongest
        completer.prox_step(point, 0)
    while monitor.remaining:
        # A component that a nonconvex penalty lets in does not leave, so they come one by one.
        growth = max(2, point.s.size // 2) if outer.convex else 1
        point, ridge, growing = completer.prox_step(point, growth)
        if point.s.size:
            point = completer.refit(point, ridge)
        history.append(point.objective)
        recent = history[-min(len(history), 3 + len(history) // 10)] - point.objective
        residual = math.sqrt(abs(recent) / (point.objective + floor))
        if residual <= tol and (growing or not (rough or completer.is_whole(point))):
            residual = math.inf
        monitor.report(1, point.s, point.s, residual)
        if residual <= tol:
            break
    return LowRankFit(*point.factors(), point.misfit, float(weight * point.objective), residual)
