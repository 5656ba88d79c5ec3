"""Linear operators whose structure `Problem` sees, so that it can solve with H directly.

Multiples of them, and products with a `Convolution`, keep their structure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._inputs import checks
from ._operators.base import Operator, Spectrum, Structure
from ._operators.convert import WrappedOperator, as_operator
from ._operators.sparse import SparseOperator
from ._operators.structured import ConvolutionOperator, DifferenceOperator, ScaledOperator

__all__ = ["Convolution", "Differences", "Mask", "PairwiseDifferences", "TightFrame"]


def _remake(cls: type, arguments: dict[str, Any]) -> Any:
    """Build an operator from its constructor's arguments. Pickles name this function."""
    return cls(**arguments)


class _PublicOperator(WrappedOperator):
    def _hold(self, inner: Operator, **arguments: Any) -> None:
        super().__init__(inner)
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _remake, (type(self), self._arguments)


class Differences(_PublicOperator):
    """Forward differences of an array that is flattened in C order.

    The output holds ``numpy.diff(x, axis=axis).ravel()`` for one axis after another.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the array.
    axes : sequence of int, optional
        All by default.
    periodic : bool
        Add each axis's difference from the last entry to the first.

    Examples
    --------
    >>> Differences(4) @ [1, 2, 4, 8]
    array([1., 2., 4.])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        axes: Sequence[int] | None = None,
        periodic: bool = False,
    ) -> None:
        grid = checks.shape("shape", shape)
        listed = range(len(grid)) if axes is None else np.atleast_1d(axes).tolist()
        chosen = [checks.integer("each of axes", axis, low=-len(grid)) for axis in listed]
        unique = tuple(dict.fromkeys(axis % len(grid) for axis in chosen))
        if not chosen or max(chosen) >= len(grid) or len(unique) < len(chosen):
            raise ValueError(f"axes must name distinct axes of the shape {grid}, got {axes!r}")
        periodic = checks.flag("periodic", periodic)
        self._hold(
            DifferenceOperator(grid, unique, periodic), shape=grid, axes=unique, periodic=periodic
        )


class Convolution(_PublicOperator):
    """Periodic convolution of an array that is flattened in C order.

    It equals ``scipy.ndimage.convolve(x, kernel, mode="wrap")``, and is centred in the same way.
    """

    def __init__(self, kernel: ArrayLike, shape: int | Sequence[int]) -> None:
        grid = checks.shape("shape", shape)
        weights = checks.kernel(kernel, grid)
        self._hold(ConvolutionOperator(weights, grid), kernel=weights.copy(), shape=grid)


class Mask(_PublicOperator):
    """Picks the entries of a flattened array where the boolean array `observed` is true."""

    def __init__(self, observed: ArrayLike) -> None:
        mask = checks.mask("observed", observed)
        columns = np.flatnonzero(mask)
        parts = (np.ones(columns.size), columns, np.arange(columns.size + 1))
        matrix = sp.csr_array(parts, shape=(columns.size, mask.size))
        self._hold(SparseOperator("observed", matrix, 1), observed=mask)


class PairwiseDifferences(_PublicOperator):
    """``x_i - x_j`` for the pairs i < j, in the order of ``numpy.triu_indices(n_tasks, 1)``.

    x holds the tasks' vectors, each of length `width`, one after another.
    """

    def __init__(self, n_tasks: int, width: int) -> None:
        n_tasks, width = checks.integer("n_tasks", n_tasks, low=2), checks.integer("width", width)
        tasks = sp.eye_array(n_tasks, format="csr")
        first, second = np.triu_indices(n_tasks, 1)
        matrix = sp.kron(tasks[first] - tasks[second], sp.eye_array(width), format="csr")
        inner = SparseOperator("C", matrix, 1)
        inner.structure = Structure(fused_tasks=n_tasks)
        self._hold(inner, n_tasks=n_tasks, width=width)


class TightFrame(_PublicOperator):
    """Declares that ``C^H C`` is a multiple of the identity, which is tested and measured.

    `C` is the analysis operator, of shape (n, d), in any form that `Problem` takes.
    """

    def __init__(self, C: Any) -> None:
        inner = as_operator("C", C, 1)
        x = np.random.default_rng(0).standard_normal((2, inner.shape[1]))
        image = inner.gram(x)
        bound = float(np.vdot(x, image).real / np.vdot(x, x))
        if not np.linalg.norm(image - bound * x) < 1e-6 * bound * np.linalg.norm(x):
            raise ValueError("C is not a tight frame: C^H C is not a multiple of the identity")
        self._hold(ScaledOperator(inner, 1.0, Spectrum("any", np.array(bound))), C=C)
