"""The relaxed problem in w alone: the paper's F_kappa and g_kappa.

Minimising 1/2 ||A x - b||^2 + kappa/2 ||C x - w||^2 over x leaves the value function
v(w) = 1/2 ||F w - g||^2, where

    F = [kappa A H^-1 C^H;  sqrt(kappa) (I - kappa C H^-1 C^H)],
    g = [b - A H^-1 A^H b;  sqrt(kappa) C H^-1 A^H b].
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inputs import checks
from .._operators.base import Operator
from .._runtime import lapack
from .._runtime.warnings import warn
from .base import factorable
from .system import System


def _solve(system: System, rhs: np.ndarray) -> np.ndarray:
    x, solved = system.solve(rhs)
    if not solved:
        warn("CG did not finish with H; raise kappa or use linear_solver='cholesky'")
    return x


def operator(system: System, A: Operator) -> LinearOperator:
    """Return F as a SciPy operator, each of whose products solves with H.

    `A` has one row for each of the user's. The system's own A has the same Gram matrix, but may
    have been compressed to fewer rows.
    """
    C, kappa = system.C, system.kappa
    m, n = A.shape[0], C.shape[0]
    root = np.sqrt(kappa)
    dtype = np.dtype(complex if A.is_complex or C.is_complex else float)

    def rows(columns: np.ndarray) -> np.ndarray:
        checked = checks.array("the vector", columns).reshape(len(columns), -1)
        return np.array(checked.T, np.result_type(checked, dtype), order="C")

    def forward(columns: np.ndarray) -> np.ndarray:
        w = rows(columns)
        x = _solve(system, kappa * C.adjoint(w))
        return np.hstack([A.forward(x), root * (w - C.forward(x))]).T

    def adjoint(columns: np.ndarray) -> np.ndarray:
        top = rows(columns[:m])
        bottom = root * rows(columns[m:])
        x = _solve(system, A.adjoint(top) - C.adjoint(bottom))
        return (kappa * C.forward(x) + bottom).T

    return LinearOperator(
        (m + n, n), matvec=forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype
    )


def target(system: System, A: Operator, b: np.ndarray) -> np.ndarray:
    """Return g, with one row for each target. `A` is as for `operator`."""
    x = _solve(system, A.adjoint(b))
    return np.hstack([b - A.forward(x), np.sqrt(system.kappa) * system.C.forward(x)])


def dense_form(A: Operator, b: np.ndarray, kappa: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a dense F of min(m, d) rows, and its g, that give v(w) up to a constant.

    The data must be real, and C the identity. If m < d, then F = L^-1 A and g = L^-1 b for the
    Cholesky factor L of I + A A^T / kappa. The result is None if rounding leaves no such factor.
    """
    m, d = A.shape
    entries = factorable(A)
    if entries is None or entries.means is not None:
        M = A.entries_from_products()
    else:
        M = entries.B.matrix.toarray() if entries.B.is_sparse else entries.B.matrix
    if m < d:
        try:
            whiten = lapack.inv(lapack.cholesky(lapack.product(M, M.T) / kappa + np.eye(m)))
        except np.linalg.LinAlgError:  # a squared column norm is 1e16 times kappa or more
            return None
        return lapack.product(whiten, M), b @ whiten.T
    # The residual is the part of [b; sqrt(kappa) w] outside the range of [A; sqrt(kappa) I]. QR
    # factors find it whatever the scales of the columns, as a polynomial library needs.
    short = lapack.triangle(np.hstack([M, b.T]))[:d]
    stacked = np.vstack([short[:, :d], np.sqrt(kappa) * np.eye(d)])
    outside = lapack.complete_q(stacked)[:, d:]
    return np.ascontiguousarray(np.sqrt(kappa) * outside[d:].T), -short[:, d:].T @ outside[:d]
