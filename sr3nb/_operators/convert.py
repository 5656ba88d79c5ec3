"""From whatever the user gave as A or C to a checked `Map`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inputs import checks, dask_frames, memory
from .base import Map, Spectrum
from .derived import OpaqueMap, from_matrix, stacked
from .distributed import DaskMap
from .structured import ConvolutionMap, Declared


class Structured(LinearOperator):
    """The public face of a `Map`."""

    def __init__(self, inner: Map) -> None:
        super().__init__(np.dtype(complex if inner.is_complex else float), inner.shape)
        self._map = inner

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._map.forward(np.array(checks.numeric("x", columns).T, order="C")).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._map.adjoint(np.array(checks.numeric("x", columns).T, order="C")).T

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._rmatmat(y.reshape(-1, 1))


_ONE = LinearOperator((1, 1), matvec=np.copy, dtype=float)
_MULTIPLE, _PRODUCT = type(2 * _ONE), type(_ONE @ _ONE)


def _structure(name: str, operator: Any) -> Map | None:
    """The map of a structured operator, of its multiple, or of its product with a convolution."""
    if isinstance(operator, Structured):
        return operator._map  # noqa: SLF001
    if type(operator) not in (_MULTIPLE, _PRODUCT):
        return None
    left = _structure(name, operator.args[0])
    if left is None:
        return None
    if type(operator) is _MULTIPLE:
        factor = checks.array(f"the factor of {name}", operator.args[1]).item()
        known = left.structure.spectrum
        return Declared(
            left, factor, known and known._replace(values=abs(factor) ** 2 * known.values)
        )
    if not isinstance(right := _structure(name, operator.args[1]), ConvolutionMap):
        return None
    outer, inner = left.structure.spectrum, right.structure.spectrum
    if outer is None or inner is None:
        return None
    if outer.basis != "any" and (outer.basis, outer.values.shape) != (
        "fourier",
        inner.values.shape,
    ):
        return None
    return Declared(
        OpaqueMap(name, operator), 1.0, Spectrum("fourier", outer.values * inner.values)
    )


def _is_list_of_maps(given: Any) -> bool:
    """A list of numbers' rows is one matrix; a list of matrices or operators is not."""
    return isinstance(given, list | tuple) and any(
        len(getattr(part, "shape", ())) == 2 for part in given
    )


def as_map(name: str, given: Any, threads: int) -> Map:
    """A list of matrices or operators stands for their rows, one below the other."""
    if _is_list_of_maps(given):
        return stacked(name, [as_map(f"{name}[{i}]", M, threads) for i, M in enumerate(given)])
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
        return DaskMap.of(name, given)
    if is_operator:
        return _structure(name, given) or OpaqueMap(name, given)
    return from_matrix(name, given, threads)
