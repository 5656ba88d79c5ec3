"""Estimates of the standard deviation of the noise on a signal, picture or volume.

Each estimator looks where it expects little but noise: in the finest differences, in the weakest
principal components of patches, in the flattest patches, or at the frequencies that a blur has
removed. Detail can only raise an estimate, so the least is taken.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .copies import without_copies

Array = np.ndarray

_UNBIASING = 1.02  # On pure noise, the least of the estimates falls short by about this factor.
_MEDIAN_OF_GAUSSIAN = 0.6745  # of its absolute value, in standard deviations
_SHORT_SIGNAL = 8  # points; a longer signal can spare two for second differences

_PATCH_POINTS = 49
_LEAST_PATCH_POINTS = 4
_FEWEST_PATCHES = 40 * _PATCH_POINTS  # for their covariance to be of use
_MOST_PATCHES = 12_000
_FLAT_SHARE = 0.04  # of the patches count as the flattest, but no fewer than `_FEWEST_FLAT`
_FEWEST_FLAT = 300
# A patch has lost its noise if its share of equal neighbours exceeds a low quantile's by so much.
_REPEATS_QUANTILE = 0.1
_EXCESS_REPEATS = 0.25
_LEAST_NOISY_SHARE = 0.05  # of the patches must be left, or else all are used
# The estimate is capped at `_CEILING` times that from differences, which is computed on one patch
# in every `_CEILING_STRIDE`.
_CEILING = 2
_CEILING_STRIDE = 11

_STOPBAND_SHARE = 0.06  # of the frequencies, those that a blur weakens most
_FEWEST_FREQUENCIES = 100
_MOST_TRANSFORMED = 300_000  # points

_GRAINS = 2, 3  # the numbers of neighbours in a row that may share their noise
# White noise gives estimates within this factor from all the points and from every second one.
_WHITE_RISE = 1.3
# With so many points left, all the estimates come from patches, and so can be compared.
_FEWEST_THINNED = 3 * _FEWEST_PATCHES // 2


class Noise(NamedTuple):
    """The noise's standard deviation, and about how many neighbours in a row share one draw."""

    level: float
    grain: int


def _from_differences(values: Array, first_axis: int = 0) -> float:
    """Estimate the noise from the median of the finest differences, which jumps do not move."""
    for axis, length in enumerate(values.shape):
        if length > 1 and axis >= first_axis:
            order = 2 if values.ndim == 1 and length > _SHORT_SIGNAL else 1
            values = np.diff(values, order, axis) / math.sqrt(math.comb(2 * order, order))
    return float(np.median(abs(values))) / _MEDIAN_OF_GAUSSIAN if values.size > 1 else 0.0


def _from_weak_components(patches: Array) -> float:
    """Estimate the noise from the patches' weakest principal components.

    Patches lie near a subspace, and the noise alone fills the other directions. Those have the
    smallest variances whose mean is no more than their median (Chen, Zhu and Heng, 2015).
    """
    patches = patches - patches.mean(axis=0)
    variances = np.linalg.eigvalsh(patches.T @ patches) / len(patches)
    while variances.size > 2 and variances.mean() > np.median(variances):
        variances = variances[:-1]
    return math.sqrt(max(variances.mean(), 0))


def _from_flat_patches(patches: Array, shape: Array) -> float:
    """Estimate the noise from the highest third of the DCT frequencies, in the flattest patches.

    The flattest have the least energy at the other frequencies. The noise in the two sets is
    independent, so the choice does not bias the estimate (Ponomarenko, Lukin, Zriakhov, Kaarna and
    Astola, 2007).
    """
    from scipy.fft import dct

    basis = reduce(np.kron, (dct(np.eye(n), norm="ortho") for n in shape))
    by_frequency = np.argsort(np.indices(shape.tolist()).sum(axis=0), axis=None, kind="stable")
    energies = (patches @ basis[:, by_frequency[1:]]) ** 2  # without the patch's mean
    n_low = 2 * by_frequency.size // 3
    count = max(int(_FLAT_SHARE * len(patches)), _FEWEST_FLAT)
    flattest = np.argsort(energies[:, :n_low].sum(axis=1), kind="stable")[:count]
    return math.sqrt(energies[flattest, n_low:].mean())


