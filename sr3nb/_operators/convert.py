"""From whatever the user gave as A or C to a checked `Operator`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inputs import checks, dask_frames, memory
from .base import Operator, Spectrum
from .derived import OpaqueOperator, from_matrix, stacked
from .distributed import DaskOperator
from .structured import ConvolutionOperator, ScaledOperator


class WrappedOperator(LinearOperator):
    """The public face of a `Operator`."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(np.dtype(complex if inner.is_complex else float), inner.shape)
        self._operator = inner

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._operator.forward(np.array(checks.numeric("x", columns).T, order="C")).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._operator.adjoint(np.array(checks.numeric("x", columns).T, order="C")).T

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._rmatmat(y.reshape(-1, 1))


_ONE = LinearOperator((1, 1), matvec=np.copy, dtype=float)
_MULTIPLE, _PRODUCT = type(2 * _ONE), type(_ONE @ _ONE)


def _structure(name: str, operator: Any) -> Operator | None:
    """The map of a structured operator, of its multiple, or of its product with a convolution."""
    if isinstance(operator, WrappedOperator):
        return operator._operator  # noqa: SLF001
    if type(operator) not in (_MULTIPLE, _PRODUCT):
        return None
    left = _structure(name, operator.args[0])
    if left is None:
        return None
    if type(operator) is _MULTIPLE:
        factor = checks.array(f"the factor of {name}", operator.args[1]).item()
        known = left.structure.spectrum
        return ScaledOperator(
            left, factor, known and known._replace(values=abs(factor) ** 2 * known.values)
        )
    if not isinstance(right := _structure(name, operator.args[1]), ConvolutionOperator):
        return None
    outer, inner = left.structure.spectrum, right.structure.spectrum
    if outer is None or inner is None:
        return None
    if outer.basis != "any" and (outer.basis, outer.values.shape) != (
        "fourier",
        inner.values.shape,
    ):
        return None
    return ScaledOperator(
        OpaqueOperator(name, operator), 1.0, Spectrum("fourier", outer.values * inner.values)
    )


def _is_list_of_operators(given: Any) -> bool:
    """A list of numbers' rows is one matrix; a list of matrices or operators is not."""
    return isinstance(given, list | tuple) and any(
        len(getattr(part, "shape", ())) == 2 for part in given
    )


def as_operator(name: str, given: Any, threads: int) -> Operator:
    """A list of matrices or operators stands for their rows, one below the other."""
    if _is_list_of_operators(given):
        return stacked(name, [as_operator(f"{name}[{i}]", M, threads) for i, M in enumerate(given)])
    is_operator = hasattr(given, "matvec") and hasattr(given, "shape")
    if is_dask := dask_frames.is_dask(given):
        given = dask_frames.as_array(name, given)
    elif not is_operator:
        given = checks.matrix(name, given)
    if len(given.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {given.shape}")
    if 0 in given.shape:
        raise ValueError(f"{name} is empty: it has shape {given.shape}")
    memory.require(name, given.shape)
    if is_dask:
        return DaskOperator.of(name, given)
    if is_operator:
        return _structure(name, given) or OpaqueOperator(name, given)
    return from_matrix(name, given, threads)
