"""Operators that offer nothing but their products."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from .base import Map, Offset

_NORM_PROBES = 32  # part of the default kappa, and so of the model: never retune
_COLUMN_PROBES = 12


class OpaqueMap(Map):
    """A SciPy or PyLops operator. It is only ever given single vectors of its own kind."""

    def __init__(self, name: str, operator: Any) -> None:
        self._name, self._operator = name, operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        dtype = np.dtype(getattr(operator, "dtype", None))
        self.is_complex = dtype.kind == "c"
        self.cost = 50.0 * sum(self.shape) + 2e4
        self._check_adjoint()

    def _each(self, method: str, rows: np.ndarray, length: int) -> np.ndarray:
        out = np.empty((len(rows), length), rows.dtype)
        name = f"the output of {self._name}.{method}"
        for target, row in enumerate(rows):
            product = _checks.array(name, getattr(self._operator, method)(row.copy()))
            if product.size != length:
                raise ValueError(f"{name} has {product.size} entries instead of {length}")
            if product.dtype.kind == "c" and not self.is_complex:
                if abs(product.imag).max() > 1e-10 * abs(product.real).max():
                    raise TypeError(f"{name} is complex, but the dtype of {self._name} is real")
                product = product.real
            out[target] = product.ravel()
        return out

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._each("matvec", x, self.shape[0])

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._each("rmatvec", y, self.shape[1])

    def _check_adjoint(self) -> None:
        rng = np.random.default_rng(0)
        unit = np.array([1, 1j]) if self.is_complex else np.ones(1)
        y, x = ((unit @ rng.standard_normal((unit.size, n)))[None] for n in self.shape)
        image = self._forward(x)
        try:
            back = self._adjoint(y)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"{self._name} has no adjoint: give it an rmatvec") from error
        left, right = np.vdot(y, image), np.vdot(back, x)
        # Either side has about the size of these norms; the slack allows for single precision.
        if abs(left - right) > 1e-5 * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise ValueError(
                f"{self._name}.rmatvec is not the adjoint (conjugate transpose) of its matvec: "
                f"<y, {self._name} x> = {left:.6g}, but <{self._name}^H y, x> = {right:.6g}"
            )

    def _probe(self, draw: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """The mean of |A^H y|^2 over random y of unit variance; exact if A is small."""
        m, d = self.shape
        if d <= count:
            return (abs(self.forward(np.eye(d))) ** 2).sum(axis=1)
        if m <= count:
            return (abs(self.adjoint(np.eye(m))) ** 2).sum(axis=0)
        total = np.zeros(d)
        for _ in range(count):
            total += abs(self.adjoint(draw(m)[None])[0]) ** 2
        return total / count

    @cached_property
    def squared_norm(self) -> float:
        rng = np.random.default_rng(0)
        return float(self._probe(lambda m: rng.choice([-1.0, 1.0], m), _NORM_PROBES).sum())

    @cached_property
    def _columns(self) -> Offset:
        """The means exactly; the squared norms of the centred columns by random probes."""
        means, rng = self._means(), np.random.default_rng(1)
        if min(self.shape) <= _COLUMN_PROBES:
            squares = self._probe(rng.standard_normal, _COLUMN_PROBES)
            return Offset(means, np.maximum(squares - abs(means) ** 2, 1e-14 * squares))

        def centred(m: int) -> np.ndarray:
            y = rng.standard_normal(m)
            return y - y.mean()

        squares = self._probe(centred, _COLUMN_PROBES)
        seen = squares > 1e-14 * abs(means) ** 2
        if seen.any():
            # Keep only the spread of the logarithms that sampling noise does not explain.
            logs, noise = np.log(squares[seen]), 2 / (_COLUMN_PROBES - 1)
            kept = 1 - noise / max(logs.var(), noise)
            squares[seen] = np.exp(logs.mean() + kept * (logs - logs.mean()) + noise / 2)
        return Offset(means, np.maximum(squares, 1e-14 * abs(means) ** 2))

    @cached_property
    def squares(self) -> np.ndarray:
        return self._columns.squares + abs(self._columns.means) ** 2

    @cached_property
    def offset(self) -> Offset | None:
        return self._columns.if_it_matters(self.shape[0])
