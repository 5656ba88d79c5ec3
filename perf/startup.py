"""A new process that imports a package and fits once, with Numba's cache empty and warm."""

import os
import pickle
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import datasets
from .harness import Report, Row, compared, race
from .pages import ROOT

_LOAD = (
    "import pathlib, pickle, sys; A, b, lam = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())"
)
_SOLVE = "import sr3nb; sr3nb.solve(A, b, lam=lam)"
_SEARCH = "from sr3nb.estimators import SR3RegressorCV; SR3RegressorCV().fit(A, b)"
_SKGLM = "import skglm; skglm.Lasso(alpha=2 * lam / len(b), fit_intercept=False).fit(A, b)"


def _square(m: int) -> tuple[Any, np.ndarray, float]:
    rng = np.random.default_rng(0)
    A = sp.csc_matrix((rng.random(10 * m), (np.arange(10 * m) // 10, rng.integers(m, size=10 * m))))
    return A, rng.standard_normal(m), 1.0


def _process(code: str, data: Path, cache: Path) -> None:
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", f"{_LOAD}; {code}", data]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


def first_calls(report: Report) -> list[Row]:
    small = (*datasets.small(), 30.0)
    cases = {  # the data, our call, and the target with an empty cache
        "first solve, dense 240 x 100": (small, _SOLVE, 1),
        "first SR3RegressorCV, dense 240 x 100": (small, _SEARCH, 1),
        "first solve, sparse, 1,000 rows": (_square(1000), _SOLVE, 1),
        "first solve, sparse, 50,000 rows": (_square(50_000), _SOLVE, 0.333),
    }
    rows = []
    for name, (data, code, wanted) in [*cases.items()][: 2 if report.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(pickle.dumps(data))
            runs = {
                side: partial(_process, each, path, Path(folder, side))
                for side, each in {"ours": code, "peer": _SKGLM}.items()
            }
            empty, warm = race(runs, 1), race(runs, 1 if report.quick else 3)
        rows.append(compared(f"{name}, cache empty", "skglm lasso", empty, wanted))
        rows.append(compared(f"{name}, cache warm", "skglm lasso", warm, 3))
    return rows
