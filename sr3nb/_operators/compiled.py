"""A small real matrix, in the form that the compiled loops take.

`CompiledMatrix` is not an `Operator` because Numba cannot call the methods of an ordinary Python
object. It is the view of an operator's arrays that `Operator.record` returns, and its three
products have the operator's signatures, so one loop runs on either.
"""

from typing import NamedTuple

import numpy as np

from .._kernels import dense, sparse
from .._kernels.jit import record

IDENTITY, DENSE, GRAM, CSR = range(4)


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only C-ordered view, so that writable and read-only input compile as one."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@record
class CompiledMatrix(NamedTuple):
    """The identity, a dense matrix, a dense Gram matrix or a CSR matrix, according to `kind`.

    The kind is a field and not a type, so each loop compiles once for all four. The arrays that a
    kind does not use are empty. The kind GRAM holds A^T A in `entries`, and supports only `gram`.
    """

    kind: int
    n_rows: int
    n_columns: int
    entries: np.ndarray = frozen(np.empty((0, 0)))
    indptr: np.ndarray = frozen(np.empty(0, np.uint64))
    indices: np.ndarray = frozen(np.empty(0, np.uint32))
    data: np.ndarray = frozen(np.empty(0))

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.kind == IDENTITY:
            return x
        if self.kind == DENSE:
            return dense.forward(self.entries, x)
        out = np.empty((x.shape[0], self.n_rows))
        sparse.forward(self.indptr, self.indices, self.data, x, out, np.int64(0))
        return out

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        if self.kind == IDENTITY:
            return y
        if self.kind == DENSE:
            return dense.adjoint(self.entries, y)
        return sparse.adjoint(self.indptr, self.indices, self.data, y, np.int64(0), self.n_columns)

    def gram(self, x: np.ndarray) -> np.ndarray:
        if self.kind == GRAM:
            return dense.forward(self.entries, x)
        return self.adjoint(self.forward(x))
