"""Tables with factors: the flights as a frame, and generated clicks in Parquet files."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import datasets, workloads


class Table(NamedTuple):
    """A frame and its target, with the estimators' arguments that give its terms."""

    X: Any
    y: np.ndarray
    terms: dict[str, Any]


def flights(factors: list[list[str]] = workloads.FLIGHT_FACTORS, scale: float = 1.0) -> Table:
    """Return the columns behind these factors and interactions, and the arrival delays."""
    frame = datasets.read("nycflights13", "flights").dropna(subset=["arr_delay"])
    frame = frame.iloc[:: round(1 / scale)]
    X = frame[[*dict.fromkeys(name for factor in factors for name in factor)]]
    terms = {
        "categorical": [*X.select_dtypes("number")],
        "interactions": [tuple(factor) for factor in factors if len(factor) > 1],
    }
    return Table(X, frame["arr_delay"].to_numpy(float), terms)


CLICK_LEVELS = np.geomspace(10, 500_000, 12).round().astype(int)
_CLICK_SPREADS = np.resize([0.5, 0.1, 0.3], 12)  # of each factor's effects on the log-odds
_CLICK_FILES = 20


def clicks(rows: int, seed: int = 1) -> Path:
    """Return a folder of Parquet files: 12 text columns, 3 numeric ones, and the label "click".

    The levels' frequencies follow Zipf's law. Every seed has the same effects, and the column
    "log_odds" has their sum. The files are kept in the folder SR3NB_DATA, or else in build/perf.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    folder = Path(os.environ.get("SR3NB_DATA", "build/perf")) / f"clicks-{rows}-{seed}"
    if folder.exists():
        return folder
    rng = np.random.default_rng(0)
    effects = [rng.normal(0, s, n) for s, n in zip(_CLICK_SPREADS, CLICK_LEVELS, strict=True)]
    names = pa.array([f"id{level:x}" for level in range(CLICK_LEVELS.max())])
    unfinished, m = folder.with_suffix(".part"), rows // _CLICK_FILES
    unfinished.mkdir(parents=True, exist_ok=True)
    for number in range(_CLICK_FILES):
        rng = np.random.default_rng([seed, number])
        numbers = rng.standard_normal((3, m))
        columns = {f"number{j}": values * 10.0**j for j, values in enumerate(numbers)}
        u = np.array([0.5, -0.3, 0.0]) @ numbers - 1.5
        for j, own in enumerate(effects):
            ends = np.cumsum(1 / np.arange(1, own.size + 1))
            codes = np.searchsorted(ends, rng.random(m) * ends[-1])
            columns[f"text{j}"] = names.take(codes)
            u += own[codes]
        columns |= {"log_odds": u, "click": rng.logistic(size=m) < u}
        pq.write_table(pa.table(columns), unfinished / f"{number:02}.parquet")
    return unfinished.rename(folder)
