"""Cox's proportional hazards loss: minus the log partial likelihood, with Efron's (1977) ties.

At a time with d events, let R be the sum of exp(u) over the rows still at risk, and T that over
the events. The time adds

    sum_{j < d} log(R - (j / d) T)  -  the sum of u over the events.

With strata, each has its own times and rows at risk, and their losses are added.

Whole weights count rows, so d can be huge. Beyond its first terms, the sum over j is therefore
taken by Gaussian quadrature. This module sorts the rows and prepares the quadrature once, and
`_kernels.cox` evaluates the loss.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._inputs import checks, dask_frames
from .._kernels import vectors
from .._kernels.cox import concordant, from_expected_events, partial_likelihood
from .._runtime.layout import Shape
from .._runtime.lazy import lazy
from .base import Array, Data, are_counts
from .glm import LONGEST_STEP, Derivatives, Evaluation, GLMLoss, Move

_EXACT_TIES = 64  # So many terms of Efron's sum are taken one by one, and the rest by quadrature.
_NODES_PER_BLOCK = 8  # A block is one doubling of the ties. This makes its sum exact to 1e-12.
_FLOOR_PER_EVENT = 1e-7  # The part of `Loss.floor` that covers the rounding of one event's term.


@lru_cache(256)
def _quadrature_rule(ties: int) -> Array:
    """Return rows (f, weight) that give the mean of log(R - f T) over f = 0, 1 / ties, ....

    That function is smooth except near f = 1. So the terms are counted from there: the first are
    exact, and then come blocks that double in length. Each block has Gauss's rule for a sum over
    equally spaced points, whose nodes are the eigenvalues of a Jacobi matrix (Golub and Welsch).
    """
    positions = [1.0 + np.arange(_EXACT_TIES)]
    weights = [np.ones(_EXACT_TIES)]
    start = _EXACT_TIES
    while start < ties:
        length = min(start, ties - start)
        k = np.arange(1.0, min(_NODES_PER_BLOCK, length))
        off_diagonal = k * np.sqrt((length**2 - k**2) / (16 * k**2 - 4))
        nodes, eigenvectors = np.linalg.eigh(np.diag(off_diagonal, -1))
        positions.append(start + (length + 1) / 2 + nodes)
        weights.append(length * eigenvectors[0] ** 2)
        start += length
    return np.column_stack([1 - np.concatenate(positions) / ties, np.concatenate(weights) / ties])


def _efron_nodes(ties: Array, weights: Array) -> tuple[Array, Array]:
    """Return `_RiskSets.node_ends` and `nodes`, given each time's count and weight of events."""
    lengths = ties.astype(np.int64)
    large = np.flatnonzero(ties > _EXACT_TIES)
    rules = [_quadrature_rule(int(count)) for count in ties[large]]
    lengths[large] = [len(rule) for rule in rules]
    ends = np.cumsum(lengths)
    # Every time first gets the exact rows (j / d, 1 / d). The large ones are then overwritten.
    j = np.arange(lengths.sum()) - np.repeat(ends - lengths, lengths)
    nodes = np.column_stack([j, np.ones(j.size)]) / np.repeat(ties, lengths)[:, None]
    for end, rule in zip(ends[large], rules, strict=True):
        nodes[end - len(rule) : end] = rule
    nodes[:, 1] *= np.repeat(weights, lengths)
    return ends, nodes


class _RiskSets(NamedTuple):
    """The arguments of `partial_likelihood` that do not change with u."""

    order: Array  # The rows that are at risk at some event, by stratum and falling time.
    weights: Array  # The sample weights, in that order.
    events: Array  # 1 for an event and 0 for a censored time, in that order.
    ends: Array  # For each time with events, where the rows that are at risk end in that order.
    is_latest: Array  # For each such time, whether it is the latest of its stratum.
    node_ends: Array  # For each such time, where its rows of `nodes` end.
    nodes: Array  # Rows (f, weight): the terms weight * log(R - f T) of Efron's sum.

    def time_indices(self) -> tuple[Array, Array, list[Array]]:
        """Return the latest time at which each row is at risk, each node's, and each stratum's."""
        times = np.arange(self.ends.size)
        of_rows = np.searchsorted(self.ends, np.arange(self.order.size), side="right")
        of_nodes = np.repeat(times, np.diff(self.node_ends, prepend=0))
        return of_rows, of_nodes, np.split(times, np.flatnonzero(self.is_latest)[1:])


