"""Direct solves where H is diagonal, diagonal after a transform, or made of blocks.

A preconditioner for operators on a grid that act about alike at every point.

Blurs, differences, undersampled Fourier transforms and projections are of that kind. A diagonal
does nothing for them. Their response to one impulse gives their spectrum, with which a transform
inverts nearly all of H.
"""

from typing import Self

import numpy as np

from .._kernels import vectors
from .._operators import structured
from .._operators.base import Operator, Spectrum
from .._operators.structured import ScaledOperator
from .._runtime import costs, lapack
from . import factors
from .base import Inverse, Solver, entries_of, positive


class Diagonal(Solver):
    name = "diagonal"

    @staticmethod
    def suits(A: Operator, C: Operator) -> bool:
        return C.structure.diagonal_gram and A.structure.diagonal_gram

    def __init__(self, A: Operator, C: Operator, kappa: float) -> None:
        super().__init__(A, C, kappa)
        self.apply_cost, self.build_cost = 0.5 * A.shape[1], 10.0 * sum(C.shape) + 1e5

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        relaxation = self.kappa * self.C.gram_diagonal(envelope_curvature)
        return factors.diagonal_inverse(self.A.norms.squared + relaxation)


class _Multiplier:
    def __init__(self, basis: str, eigenvalues: np.ndarray) -> None:
        kept = eigenvalues > 1e-28 * eigenvalues.max()  # a null vector of H is left alone
        self._basis, self._values = basis, kept / np.where(kept, eigenvalues, 1)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return structured.multiply(self._basis, self._values, rhs)


class _ScaledMultiplier:
    """A multiplier between two diagonals; in single precision where that can precondition."""

    def __init__(self, basis: str, eigenvalues: np.ndarray, scale: np.ndarray) -> None:
        self._basis, self._largest, self._scale = basis, eigenvalues.max(), scale
        single = eigenvalues.size > costs.SINGLE_PRECISION_FROM_POINTS
        single = single and eigenvalues.min() > 1e-4 * self._largest
        values = self._largest / np.maximum(eigenvalues, 1e-12 * self._largest)
        self._values = values.astype(np.float32) if single else values

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        size = np.sqrt(vectors.dot(rhs, rhs)) or 1.0  # single precision has a narrow range
        dtype = np.result_type(self._values, np.complex64 if rhs.dtype.kind == "c" else np.float32)
        scaled, out = np.empty(rhs.shape, dtype), np.empty_like(rhs)
        vectors.rescale(scaled, 1 / size, rhs, self._scale)
        scaled = structured.multiply(self._basis, self._values, scaled)
        vectors.rescale(out, size / self._largest, scaled, self._scale)
        return out


class Fourier(Solver):
    """By the FFT for periodic edges, and by the cosine transform for free ones."""

    name = "fourier"

    @staticmethod
    def suits(A: Operator, C: Operator) -> bool:
        if (outer := C.structure.spectrum) is None or (inner := A.structure.spectrum) is None:
            return False
        return len({(s.basis, s.values.shape) for s in (inner, outer) if s.basis != "any"}) == 1

    def __init__(
        self, A: Operator, C: Operator, kappa: float, unweighted: Operator | None = None
    ) -> None:
        super().__init__(A, C, kappa)
        self._unweighted = unweighted or A
        inner, outer = self._unweighted.structure.spectrum, C.structure.spectrum
        assert inner is not None and outer is not None
        self._data, self._relaxation = inner.values, kappa * outer.values
        if unweighted:  # a transform sees the rows' mean weight; the diagonal sees the rest
            self._data = self._data * (A.norms.squared.mean() / unweighted.norms.squared.mean())
            self.direct = False
        self._basis = outer.basis if inner.basis == "any" else inner.basis
        self.apply_cost = structured.transform_cost(A.shape[1])
        self.build_cost = self.setup_cost = 15 * self.apply_cost

    def rebuilt(self, A: Operator) -> Self:
        return type(self)(A, self.C, self.kappa, self._unweighted)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        mean = max(envelope_curvature.mean(), 1e-3)
        if mean == 1 and self.direct:
            return _Multiplier(self._basis, self._data + self._relaxation)
        # A transform sees only a uniform stiffness. Smooth modes find the soft places, so theirs
        # is below the mean; rough modes feel the local one, which a diagonal half corrects for.
        diagonal = positive(
            self.A.norms.squared + self.kappa * self.C.gram_diagonal(envelope_curvature)
        )
        scale = np.sqrt(np.sqrt(diagonal.mean() / np.maximum(diagonal, 1e-4 * diagonal.mean())))
        return _ScaledMultiplier(self._basis, self._data + mean**2 * self._relaxation, scale)


