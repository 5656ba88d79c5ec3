"""The solvers that use a structure of H in place of a factorisation.

Three are direct: for H that is diagonal, that is diagonal after an FFT or a DCT, or that consists
of coupled task blocks. Each has a `suits` method, and `STRUCTURED` lists them in order of
preference. The fourth, `ShiftInvariantSolver`, preconditions CG for operators that a transform
diagonalises only approximately. Costs are nominal nanoseconds.
"""

from typing import Self

import numpy as np

from .._operators import structured
from .._operators.base import Operator, Spectrum
from .._operators.norms import Norms
from .._operators.structured import ScaledOperator
from .._runtime import costs, lapack
from . import factors
from .base import Inverse, Solver, entries_of, positive

_DIAGONAL_ENTRY_COST = 10.0  # of making a diagonal inverse, for each row and column of C
_DIAGONAL_OVERHEAD = 1e5
_SPECTRAL_BUILD_SOLVES = 15  # the cost of making a spectral inverse, in solves with it
_BLOCK_BUILD_FACTORS = 10  # the cost of inverting and coupling a block, in Cholesky factors of it
_BLOCKS_SOLVE_OVERHEAD = 2e4

# Eigenvalues, as shares of the largest.
_NULL_EIGENVALUE = 1e-28  # the square of rounding; a smaller one belongs to a null vector of H
_LEAST_EIGENVALUE = 1e-12  # to which a preconditioner raises smaller ones
_PSEUDOINVERSE_CUTOFF = 1e-14  # in the coupling of the tasks; a smaller one is rounding

# Floors that keep a preconditioner bounded when nearly all of w is nonzero.
_LEAST_SPECTRAL_CURVATURE = 1e-3  # of the mean envelope curvature, for a transform
_LEAST_COUPLING_CURVATURE = 1e-6  # of the mean envelope curvature, for task blocks
_LEAST_DIAGONAL_SHARE = 1e-4  # of the mean diagonal entry

# An estimated spectrum is used only if it predicts a random product to this relative error.
_SPECTRUM_TOL = 0.6


class DiagonalSolver(Solver):
    """The solver for a diagonal H."""

    name = "diagonal"

    @staticmethod
    def suits(A: Operator, C: Operator) -> bool:
        return C.structure.diagonal_gram and A.structure.diagonal_gram

    def __init__(self, A: Operator, C: Operator, kappa: float) -> None:
        super().__init__(A, C, kappa)
        self.apply_cost = factors.DIAGONAL_SOLVE_COST * A.shape[1]
        self.build_cost = _DIAGONAL_ENTRY_COST * sum(C.shape) + _DIAGONAL_OVERHEAD

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        relaxation = self.kappa * self.C.gram_diagonal(envelope_curvature)
        return factors.diagonal_inverse(self.A.norms.squared + relaxation)


class _SpectralInverse:
    """The pseudoinverse of a matrix with these eigenvalues in the Fourier or the cosine basis."""

    def __init__(self, basis: str, eigenvalues: np.ndarray) -> None:
        self._basis = basis
        nonzero = eigenvalues > _NULL_EIGENVALUE * eigenvalues.max()
        self._values = 1 / np.where(nonzero, eigenvalues, np.inf)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return structured.multiply(self._basis, self._values, rhs)


class _ScaledSpectralInverse:
    """The preconditioner ``diag(scale) M^-1 diag(scale)``, for M with these eigenvalues."""

    def __init__(self, basis: str, eigenvalues: np.ndarray, scale: np.ndarray) -> None:
        self._basis = basis
        self._scale = scale
        self._values = 1 / np.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues.max())

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        image = structured.multiply(self._basis, self._values, rhs * self._scale)
        image *= self._scale
        return image