class CoxLoss(GLMLoss, name="cox"):
    """Cox's loss. `Data.b` has two rows, the times and the event indicators, for one target.

    Adding a constant to u changes nothing. So the columns are always centred, as for an intercept,
    and the intercept is 0.

    Whole weights count rows, also among ties. Tied events with other weights count one each, at
    their mean weight.
    """

    sums_over_rows = False
    is_shift_invariant = True
    is_survival = True

    def __init__(self, data: Data) -> None:
        super().__init__(data._replace(fit_intercept=True))

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        given = dask_frames.gathered(name, given, quietly=True)
        checks.unmasked(name, given)
        fields = given.dtype.names if isinstance(given, np.ndarray) else None
        if fields and len(fields) == 2:  # In a record array, a boolean field is the event.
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
        if not self._event_weights.any():
            raise ValueError(
                f"{self.data.name} has no events with positive weight: all are censored"
            )

    def check_held_out(self) -> None:
        if self._risk_sets.order.size <= self._risk_sets.is_latest.sum():
            raise ValueError(f"{self.data.name} has no event at which another row is at risk")

    @lazy
    def _event_weights(self) -> Array:
        return self.data.b[1] * self.data.all_weights

    @lazy
    def _strata(self) -> Array:
        return np.zeros(self.data.b.shape[1], np.int64)

    @lazy
    def _risk_sets(self) -> _RiskSets:
        times, events = self.data.b[:2]
        weights, strata = self.data.all_weights, self._strata
        # One key orders the rows by stratum, and then from the last time to the first.
        keys = strata * times.size + np.unique(-times, return_inverse=True)[1]
        first_events = np.full(strata.max() + 1, -1)  # The earliest event has the largest key.
        has_event = self._event_weights > 0
        np.maximum.at(first_events, strata[has_event], keys[has_event])
        order = np.flatnonzero((weights > 0) & (keys <= first_events[strata]))
        order = order[np.argsort(keys[order], kind="stable")]
        keys, events, weights = keys[order], events[order], weights[order]
        event_keys, time_of_event = np.unique(keys[events > 0], return_inverse=True)
        totals = np.bincount(time_of_event, weights[events > 0])
        if are_counts(self.data.all_weights):
            ties = totals
        else:
            ties = np.bincount(time_of_event).astype(float)
        ends = np.searchsorted(keys, event_keys, side="right")
        is_latest = np.diff(event_keys // times.size, prepend=-1) > 0
        return _RiskSets(order, weights, events, ends, is_latest, *_efron_nodes(ties, totals))

    @lazy
    def _infimum(self) -> float:
        """The loss when each time's events have equal u, far above those of all later rows."""
        node_ends = self._risk_sets.node_ends
        if not node_ends.size:
            return 0.0
        fractions, weights = self._risk_sets.nodes.T
        totals = np.add.reduceat(weights, np.r_[0, node_ends[:-1]])
        return float(totals @ np.log(totals) + weights @ np.log1p(-fractions))

    def after(self, move: Move) -> Evaluation:
        """Return the loss, whose slopes are each row's expected events less its observed ones.

        The expected events also bound the Hessian's diagonal, and stand in for it. The move's shift
        is left out, since a constant changes nothing.
        """
        u, du = np.empty(move.u.shape), np.ascontiguousarray(move.du)
        vectors.combine(np.ascontiguousarray(move.u), move.t, du, u)
        slopes, curvatures = np.zeros(u.shape), np.empty(u.shape)
        # The first kernel leaves the expected events in `slopes`, and the second converts them.
        value = partial_likelihood(u[0], *self._risk_sets, slopes[0]) - self._infimum
        slope_along, *sums = from_expected_events(
            self._event_weights, LONGEST_STEP, du[0], slopes[0], curvatures[0]
        )
        value = max(value, 0.0) if np.isfinite(value) else np.inf
        return Evaluation(u, Derivatives(slopes, curvatures), value, slope_along, *np.c_[sums])

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        return np.zeros(1), known or self.at(u)

    def intercept(self, x: Array) -> Array:
        return np.zeros(1)

    def floor(self, tol: float) -> float:
        """Return a raised floor: the loss is a difference of sums, with rounding even at 0."""
        return super().floor(tol) + _FLOOR_PER_EVENT * float(self._event_weights.sum())

    def score(self, u: Array) -> float:
        """Return Harrell's concordance: the share of comparable pairs that u puts in order.

        Only rows of one stratum are comparable.
        """
        (times, events), weights = self.data.b[:2], self.data.all_weights
        order = np.lexsort((events, -times, self._strata))
        in_order = pairs = 0.0
        for rows in np.split(order, np.flatnonzero(np.diff(self._strata[order])) + 1):
            ranks = np.unique(u[0, rows], return_inverse=True)[1]
            found = concordant(times[rows], events[rows], ranks, weights[rows])
            in_order, pairs = in_order + found[0], pairs + found[1]
        if not pairs:
            raise ValueError(
                f"{self.data.name} has no event that another row outlasts, so no concordance"
            )
        return in_order / pairs

    def baseline_hazards(self, u: Array) -> dict[int, tuple[Array, Array]]:
        """Return each stratum's times of events, and the log of its cumulative hazard at u = 0.

        Ties are treated as in the loss: a time adds ``sum_j 1 / (R - (j / d) T)``. The sums are
        taken in logarithms, since u need not be near zero.
        """
        order, weights, events, ends, _, _, nodes = self._risk_sets
        log_terms, strata = u[0, order] + np.log(weights), self._strata[order]
        by_stratum = np.split(log_terms, np.flatnonzero(np.diff(strata)) + 1)
        log_risks = np.concatenate([np.logaddexp.accumulate(each) for each in by_stratum])[ends - 1]
        time_of_row, time_of_node, times_by_stratum = self._risk_sets.time_indices()
        tied_shares = np.bincount(time_of_row, events * np.exp(log_terms - log_risks[time_of_row]))
        sums = np.bincount(
            time_of_node, nodes[:, 1] / (1 - nodes[:, 0] * tied_shares[time_of_node])
        )
        log_hazards = np.log(sums) - log_risks
        last_rows, found = order[ends - 1], {}
        for falling in times_by_stratum:
            rising = falling[::-1]
            times = self.data.b[0, last_rows[rising]]
            found[int(strata[ends[rising[0]] - 1])] = (
                times,
                np.logaddexp.accumulate(log_hazards[rising]),
            )
        return found

    def within_strata(self, V: Array) -> Array:
        """Return the rows of V less their means in each stratum, with 0 for a row never at risk."""
        order, found = self._risk_sets.order, np.zeros(V.shape)
        strata = np.unique(self._strata[order], return_inverse=True)[1]
        starts = np.flatnonzero(np.diff(strata, prepend=-1))
        means = np.add.reduceat(V[:, order], starts, axis=1) / np.bincount(strata)
        found[:, order] = V[:, order] - means[:, strata]
        return found

    def scores_and_information(self, u: Array, V: Array) -> tuple[Array, Array]:
        """Return the rows' score residuals, and the Hessian, for the columns that are V's rows.

        Each term of Efron's sum compares the events with a mean of V over the rows at risk. Such
        a term is a node: `fractions` is the part of the tied risk that it leaves out, and `shares`
        is its weight. Within a stratum, the rows run from the latest time to the earliest.
        """
        order, weights, events, ends, is_latest, node_ends, nodes = self._risk_sets
        time_of_row, time_of_node, times_by_stratum = self._risk_sets.time_indices()
        first_rows, first_nodes = np.r_[0, ends[:-1]], np.r_[0, node_ends[:-1]]
        stratum_of_row = (np.cumsum(is_latest) - 1)[time_of_row]
        tops = np.maximum.reduceat(u[0, order], first_rows[is_latest])
        risks = weights * np.exp(u[0, order] - tops[stratum_of_row])
        V1 = np.vstack([V[:, order], np.ones(order.size)])  # Its last row gives the plain sums.

        def running(by_time: Array, step: int) -> Array:
            """Accumulate within each stratum, from its latest time or else from its earliest."""
            parts = [
                by_time[:, times[::step]].cumsum(axis=1)[:, ::step] for times in times_by_stratum
            ]
            return np.hstack(parts)

        def over_nodes(values: Array) -> Array:
            return np.add.reduceat(values, first_nodes, axis=1)

        at_risk = running(np.add.reduceat(V1 * risks, first_rows, axis=1), 1)
        tied = np.add.reduceat(V1 * (risks * events), first_rows, axis=1)
        fractions, shares = nodes.T
        sums = at_risk[:, time_of_node] - fractions * tied[:, time_of_node]
        means, hazards = sums / sums[-1], shares / sums[-1]
        # A row's expected events, and their sum of the means that it was compared with.
        expected = running(over_nodes(means * hazards), -1)[:, time_of_row]
        expected -= events * over_nodes(means * hazards * fractions)[:, time_of_row]
        expected *= risks
        at_events = over_nodes(means * shares)
        observed = weights * events * (V1 - (at_events / at_events[-1])[:, time_of_row])
        scores = np.zeros(V.shape)
        scores[:, order] = (observed - expected[-1] * V1 + expected)[:-1]
        information = (V1 * expected[-1]) @ V1.T - (means * shares) @ means.T
        return scores, information[:-1, :-1]

    def constant(self) -> float:
        return self._infimum


class StratifiedCoxLoss(CoxLoss):
    """Cox's loss with a baseline hazard for each stratum. A third row of `Data.b` numbers them."""

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        """Return the responses as they are, since the estimator has checked and joined them."""
        return given

    @lazy
    def _strata(self) -> Array:
        return self.data.b[2].astype(np.int64)
