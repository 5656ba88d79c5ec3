"""A blur kernel without its padding.

With free edges, each tap adds a row or column of unknowns beyond the frame. The data say nothing
of those that only a zero or negligible tap reaches, so they would slow the solve for nothing.

Whether a blurred picture wraps round.
"""

import math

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


def _power(differences: np.ndarray) -> float:
    return float(np.mean(abs(differences) ** 2))


def _axis_joins(values: np.ndarray, taps: np.ndarray, axis: int) -> bool:
    before, middle, after = np.pad(taps, 1)[taps.size // 2 : taps.size // 2 + 3]
    if values.shape[axis] < 4 or abs(taps).sum() <= (1 + 1e-6) * abs(middle):
        return True  # nothing is blurred across these edges
    steps = np.diff(np.moveaxis(values, axis, 0)[[-2, -1, 0, 1]], axis=0)
    seam, beside, count = _power(steps[1]), _power(steps[::2]), steps[0].size
    if count < 30:  # too few to tell the noise
        beside = max(beside, _power(np.diff(values, axis=axis)))
    allowed = (1.3 + 10 / math.sqrt(count)) * beside
    if not seam > allowed:
        return True
    if (
        not abs(before + after) > 0
        or seam * (abs(before) ** 2 + abs(after) ** 2) > 2 * abs(middle) ** 2 * allowed
    ):
        return False
    # A peaked kernel leaves a jump sharp, but echoes it in the steps beside. Noise hides some echo.
    echo, due = np.mean(steps[::2].sum(axis=0) * steps[1].conj()), (before + after) / middle
    return bool((echo / due).real + beside / abs(due) > seam / 2)


def join(values: np.ndarray, kernel: np.ndarray) -> bool:
    """Whether each step from one edge to the opposite looks as a periodic blur would leave it."""
    profiles = (
        np.moveaxis(kernel, axis, 0).reshape(n, -1).sum(axis=1)
        for axis, n in enumerate(kernel.shape)
    )
    return all(_axis_joins(values, taps, axis) for axis, taps in enumerate(profiles))