class FourierSolver(Solver):
    """The solver for H that the FFT (periodic edges) or the DCT (free edges) diagonalises.

    If `unweighted` is given, A is that operator with weights on its rows. Its eigenvalues are then
    multiplied by the mean weight, and a diagonal scaling allows for the variation of the weights.
    The solver is then a preconditioner, and no longer direct.
    """

    name = "fourier"

    @staticmethod
    def suits(A: Operator, C: Operator) -> bool:
        of_c = C.structure.spectrum
        of_a = A.structure.spectrum if of_c else None  # a matrix is read to find its structure
        if of_a is None or of_c is None:
            return False
        return len({(s.basis, s.values.shape) for s in (of_a, of_c) if s.basis != "any"}) == 1

    def __init__(
        self, A: Operator, C: Operator, kappa: float, unweighted: Operator | None = None
    ) -> None:
        super().__init__(A, C, kappa)
        self._unweighted = unweighted or A
        of_a, of_c = self._unweighted.structure.spectrum, C.structure.spectrum
        assert of_a is not None and of_c is not None
        self._basis = of_c.basis if of_a.basis == "any" else of_a.basis
        self._loss_eigenvalues = of_a.values
        self._relaxation_eigenvalues = kappa * of_c.values
        if unweighted:
            mean_weight = A.norms.squared.mean() / unweighted.norms.squared.mean()
            self._loss_eigenvalues = of_a.values * mean_weight
            self.direct = False
        self.apply_cost = structured.transform_cost(A.shape[1])
        self.build_cost = self.setup_cost = _SPECTRAL_BUILD_SOLVES * self.apply_cost

    def rebuilt(self, A: Operator) -> Self:
        return type(self)(A, self.C, self.kappa, self._unweighted)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        mean = max(envelope_curvature.mean(), _LEAST_SPECTRAL_CURVATURE)
        # A transform can represent only a uniform curvature. Smooth modes put their variation
        # where the curvature is low, so they get the square of the mean, which is less than it.
        eigenvalues = self._loss_eigenvalues + mean**2 * self._relaxation_eigenvalues
        if mean == 1 and self.direct:
            return _SpectralInverse(self._basis, eigenvalues)
        # High-frequency modes depend on the local curvature. Jacobi's scaling would multiply each
        # side by diagonal^(-1/2). Here the power is -1/4, which makes half of that correction.
        relaxation = self.kappa * self.C.gram_diagonal(envelope_curvature)
        diagonal = positive(self.A.norms.squared + relaxation)
        floored = np.maximum(diagonal, _LEAST_DIAGONAL_SHARE * diagonal.mean())
        scale = np.sqrt(np.sqrt(diagonal.mean() / floored))
        return _ScaledSpectralInverse(self._basis, eigenvalues, scale)


class _CoupledBlocksInverse:
    """The inverse of H for k tasks with Gram matrices G_i, whose pairs are coupled with weight c.

    With B_i = G_i + c k I, the equations H x = r are B_i x_i - c s = r_i, where s is the sum of
    the x_i. So s solves mean(B_i^-1 G_i) s = sum(B_i^-1 r_i), and then x_i = B_i^-1 (r_i + c s).
    """

    def __init__(self, grams: np.ndarray, coupling: float) -> None:
        self._coupling = coupling
        self._blocks = lapack.inv(grams + coupling * len(grams) * np.eye(grams.shape[1]))
        core = lapack.product(self._blocks, grams).mean(axis=0)
        self._core = lapack.hermitian_pinv(core, _PSEUDOINVERSE_CUTOFF)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        alone = self._blocks @ rhs.T.reshape(*self._blocks.shape[:2], -1)
        together = alone + self._blocks @ (self._coupling * self._core @ alone.sum(axis=0))
        return np.ascontiguousarray(together.reshape(rhs.T.shape).T)


