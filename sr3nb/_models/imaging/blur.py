"""The boundary of a blur: whether it is periodic, and how far a free one must reach.

`problem` defines the two kinds of boundary.
"""

import math

import numpy as np

# The share of the kernel's sum that may be cut from each end of an axis. The blurred image then
# changes by about that share of its contrast, which is below the step of a 16-bit picture.
_NEGLIGIBLE = 1e-5
_OFF_CENTRE = 1e-6  # A kernel with less than this share of its mass off centre does not blur.
# A seam's mean square may be this many times its neighbours', plus an allowance for chance of
# `_SEAM_CHANCE` over the root of its number of points.
_SEAM_RATIO = 1.3
_SEAM_CHANCE = 10
_FEWEST_SEAM_POINTS = 30  # With fewer, the neighbours alone do not tell the noise.


def cropped(kernel: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the kernel without its negligible margins, and the index of its centre in that.

    Under a free boundary, each tap adds a row or column of unknowns beyond the frame. The data say
    nothing of those that only a negligible tap reaches, so they would slow the solve for nothing.

    The sum is kept. The centre of a kernel that was padded unevenly may lie outside what is left.
    """
    allowed = _NEGLIGIBLE * abs(kernel.sum())
    box = []
    for axis, length in enumerate(kernel.shape):
        masses = _profile(abs(kernel), axis)
        before, after = (int((np.cumsum(m) <= allowed).sum()) for m in (masses, masses[::-1]))
        box.append(slice(before, length - after))
    centre = tuple(n // 2 - part.start for n, part in zip(kernel.shape, box, strict=True))
    core = kernel[tuple(box)]
    return core * (kernel.sum() / core.sum()), centre


def _profile(kernel: np.ndarray, axis: int) -> np.ndarray:
    """Return the kernel's sums over all its other axes."""
    return np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(axis=1)


def _mean_square(values: np.ndarray) -> float:
    return float(np.mean(abs(values) ** 2))


def _wraps_along(values: np.ndarray, taps: np.ndarray, axis: int) -> bool:
    """Return whether the seam, the step from the last slice to the first, looks blurred.

    A periodic blur spreads a jump J at the seam over the steps beside it: the three steps are J
    times the kernel's three middle taps. A frame cut from a larger scene has the jump alone.
    """
    before, middle, after = np.pad(taps, 1)[taps.size // 2 : taps.size // 2 + 3]
    around_seam = [-2, -1, 0, 1]
    if values.shape[axis] < len(around_seam) or abs(taps).sum() <= (1 + _OFF_CENTRE) * abs(middle):
        return True  # Nothing is blurred across these edges.
    steps = np.diff(np.moveaxis(values, axis, 0)[around_seam], axis=0)
    seam, neighbours = steps[1], steps[::2]
    seam_power, neighbour_power = _mean_square(seam), _mean_square(neighbours)
    if seam.size < _FEWEST_SEAM_POINTS:
        neighbour_power = max(neighbour_power, _mean_square(np.diff(values, axis=axis)))
    allowed = (_SEAM_RATIO + _SEAM_CHANCE / math.sqrt(seam.size)) * neighbour_power
    if not seam_power > allowed:
        return True

    # The seam stands out, as it also does under a peaked kernel. Its neighbours must then be as
    # large as that kernel would make them.
    if not abs(before + after) > 0:
        return False
    if seam_power * (abs(before) ** 2 + abs(after) ** 2) > 2 * abs(middle) ** 2 * allowed:
        return False
    # The neighbours must also correlate with the seam, at least half as strongly as the kernel
    # predicts. The term in `neighbour_power` allows for the correlation that noise hides.
    echo = np.mean(neighbours.sum(axis=0) * seam.conj())
    expected = (before + after) / middle
    return bool((echo / expected).real + neighbour_power / abs(expected) > seam_power / 2)


def wraps_round(values: np.ndarray, kernel: np.ndarray) -> bool:
    """Return whether a channel's opposite edges join as a periodic blur would leave them."""
    return all(_wraps_along(values, _profile(kernel, axis), axis) for axis in range(kernel.ndim))
