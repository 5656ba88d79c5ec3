"""Whether a problem fits in memory, and what to say if it does not."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._runtime import limits

# The fewest vectors that a solve holds at once, as long as x or w, and as long as b. Most hold 30.
_LONG_VECTORS, _ROW_VECTORS = 22, 2
_TRIFLE = 1e8  # bytes, for which the limits are not worth reading
# The arrays with an entry for each row and class, at the measured peak of a solve, and of an
# estimator's fit, which keeps the solve's arrays while it refits.
_CLASS_ARRAYS, _CLASS_ARRAYS_WITH_REFIT = 19, 35
RESULT_FLOATS = 125  # the measured size of a `Result` on a path, without its x and w
_INTERPRETER = 2e8  # bytes that Python holds once NumPy, SciPy and Numba are loaded
_SMALL_SHARE = 0.05  # of the limit; a fit makes too few copies of such a matrix to exhaust it


class TooLarge(ValueError, MemoryError):
    """A problem cannot fit in memory."""


def _refusal(name: str, shape: tuple[int, ...], targets: int, fault: str) -> TooLarge:
    remedy = "use fewer rows"
    if targets > 1:
        remedy = "fit fewer targets at a time, or use fewer rows or columns"
    elif _LONG_VECTORS * shape[1] > _ROW_VECTORS * shape[0]:
        remedy = (
            "every column takes room, so keep only the columns that occur, or hash into fewer. "
            f"For CSR: `used, indices = np.unique({name}.indices, return_inverse=True)`, then "
            f"`csr_array(({name}.data, indices, {name}.indptr))`; its columns are those in `used`"
        )
    each = f", with {targets} targets" * (targets > 1)
    return TooLarge(f"{name} has shape ({shape[0]:,}, {shape[1]:,}){each}: {fault}; {remedy}")


def require(name: str, shape: tuple[int, ...], targets: int = 1) -> None:
    """Refuse a matrix before any vector of its size is made, if a solve's own could not fit."""
    rows = _LONG_VECTORS // 4 if name == "C" else _ROW_VECTORS
    needed = 8.0 * targets * (_LONG_VECTORS * shape[1] + rows * shape[0])
    if needed > _TRIFLE and needed > (limit := limits.memory_limit()):
        sizes = f"at least {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB"
        raise _refusal(name, shape, targets, f"the vectors of a solve need {sizes}")


def require_floats(count: float, cause: str, remedy: str) -> None:
    """Refuse work that would hold so many floats at its peak. `cause` names the argument."""
    if 8 * count > _TRIFLE and 8 * count > (limit := limits.memory_limit()) - _INTERPRETER:
        needed = (8 * count + _INTERPRETER) / 1e9
        raise TooLarge(
            f"{cause}: that needs about {needed:,.1f} GB of memory, "
            f"and the limit is {limit / 1e9:,.1f} GB; {remedy}"
        )


def require_classes(name: str, classes: int, shape: tuple[int, ...], refits: bool = False) -> None:
    """Refuse labels with too many classes, for a matrix of this shape."""
    by_row = (_CLASS_ARRAYS_WITH_REFIT if refits else _CLASS_ARRAYS) * shape[0]
    by_column = _LONG_VECTORS * shape[1]
    side = f"{shape[0]:,} rows" if by_row >= by_column else f"{shape[1]:,} columns"
    require_floats(
        classes * (by_row + by_column),
        f"{name} has {classes:,} classes, and each takes room for {side}",
        f"use fewer of either, or a regression loss if {name} is a quantity",
    )


@contextmanager
def explained(name: str, matrix: Any, *others: str) -> Iterator[None]:
    """Turn a MemoryError into advice, since near the limit only trying can tell.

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
        floats = shape[0] * shape[1] + _ROW_VECTORS * shape[0] + _LONG_VECTORS * shape[1]
        if 8 * floats < _SMALL_SHARE * limit:
            fewer = ", or fewer ".join(others or ["targets or classes"])
            detail = f" ({error})" if str(error) else ""
            raise TooLarge(
                f"{fault}{detail}; use fewer {fewer}, or free what else the process holds"
            ) from error
        raise _refusal(name, shape, 1, fault) from error
