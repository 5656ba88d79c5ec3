"""The baseline hazards of Cox's model, and the survival curves from them.

Fitted estimators hold `Baselines`, so that class must stay in this module for their pickles.
"""

from typing import Any, NamedTuple

import numpy as np

from .._inputs import checks, labels

Array = np.ndarray


class Baselines(NamedTuple):
    """The labels of the strata, or None if there are none, and each stratum's hazard.

    A hazard is the times of the events, and the logarithm of the cumulative hazard at each.
    """

    labels: list[Any] | None
    hazards: list[tuple[Array, Array]]

    def with_hazards(self, found: dict[int, tuple[Array, Array]]) -> "Baselines":
        """Return the baselines with these strata's hazards. The other strata had no events."""
        count, none = len(self.labels or [None]), (np.empty(0), np.empty(0))
        return self._replace(hazards=[found.get(code, none) for code in range(count)])

    def _codes(self, strata: Any, n_rows: int) -> Array:
        if self.labels is None and strata is not None:
            raise ValueError("strata was not given to fit, so predictions take none")
        if self.labels is None:
            return np.zeros(n_rows, int)
        if strata is None:
            raise ValueError("strata was given to fit, so predict_survival needs it too")
        values, codes = labels.encoded("strata", strata, n_rows)
        places = labels.Index(self.labels).places(values)
        if (is_new := places == len(self.labels)).any():
            new = values[is_new.argmax()]
            raise ValueError(f"strata has the label {new!r}, for which fit saw no rows")
        return places[codes]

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
