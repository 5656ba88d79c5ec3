"""Memory checks: refuse work that cannot fit, with advice, before the system kills the process."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._runtime import limits

_FLOAT = 8  # bytes

# Lower bounds on the vectors that a solve holds at once, so that nothing that fits is refused.
# A typical solve holds about 30 as long as x or w, most of them the history of L-BFGS.
_VECTORS_PER_COLUMN = 22  # as long as x
_VECTORS_PER_ROW_OF_A = 2  # as long as b
_VECTORS_PER_ROW_OF_C = 5  # as long as w, such as C x, its prox and the prox residual

# The arrays with an entry for each row and class, at the measured peak of a solve, and of an
# estimator's fit, which keeps the solve's arrays while it refits.
_CLASS_ARRAYS = 19
_CLASS_ARRAYS_WITH_REFIT = 35

# The Python objects of one `Result` on a path, apart from the entries of its x and w, were measured
# to take as much memory as this many floats.
RESULT_FLOATS = 125

_TRIFLE = 1e8  # bytes; a smaller need is granted without reading the limits
_INTERPRETER = 2e8  # bytes that Python holds once NumPy, SciPy and Numba are loaded
_SMALL_SHARE = 0.05  # of the limit; a fit makes too few copies of such a matrix to exhaust it


class TooLarge(ValueError, MemoryError):
    """A problem cannot fit in memory."""


def _refusal(name: str, shape: tuple[int, ...], targets: int, fault: str) -> TooLarge:
    """Return the error for a matrix, with a remedy for whichever dimension is to blame."""
    remedy = "use fewer rows"
    if targets > 1:
        remedy = "fit fewer targets at a time, or use fewer rows or columns"
    elif _VECTORS_PER_COLUMN * shape[1] > _VECTORS_PER_ROW_OF_A * shape[0]:
        remedy = (
            "every column takes room, so keep only the columns that occur, or hash into fewer. "
            f"For CSR: `used, indices = np.unique({name}.indices, return_inverse=True)`, then "
            f"`csr_array(({name}.data, indices, {name}.indptr))`; its columns are those in `used`"
        )
    each = f", with {targets} targets" if targets > 1 else ""
    return TooLarge(f"{name} has shape ({shape[0]:,}, {shape[1]:,}){each}: {fault}; {remedy}")


def require(name: str, shape: tuple[int, ...], targets: int = 1) -> None:
    """Refuse a matrix if the vectors of a solve with it could not fit, before any is made.

    A sparse matrix can be tiny and yet have a huge shape. `name` is the argument's: the rows of
    "C" are entries of w, and those of any other matrix are observations.
    """
    per_row = _VECTORS_PER_ROW_OF_C if name == "C" else _VECTORS_PER_ROW_OF_A
    needed = float(_FLOAT) * targets * (_VECTORS_PER_COLUMN * shape[1] + per_row * shape[0])
    if needed <= _TRIFLE:
        return
    limit = limits.memory_limit()
    if needed > limit:
        sizes = f"at least {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB"
        raise _refusal(name, shape, targets, f"the vectors of a solve need {sizes}")


def require_floats(count: float, cause: str, remedy: str) -> None:
    """Refuse work that would hold `count` floats at its peak. `cause` names the argument."""
    if _FLOAT * count <= _TRIFLE:
        return
    needed = _FLOAT * count + _INTERPRETER
    limit = limits.memory_limit()
    if needed > limit:
        raise TooLarge(
            f"{cause}: that needs about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit is {limit / 1e9:,.1f} GB; {remedy}"
        )


def require_classes(name: str, classes: int, shape: tuple[int, ...], refits: bool = False) -> None:
    """Refuse labels with too many classes, for a matrix of this shape."""
    by_row = (_CLASS_ARRAYS_WITH_REFIT if refits else _CLASS_ARRAYS) * shape[0]
    by_column = _VECTORS_PER_COLUMN * shape[1]
    side = f"{shape[0]:,} rows" if by_row >= by_column else f"{shape[1]:,} columns"
    require_floats(
        classes * (by_row + by_column),
        f"{name} has {classes:,} classes, and each takes room for {side}",
        f"use fewer of either, or a regression loss if {name} is a quantity",
    )


@contextmanager
def explained(name: str, matrix: Any, *others: str) -> Iterator[None]:
    """Turn a MemoryError into advice. The checks above cannot foresee one that is near the limit.

    A large matrix gets the advice of `require`. A small one is not blamed: the advice is then to
    use fewer of the `others`, the plural nouns for what else takes memory.
    """
    try:
        yield
    except MemoryError as error:
        shape: Any = getattr(matrix, "shape", ())
        if isinstance(error, TooLarge) or len(shape) != 2 or not isinstance(shape[0], int):
            raise
        limit = limits.memory_limit()
        fault = f"the memory ran out at its limit of {limit / 1e9:,.1f} GB"
        floats = (
            shape[0] * shape[1] + _VECTORS_PER_ROW_OF_A * shape[0] + _VECTORS_PER_COLUMN * shape[1]
        )
        if _FLOAT * floats < _SMALL_SHARE * limit:
            fewer = ", or fewer ".join(others or ["targets or classes"])
            detail = f" ({error})" if str(error) else ""
            raise TooLarge(
                f"{fault}{detail}; use fewer {fewer}, or free what else the process holds"
            ) from error
        raise _refusal(name, shape, 1, fault) from error
