"""The paper's formulas for the spectrum of F_kappa. They hold for least squares alone.

They use dense decompositions, so they suit matrices of up to a few thousand columns.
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

_MOST_ENTRIES = 1e8


def _dense(name: str, given: Any) -> np.ndarray:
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
    if m * d > _MOST_ENTRIES:
        raise ValueError(f"{name} is {m:,} x {d:,}, too large for a dense decomposition")
    return M.forward(np.eye(d)).T if d <= m else M.adjoint(np.eye(m)).conj()


def _pair(A: Any, C: Any) -> tuple[np.ndarray, np.ndarray | None]:
    A, C = _dense("A", A), None if C is None else _dense("C", C)
    if C is not None and C.shape[1] != A.shape[1]:
        raise ValueError(f"C has {C.shape[1]} columns, but A has {A.shape[1]}")
    return A, C


def _nonzero(values: np.ndarray, size: int) -> np.ndarray:
    return values > size * np.finfo(float).eps * values.max(initial=0)


def own_singular_values(A: Any) -> np.ndarray:
    """Those of A itself, falling, with zeros for what is only rounding."""
    return _ratios(*_pair(A, None))


def _ratios(A: np.ndarray, C: np.ndarray | None) -> np.ndarray:
    """The n generalised singular values of (A, C), falling; inf where w is outside C's range.

    Each value s gives F_kappa the singular value  s sqrt(kappa / (kappa + s^2)).
    """
    d = A.shape[1]
    n, rank = (d, d) if C is None else (len(C), d)
    reduced = A
    if C is not None:
        gram = lapack.product(C.conj().T, C)
        bound = gram.diagonal().real.mean()
        if bound > 0 and abs(gram - bound * np.eye(d)).max() <= 1e-13 * bound:  # a tight frame
            reduced = A / np.sqrt(bound)
        else:
            _, values, right = lapack.svd(C, full_matrices=n < d)
            rank = int(_nonzero(values, max(C.shape)).sum())
            reduced = lapack.product(A, right[:rank].conj().T) / values[:rank]
            if rank < d:  # what the null space of C can fit costs nothing
                basis, sizes, _ = lapack.svd(lapack.product(A, right[rank:].conj().T))
                basis = basis[:, sizes > max(A.shape) * np.finfo(float).eps * np.linalg.norm(A)]
                reduced = reduced - lapack.product(basis, lapack.product(basis.conj().T, reduced))
    values = lapack.singular_values(reduced) if rank else np.empty(0)
    values = np.where(_nonzero(values, max(A.shape)), values, 0.0)
    return np.concatenate([np.full(n - rank, np.inf), values, np.zeros(rank - values.size)])


def _relaxed(ratios: np.ndarray, kappa: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / np.hypot(1 / ratios, kappa**-0.5)


def _extremes(A: Any, C: Any) -> np.ndarray:
    ratios = _ratios(*_pair(A, C))
    if not ratios.any():
        raise ValueError("A is zero on the range of C^H, so F_kappa has no condition number")
    return ratios[ratios > 0][[0, -1]]


def singular_values(A: Any, kappa: float, C: Any = None) -> np.ndarray:
    """The n singular values of F_kappa, falling.

    For C = I each singular value s of A becomes ``s sqrt(kappa / (kappa + s^2))``. A tight frame
    adds n - d values ``sqrt(kappa)``. Any other C is first reduced to that case.

    Examples
    --------
    >>> singular_values([[4, 0], [0, 0.01]], kappa=9).round(3)
    array([2.4 , 0.01])
    """
    kappa = checks.number("kappa", kappa, strict=True)
    return _relaxed(_ratios(*_pair(A, C)), kappa)


def condition_number(A: Any, kappa: float, C: Any = None) -> float:
    """The largest singular value of F_kappa over its least nonzero one."""
    largest, least = _relaxed(_extremes(A, C), checks.number("kappa", kappa, strict=True))
    return float(largest / least)


def kappa_for_condition(A: Any, condition: float, C: Any = None) -> float:
    """The kappa at which F_kappa has this condition number. A lesser kappa gives a lesser one.

    It is inf if every kappa does as well.
    """
    square = checks.number("condition", condition, low=1, strict=True) ** 2
    largest, least = _extremes(A, C)
    room = least**-2.0 - square * largest**-2.0
    return float((square - 1) / room) if room > 0 else np.inf


def _eigenvalues(operator: Convolution | Differences) -> np.ndarray:
    spectrum = as_operator("the operator", operator, 1).structure.spectrum
    assert spectrum is not None
    return spectrum.values


def tv_singular_values(shape: Any, kappa: float, kernel: Any = None) -> np.ndarray:
    """The singular values of F_kappa for periodic total variation, falling; at any size.

    A is the convolution with `kernel`, or the identity; C is ``Differences(shape, periodic=True)``.
    Each frequency has one value ``sqrt(kappa a / (a + kappa c))``, where a and c are the
    eigenvalues of ``A^H A`` and ``C^H C`` there. All the others are ``sqrt(kappa)``.
    """
    kappa, C = checks.number("kappa", kappa, strict=True), Differences(shape, periodic=True)
    c, a = _eigenvalues(C), 1.0 if kernel is None else _eigenvalues(Convolution(kernel, shape))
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
    """The ratio of lams that brings SR3's w nearest to solving the unrelaxed problem."""
    kappa = checks.number("kappa", kappa, strict=True)
    high, low = own_singular_values(A)[[0, -1]] ** 2
    ratio = (kappa / (kappa + high) + kappa / (kappa + low)) / 2
    return OptimalRatio(float(ratio), float((high - low) / (high + low + 2 * kappa)))