def _noisy_patches(patches: Array, low: float, high: float) -> Array:
    """Drop the patches whose noise was lost to a mask, or to clipping at `low` or `high`."""
    clipped = (patches == low).sum(axis=1) + (patches == high).sum(axis=1) > 1
    repeats = (patches[:, 1:] == patches[:, :-1]).mean(axis=1)
    noisy = ~clipped & (repeats < np.quantile(repeats, _REPEATS_QUANTILE) + _EXCESS_REPEATS)
    return patches[noisy] if noisy.mean() > _LEAST_NOISY_SHARE else patches


def _from_patches(values: Array) -> float:
    """Estimate the noise in real values from patches, or from differences if there are too few."""
    n_axes = max(sum(n > 1 for n in values.shape), 2)
    shape = np.minimum(values.shape, round(_PATCH_POINTS ** (1 / n_axes)))
    windows = sliding_window_view(values, shape)
    corners = windows.shape[: values.ndim]
    count = math.prod(corners)
    if count < _FEWEST_PATCHES or shape.prod() < _LEAST_PATCH_POINTS:
        return _from_differences(values)
    chosen = np.unique(np.linspace(0, count - 1, _MOST_PATCHES).astype(np.int64))
    patches = windows[np.unravel_index(chosen, corners)].reshape(chosen.size, -1)
    patches = _noisy_patches(patches, values.min(), values.max())
    # A small drawing has too few flat patches for the two estimates from patches. Most of its
    # points are flat, however, so the estimate from differences caps them.
    some = patches[::_CEILING_STRIDE].reshape(-1, *shape)
    ceiling = _CEILING * _from_differences(some, first_axis=1)
    return min(_from_weak_components(patches), _from_flat_patches(patches, shape), ceiling)


def _from_stopband(values: Array, kernel: Array) -> float:
    """Estimate the noise from the periodogram at the frequencies that the blur weakens most.

    A sine taper keeps the edges from leaking into those frequencies. Return infinity if there are
    too few of them.
    """
    from scipy.fft import fftn

    longest = np.maximum(kernel.shape, int(_MOST_TRANSFORMED ** (1 / values.ndim)))
    sides = np.minimum(values.shape, longest)
    count = int(_STOPBAND_SHARE * sides.prod())
    if count < _FEWEST_FREQUENCIES:
        return math.inf
    lengths = zip(values.shape, sides, strict=True)
    middle = values[tuple(slice((n - side) // 2, (n + side) // 2) for n, side in lengths)]
    taper = reduce(np.multiply.outer, (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in sides))
    powers = abs(fftn((middle - middle.mean()) * taper)).ravel() ** 2 / (taper**2).sum()
    weakest = np.argpartition(abs(fftn(kernel, sides.tolist())), count, axis=None)[:count]
    # The powers are exponentially distributed, so their median is log 2 times their mean.
    return math.sqrt(np.median(powers[weakest]) / math.log(2))


def estimate(values: Array, kernel: Array | None = None) -> float:
    """Return the noise in one entry of a channel; if that is complex, in both parts together.

    Copied slices are left out. `kernel` is that of the blur which came before the noise, if any.
    """
    values = without_copies(values)
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    noise = math.hypot(*map(_from_patches, parts))
    if kernel is not None and np.less_equal(kernel.shape, values.shape).all():
        noise = min(noise, _from_stopband(values, kernel))
    return _UNBIASING * noise


def _thinned(values: Array, step: int) -> Array:
    """Stack `step` subsamples along the first axis, each of every `step`-th point from a start."""
    ends = [length - length % step for length in values.shape]
    starts = range(step if min(ends) else 1)
    return np.concatenate(
        [values[*(slice(start, end or 1, step) for end in ends)] for start in starts]
    )


def of_channel(values: Array, kernel: Array | None) -> Noise:
    """Return the noise, which may be correlated between neighbours, as after JPEG or resizing.

    `estimate` looks for white noise, and so finds little of such noise until points are skipped.
    Texture raises that estimate too, but goes on raising it. So the noise has a grain of g points
    if the estimate from every g-th point has levelled off: in logs, its rise so far is more than
    g squared times its next rise.
    """
    white, values = estimate(values, kernel), without_copies(values)
    thinned = cache(lambda step: estimate(_thinned(values, step)))
    for grain in _GRAINS:
        if kernel is not None or values.size < (grain + 1) ** (values.ndim - 1) * _FEWEST_THINNED:
            break
        level, next_level = thinned(grain), thinned(grain + 1)
        if level > _WHITE_RISE * white and (next_level / level) ** grain**2 * white < level:
            return Noise(max(level, next_level), grain)
    return Noise(white, 1)
