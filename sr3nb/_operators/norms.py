"""The sizes of a map's columns: exact, or estimated from random products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.lazy import lazy

_NORM_PROBES = 32  # part of the default kappa, and so of the model: never retune
_COLUMN_PROBES = 12  # products; they give each norm to about 40%, which a preconditioner bears
RESOLVED = 1e-14  # the least share of a squared norm that survives taking the mean's share off


class Means(NamedTuple):
    """A^H A is `means` times its adjoint, plus a Gram matrix with the diagonal `squares`."""

    means: np.ndarray
    squares: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The part of each column's squared norm that its mean accounts for."""
        own = abs(self.means) ** 2
        return own / np.maximum(own + self.squares, 1e-300)

    @property
    def is_dominant(self) -> bool:
        """Whether several columns are nearly parallel, being mostly their means."""
        return bool(np.count_nonzero(self.shares > 0.9) > 1)

    def if_they_matter(self, m: int) -> "Means | None":
        """After diagonal scaling, the means add an eigenvalue of about the sum of their shares.

        Chance alone gives them d / m.
        """
        large = self.shares.sum() > 5 + 3 * self.means.size / m
        return self if m > 2 and (large or self.is_dominant) else None


def _means_of(means: np.ndarray, centred: np.ndarray) -> Means:
    """A constant column is given a spread, but less than that of any column that it can cancel."""
    own, varying = abs(means) ** 2, centred > 0
    least = (centred[varying] / (centred + own)[varying]).min(initial=1) / 100
    return Means(means, np.where(varying, centred, min(least, RESOLVED) * own))


# From some columns' numbers to their squared norms about their means, free of cancellation.
Spread = Callable[[np.ndarray], np.ndarray]


def spread_of(matrix: Any, weights: np.ndarray | None, columns: np.ndarray) -> np.ndarray:
    """A `Spread`, given its first two arguments: a stored matrix and its rows' weights."""
    part = matrix[:, columns]
    part = part.toarray() if sp.issparse(part) else part
    weights = np.ones(len(part)) if weights is None else weights
    part = part - part[weights.argmax()]
    return weights @ abs(part - np.average(part, axis=0, weights=weights)) ** 2


class Norms:
    """The columns' squared norms, and their means if a preconditioner should know them.

    `along` is A^H u for the unit vector u that a constant column would give, over `m` rows.
    `weighable` tells whether the map's `gram_diagonal` is exact.
    """

    exact = True

    def __init__(
        self,
        squares: np.ndarray,
        along: np.ndarray | None = None,
        m: int = 0,
        spread: Spread | None = None,
        weighable: bool = True,
    ) -> None:
        self._squares, self._along, self._m = squares, along, m
        self._spread, self.weighable = spread, weighable

    @property
    def squared(self) -> np.ndarray:
        return self._squares

    @lazy
    def total(self) -> float:
        """The squared Frobenius norm."""
        return float(self._squares.sum())

    @lazy
    def means(self) -> Means | None:
        if self._along is None:
            return None
        centred = self._squares - abs(self._along) ** 2
        cancelled = np.flatnonzero(centred < 100 * RESOLVED * self._squares)
        if cancelled.size > 1 and self._spread:  # one such column alone is just an intercept
            centred[cancelled] = self._spread(cancelled)
        return _means_of(self._along, centred).if_they_matter(self._m)


class Probed(Norms):
    """Seeded estimates for a map that offers only products. They are exact if it is small."""

    exact = weighable = False

    def __init__(self, A: Any, unit: np.ndarray | None = None) -> None:
        self._A, self._m = A, A.shape[0]
        self._unit = np.full(self._m, self._m**-0.5) if unit is None else unit

    def _probe(self, draw: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """The mean of |A^H y|^2 over random y of unit variance."""
        A, (m, d) = self._A, self._A.shape
        if d <= count:
            return (abs(A.forward(np.eye(d))) ** 2).sum(axis=1)
        phases = (1, 1j) if A.structure.real_domain else (1,)  # such a map's rows come in pairs
        if m <= count:
            return (abs(A.adjoint(np.vstack([phase * np.eye(m) for phase in phases]))) ** 2).sum(0)
        total = np.zeros(d)
        for _ in range(count):
            total += abs(A.adjoint(np.sum([phase * draw(m) for phase in phases], 0)[None])[0]) ** 2
        return total / count

    @lazy
    def total(self) -> float:
        rng = np.random.default_rng(0)
        return float(self._probe(lambda m: rng.choice([-1.0, 1.0], m), _NORM_PROBES).sum())

    @lazy
    def _columns(self) -> Means:
        """The means exactly; the squared norms of the centred columns by random probes."""
        unit, rng = self._unit, np.random.default_rng(1)
        means, resolution = self._A.adjoint(unit[None])[0], (100 * self._A.precision) ** 2
        if min(self._A.shape) <= _COLUMN_PROBES:
            m, d = self._A.shape
            entries = self._A.forward(np.eye(d)) if d <= m else self._A.adjoint(np.eye(m)).conj().T
            entries = entries - np.outer(entries @ unit, unit)
            squares = (abs(entries) ** 2).sum(axis=1)
            return _means_of(means, squares * (squares > resolution * abs(means) ** 2))

        def centred(m: int) -> np.ndarray:
            y = rng.standard_normal(m)
            return y - unit * np.einsum("i,i", unit, y)

        squares = self._probe(centred, _COLUMN_PROBES)
        seen = squares > resolution * abs(means) ** 2
        if seen.any():
            # Keep only the spread of the logarithms that sampling noise does not explain.
            logs, noise = np.log(squares[seen]), 2 / (_COLUMN_PROBES - 1)
            kept = 1 - noise / max(logs.var(), noise)
            squares[seen] = np.exp(logs.mean() + kept * (logs - logs.mean()) + noise / 2)
        return _means_of(means, np.where(seen, squares, 0))

    @lazy
    def squared(self) -> np.ndarray:
        return self._columns.squares + abs(self._columns.means) ** 2

    @lazy
    def means(self) -> Means | None:
        return self._columns.if_they_matter(self._m)