class TaskBlocksSolver(Solver):
    """The solver for tasks that share no row of A, where C takes their pairwise differences."""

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
        B = entries_of(A).B
        count = C.structure.fused_tasks
        width = A.shape[1] // count
        blocks = [B.matrix[:, start : start + width] for start in range(0, A.shape[1], width)]
        grams = [lapack.product(block.conj().T, block) for block in blocks]
        self._grams = np.array([gram.toarray() if B.is_sparse else gram for gram in grams])
        self.apply_cost = 2 * costs.READ * self._grams.size + _BLOCKS_SOLVE_OVERHEAD
        self.build_cost = self.setup_cost = (
            _BLOCK_BUILD_FACTORS * count * factors.factor_cost(width)
        )

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        mean = max(envelope_curvature.mean(), _LEAST_COUPLING_CURVATURE)
        return _CoupledBlocksInverse(self._grams, self.kappa * mean)


STRUCTURED: tuple[type[DiagonalSolver | FourierSolver | TaskBlocksSolver], ...] = (
    DiagonalSolver,
    FourierSolver,
    TaskBlocksSolver,
)


def _with_estimated_spectrum(
    M: Operator, grid: tuple[int, ...], basis: str, norms: Norms | None = None
) -> Operator | None:
    """Return M with a spectrum estimated from the response of M^H M to an impulse at the centre.

    The result is None if that spectrum predicts a product with a random vector too poorly.
    """
    axes = tuple(range(len(grid)))
    centre = tuple(n // 2 for n in grid)
    impulse = np.zeros(grid)
    impulse[centre] = 1
    response = M.gram(impulse.reshape(1, -1)).reshape(grid)
    if basis == "cosine":  # the DCT is the FFT of the grid joined to its mirror image
        response = np.pad(response, [(0, n) for n in grid])
    values = structured.fourier(np.roll(response, [-n for n in centre], axes)).real
    if basis == "cosine":
        for axis in axes:  # average the frequencies k and -k
            mirrored = np.roll(np.flip(values, axis), 1, axis)
            values = (values + mirrored).take(range(grid[axis]), axis) / 2
    values = np.maximum(values, 0)

    v = np.random.default_rng(0).standard_normal((1, M.shape[1])).astype(response.dtype)
    image = M.gram(v)
    error = np.linalg.norm(image - structured.multiply(basis, values, v))
    if error > _SPECTRUM_TOL * np.linalg.norm(image):
        return None
    return ScaledOperator(M, 1.0, Spectrum(basis, values), norms)


class ShiftInvariantSolver(Solver):
    """A preconditioner for operators that act in nearly the same way at every point of a grid.

    Blurs, differences, undersampled Fourier transforms and tomographic projections are of that
    kind, and a diagonal does nothing for them. Their response to one impulse estimates their
    spectrum, with which a `FourierSolver` inverts nearly all of H.
    """

    name = "cg"
    direct = False

    def __init__(self, A: Operator, C: Operator, kappa: float, fourier: FourierSolver) -> None:
        super().__init__(A, C, kappa)
        self._fourier = fourier
        self.apply_cost = fourier.apply_cost
        self.build_cost = fourier.build_cost

    @classmethod
    def if_suitable(cls, A: Operator, C: Operator, kappa: float) -> Self | None:
        """Return the solver, or None if there is no grid or a transform would not help."""
        grid = A.structure.grid or C.structure.grid
        if grid is None or C.structure.diagonal_gram or (A.structure.diagonal_gram and A.stored):
            return None
        basis = "fourier" if A.is_complex or C.is_complex else "cosine"
        spectral_a = _with_estimated_spectrum(A, grid, basis)
        if spectral_a is None:
            return None
        spectral_c = _with_estimated_spectrum(C, grid, basis, C.norms if C.stored else None)
        if spectral_c is None:
            return None
        # Passing `unweighted` marks the solver as approximate.
        return cls(A, C, kappa, FourierSolver(spectral_a, spectral_c, kappa, unweighted=spectral_a))

    def rebuilt(self, A: Operator) -> Self:
        return type(self)(A, self.C, self.kappa, self._fourier.rebuilt(A))

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        return self._fourier.inverse(envelope_curvature)
