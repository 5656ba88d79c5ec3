"""What each special route gains: a whole call with the route switched off, over the same with it.

A route should gain 1.5 times on some workload. RESULTS.md gives the reason for each exception.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import sr3nb
from sr3nb import applications
from sr3nb.estimators import SR3ClassifierCV, SR3Subset

from .. import harness, internals
from ..data import datasets, workloads
from ..harness import Report
from ..publish import Row

# The route, the threshold and value that switch it off, and a function that prepares each call.
Route = tuple[str, str, float, dict[str, Callable[[], Callable[[], Any]]]]


def routes(scale: float) -> Iterator[Route]:
    @cache
    def work(name: str) -> workloads.Workload:
        return {**workloads.SPARSE, **workloads.DENSE, "text-70x": workloads.huge}[name](scale)

    def solves(*names: str, **options: Any) -> dict[str, Any]:
        return {name: lambda name=name: partial(work(name).solve, **options) for name in names}

    def path(name: str) -> dict[str, Any]:
        return {f"{name}, path": lambda: lambda: work(name).problem().path()}

    def eight_targets() -> Callable[[], Any]:
        data = work("insteval")
        b = data.b[:, None] + np.random.default_rng(0).standard_normal((data.b.size, 8))
        return partial(sr3nb.solve, data.A, b, lam=data.lam, kappa=data.kappa)

    def trimmed() -> Callable[[], Any]:
        A, b, _ = workloads.library(True, scale)
        return partial(sr3nb.solve, A, b, lam=1.0, trim=0.05)

    def tasks() -> Callable[[], Any]:
        rng = np.random.default_rng(0)
        As = rng.standard_normal((7, 150, 200))
        truth = rng.standard_normal((3, 200))[np.arange(7) % 3]
        return partial(
            applications.fuse_tasks, list(As), list(np.einsum("kij,kj->ki", As, truth)), lam=10
        )

    def indicators(share: float, form: Callable[..., Any]) -> tuple[Any, np.ndarray]:
        rng = np.random.default_rng(0)
        X = 1.0 * (rng.random((2000, 500)) < share) * rng.random((2000, 500))
        return form(X), X[:, ::50].sum(axis=1) + 0.3 * rng.standard_normal(2000)

    def factored() -> Callable[[], Any]:
        return partial(
            sr3nb.solve, *indicators(0.5, sp.csr_array), lam=1.0, linear_solver="cholesky"
        )

    def labels(share: float, form: Callable[..., Any]) -> Callable[[], Any]:
        X, y = indicators(share, form)
        return partial(SR3ClassifierCV(refit=False).fit, X, y > np.median(y))

    def subset() -> Callable[[], Any]:
        X, y = datasets.evenly_planted(3000, 200)
        return partial(SR3Subset(loss="logistic").fit, X, y > 0)

    inf = math.inf
    dense_by_cg = solves("dense tall", "dense wide", linear_solver="cg")
    sparse_array = {"labels, 2% full array": partial(labels, 0.02, np.asarray)}
    yield "unrolled one-hot rows", "UNROLL_UP_TO_WIDTH", 0, solves("flights", "insteval")
    yield "eight targets in SIMD lanes", "LANES_FROM_TARGETS", inf, {"insteval": eight_targets}
    yield "block of heavy columns", "HEAVY_BLOCK_UP_TO_COLUMNS", 0, solves("flights", "insteval")
    yield "fused dense kernels", "DENSE_KERNELS_FROM_ENTRIES", inf, dense_by_cg
    yield "tall A as a triangle", "COMPRESS_FROM_ENTRIES", inf, path("dense tall")
    yield "downdated Gram matrix", "DOWNDATE_UP_TO_COLUMNS", 0, {"trimmed library": trimmed}
    yield "homotopy", "HOMOTOPY_PATH_FROM_LAMS", inf, path("dense square")
    yield "blocks of fused tasks", "BLOCKS_UP_TO_ENTRIES", 0, {"7 tasks": tasks}
    yield "dense copy for a factor", "DENSE_FROM_SHARE", inf, {"half-full CSR": factored}
    yield "explicit Hessian", "HESSIAN_UP_TO_PASSES", 0, {"logistic subset, 3000 x 200": subset}
    yield "zeros dropped", "SPARSE_UP_TO_SHARE", 0, sparse_array
    yield "prefetching", "PREFETCH_FROM_COLUMNS", inf, solves("text-70x")


def gains(report: Report) -> list[Row]:
    rows = []
    for route, threshold, value, calls in routes(report.scale):
        for name, prepare in calls.items():
            call = prepare()
            sides = {"with": call, "without": internals.with_threshold(threshold, value, call)}
            if "70x" not in name:  # Beside so long a call, loading the kernels is nothing.
                harness.race(sides, repeats=1)
            seconds = harness.race(sides, repeats=3).seconds
            gain = seconds["without"] / seconds["with"]
            rows.append(
                {"route": route, "workload": name, "s": seconds["with"], "times faster": gain}
            )
    return rows


if __name__ == "__main__":
    harness.run_suite(__doc__, {"routes": gains})
