"""The standard deviation of white noise on a signal, picture or volume.

Each way looks where it expects little but noise. Detail only ever adds, so the least wins.

Values that were copied along an axis, whose noise is therefore not independent.

A grey picture saved as RGB, a picture enlarged by repeating pixels and a sample-and-hold signal
all have runs of identical slices. Each run carries one draw of the noise.
"""

import math
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Array = np.ndarray
_PATCH_POINTS = 49
_MOST_PATCHES = 12_000
_FLATTEST = 0.04  # of the patches, but at least the following number
_LEAST_PATCHES = 300
_WEAKEST = 0.06  # of the frequencies, for a blur
_UNBIASING = 1.02  # on pure noise, the least of the estimates falls short by about so much
_MOST_POINTS = 300_000  # to transform
_MEDIAN_OF_GAUSSIAN = 0.6745  # of its absolute value, in standard deviations


def _by_differences(values: Array, first_axis: int = 0) -> float:
    """From the median of the finest details, which jumps do not move."""
    for axis, length in enumerate(values.shape):
        if length > 1 and axis >= first_axis:
            order = 2 if values.ndim == 1 and length > 8 else 1
            values = np.diff(values, order, axis) / math.sqrt(math.comb(2 * order, order))
    return float(np.median(abs(values))) / _MEDIAN_OF_GAUSSIAN if values.size > 1 else 0.0


def _in_spare_directions(patches: Array) -> float:
    """Patches lie near a subspace, and the noise alone fills the other directions. Those have the
    smallest variances whose mean is no more than their median (Chen, Zhu and Heng, 2015)."""
    patches = patches - patches.mean(axis=0)
    variances = np.linalg.eigvalsh(patches.T @ patches) / len(patches)
    while variances.size > 2 and variances.mean() > np.median(variances):
        variances = variances[:-1]
    return math.sqrt(max(variances.mean(), 0))


def _in_flat_patches(patches: Array, shape: Array) -> float:
    """The high frequencies of those patches that have the least of the others. The noise in the two
    is independent, so the choice does not bias it (Ponomarenko, Lukin, Zriakhov, Kaarna and Astola,
    2007)."""
    from scipy.fft import dct

    basis = reduce(np.kron, (dct(np.eye(n), norm="ortho") for n in shape))
    order = np.argsort(np.indices(shape.tolist()).sum(axis=0), axis=None, kind="stable")
    energies, cut = (patches @ basis[:, order[1:]]) ** 2, 2 * order.size // 3
    count = max(int(_FLATTEST * len(patches)), _LEAST_PATCHES)
    flattest = np.argsort(energies[:, :cut].sum(axis=1), kind="stable")[:count]
    return math.sqrt(energies[flattest, cut:].mean())


def _by_patches(values: Array) -> float:
    side = round(_PATCH_POINTS ** (1 / max(sum(n > 1 for n in values.shape), 2)))
    windows = sliding_window_view(values, shape := np.minimum(values.shape, side))
    corners = windows.shape[: values.ndim]
    if (count := math.prod(corners)) < 40 * _PATCH_POINTS or shape.prod() < 4:
        return _by_differences(values)
    chosen = np.unique(np.linspace(0, count - 1, _MOST_PATCHES).astype(np.int64))
    patches = windows[np.unravel_index(chosen, corners)].reshape(chosen.size, -1)
    # Regions that are clipped or masked have lost their noise.
    clipped = (patches == values.min()).sum(axis=1) + (patches == values.max()).sum(axis=1) > 1
    repeats = (patches[:, 1:] == patches[:, :-1]).mean(axis=1)
    noisy = ~clipped & (repeats < np.quantile(repeats, 0.1) + 0.25)
    if np.count_nonzero(noisy) > len(patches) / 20:
        patches = patches[noisy]
    # A small drawing has too few flat patches for the first two, but most of its points are flat.
    ceiling = 2 * _by_differences(patches[::11].reshape(-1, *shape), first_axis=1)
    return min(_in_spare_directions(patches), _in_flat_patches(patches, shape), ceiling)


def _where_the_blur_is_strongest(values: Array, kernel: Array) -> float:
    """A taper keeps the edges from leaking into those frequencies."""
    from scipy.fft import fftn

    sides = np.minimum(
        values.shape, np.maximum(kernel.shape, int(_MOST_POINTS ** (1 / values.ndim)))
    )
    if (count := int(_WEAKEST * sides.prod())) < 100:
        return math.inf
    values = values[
        tuple(
            slice((n - side) // 2, (n + side) // 2)
            for n, side in zip(values.shape, sides, strict=True)
        )
    ]
    taper = reduce(np.multiply.outer, (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in sides))
    powers = abs(fftn((values - values.mean()) * taper)).ravel() ** 2 / (taper**2).sum()
    weakest = np.argpartition(abs(fftn(kernel, sides.tolist())), count, axis=None)[:count]
    return math.sqrt(np.median(powers[weakest]) / math.log(2))  # they are exponential


def estimate(values: Array, kernel: Array | None) -> float:
    """Return the noise in one entry of a channel; if that is complex, in both parts together."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    found = math.hypot(*map(_by_patches, parts))
    if kernel is not None:
        found = min(found, _where_the_blur_is_strongest(values, kernel))
    return _UNBIASING * found


_LONGEST_RUN = 4  # slices, as a median; longer runs look like the flat parts of a clean drawing
_FEWEST_RUNS = 16  # fewer are too few to tell noise from a handful of steps
# Rounded noise has about half as many zero differences as differences of one unit. Copies are
# assumed only if the zeros outnumber those by this factor.
_BEYOND_CHANCE = 4


def _run_starts(values: Array, axis: int) -> Array:
    """Return a mask of the slices along `axis` that differ from the slice before."""
    slices = np.moveaxis(values, axis, 0)
    return np.r_[True, (slices[1:] != slices[:-1]).any(axis=tuple(range(1, values.ndim)))]


def _run_lengths(starts: Array) -> Array:
    return np.diff(np.flatnonzero(starts), append=starts.size)


def is_staircase(values: Array, axis: int) -> bool:
    """Whether slices repeat all along `axis`, and not just in a few flat regions."""
    runs = _run_lengths(_run_starts(values, axis))
    return bool(np.count_nonzero(runs > 1) >= max(_FEWEST_RUNS, runs.size / 10))


def _are_copies(values: Array, axis: int, starts: Array) -> bool:
    runs = _run_lengths(starts)
    if runs.size == 1:
        return True
    if not _FEWEST_RUNS <= runs.size < starts.size or np.median(runs) > _LONGEST_RUN:
        return False
    steps = abs(np.diff(values.compress(starts, axis), axis=axis))
    steps = steps[steps > 0]
    unit_steps = np.count_nonzero(steps < 1.5 * steps.min())  # halfway to two units
    return bool((1 - starts.mean()) * values.size > _BEYOND_CHANCE * unit_steps)


def originals(values: Array) -> list[Array]:
    """Return, for each axis, the index of the slice that each slice is a copy of, or its own."""
    found = []
    for axis, length in enumerate(values.shape):
        starts, own = _run_starts(values, axis), np.arange(length)
        copied = _are_copies(values, axis, starts)
        found.append(np.maximum.accumulate(own * starts) if copied else own)
    return found


def without_copies(values: Array) -> Array:
    """Return one slice of each run of copies."""
    for axis, source in enumerate(originals(values)):
        if (kept := np.unique(source)).size < source.size:
            values = values.take(kept, axis)
    return values
