"""Conversion between what users pass as A or C and `Operator`.

`as_operator` checks the input and picks its class. SciPy and PyLops operators become an
`OpaqueOperator`, unless they are built from `sr3nb.operators` in a way that keeps the structure.
`WrappedOperator` goes the other way, and presents an `Operator` as a SciPy operator.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inputs import checks, dask_frames, memory
from .._runtime import costs
from .base import Operator, Spectrum, Structure
from .derived import declared_shape, from_matrix, stacked
from .distributed import DaskOperator
from .structured import ConvolutionOperator, ScaledOperator

# Relative errors in a user's operator.
_IMAGINARY_ROUNDING = 1e-10  # the imaginary part that a real operator may return, as FFTs do
_ADJOINT_TOL = 1e-5  # in the adjoint test; it allows for single precision
_DOUBLE_PRECISION_TOL = 1e-11  # an error above this in that test shows single precision

# SciPy does not export the classes of a multiple and of a product of operators.
_ONE = LinearOperator((1, 1), matvec=np.copy, dtype=float)
_MULTIPLE = type(2 * _ONE)
_PRODUCT = type(_ONE @ _ONE)


class WrappedOperator(LinearOperator):
    """An `Operator` as a SciPy `LinearOperator`, which `as_operator` unwraps again."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(np.dtype(complex if inner.is_complex else float), inner.shape)
        self._operator = inner

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._operator.forward(np.array(checks.numeric("x", columns).T, order="C")).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._operator.adjoint(np.array(checks.numeric("x", columns).T, order="C")).T

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._rmatmat(y.reshape(-1, 1))


class OpaqueOperator(Operator):
    """A SciPy or PyLops operator, which offers nothing but its products.

    The user's functions receive copies of single vectors, real or complex as the operator is.
    Every result is checked.
    """

    def __init__(self, name: str, operator: Any) -> None:
        self._name = name
        self._operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.is_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"
        self.cost = costs.OPERATOR_ENTRY * sum(self.shape) + costs.PYTHON_CALL

        # One pair of random products tests the adjoint, and shows the domain and the precision.
        rng = np.random.default_rng(0)
        phases = np.array([1, 1j]) if self.is_complex else np.ones(1)
        y, x = (phases @ rng.standard_normal((phases.size, n)) for n in self.shape)
        try:
            adjoint_y = self._product("rmatvec", y, self.shape[1])
        except (NotImplementedError, AttributeError) as error:
            self._product("matvec", x, self.shape[0])  # a fault in matvec is reported first
            raise TypeError(f"{name} has no adjoint: give it an rmatvec") from error
        real_domain = self.is_complex and bool(adjoint_y.real.any()) and not adjoint_y.imag.any()
        declared_real_linear = self.is_complex and not getattr(operator, "clinear", True)
        self.structure = Structure(
            real_linear=real_domain or declared_real_linear,
            real_domain=real_domain,
            grid=declared_shape(operator, "dims", self.shape[1]),
        )
        self.precision = self._test_adjoint(x, y, adjoint_y)

    def _test_adjoint(self, x: np.ndarray, y: np.ndarray, adjoint_y: np.ndarray) -> float:
        """Check that <y, A x> = <A^H y, x>, and return the precision that the difference shows.

        The declared dtype says little about precision, because NumPy promotes the product of a
        float32 matrix with a float64 vector.
        """
        name = self._name
        image = self._forward(x[None])[0]
        left = np.vdot(y, image)
        right = np.vdot(adjoint_y, x.real if self.structure.real_domain else x)
        mismatch = abs((left - right).real if self.structure.real_linear else left - right)
        scale = np.linalg.norm(image) + np.linalg.norm(adjoint_y)  # the typical size of each side
        if mismatch > _ADJOINT_TOL * scale:
            raise ValueError(
                f"{name}.rmatvec is not the adjoint (conjugate transpose) of its matvec: "
                f"<y, {name} x> = {left:.6g}, but <{name}^H y, x> = {right:.6g}"
            )
        is_single = mismatch > _DOUBLE_PRECISION_TOL * scale
        return float(np.finfo(np.float32).eps if is_single else np.finfo(float).eps)

    def _product(self, method: str, vector: np.ndarray, length: int) -> np.ndarray:
        """Return the checked result of the user's "matvec" or "rmatvec"."""
        name = f"the output of {self._name}.{method}"
        product = checks.array(name, getattr(self._operator, method)(vector.copy()))
        if product.size != length:
            raise ValueError(f"{name} has {product.size} entries instead of {length}")
        if product.dtype.kind == "c" and not self.is_complex:
            if abs(product.imag).max() > _IMAGINARY_ROUNDING * abs(product.real).max():
                raise TypeError(f"{name} is complex, but the dtype of {self._name} is real")
            product = product.real
        return product.ravel()

    def _forward(self, x: np.ndarray) -> np.ndarray:
        given = x.real if self.structure.real_domain else x
        return np.array([self._product("matvec", row, self.shape[0]) for row in given], x.dtype)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return np.array([self._product("rmatvec", row, self.shape[1]) for row in y], y.dtype)


