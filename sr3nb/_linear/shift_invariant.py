"""A preconditioner for operators on a grid that act about alike at every point.

Blurs, differences, undersampled Fourier transforms and projections are of that kind. A diagonal
does nothing for them. Their response to one impulse gives their spectrum, with which a transform
inverts nearly all of H.
"""

from typing import Self

import numpy as np

from .._maps import transforms
from .._maps.base import Map, Spectrum
from .._maps.structured import Declared
from .base import Inverse, Solver
from .structured import Fourier

_MISFIT = 0.6  # of a random product, up to which the spectrum stands for the operator


def _as_spectrum(M: Map, grid: tuple[int, ...], basis: str) -> Map | None:
    """The map, declared to have the spectrum of its response at the centre; None if it does not."""
    impulse, centre, axes = np.zeros(grid), tuple(n // 2 for n in grid), tuple(range(len(grid)))
    impulse[centre] = 1
    response = M.gram(impulse.reshape(1, -1)).reshape(grid)
    if basis == "cosine":  # that of the grid and its mirror image
        response = np.pad(response, [(0, n) for n in grid])
    values = transforms.fourier(np.roll(response, [-n for n in centre], axes)).real
    for axis in axes if basis == "cosine" else ():
        values = (values + np.roll(np.flip(values, axis), 1, axis)).take(
            range(grid[axis]), axis
        ) / 2
    values = np.maximum(values, 0)
    v = np.random.default_rng(0).standard_normal((1, M.shape[1])).astype(response.dtype)
    image = M.gram(v)
    if np.linalg.norm(image - transforms.multiply(basis, values, v)) > _MISFIT * np.linalg.norm(
        image
    ):
        return None
    return Declared(M, 1.0, Spectrum(basis, values))


class ShiftInvariant(Solver):
    name, direct = "cg", False

    def __init__(self, A: Map, C: Map, kappa: float, model: Fourier) -> None:
        super().__init__(A, C, kappa)
        self._model = model
        self.apply_cost, self.build_cost = model.apply_cost, model.build_cost

    @classmethod
    def of(cls, A: Map, C: Map, kappa: float) -> Self | None:
        grid = A.structure.grid or C.structure.grid
        if grid is None or C.structure.diagonal_gram or (A.structure.diagonal_gram and A.stored):
            return None
        basis = "fourier" if A.is_complex or C.is_complex else "cosine"
        if not (inner := _as_spectrum(A, grid, basis)) or not (
            outer := _as_spectrum(C, grid, basis)
        ):
            return None
        outer.norms = C.norms if C.stored else outer.norms
        return cls(A, C, kappa, Fourier(inner, outer, kappa, inner))

    def rebuilt(self, A: Map) -> Self:
        return type(self)(A, self.C, self.kappa, self._model.rebuilt(A))

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        return self._model.inverse(stiffness)
