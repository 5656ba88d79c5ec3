"""The default folds: the rows are shuffled, and then dealt to the folds like cards.

Rows that must stay together, as those of one group must, are dealt as one unit.
"""

import numpy as np
import scipy.sparse as sp

Array = np.ndarray
DEFAULT_FOLDS = 5


def _small_strata(strata: Array, folds: int) -> Array:
    """Return a unit for each row: its stratum if that fills at most half a fold, or else itself.

    Cox's loss compares rows only within a stratum, so a small one tells nothing once it is split.
    """
    is_small = np.bincount(strata) <= max(strata.size / (2 * folds), 2)
    return np.where(is_small[strata], strata, strata.max() + 1 + np.arange(strata.size))


def _joined(first: Array, second: Array) -> Array:
    """Return the units in which rows are together if they share a unit of either kind."""
    from scipy.sparse.csgraph import connected_components

    start = first.max() + 1
    size = start + second.max() + 1
    links = sp.coo_array((np.ones(first.size), (first, start + second)), shape=(size, size))
    return connected_components(links, directed=False)[1][first]


def shuffled_folds(
    folds: int,
    random: np.random.RandomState,
    classes: Array,
    groups: Array | None,
    strata: Array | None,
) -> Array:
    """Return each row's fold. The folds get equal shares of each class, as far as the units allow.

    The three arrays number each row's class, group and stratum from 0. A unit counts as of its
    rarest class, and the largest units of a class are dealt first.
    """
    units = groups
    sizes: Array = np.ones(classes.size)
    if strata is not None:
        units = _small_strata(strata, folds)
        # Each large stratum is shared out by itself, and the small ones together.
        classes = np.where(units == strata, 0, strata + 1) * (classes.max() + 1) + classes
        units = units if groups is None else _joined(units, groups)
    if units is not None:
        rarest_first = np.argsort(np.bincount(classes)[classes], kind="stable")
        found, firsts, sizes = np.unique(units[rarest_first], return_index=True, return_counts=True)
        units, classes = np.searchsorted(found, units), classes[rarest_first[firsts]]
    order = random.permutation(classes.size)
    order = order[np.lexsort((-sizes[order], classes[order]))]
    dealt = np.empty(order.size, np.int64)
    dealt[order] = np.arange(order.size) % folds
    return dealt if units is None else dealt[units]
