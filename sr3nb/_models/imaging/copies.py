"""Values that were copied along an axis, and whose noise is therefore not independent.

A grey picture saved as RGB, a picture enlarged by repeating pixels and a sample-and-hold signal
all have runs of identical slices. Each run carries one draw of the noise.

There are two tests. `_are_copies` decides whether slices are left out of the noise's estimate, so
it is strict: it must not take a clean drawing or coarsely rounded noise for copies.
`repeats_throughout` only decides on an error, so it asks for no more than many repeats.
"""

import numpy as np

Array = np.ndarray

_LONGEST_RUN = 4  # slices, as a median; longer runs look like the flat parts of a clean drawing
_FEWEST_RUNS = 16  # Fewer are too few to tell noise from a handful of steps.
_RUNS_PER_REPEAT = 10  # Repeats are widespread if one run in this many has more than one slice.
# Rounded noise has about half as many zero differences as differences of one quantum, the step to
# which it was rounded. Copies are assumed only if the zeros outnumber those by this factor.
_BEYOND_CHANCE = 4


def _run_starts(values: Array, axis: int) -> Array:
    """Return a mask of the slices along `axis` that differ from the slice before."""
    slices = np.moveaxis(values, axis, 0)
    return np.r_[True, (slices[1:] != slices[:-1]).any(axis=tuple(range(1, values.ndim)))]


def _run_lengths(starts: Array) -> Array:
    return np.diff(np.flatnonzero(starts), append=starts.size)


def repeats_throughout(values: Array, axis: int) -> bool:
    """Return whether slices repeat all along `axis`, and not just in a few flat regions."""
    runs = _run_lengths(_run_starts(values, axis))
    return bool(np.count_nonzero(runs > 1) >= max(_FEWEST_RUNS, runs.size / _RUNS_PER_REPEAT))


def without_repeats(values: Array, axes: list[int]) -> Array:
    """Return the values with one slice of each run along these axes, whatever its length."""
    for axis in axes:
        values = values.compress(_run_starts(values, axis), axis)
    return values


def _are_copies(values: Array, axis: int, starts: Array) -> bool:
    """Return whether the runs with these starts are copies of noisy slices."""
    runs = _run_lengths(starts)
    if runs.size == 1:
        return True
    if not _FEWEST_RUNS <= runs.size < starts.size or np.median(runs) > _LONGEST_RUN:
        return False
    differences = abs(np.diff(values.compress(starts, axis), axis=axis))
    differences = differences[differences > 0]
    quantum = differences.min()
    n_of_one_quantum = np.count_nonzero(differences < 1.5 * quantum)  # halfway to two
    n_repeated = (1 - starts.mean()) * values.size
    return bool(n_repeated > _BEYOND_CHANCE * n_of_one_quantum)


def originals(values: Array) -> list[Array]:
    """Return, for each axis, the index of the slice that each slice is a copy of, or its own."""
    found = []
    for axis, length in enumerate(values.shape):
        starts = _run_starts(values, axis)
        index = np.arange(length)
        if _are_copies(values, axis, starts):
            index = np.maximum.accumulate(np.where(starts, index, 0))
        found.append(index)
    return found


def without_copies(values: Array) -> Array:
    """Return the values with one slice of each run of copies."""
    for axis, sources in enumerate(originals(values)):
        kept = np.unique(sources)
        if kept.size < sources.size:
            values = values.take(kept, axis)
    return values
