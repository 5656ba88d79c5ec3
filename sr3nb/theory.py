"""The paper's formulas for the spectrum of F_kappa. They hold for least squares alone.

Minimising over x turns SR3 into ``||F_kappa w - g_kappa||^2 / 2 + lam R(w)``, a problem in w.
These functions tell how kappa sets the conditioning of that problem. All but `tv_singular_values`
use dense decompositions, so they suit matrices of up to a few thousand columns.
"""

from typing import Any, NamedTuple

import numpy as np

from ._inputs import checks
from ._operators.convert import as_operator
from ._runtime import lapack
from .operators import Convolution, Differences
from .problem import Problem

__all__ = [
    "OptimalRatio",
    "condition_number",
    "kappa_for_condition",
    "optimal_ratio",
    "singular_values",
    "tv_singular_values",
]

_MAX_DENSE_ENTRIES = 1e8  # A dense copy of this size takes 800 MB.
_TIGHT_FRAME_RTOL = 1e-13  # Within this rounding, C^H C counts as a multiple of the identity.


def _dense(name: str, given: Any) -> np.ndarray:
    """Return the argument `name`, a matrix or an operator, as a dense array."""
    if isinstance(given, Problem):
        raise TypeError(
            f"{name} must be a matrix or an operator, not a Problem: "
            "the theory holds for least squares alone, whatever the problem's loss"
        )
    M = as_operator(name, given, 1)
    m, d = M.shape
    if M.stored and not M.stored.is_sparse:
        return M.stored.matrix
    if M.structure.real_linear:
        raise ValueError(f"{name} is linear over the reals only, so it has no singular values")
    if m * d > _MAX_DENSE_ENTRIES:
        raise ValueError(f"{name} is {m:,} x {d:,}, too large for a dense decomposition")
    return M.forward(np.eye(d)).T if d <= m else M.adjoint(np.eye(m)).conj()


def _dense_pair(A: Any, C: Any) -> tuple[np.ndarray, np.ndarray | None]:
    A = _dense("A", A)
    if C is None:
        return A, None
    C = _dense("C", C)
    if C.shape[1] != A.shape[1]:
        raise ValueError(f"C has {C.shape[1]} columns, but A has {A.shape[1]}")
    return A, C


def _above_rounding(values: np.ndarray, size: int) -> np.ndarray:
    """Return a mask of the nonzero singular values of a matrix whose longer side is `size`."""
    return values > size * np.finfo(float).eps * values.max(initial=0)


def own_singular_values(A: Any) -> np.ndarray:
    """Return the singular values of A itself, falling, with zeros for what is only rounding."""
    return _generalized_singular_values(*_dense_pair(A, None))


