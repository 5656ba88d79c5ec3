"""Linear operators whose structure `Problem` recognises, so that it can solve with H directly.

Each is a `scipy.sparse.linalg.LinearOperator`, and serves as A or as C. Multiples of them, and
their products with a `Convolution` on the right, keep their structure.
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

_TIGHT_FRAME_TOL = 1e-6  # the relative error in C^H C x; it allows for single precision


def _remake(cls: type, arguments: dict[str, Any]) -> Any:
    """Build an operator from its constructor's arguments. Pickles name this function."""
    return cls(**arguments)


class _PublicOperator(WrappedOperator):
    """A SciPy operator that pickles as the `arguments` of its constructor."""

    def __init__(self, inner: Operator, **arguments: Any) -> None:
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
        The axes along which to take differences, in order. The default is all of them.
    periodic : bool, default False
        Whether each axis also has the difference from its last entry to its first.

    Examples
    --------
    >>> (Differences(4) @ [1, 2, 4, 8]).tolist()
    [1.0, 2.0, 4.0]
    >>> (Differences(4, periodic=True) @ [1, 2, 4, 8]).tolist()
    [1.0, 2.0, 4.0, -7.0]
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
        super().__init__(
            DifferenceOperator(grid, unique, periodic), shape=grid, axes=unique, periodic=periodic
        )


class Convolution(_PublicOperator):
    """Periodic convolution of an array that is flattened in C order.

    It equals ``scipy.ndimage.convolve(x, kernel, mode="wrap")``, and is centred in the same way.

    Parameters
    ----------
    kernel : array_like
        Real or complex weights, with as many axes as the array and no longer than it along any.
    shape : int or tuple of int
        The shape of the array.

    Examples
    --------
    >>> (Convolution([1, 2, 1], 4) @ [1, 0, 0, 10]).round(6).tolist()
    [12.0, 1.0, 10.0, 21.0]
    """

    def __init__(self, kernel: ArrayLike, shape: int | Sequence[int]) -> None:
        grid = checks.shape("shape", shape)
        weights = checks.kernel(kernel, grid)
        super().__init__(ConvolutionOperator(weights, grid), kernel=weights.copy(), shape=grid)


class Mask(_PublicOperator):
    """The observed entries of an array that is flattened in C order.

    Parameters
    ----------
    observed : array_like of bool
        True at the entries to keep. It has the shape of the array.

    Examples
    --------
    >>> (Mask([[True, False], [False, True]]) @ [1, 2, 3, 4]).tolist()
    [1.0, 4.0]
    """

    def __init__(self, observed: ArrayLike) -> None:
        mask = checks.mask("observed", observed)
        columns = np.flatnonzero(mask)
        parts = (np.ones(columns.size), columns, np.arange(columns.size + 1))
        matrix = sp.csr_array(parts, shape=(columns.size, mask.size))
        super().__init__(SparseOperator("observed", matrix, 1), observed=mask)


class PairwiseDifferences(_PublicOperator):
    """The differences ``x_i - x_j`` between the vectors of all pairs of tasks i < j.

    The input holds the tasks' vectors one after another. The output holds the pairs' differences in
    the order of ``numpy.triu_indices(n_tasks, 1)``.

    Parameters
    ----------
    n_tasks : int
        The number of tasks, at least 2.
    width : int
        The length of each task's vector.

    Examples
    --------
    >>> (PairwiseDifferences(3, 1) @ [1, 10, 100]).tolist()
    [-9.0, -99.0, -90.0]
    """

    def __init__(self, n_tasks: int, width: int) -> None:
        n_tasks = checks.integer("n_tasks", n_tasks, low=2)
        width = checks.integer("width", width)
        tasks = sp.eye_array(n_tasks, format="csr")
        first, second = np.triu_indices(n_tasks, 1)
        matrix = sp.kron(tasks[first] - tasks[second], sp.eye_array(width), format="csr")
        inner = SparseOperator("C", matrix, 1, structure=Structure(fused_tasks=n_tasks))
        super().__init__(inner, n_tasks=n_tasks, width=width)


class TightFrame(_PublicOperator):
    """An operator C for which ``C^H C`` is a multiple of the identity, such as a wavelet frame.

    The property is tested, and the multiple measured, on random vectors.

    Parameters
    ----------
    C : array_like, sparse matrix or LinearOperator of shape (n, d)
        The analysis operator, in any form that `Problem` takes.

    Raises
    ------
    ValueError
        If ``C^H C`` is not a multiple of the identity.

    Examples
    --------
    >>> haar = TightFrame([[1, 1], [1, -1]])
    >>> (haar.H @ (haar @ [3, 5])).tolist()
    [6.0, 10.0]
    """

    def __init__(self, C: Any) -> None:
        inner = as_operator("C", C, 1)
        x = np.random.default_rng(0).standard_normal((2, inner.shape[1]))
        image = inner.gram(x)
        bound = float(np.vdot(x, image).real / np.vdot(x, x))
        if not np.linalg.norm(image - bound * x) < _TIGHT_FRAME_TOL * bound * np.linalg.norm(x):
            raise ValueError("C is not a tight frame: C^H C is not a multiple of the identity")
        super().__init__(ScaledOperator(inner, 1.0, Spectrum("any", np.array(bound))), C=C)
