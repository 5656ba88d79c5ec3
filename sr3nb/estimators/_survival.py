"""The baseline hazards of Cox's model, by Breslow's estimator, and the survival curves from them.

Fitted estimators hold `Baselines`, so that class must stay in this module for their pickles.
"""

from typing import Any, NamedTuple

import numpy as np

from .._inputs import checks
from ._groups import encode_groups

Array = np.ndarray


def _breslow(times: Array, events: Array, weights: Array, u: Array) -> tuple[Array, Array]:
    """Return the times of the events, and the logarithm of the cumulative hazard at u = 0.

    Each time adds its events over the sum of exp(u) among the rows at risk. The sums are taken in
    logarithms, since u need not be near zero.
    """
    order = np.argsort(times)
    times, events, weights, u = times[order], events[order] > 0, weights[order], u[order]
    log_risks = np.logaddexp.accumulate((u + np.log(weights))[::-1])[::-1]
    event_times, places = np.unique(times[events], return_inverse=True)
    log_hazards = np.log(np.bincount(places, weights[events]))
    log_hazards -= log_risks[np.searchsorted(times, event_times)]
    return event_times, np.logaddexp.accumulate(log_hazards)


class Baselines(NamedTuple):
    """The labels of the strata, or None if there are none, and each stratum's `_breslow`."""

    labels: list[Any] | None
    hazards: list[tuple[Array, Array]]

    @classmethod
    def of(cls, labels: list[Any] | None, y: Array, weights: Array, u: Array) -> "Baselines":
        """Estimate them from the linear predictor u. With strata, y's third column numbers them."""
        codes = np.zeros(len(y), int) if labels is None else y[:, 2].astype(int)
        order = np.argsort(codes, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(codes))[:-1])
        members = [rows[weights[rows] > 0] for rows in members]
        return cls(labels, [_breslow(y[i, 0], y[i, 1], weights[i], u[i]) for i in members])

    def _codes(self, strata: Any, n_rows: int) -> Array:
        if self.labels is None and strata is not None:
            raise ValueError("strata was not given to fit, so predictions take none")
        if self.labels is None:
            return np.zeros(n_rows, int)
        if strata is None:
            raise ValueError("strata was given to fit, so predict_survival needs it too")
        labels, codes = encode_groups(strata, n_rows, "strata")
        known = {label: code for code, label in enumerate(self.labels)}
        if new := [label for label in labels if label not in known]:
            raise ValueError(f"strata has the label {new[0]!r}, for which fit saw no rows")
        return np.array([known[label] for label in labels])[codes]

    def survival(self, u: Array, times: Any, strata: Any) -> Array:
        """Return the survival probability S(t) for each row and time."""
        times = np.atleast_1d(checks.array("times", times, real=True))
        if times.ndim != 1:
            raise ValueError(f"times must be a list of numbers, got shape {times.shape}")
        used, codes = np.unique(self._codes(strata, len(u)), return_inverse=True)
        log_hazards = np.array(
            [
                np.append(-np.inf, logs)[np.searchsorted(event_times, times, side="right")]
                for event_times, logs in (self.hazards[code] for code in used)
            ]
        )
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(log_hazards[codes] + u[:, None]))
