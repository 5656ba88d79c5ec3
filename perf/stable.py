"""StableOptimizer beside PySINDy's TrappingSR3, StableLinearSR3 and plain SR3."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pysindy
from scipy.linalg import expm

from sr3nb.sindy import StableOptimizer

from .dynamics import SYSTEMS, escapes, record
from .harness import Report, Row, run_sections

LAMS = 0.1, 1, 10, 100, 1000, 1e4  # PySINDy's two have only convex penalties


def _fit(
    make: Callable[[], Any], t: np.ndarray, x: np.ndarray, library: Any = None
) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    model = pysindy.SINDy(make(), library).fit(x, t=t)
    return model.coefficients(), time.perf_counter() - start


def _trapping(lam: float) -> Any:
    return pysindy.TrappingSR3(_n_tgts=3, _include_bias=True, reg_weight_lam=lam, eta=1e4)


def _rows(
    name: str, truth: np.ndarray, records: list[Any], peer: str, make: Any, library: Any = None
) -> Iterator[Row]:
    """The peer gets the lam with the fewest wrong terms. Terms below 1e-3 are not counted."""

    def row(optimizer: str, make: Any) -> Row:
        fits, seconds = zip(*(_fit(make, *each, library) for each in records), strict=True)
        kept = abs(np.array(fits)) > 1e-3
        return {
            "system": f"{name}, {np.count_nonzero(truth)} terms",
            "optimizer": optimizer,
            "terms": kept.sum() / len(fits),
            "wrong or missing": (kept != (truth != 0)).sum() / len(fits),
            "s": np.median(seconds),
        }

    yield row("StableOptimizer", StableOptimizer)
    yield min(
        (row(f"{peer}, lam {lam:g}", partial(make, lam)) for lam in LAMS),
        key=lambda row: row["wrong or missing"],
    )


def terms(report: Report) -> list[Row]:
    seeds, rows = range(1 if report.quick else 3), []
    for name, system in SYSTEMS.items():
        records = [record(system, 0.01, seed) for seed in seeds]
        rows += _rows(name, system.coefficients, records, "TrappingSR3", _trapping)
    chain, t = 2 * (np.eye(6, k=1) - np.eye(6, k=-1)) - 0.2 * np.eye(6), np.arange(0, 10, 0.01)
    x = np.array([expm(chain * moment)[:, 0] for moment in t])
    records = [
        (t, x + 0.01 * x.std() * np.random.default_rng(seed).standard_normal(x.shape))
        for seed in seeds
    ]
    linear = pysindy.PolynomialLibrary(1, include_bias=False)
    return [
        *rows,
        *_rows(
            "a damped chain", chain, records, "StableLinearSR3", pysindy.StableLinearSR3, linear
        ),
    ]


def blow_ups(report: Report) -> list[Row]:
    """Half a time unit of Lorenz under 5% noise, and starts 200 from the origin."""
    count, rows = 2 if report.quick else 10, []
    starts = np.random.default_rng(0).standard_normal((10 if report.quick else 100, 3))
    starts *= 200 / np.linalg.norm(starts, axis=1, keepdims=True)
    records = [
        record(SYSTEMS["Lorenz"]._replace(duration=0.5), 0.05, seed) for seed in range(count)
    ]
    for name, make in (
        ("StableOptimizer", StableOptimizer),
        ("PySINDy's SR3", pysindy.SR3),
        ("TrappingSR3, lam 0.1", partial(_trapping, 0.1)),
    ):
        fits, seconds = zip(*(_fit(make, *each) for each in records), strict=True)
        lost = sum(any(escapes(W, start, 1, 1e5) for start in starts) for W in fits)
        rows.append(
            {
                "optimizer": name,
                f"models that blow up, of {count}": lost,
                "terms": np.mean(abs(np.array(fits)) > 1e-3) * 30,
                "s": np.median(seconds),
            }
        )
    return rows


SECTIONS = {"stable-terms": terms, "stable-blow-ups": blow_ups}

if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
