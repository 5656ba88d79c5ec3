"""From whatever the user gave as A or C to a checked `Map`."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ... import _checks
from .base import Map, Spectrum
from .dense import DenseMap
from .distributed import DaskMap, is_dask
from .opaque import OpaqueMap
from .sparse import SparseMap
from .structured import ConvolutionMap, Declared


def _remake(cls: type, arguments: dict[str, Any]) -> Any:
    """Pickles name this function, and hold nothing but the constructor's arguments."""
    return cls(**arguments)


class Structured(LinearOperator):
    """The public face of a `Map`."""

    def _hold(self, inner: Map, **arguments: Any) -> None:
        super().__init__(np.dtype(complex if inner.is_complex else float), inner.shape)
        self._map, self._arguments = inner, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _remake, (type(self), self._arguments)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._map.forward(np.array(_checks.numeric("x", columns).T, order="C")).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._map.adjoint(np.array(_checks.numeric("x", columns).T, order="C")).T

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._rmatmat(y.reshape(-1, 1))


_ONE = LinearOperator((1, 1), matvec=np.copy, dtype=float)
_MULTIPLE, _PRODUCT = type(2 * _ONE), type(_ONE @ _ONE)


def _structure(name: str, operator: Any) -> Map | None:
    """The map of a structured operator, of its multiple, or of its product with a convolution."""
    if isinstance(operator, Structured):
        return operator._map
    if type(operator) not in (_MULTIPLE, _PRODUCT):
        return None
    left = _structure(name, operator.args[0])
    if left is None:
        return None
    if type(operator) is _MULTIPLE:
        factor = _checks.array(f"the factor of {name}", operator.args[1]).item()
        known = left.spectrum
        return Declared(
            left, factor, known and known._replace(values=abs(factor) ** 2 * known.values)
        )
    right = _structure(name, operator.args[1])
    if not isinstance(right, ConvolutionMap) or left.spectrum is None:
        return None
    basis, values = left.spectrum
    if basis != "any" and (basis, values.shape) != ("fourier", right.spectrum.values.shape):
        return None
    return Declared(
        OpaqueMap(name, operator), 1.0, Spectrum("fourier", values * right.spectrum.values)
    )


def as_map(name: str, given: Any, threads: int) -> Map:
    if isinstance(given, Map):
        return given
    if is_dask(given) and given.ndim == 2 and 0 not in given.shape:
        return DaskMap(name, given)
    is_operator = hasattr(given, "matvec") and hasattr(given, "shape")
    if not is_operator and not sp.issparse(given):
        given = _checks.numeric(name, given)
    if len(given.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {given.shape}")
    if 0 in given.shape:
        raise ValueError(f"{name} is empty: it has shape {given.shape}")
    if is_operator:
        return _structure(name, given) or OpaqueMap(name, given)
    return SparseMap(name, given, threads) if sp.issparse(given) else DenseMap(name, given, threads)
