"""Values that were copied along an axis, whose noise is therefore not independent.

A grey picture saved as RGB, a picture enlarged by repeating pixels and a sample-and-hold signal
all have runs of identical slices. Each run carries one draw of the noise.
"""

import numpy as np

Array = np.ndarray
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
