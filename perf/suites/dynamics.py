"""StableOptimizer beside PySINDy's TrappingSR3, StableLinearSR3 and plain SR3."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pysindy
from scipy.linalg import expm

from sr3nb.sindy import StableOptimizer

from .. import harness
from ..data.dynamics import SYSTEMS, escapes, record
from ..harness import Report, Row

PEER_LAMS = 0.1, 1, 10, 100, 1000, 1e4
# PySINDy's stable optimizers have only convex penalties, so a smaller term counts as zero.
LEAST_TERM = 1e-3

Record = tuple[np.ndarray, np.ndarray]  # times and states


def _fit_each(
    make: Callable[[], Any], records: Sequence[Record], library: Any = None
) -> tuple[np.ndarray, float]:
    """Return the coefficients that a new optimizer finds in each record, and the median time."""

    def fit(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return pysindy.SINDy(make(), library).fit(x, t=t).coefficients()

    seconds, fits = zip(*(harness.timed(partial(fit, *each)) for each in records), strict=True)
    return np.array(fits), np.median(seconds)


def _trapping(lam: float) -> Any:
    return pysindy.TrappingSR3(_n_tgts=3, _include_bias=True, reg_weight_lam=lam, eta=1e4)


def _term_rows(
    name: str, truth: np.ndarray, records: list[Record], peer: str, make: Any, library: Any = None
) -> list[Row]:
    """Return the rows of sr3nb and of a peer, which gets the lam with the fewest wrong terms."""

    def row(optimizer: str, make: Callable[[], Any]) -> Row:
        fits, seconds = _fit_each(make, records, library)
        kept = abs(fits) > LEAST_TERM
        return {
            "system": f"{name}, {np.count_nonzero(truth)} terms",
            "optimizer": optimizer,
            "terms": kept.sum() / len(fits),
            "wrong or missing": (kept != (truth != 0)).sum() / len(fits),
            "s": seconds,
        }

    ours = row("StableOptimizer", StableOptimizer)
    theirs = (row(f"{peer}, lam {lam:g}", partial(make, lam)) for lam in PEER_LAMS)
    return [ours, min(theirs, key=lambda row: row["wrong or missing"])]


def terms(report: Report) -> list[Row]:
    """Count the wrong terms under 1% noise, for two quadratic systems and a linear one."""
    seeds = range(1 if report.quick else 3)
    rows = []
    for name, system in SYSTEMS.items():
        records = [record(system, 0.01, seed) for seed in seeds]
        rows += _term_rows(name, system.coefficients, records, "TrappingSR3", _trapping)
    chain = 2 * (np.eye(6, k=1) - np.eye(6, k=-1)) - 0.2 * np.eye(6)
    t = np.arange(0, 10, 0.01)
    x = np.array([expm(chain * moment)[:, 0] for moment in t])
    records = [
        (t, x + 0.01 * x.std() * np.random.default_rng(seed).standard_normal(x.shape))
        for seed in seeds
    ]
    linear = pysindy.PolynomialLibrary(1, include_bias=False)
    return rows + _term_rows(
        "a damped chain", chain, records, "StableLinearSR3", pysindy.StableLinearSR3, linear
    )


def blow_ups(report: Report) -> list[Row]:
    """Count the models of a short, noisy record of Lorenz that blow up from a distant start."""
    count = 2 if report.quick else 10
    starts = np.random.default_rng(0).standard_normal((10 if report.quick else 100, 3))
    starts *= 200 / np.linalg.norm(starts, axis=1, keepdims=True)
    short = SYSTEMS["Lorenz"]._replace(duration=0.5)
    records = [record(short, 0.05, seed) for seed in range(count)]
    optimizers = {
        "StableOptimizer": StableOptimizer,
        "PySINDy's SR3": pysindy.SR3,
        "TrappingSR3, lam 0.1": partial(_trapping, 0.1),
    }
    rows = []
    for name, make in optimizers.items():
        fits, seconds = _fit_each(make, records)
        blown_up = sum(any(escapes(W, start, 1, 1e5) for start in starts) for W in fits)
        row = {"optimizer": name, f"models that blow up, of {count}": blown_up}
        rows.append({**row, "terms": (abs(fits) > LEAST_TERM).sum() / count, "s": seconds})
    return rows


SECTIONS = {"stable-terms": terms, "stable-blow-ups": blow_ups}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
