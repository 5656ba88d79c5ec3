"""Cox's partial likelihood, with ties after Efron (1977)."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._inputs import checks, dask_frames
from .._kernels.cox import concordant, partial_likelihood
from .._runtime.layout import Shape
from .._runtime.lazy import lazy
from .base import Array, Data, are_counts
from .glm import LONGEST_STEP, Evaluation, GLMLoss, Pointwise

_EXACT_TIES = 64  # events at one time; the sum over further ones is taken by quadrature
_NODES = 8  # for each doubling of the ties, which is exact to 1e-12


@lru_cache(256)
def _fractions(ties: int) -> Array:
    """Rows of f and a weight, by which a mean over f = 0, 1 / ties, ... is taken in few terms.

    The function to average is smooth but near f = 1, so Gauss's rule for a sum serves on blocks
    that double in length away from there.
    """
    left, weights, start = [1.0 + np.arange(_EXACT_TIES)], [np.ones(_EXACT_TIES)], _EXACT_TIES
    while length := min(start, ties - start):
        k = np.arange(1.0, min(_NODES, length))
        places, vectors = np.linalg.eigh(
            np.diag(k * np.sqrt((length**2 - k**2) / (16 * k**2 - 4)), -1)
        )
        left.append(start + (length + 1) / 2 + places)
        weights.append(length * vectors[0] ** 2)
        start += length
    return np.column_stack([1 - np.concatenate(left) / ties, np.concatenate(weights) / ties])


def _nodes(ties: Array, weights: Array) -> tuple[Array, Array]:
    """The `node_ends` and `nodes` of the kernel, for these counts and weights of events."""
    lengths, many = ties.astype(np.int64), np.flatnonzero(ties > _EXACT_TIES)
    rules = [_fractions(int(count)) for count in ties[many]]
    lengths[many] = [len(rule) for rule in rules]
    ends = np.cumsum(lengths)
    places = np.arange(lengths.sum()) - np.repeat(ends - lengths, lengths)
    nodes = np.column_stack([places, np.ones(places.size)]) / np.repeat(ties, lengths)[:, None]
    for end, rule in zip(ends[many], rules, strict=True):
        nodes[end - len(rule) : end] = rule
    nodes[:, 1] *= np.repeat(weights, lengths)
    return ends, nodes


class _RiskSets(NamedTuple):
    """The kernel's arguments that do not change with u."""

    order: Array
    weights: Array
    events: Array
    ends: Array
    node_ends: Array
    nodes: Array


class Cox(GLMLoss, name="cox"):
    """`Data.b` has the rows time and event. Adding a constant to u changes nothing, so the columns
    are always centred, as for an intercept, and the intercept is 0.

    Whole weights count rows, also among ties. Tied events with other weights count one each, at
    their mean weight.
    """

    can_trim, is_shift_invariant = False, True

    def __init__(self, data: Data) -> None:
        super().__init__(data._replace(fit_intercept=True))

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        given = dask_frames.gathered(name, given, expected=True)
        checks.unmasked(name, given)
        if isinstance(given, np.ndarray) and len(fields := given.dtype.names or ()) == 2:
            in_order = sorted(fields, key=lambda field: given.dtype[field].kind == "b")
            given = np.column_stack([given[field] for field in in_order])
        b = checks.numeric(name, given)
        if b.ndim != 2 or b.shape[1] != 2 or b.dtype.kind == "c":
            raise ValueError(
                f"{name} must have two real columns, time and event, for loss='cox'; "
                f"it has shape {b.shape}"
            )
        if not np.isfinite(b[:, 0]).all():
            row = int(np.isfinite(b[:, 0]).argmin())
            raise ValueError(f"{name} must have finite times, but row {row} has {b[row, 0]}")
        if not np.isin(b[:, 1], (0, 1)).all():
            raise ValueError(
                f"{name} must have the time in its first column and the event in its second: "
                "1 where it happened, and 0 where the time is censored"
            )
        return b

    @staticmethod
    def targets_of(responses: Array) -> Shape:
        return ()

    def check(self) -> None:
        super().check()
        if not self._events.any():
            raise ValueError(
                f"{self.data.name} has no events with positive weight: all are censored"
            )

    def check_held_out(self) -> None:
        if self._sets.order.size < 2:
            raise ValueError(f"{self.data.name} has no event at which another row is at risk")

    @lazy
    def _events(self) -> Array:
        return self.data.b[1] * self.data.all_weights

    @lazy
    def _sets(self) -> _RiskSets:
        (times, events), weights = self.data.b, self.data.all_weights
        order = np.flatnonzero(
            (weights > 0) & (times >= times[self._events > 0].min(initial=np.inf))
        )
        order = order[np.argsort(-times[order], kind="stable")]
        times, events, weights = -times[order], events[order], weights[order]
        moments, owners = np.unique(times[events > 0], return_inverse=True)
        totals = np.bincount(owners, weights[events > 0])
        ties = totals if are_counts(self.data.all_weights) else 1.0 * np.bincount(owners)
        ends = np.searchsorted(times, moments, side="right")
        return _RiskSets(order, weights, events, ends, *_nodes(ties, totals))

    @lazy
    def _least(self) -> float:
        """The loss when each time's events have equal u, far above those of all later rows."""
        _, _, _, _, ends, nodes = self._sets
        if not ends.size:
            return 0.0
        totals = np.add.reduceat(nodes[:, 1], np.r_[0, ends[:-1]])
        return float(totals @ np.log(totals) + nodes[:, 1] @ np.log1p(-nodes[:, 0]))

    def at(self, u: Array) -> Evaluation:
        expected = np.zeros(u.shape)
        value = partial_likelihood(u[0], *self._sets, expected[0]) - self._least
        bends = np.maximum(expected, self._events / LONGEST_STEP)
        pointwise = Pointwise(np.empty((0, u.shape[1])), expected - self._events, bends)
        return Evaluation(pointwise, max(value, 0.0) if np.isfinite(value) else np.inf)

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        return np.zeros(1), known or self.at(u)

    def intercept(self, x: Array) -> Array:
        return np.zeros(1)

    def floor(self, tol: float) -> float:
        """The loss is a difference of sums, so it has their rounding even where it is 0."""
        return super().floor(tol) + 1e-7 * float(self._events.sum())

    def score(self, u: Array) -> float:
        """Harrell's concordance."""
        times, events = self.data.b
        order, ranks = np.lexsort((events, -times)), np.unique(u[0], return_inverse=True)[1]
        right, pairs = concordant(
            *(part[order] for part in (times, events, ranks, self.data.all_weights))
        )
        if not pairs:
            raise ValueError(
                f"{self.data.name} has no event that another row outlasts, so no concordance"
            )
        return right / pairs

    def constant(self) -> float:
        return self._least
