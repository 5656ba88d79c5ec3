"""Operators that offer nothing but their products."""

import math
from typing import Any

import numpy as np

from .. import _checks, _routes
from .._lazy import lazy
from .base import Map, Structure
from .norms import Norms, Probed


def declared_shape(operator: Any, name: str, size: int) -> tuple[int, ...] | None:
    """PyLops' `dims` or `dimsd`, if it has several axes and fits."""
    shape = getattr(operator, name, None)
    fits = isinstance(shape, tuple) and len(shape) > 1 and math.prod(shape) == size
    return tuple(map(int, shape or ())) if fits else None


class OpaqueMap(Map):
    """A SciPy or PyLops operator. It is only ever given single vectors of its own kind."""

    def __init__(self, name: str, operator: Any) -> None:
        self._name, self._operator = name, operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.is_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"
        self.cost = _routes.OPERATOR_ENTRY * sum(self.shape) + _routes.PYTHON_CALL
        self.structure = Structure()
        self._examine()

    def _product(self, method: str, vector: np.ndarray, length: int) -> np.ndarray:
        name = f"the output of {self._name}.{method}"
        product = _checks.array(name, getattr(self._operator, method)(vector.copy()))
        if product.size != length:
            raise ValueError(f"{name} has {product.size} entries instead of {length}")
        if product.dtype.kind == "c" and not self.is_complex:
            if abs(product.imag).max() > 1e-10 * abs(product.real).max():
                raise TypeError(f"{name} is complex, but the dtype of {self._name} is real")
            product = product.real
        return product.ravel()

    def _forward(self, x: np.ndarray) -> np.ndarray:
        given = x.real if self.structure.real_domain else x
        return np.array([self._product("matvec", row, self.shape[0]) for row in given], x.dtype)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return np.array([self._product("rmatvec", row, self.shape[1]) for row in y], y.dtype)

    def _examine(self) -> None:
        """Test the adjoint with one pair of products, which also show the operator's kind."""
        rng, name = np.random.default_rng(0), self._name
        unit = np.array([1, 1j]) if self.is_complex else np.ones(1)
        y, x = ((unit @ rng.standard_normal((unit.size, n)))[None] for n in self.shape)
        try:
            back = self._adjoint(y)
        except (NotImplementedError, AttributeError) as error:
            self._forward(x)  # a fault here would be the greater one
            raise TypeError(f"{name} has no adjoint: give it an rmatvec") from error
        real_domain = self.is_complex and bool(back.real.any()) and not back.imag.any()
        declared = self.is_complex and not getattr(self._operator, "clinear", True)
        grid = declared_shape(self._operator, "dims", self.shape[1])
        self.structure = Structure(
            real_linear=real_domain or declared, real_domain=real_domain, grid=grid
        )
        image = self._forward(x)
        left, right = np.vdot(y, image), np.vdot(back, x.real if real_domain else x)
        mismatch = abs((left - right).real if self.structure.real_linear else left - right)
        # Either side has about the size of these norms; the slack allows for single precision.
        size = np.linalg.norm(image) + np.linalg.norm(back)
        if mismatch > 1e-5 * size:
            raise ValueError(
                f"{name}.rmatvec is not the adjoint (conjugate transpose) of its matvec: "
                f"<y, {name} x> = {left:.6g}, but <{name}^H y, x> = {right:.6g}"
            )
        # The declared dtype says little, since NumPy promotes a float32 matrix times our vector.
        if mismatch > 1e-11 * size:
            self.precision = float(np.finfo(np.float32).eps)

    @lazy
    def norms(self) -> Norms:
        return Probed(self)