class _Coupled:
    """With B_i = G_i + c k I for k tasks, H is diag(B_i) less c times all-ones blocks.

    The sum s of the tasks' solutions solves  mean(B_i^-1 G_i) s = sum(B_i^-1 r_i).
    """

    def __init__(self, grams: np.ndarray, coupling: float) -> None:
        self._coupling = coupling
        self._blocks = lapack.inv(grams + coupling * len(grams) * np.eye(grams.shape[1]))
        self._core = lapack.hermitian_pinv(lapack.product(self._blocks, grams).mean(axis=0), 1e-14)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        alone = self._blocks @ rhs.T.reshape(*self._blocks.shape[:2], -1)
        together = alone + self._blocks @ (self._coupling * self._core @ alone.sum(axis=0))
        return np.ascontiguousarray(together.reshape(rhs.T.shape).T)


class Blocks(Solver):
    """For independent tasks that are tied by their pairwise differences."""

    name = "blocks"

    @staticmethod
    def suits(A: Operator, C: Operator) -> bool:
        count = C.structure.fused_tasks
        if not count or not A.stored or A.shape[1] ** 2 / count > costs.BLOCKS_UP_TO_ENTRIES:
            return False
        rows, columns = A.stored.matrix.nonzero()
        tasks = columns // (A.shape[1] // count)
        return not ((rows[1:] == rows[:-1]) & (tasks[1:] != tasks[:-1])).any()

    def __init__(self, A: Operator, C: Operator, kappa: float) -> None:
        super().__init__(A, C, kappa)
        B, count = entries_of(A).B, C.structure.fused_tasks
        width = A.shape[1] // count
        blocks = [B.matrix[:, start : start + width] for start in range(0, A.shape[1], width)]
        grams = [lapack.product(block.conj().T, block) for block in blocks]
        self._grams = np.array([gram.toarray() if B.is_sparse else gram for gram in grams])
        self.apply_cost = 2 * costs.READ * self._grams.size + 2e4
        self.build_cost = self.setup_cost = 10 * count * factors.factor_cost(width)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        return _Coupled(self._grams, self.kappa * max(envelope_curvature.mean(), 1e-6))


STRUCTURED: tuple[type[Diagonal | Fourier | Blocks], ...] = (Diagonal, Fourier, Blocks)

_MISFIT = 0.6  # of a random product, up to which the spectrum stands for the operator


def _as_spectrum(M: Operator, grid: tuple[int, ...], basis: str) -> Operator | None:
    """The map, declared to have the spectrum of its response at the centre; None if it does not."""
    impulse, centre, axes = np.zeros(grid), tuple(n // 2 for n in grid), tuple(range(len(grid)))
    impulse[centre] = 1
    response = M.gram(impulse.reshape(1, -1)).reshape(grid)
    if basis == "cosine":  # that of the grid and its mirror image
        response = np.pad(response, [(0, n) for n in grid])
    values = structured.fourier(np.roll(response, [-n for n in centre], axes)).real
    for axis in axes if basis == "cosine" else ():
        values = (values + np.roll(np.flip(values, axis), 1, axis)).take(
            range(grid[axis]), axis
        ) / 2
    values = np.maximum(values, 0)
    v = np.random.default_rng(0).standard_normal((1, M.shape[1])).astype(response.dtype)
    image = M.gram(v)
    if np.linalg.norm(image - structured.multiply(basis, values, v)) > _MISFIT * np.linalg.norm(
        image
    ):
        return None
    return ScaledOperator(M, 1.0, Spectrum(basis, values))


class ShiftInvariant(Solver):
    name, direct = "cg", False

    def __init__(self, A: Operator, C: Operator, kappa: float, model: Fourier) -> None:
        super().__init__(A, C, kappa)
        self._model = model
        self.apply_cost, self.build_cost = model.apply_cost, model.build_cost

    @classmethod
    def of(cls, A: Operator, C: Operator, kappa: float) -> Self | None:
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

    def rebuilt(self, A: Operator) -> Self:
        return type(self)(A, self.C, self.kappa, self._model.rebuilt(A))

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        return self._model.inverse(envelope_curvature)
