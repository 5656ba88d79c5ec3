"""What each special route gains: a whole call with the route switched off, over the same with it.

A route is kept only if it gains 1.5 times on some workload.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import sr3nb
from sr3nb import applications, operators
from sr3nb.estimators import SR3ClassifierCV

from .. import harness, internals
from ..data import datasets, pictures, workloads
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

    def by_columns() -> Callable[[], Any]:
        huge = work("text-70x")
        return partial(sr3nb.solve, huge.A.tocsc(), huge.b, lam=huge.lam, kappa=huge.kappa)

    def eight_targets() -> Callable[[], Any]:
        text = work("text")
        b = text.b[:, None] + np.random.default_rng(0).standard_normal((text.b.size, 8))
        return partial(sr3nb.solve, text.A, b, lam=text.lam, kappa=text.kappa)

    def deblurring() -> Callable[[], Any]:
        truth, kernel = pictures.camera(scale), pictures.gaussian_kernel()
        A, C = (
            operators.Convolution(kernel, truth.shape),
            operators.Differences(truth.shape, periodic=True),
        )
        b = pictures.blurred(truth, kernel).ravel()
        return partial(sr3nb.solve, A, b, C=C, lam=0.075, kappa=0.25, tol=1e-3)

    def trimmed() -> Callable[[], Any]:
        A, b, _ = workloads.library(True, scale)
        return partial(sr3nb.solve, A, b, lam=1.0, trim=0.05)

    def equalities() -> Callable[[], Any]:
        from sr3nb.sindy import SR3Optimizer

        A, b, options = workloads.library(False, scale)
        return partial(SR3Optimizer(**options).fit, A, b)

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

    def subset() -> Callable[[], Any]:
        X, y = datasets.evenly_planted(5000, 100)
        return lambda: sr3nb.Problem(X, y).subset()

    def labels(share: float, form: Callable[..., Any]) -> Callable[[], Any]:
        X, y = indicators(share, form)
        return partial(SR3ClassifierCV(refit=False).fit, X, y > np.median(y))

    def few_columns() -> Callable[[], Any]:
        X, y = datasets.evenly_planted(3000, 60)
        return partial(SR3ClassifierCV().fit, X, y > 0)

    inf, blur = math.inf, {"deblurring by L-BFGS": deblurring}
    yield "16-bit indices", "PACK_UP_TO_COLUMNS", 0, solves("flights", "text")
    yield "unrolled one-hot rows", "UNROLL_UP_TO_WIDTH", 0, solves("flights", "insteval")
    yield "eight targets in SIMD lanes", "LANES_FROM_TARGETS", inf, {"text": eight_targets}
    yield "block of heavy columns", "HEAVY_BLOCK_UP_TO_COLUMNS", 0, solves("flights", "insteval")
    yield (
        "fused dense kernels",
        "DENSE_KERNELS_FROM_ENTRIES",
        inf,
        solves("dense tall", "dense wide", linear_solver="cg"),
    )
    yield "tall A as a triangle", "COMPRESS_FROM_ENTRIES", inf, path("dense tall")
    yield "downdated Gram matrix", "DOWNDATE_UP_TO_COLUMNS", 0, {"trimmed library": trimmed}
    yield "homotopy", "HOMOTOPY_PATH_FROM_LAMS", inf, path("dense square")
    yield "separable filters", "FILTER_UP_TO_LENGTH", 0, blur
    yield "single-precision FFT", "SINGLE_PRECISION_FROM_POINTS", inf, blur
    yield "blocks of fused tasks", "BLOCKS_UP_TO_ENTRIES", 0, {"7 tasks": tasks}
    yield "dense copy for a factor", "DENSE_FROM_SHARE", inf, {"half-full CSR": factored}
    yield "whole Gram matrix", "WHOLE_GRAM_UP_TO_PRODUCTS", 0, {"subset, 5000 x 100": subset}
    yield "explicit Hessian", "HESSIAN_UP_TO_PASSES", 0, {"labels, 3000 x 60": few_columns}
    yield (
        "dense columns",
        "DENSE_COLUMNS_FROM_SHARE",
        inf,
        {"labels, nearly full CSR": partial(labels, 0.9, sp.csr_array)},
    )
    yield (
        "zeros dropped",
        "SPARSE_UP_TO_SHARE",
        0,
        {"labels, 2% full array": partial(labels, 0.02, np.asarray)},
    )
    yield "null space of equalities", "SVD_NULL_SPACE_UP_TO_COLUMNS", 0, {"library": equalities}
    yield "prefetching", "PREFETCH_FROM_COLUMNS", inf, solves("text-70x")
    yield "threaded transposition", "TRANSPOSE_FROM_ENTRIES", inf, {"text-70x as CSC": by_columns}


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
            print(rows[-1], flush=True)
    return rows


if __name__ == "__main__":
    harness.run_suite(__doc__, {"routes": gains})
