"""A blur kernel without its padding.

With free edges, each tap adds a row or column of unknowns beyond the frame. The data say nothing
of those that only a zero or negligible tap reaches, so they would slow the solve for nothing.
"""

import numpy as np

# The share of the kernel's sum that may be cut from each end of an axis. The blurred image then
# changes by about that share of its contrast, which is below the step of a 16-bit picture.
_NEGLIGIBLE = 1e-5


def cropped(kernel: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the kernel without its negligible margins, and the index of its centre in that.

    The sum is kept. The centre of a kernel that was padded unevenly may lie outside what is left.
    """
    box, allowed = [], _NEGLIGIBLE * abs(kernel.sum())
    for axis, length in enumerate(kernel.shape):
        masses = np.moveaxis(abs(kernel), axis, 0).reshape(length, -1).sum(axis=1)
        before, after = (int((np.cumsum(m) <= allowed).sum()) for m in (masses, masses[::-1]))
        box.append(slice(before, length - after))
    centre = tuple(n // 2 - part.start for n, part in zip(kernel.shape, box, strict=True))
    core = kernel[tuple(box)]
    return core * (kernel.sum() / core.sum()), centre
