"""What one effect more, less or exchanged would do to the criterion, by a quadratic model."""

from collections.abc import Iterator

import numpy as np

from . import criterion
from .design import DEPENDENT, Design
from .likelihood import Array, Point

_DOUBT = 2.0  # a move is worth trying unless the model has it lose this much


def _changes(design: Design, point: Point, inside: Array, outside: Array) -> Array:
    """Of twice the negative log-likelihood. Row i + 1 removes the parameter inside[i], and column
    j + 1 adds outside[j]; row 0 and column 0 do neither."""
    errors = point.expected.diagonal() ** -0.5
    F = point.expected * np.outer(errors, errors)
    z, slopes = (point.theta / errors)[inside], (point.gradient * errors)[outside]
    K = np.linalg.inv(F[np.ix_(inside, inside)] + DEPENDENT * np.eye(inside.size))
    U, k = K @ F[np.ix_(inside, outside)], K.diagonal()
    # The pull on each newcomer, and the share of its information that the others leave to it.
    none = np.zeros(outside.size)
    pulls = np.vstack([none, U * (z / k)[:, None]]) - slopes
    pulls = np.where(design.bounds.lower[outside] == 0, np.maximum(pulls, 0), pulls)
    shares = np.vstack([none, U**2 / k[:, None]]) + 1 - (U * F[np.ix_(inside, outside)]).sum(axis=0)
    gains = pulls**2 / np.where(shares > 100 * DEPENDENT, shares, np.inf)
    # An exchange must owe something to the likeness of its two effects.
    gains[1:][gains[1:] < gains[0] + 1] = -np.inf
    return np.append(0, z**2 / k)[:, None] - np.pad(gains, ((0, 0), (1, 0)))


def conversions(design: Design, point: Point) -> Iterator[Array]:
    """Yield masks in which a column's variance gives way to the fixed effect that it lacks.

    A variance can stand in for a large fixed effect. The quadratic model cannot see the gain from
    undoing that, because the same variance makes the fixed effect look uncertain.
    """
    kept = (point.theta != 0) | ~design.optional
    varying = design.columns[kept & design.optional & ~design.is_fixed]
    for place in np.flatnonzero(~kept & design.is_fixed & np.isin(design.columns, varying)):
        yield kept ^ ((design.columns == design.columns[place]) & np.less(*design.bounds))


def promising(design: Design, point: Point) -> Iterator[Array]:
    """Yield masks of the parameters that are one move away, the most promising first."""
    kept, movable = (point.theta != 0) | ~design.optional, np.less(*design.bounds)
    inside, outside = np.flatnonzero(movable & (point.theta != 0)), np.flatnonzero(movable & ~kept)
    changes = _changes(design, point, inside, outside)
    changes += criterion.changes(design, point, inside, outside)
    changes[0, 0] = np.inf
    order = np.argsort(changes, axis=None, kind="stable")
    for place in order[: np.count_nonzero(changes < _DOUBT)]:
        (row, column), moved = divmod(place, outside.size + 1), kept.copy()
        if row:
            moved[inside[row - 1]] = False
        if column:
            moved[outside[column - 1]] = True
        yield moved