def _unwrap(name: str, operator: Any) -> Operator | None:
    """Return the structured `Operator` behind a SciPy operator, or None if there is none.

    A `WrappedOperator` is recognised, as are its multiples and its products with a convolution.
    """
    if isinstance(operator, WrappedOperator):
        return operator._operator  # noqa: SLF001
    if type(operator) is _MULTIPLE:
        return _unwrap_multiple(name, operator)
    if type(operator) is _PRODUCT:
        return _unwrap_product(name, operator)
    return None


def _unwrap_multiple(name: str, multiple: Any) -> Operator | None:
    inner = _unwrap(name, multiple.args[0])
    if inner is None:
        return None
    factor = checks.array(f"the factor of {name}", multiple.args[1]).item()
    spectrum = inner.structure.spectrum
    if spectrum is not None:
        spectrum = Spectrum(spectrum.basis, abs(factor) ** 2 * spectrum.values)
    return ScaledOperator(inner, factor, spectrum)


def _unwrap_product(name: str, product: Any) -> Operator | None:
    """Return the product L K with its spectrum, or None if that is unknown.

    It is known if K is a convolution, and the FFT on K's grid also diagonalises L^H L.
    """
    left = _unwrap(name, product.args[0])
    if left is None:
        return None
    right = _unwrap(name, product.args[1])
    outer = left.structure.spectrum
    inner = right.structure.spectrum if right else None
    if not isinstance(right, ConvolutionOperator) or outer is None or inner is None:
        return None
    same_basis = outer.basis == "fourier" and outer.values.shape == inner.values.shape
    if not (same_basis or outer.basis == "any"):
        return None
    spectrum = Spectrum("fourier", outer.values * inner.values)
    return ScaledOperator(OpaqueOperator(name, product), 1.0, spectrum)


def _is_list_of_operators(given: Any) -> bool:
    """Return whether this is a list of matrices or operators, and not a list of rows."""
    return isinstance(given, list | tuple) and any(
        len(getattr(part, "shape", ())) == 2 for part in given
    )


def as_operator(name: str, given: Any, threads: int) -> Operator:
    """Return the checked `Operator` for the user's argument `name`.

    `given` is a dense, sparse or Dask matrix, or a SciPy or PyLops operator. A list of these stands
    for their rows, one below the other.
    """
    if _is_list_of_operators(given):
        return stacked(name, [as_operator(f"{name}[{i}]", M, threads) for i, M in enumerate(given)])
    is_operator = hasattr(given, "matvec") and hasattr(given, "shape")
    is_dask = dask_frames.is_dask(given)
    if is_dask:
        given = dask_frames.as_array(name, given)
    elif not is_operator:
        given = checks.matrix(name, given)
    if len(given.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {given.shape}")
    if 0 in given.shape:
        raise ValueError(f"{name} is empty: it has shape {given.shape}")
    memory.require(name, given.shape)
    if is_dask:
        return DaskOperator.from_array(name, given)
    if is_operator:
        return _unwrap(name, given) or OpaqueOperator(name, given)
    return from_matrix(name, given, threads)
