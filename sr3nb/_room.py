"""Whether a problem fits in memory, and what to say if it does not."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._host import resources

# The fewest vectors that a solve holds at once, as long as x or w, and as long as b. Most hold 30.
_LONG_VECTORS, _ROW_VECTORS = 22, 2
_TRIFLE = 1e8  # bytes, for which the limits are not worth reading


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
    if needed > _TRIFLE and needed > (limit := resources.memory_limit()):
        sizes = f"at least {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB"
        raise _refusal(name, shape, targets, f"the vectors of a solve need {sizes}")


@contextmanager
def explained(name: str, matrix: Any) -> Iterator[None]:
    """Near the limit, only trying can tell. If the memory runs out, say the same as `require`."""
    try:
        yield
    except MemoryError as error:
        shape: Any = getattr(matrix, "shape", ())
        if isinstance(error, TooLarge) or len(shape) != 2 or not isinstance(shape[0], int):
            raise
        limit = f"the memory ran out at its limit of {resources.memory_limit() / 1e9:,.1f} GB"
        raise _refusal(name, shape, 1, limit) from error