def _standard_form(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Return the matrix that takes the place of A when C is reduced to the identity.

    It is A C^+ in a basis of the range of C, so it has as many columns as C has rank. What the
    null space of C can fit costs nothing, and is projected out.
    """
    n, d = C.shape
    gram = lapack.product(C.conj().T, C)
    frame_bound = gram.diagonal().real.mean()
    deviation = abs(gram - frame_bound * np.eye(d)).max()
    if frame_bound > 0 and deviation <= _TIGHT_FRAME_RTOL * frame_bound:
        return A / np.sqrt(frame_bound)
    _, values, right = lapack.svd(C, full_matrices=n < d)
    rank = int(_above_rounding(values, max(n, d)).sum())
    reduced = lapack.product(A, right[:rank].conj().T) / values[:rank]
    if rank == d:
        return reduced
    basis, sizes, _ = lapack.svd(lapack.product(A, right[rank:].conj().T))
    basis = basis[:, sizes > max(A.shape) * np.finfo(float).eps * np.linalg.norm(A)]
    return reduced - lapack.product(basis, lapack.product(basis.conj().T, reduced))


def _generalized_singular_values(A: np.ndarray, C: np.ndarray | None) -> np.ndarray:
    """Return the n generalised singular values of (A, C), falling.

    The directions of w outside the range of C have the value inf.
    """
    n = A.shape[1] if C is None else len(C)
    reduced = A if C is None else _standard_form(A, C)
    rank = reduced.shape[1]
    values = lapack.singular_values(reduced) if rank else np.empty(0)
    values = np.where(_above_rounding(values, max(A.shape)), values, 0.0)
    return np.concatenate([np.full(n - rank, np.inf), values, np.zeros(rank - values.size)])


def _relaxed(values: np.ndarray, kappa: float) -> np.ndarray:
    """Return F_kappa's singular value s sqrt(kappa / (kappa + s^2)) for each s in [0, inf]."""
    with np.errstate(divide="ignore"):
        return 1 / np.hypot(1 / values, kappa**-0.5)


def _extreme_values(A: Any, C: Any) -> np.ndarray:
    """Return the largest generalised singular value of (A, C), and the least nonzero one."""
    values = _generalized_singular_values(*_dense_pair(A, C))
    if not values.any():
        raise ValueError("A is zero on the range of C^H, so F_kappa has no condition number")
    return values[values > 0][[0, -1]]


def singular_values(A: Any, kappa: float, C: Any = None) -> np.ndarray:
    """Return the singular values of F_kappa.

    For C = I each singular value s of A becomes ``s sqrt(kappa / (kappa + s^2))``. A tight frame
    adds n - d values ``sqrt(kappa)``. Any other C is first reduced to that case.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, d)
        The design.
    kappa : float
        The positive weight of the relaxation.
    C : array_like, sparse matrix or operator, shape (n, d), optional
        The operator in ``C x - w``; by default the identity.

    Returns
    -------
    ndarray, shape (n,)
        The singular values, falling.

    Examples
    --------
    >>> singular_values([[4, 0], [0, 0.01]], kappa=9).round(3).tolist()
    [2.4, 0.01]
    """
    kappa = checks.number("kappa", kappa, strict=True)
    return _relaxed(_generalized_singular_values(*_dense_pair(A, C)), kappa)


def condition_number(A: Any, kappa: float, C: Any = None) -> float:
    """Return the condition number of F_kappa.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, d)
        The design.
    kappa : float
        The positive weight of the relaxation.
    C : array_like, sparse matrix or operator, shape (n, d), optional
        The operator in ``C x - w``; by default the identity.

    Returns
    -------
    float
        The largest singular value of F_kappa over its least nonzero one.

    Examples
    --------
    >>> round(condition_number([[100, 0], [0, 1]], kappa=1), 3)
    1.414
    """
    largest, least = _relaxed(_extreme_values(A, C), checks.number("kappa", kappa, strict=True))
    return float(largest / least)


def kappa_for_condition(A: Any, condition: float, C: Any = None) -> float:
    """Return the kappa at which F_kappa has a given condition number.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, d)
        The design.
    condition : float
        The condition number wanted, above 1.
    C : array_like, sparse matrix or operator, shape (n, d), optional
        The operator in ``C x - w``; by default the identity.

    Returns
    -------
    float
        The largest kappa that keeps to `condition`; inf if every kappa does.

    Examples
    --------
    >>> round(kappa_for_condition([[100, 0], [0, 1]], condition=2), 3)
    3.001
    """
    squared = checks.number("condition", condition, low=1, strict=True) ** 2
    largest, least = _extreme_values(A, C)
    # Solve condition^2 = (1 + kappa / least^2) / (1 + kappa / largest^2) for kappa.
    denominator = least**-2.0 - squared * largest**-2.0
    return float((squared - 1) / denominator) if denominator > 0 else np.inf


def _gram_eigenvalues(operator: Convolution | Differences) -> np.ndarray:
    """Return the eigenvalue of M^H M at each frequency, for a periodic operator M."""
    spectrum = as_operator("the operator", operator, 1).structure.spectrum
    assert spectrum is not None
    return spectrum.values


def tv_singular_values(shape: Any, kappa: float, kernel: Any = None) -> np.ndarray:
    """Return the singular values of F_kappa for periodic total variation, at any size.

    C is ``Differences(shape, periodic=True)``. Each frequency has one singular value
    ``sqrt(kappa a / (a + kappa c))``, where a and c are the eigenvalues of ``A^H A`` and ``C^H C``
    there. All the others are ``sqrt(kappa)``.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal or image.
    kappa : float
        The positive weight of the relaxation.
    kernel : array_like, optional
        A is the periodic convolution with this kernel; by default the identity.

    Returns
    -------
    ndarray
        The singular values, falling: one for each row of C.

    Examples
    --------
    >>> tv_singular_values(4, kappa=1).round(3).tolist()
    [1.0, 0.577, 0.577, 0.447]
    """
    kappa = checks.number("kappa", kappa, strict=True)
    C = Differences(shape, periodic=True)
    c = _gram_eigenvalues(C)
    a = 1.0 if kernel is None else _gram_eigenvalues(Convolution(kernel, shape))
    shares = np.divide(a, a + kappa * c, out=np.ones(c.shape), where=c > 0)
    return np.sqrt(kappa * np.r_[np.ones(C.shape[0] - c.size), np.sort(shares, axis=None)[::-1]])


class OptimalRatio(NamedTuple):
    """How SR3 with C = I relates to the unrelaxed problem.

    Attributes
    ----------
    ratio : float
        SR3's lam over the unrelaxed lam that it best stands for.
    bound : float
        SR3's w is within ``bound * ||A^H (A w - b)||`` of stationary for the unrelaxed problem.
    """

    ratio: float
    bound: float


def optimal_ratio(A: Any, kappa: float) -> OptimalRatio:
    """Return the ratio of lams that brings SR3's w nearest to solving the unrelaxed problem.

    For C = I, the ratio is the mean of ``kappa / (kappa + s^2)`` at the largest and the least
    singular value s of A.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, d)
        The design.
    kappa : float
        The positive weight of the relaxation.

    Returns
    -------
    OptimalRatio
        The ratio, and a bound on how far from stationary w then is.

    Examples
    --------
    >>> ratio, bound = optimal_ratio([[2, 0], [0, 1]], kappa=4)
    >>> round(ratio, 3), round(bound, 3)
    (0.65, 0.231)
    """
    kappa = checks.number("kappa", kappa, strict=True)
    high, low = own_singular_values(A)[[0, -1]] ** 2
    ratio = (kappa / (kappa + high) + kappa / (kappa + low)) / 2
    return OptimalRatio(float(ratio), float((high - low) / (high + low + 2 * kappa)))
