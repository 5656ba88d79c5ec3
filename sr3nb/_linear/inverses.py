"""Inverses that are made of other inverses."""

import numpy as np

from .._host import linalg
from .base import Inverse


class PerTarget:
    """One inverse for each target."""

    def __init__(self, inverses: list[Inverse]) -> None:
        self._inverses = inverses

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        pairs = zip(self._inverses, rhs, strict=True)
        return np.concatenate([inverse.apply(row[None]) for inverse, row in pairs])


class Flattened:
    """An inverse that acts on all the targets as one vector."""

    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse.apply(rhs.reshape(1, -1)).reshape(rhs.shape)


class Scaled:
    """An inverse times a number for each target; a factor of 0 keeps an unknown still."""

    def __init__(self, inverse: Inverse, factor: np.ndarray) -> None:
        self._inverse, self._factor, self._mask = inverse, factor, factor != 0

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse.apply(rhs * self._mask) * self._factor


class LowRankUpdate:
    """The inverse once ``weights[j] * outer(rows[j], rows[j])`` is added for each j (Woodbury)."""

    def __init__(self, inverse: Inverse, rows: np.ndarray, weights: np.ndarray) -> None:
        self._inverse = inverse
        self._images = np.array([inverse.apply(row).ravel() for row in rows])
        inner = linalg.product(self._images, rows.reshape(len(rows), -1).T)
        diagonal = inner.diagonal()
        # Past this the subtraction in `apply` would leave nothing but rounding.
        inner = inner + np.diag(np.maximum(1 / weights, 1e-9 * diagonal))
        self._core = linalg.inv(inner)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        correction = self._core @ (self._images @ rhs.ravel()) @ self._images
        return self._inverse.apply(rhs) - correction.reshape(rhs.shape)


class _Centred:
    def __init__(self, inverse: Inverse, means: np.ndarray) -> None:
        self._inverse, self._image = inverse, inverse.apply(means[None])[0]
        # Below this the remainder is the inverse's own rounding.
        self._remainder = max(1 - np.vdot(means, self._image).real, 1e-10)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        along = np.einsum("ij,j->i", rhs, self._image.conj()) / self._remainder
        return self._inverse.apply(rhs) + along[:, None] * self._image


def centred(inverse: Inverse, means: np.ndarray | None) -> Inverse:
    """The inverse once ``outer(means, means^H)`` is taken off (Sherman and Morrison)."""
    return inverse if means is None else _Centred(inverse, means)
