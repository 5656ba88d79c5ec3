"""The paper's F_kappa and g_kappa, applied through solves with H."""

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
    """`A` has the Gram matrix of the system's, and one row for each of the user's."""
    C, kappa = system.C, system.kappa
    m, n, root = A.shape[0], C.shape[0], np.sqrt(kappa)
    dtype = np.dtype(complex if A.is_complex or C.is_complex else float)

    def rows(columns: np.ndarray) -> np.ndarray:
        checked = checks.array("the vector", columns).reshape(len(columns), -1)
        return np.array(checked.T, np.result_type(checked, dtype), order="C")

    def forward(columns: np.ndarray) -> np.ndarray:
        w = rows(columns)
        x = _solve(system, kappa * C.adjoint(w))
        return np.hstack([A.forward(x), root * (w - C.forward(x))]).T

    def adjoint(columns: np.ndarray) -> np.ndarray:
        top, bottom = rows(columns[:m]), root * rows(columns[m:])
        x = _solve(system, A.adjoint(top) - C.adjoint(bottom))
        return (kappa * C.forward(x) + bottom).T

    return LinearOperator(
        (m + n, n), matvec=forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype
    )


def dense_form(A: Operator, b: np.ndarray, kappa: float) -> tuple[np.ndarray, np.ndarray] | None:
    """For real data and C = I: F of min(m, d) rows, and g, that give v(w) up to a constant."""
    (m, d), entries = A.shape, factorable(A)
    if entries is None or entries.means is not None:
        M = A.forward(np.eye(d)).T if d <= m else A.adjoint(np.eye(m))
    else:
        M = entries.B.matrix.toarray() if entries.B.is_sparse else entries.B.matrix
    if m < d:
        try:
            whiten = lapack.inv(lapack.cholesky(lapack.product(M, M.T) / kappa + np.eye(m)))
        except np.linalg.LinAlgError:  # one column dwarfs kappa by 1e16
            return None
        return lapack.product(whiten, M), b @ whiten.T
    # v(w) is the part of [b; sqrt(kappa) w] outside the range of [A; sqrt(kappa) I]. Orthogonal
    # factors find it whatever the columns' units, as a polynomial library needs.
    short = lapack.triangle(np.hstack([M, b.T]))[:d]
    stacked = np.vstack([short[:, :d], np.sqrt(kappa) * np.eye(d)])
    outside = lapack.complete_q(stacked)[:, d:]
    return np.ascontiguousarray(np.sqrt(kappa) * outside[d:].T), -short[:, d:].T @ outside[:d]


def target(system: System, A: Operator, b: np.ndarray) -> np.ndarray:
    x = _solve(system, A.adjoint(b))
    return np.hstack([b - A.forward(x), np.sqrt(system.kappa) * system.C.forward(x)])
