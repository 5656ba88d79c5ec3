"""Regressions, beside other packages."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp

import sr3nb
from sr3nb.operators._maps.sparse import SparseMap

from . import peers, workloads
from .harness import Report, Row, loosest, race, verdict
from .workloads import Workload

TOLS = np.geomspace(1e-2, 1e-5, 13)


def scale(report: Report) -> float:
    return 0.1 if report.quick else 1.0


def cheapest(work: Workload, target: float, **options: Any) -> Callable[[], sr3nb.Result]:
    """Our solve at its loosest tolerance that reaches the target."""
    tol = loosest(TOLS, lambda tol: work.objective(work.solve(tol=tol, **options).x) <= target)
    assert tol is not None, "the default tolerance misses the benchmark's accuracy"
    return partial(work.solve, tol=tol, **options)


def compared(name: str, against: str, times: dict[str, float], wanted: float) -> Row:
    ratio = times["peer"] / times["ours"]
    row = {
        "workload": name,
        "against": against,
        "peer, s": times["peer"],
        "sr3nb, s": times["ours"],
    }
    row["times faster"] = ratio
    if "default" in times:
        row["at the default tol"] = times["peer"] / times["default"]
    return {**row, "target": f"{wanted:g}: {verdict(ratio >= wanted)}"}


def pyproximal_settings(report: Report, name: str, work: Workload, target: float) -> dict[str, Any]:
    search = partial(peers.tune_pyproximal, work, target, 3 if report.quick else 150)
    return report.remembered(f"pyproximal-{name}", search)


def describe(settings: dict[str, Any]) -> str:
    text = "adaptive={adaptive}, {iter_lim_outer} x {iter_lim_inner}".format(**settings)
    return text if settings["reached"] else f"{text}; never gets there"


def sparse(report: Report) -> list[Row]:
    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(scale(report))
        target = work.target()
        settings = pyproximal_settings(report, name, work, target)
        peer = partial(peers.run_pyproximal, work, settings)
        times = race({"ours": cheapest(work, target), "default": work.solve, "peer": peer})
        rows.append({**compared(name, "PyProximal", times, 15), "its settings": describe(settings)})
    mean = float(np.exp(np.mean([np.log(row["times faster"]) for row in rows])))
    return [
        *rows,
        {
            "workload": "geometric mean",
            "times faster": mean,
            "target": f"30: {verdict(mean >= 30)}",
        },
    ]


def lassos(report: Report) -> list[Row]:
    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(scale(report))
        count, by_columns = int(work.solve().support.sum()), sp.csc_matrix(work.A)
        tuned = report.remembered(f"lasso-{name}", partial(peers.tune_lassos, work, count))
        fits = {
            peer: partial(peers.lasso(peer, tuned["alpha"], tol).fit, by_columns, work.b)
            for peer, tol in tuned["tols"].items()
        }
        fits["skglm"]()  # compiles
        times = race({"ours": cheapest(work, work.target()), "default": work.solve, **fits})
        fastest = min(fits, key=times.__getitem__)
        row = compared(name, f"{fastest} lasso", {**times, "peer": times[fastest]}, 1)
        others = ", ".join(f"{peer} {times[peer]:.2g}" for peer in fits if peer != fastest)
        rows.append(
            {**row, "nonzeros, ours / theirs": f"{count} / {tuned['count']}", "others, s": others}
        )
    return rows


def dense(report: Report) -> list[Row]:
    rows = []
    for name, make in workloads.DENSE.items():
        work = make(0.2 if report.quick else 1.0)
        target, fitted = work.target(), []
        steps = peers.tune_pysindy(work, target)

        def peer(work: Workload = work, steps: int = steps, fitted: list[Any] = fitted) -> None:
            fitted[:] = [peers.pysindy_sr3(work, steps)]

        runs = {"ours": cheapest(work, target), "default": work.solve, "peer": peer}
        if "wide" not in name:
            runs["own start"] = partial(peers.pysindy_sr3, work, steps, from_zero=False)
        times = race(runs)
        assert work.objective(fitted[0].coef_full_[0]) <= target * (1 + 1e-10)
        row = {**compared(name, "PySINDy", times, 100 if "wide" in name else 8), "its steps": steps}
        if "own start" in times:
            row["with its default start"] = times["own start"] / times["ours"]
        rows.append(row)
    return rows


def _products(solve: Callable[[], Any], A: Any) -> int:
    """Passes over A. A^T A counts as two, and the heavy block as the most that it may cost."""
    weights, total = {"_forward": 1, "_adjoint": 1, "_gram": 2, "_adopt": 1, "_gram_block": 12}, [0]

    def counting(method: Callable[..., Any], weight: int) -> Callable[..., Any]:
        def counted(self: SparseMap, *arguments: Any) -> Any:
            total[0] += weight * (self.shape == A.shape)
            return method(self, *arguments)

        return counted

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(SparseMap, "record", None))
        for name, weight in weights.items():
            stack.enter_context(
                mock.patch.object(SparseMap, name, counting(getattr(SparseMap, name), weight))
            )
        solve()
    return total[0]


def products(report: Report) -> list[Row]:
    def row(name: str, against: str, theirs: int, ours: int, default: int, wanted: int) -> Row:
        counts = {"its products": theirs, "sr3nb's": ours, "at the default tol": default}
        outcome = f"{wanted}: {verdict(theirs >= wanted * ours)}"
        return {
            "workload": name,
            "against": against,
            **counts,
            "times fewer": theirs / ours,
            "target": outcome,
        }

    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(scale(report))
        counts = [_products(solve, work.A) for solve in (cheapest(work, work.target()), work.solve)]
        rows.append(row(name, "one ridge solve", peers.ridge_products(work), *counts, 1))
    work = workloads.text(scale(report))
    target, counted = work.target(), peers.Counted(work.A)
    opaque = Workload(counted, work.b, work.kappa, lam=work.lam)
    peer = partial(
        peers.run_pyproximal, work, pyproximal_settings(report, "text", work, target), counted
    )
    counts = []
    for run in peer, cheapest(opaque, target), opaque.solve:
        counted.calls = 0
        run()
        counts.append(counted.calls)
    return [*rows, row("operator", "PyProximal", *counts, 5)]


_START = """
import numpy as np, scipy.sparse as sp
rng, m = np.random.default_rng(0), {}
A = sp.csc_matrix((rng.random(10 * m), (np.arange(10 * m) // 10, rng.integers(m, size=10 * m))))
b = rng.standard_normal(m)
"""
_OURS = "import sr3nb; sr3nb.solve(A, b, lam=1.0)"
_SKGLM = "import skglm; skglm.Lasso(alpha=2 / m, fit_intercept=False).fit(A, b)"


def startup(report: Report) -> list[Row]:
    def process(code: str, cache: str | None) -> None:
        with tempfile.TemporaryDirectory() as empty:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache or empty}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)

    rows = []
    for m in (1000,) if report.quick else (1000, 50_000):
        codes = {"ours": _START.format(m) + _OURS, "peer": _START.format(m) + _SKGLM}
        with tempfile.TemporaryDirectory() as cache:
            cold = race({name: partial(process, code, cache) for name, code in codes.items()}, 1)
            warm = race({name: partial(process, code, cache) for name, code in codes.items()}, 3)
        rows.append(compared(f"new process, {m:,} rows, cache warm", "skglm", warm, 3))
        rows.append(compared(f"new process, {m:,} rows, cache empty", "skglm", cold, 0.333))
    return rows


def logistic(report: Report) -> list[Row]:
    import skglm

    work = workloads.text(scale(report))
    A, signs, m = work.A, np.where(work.b > np.median(work.b), 1.0, -1.0), len(work.b)
    by_columns, kappa = sp.csc_matrix(A), work.kappa
    lam = sr3nb.Problem(A, signs, kappa=kappa, loss="logistic").lam_max() * work.share
    solve = partial(sr3nb.solve, A, signs, lam=lam, kappa=kappa, loss="logistic")
    best = solve(tol=1e-7)
    tol = loosest(TOLS, lambda tol: solve(tol=tol).objective <= best.objective * (1 + 1e-8))

    def fit(alpha: float, tol: float) -> np.ndarray:
        model = skglm.SparseLogisticRegression(alpha=alpha, tol=tol * alpha, fit_intercept=False)
        return model.fit(by_columns, signs).coef_.ravel()

    count, top = int(best.support.sum()), abs(A.T @ signs).max() / 2 / m
    alpha = peers.alpha_for_count(lambda alpha: np.count_nonzero(fit(alpha, 1e-2)), top, count)

    def value(tol: float) -> float:
        w = fit(alpha, tol)
        return np.logaddexp(0, -signs * (A @ w)).mean() + alpha * abs(w).sum()

    least = value(1e-8)
    theirs = loosest((1e-1, 1e-2, 1e-3, 1e-4, 1e-5), lambda tol: value(tol) <= least * (1 + 1e-8))
    times = race(
        {"ours": partial(solve, tol=tol), "default": solve, "peer": partial(fit, alpha, theirs)}
    )
    counts = f"{count} / {np.count_nonzero(fit(alpha, theirs))}"
    return [{**compared("text, logistic", "skglm", times, 1), "nonzeros, ours / theirs": counts}]


def sindy(report: Report) -> list[Row]:
    """Both optimizers at their defaults but for the penalty; ours must end no higher."""
    import pysindy

    from sr3nb.sindy import SR3Optimizer

    rng, (m, d, k) = np.random.default_rng(0), (2000 if report.quick else 20_000, 200, 5)
    A = rng.standard_normal((m, d))
    truth = rng.choice([-2.0, 2.0], (d, k)) * (rng.random((d, k)) < 0.05)
    clean = A @ truth + 0.1 * rng.standard_normal((m, k))
    spoilt = clean + (np.arange(m) % 10 == 0)[:, None] * 5 * rng.standard_normal((m, k))
    E = rng.standard_normal((10, d * k))
    equalities = {
        "constraint_lhs": E,
        "constraint_rhs": E @ truth.T.ravel(),
        "equality_constraints": True,
    }
    cases = {
        "trimmed": (pysindy.SR3, spoilt, {"trimming_fraction": 0.1}),
        "equality-constrained": (pysindy.ConstrainedSR3, clean, equalities),
    }
    rows = []
    for name, (theirs, b, options) in cases.items():
        options = {"reg_weight_lam": 0.1, "regularizer": "L0", **options}

        def objective(
            fit: Any, b: np.ndarray = b, kept: int = m if name != "trimmed" else m - m // 10
        ) -> float:
            losses = np.sort(((A @ fit.coef_full_.T - b) ** 2).sum(axis=1))[:kept]
            return losses.sum() / 2 + np.minimum(fit.coef_full_**2 / 2, 0.1).sum()

        def run(
            cls: type, b: np.ndarray = b, options: dict[str, Any] = options, **more: Any
        ) -> Any:
            return cls(**options, **more).fit(A, b)

        ours = objective(run(SR3Optimizer))
        least = min(ours, objective(run(theirs, max_iter=100, tol=1e-10))) * (1 + 1e-8)
        tol = loosest(
            10.0 ** -np.arange(9),
            lambda tol, run=run, theirs=theirs, objective=objective, least=least: (
                objective(run(theirs, max_iter=100, tol=tol)) <= least
            ),
        )
        peer = partial(run, theirs, max_iter=100, tol=tol or 1e-5)
        times = race({"ours": partial(run, SR3Optimizer), "peer": peer})
        excess = f"{ours / objective(peer()) - 1:+.0e}"
        rows.append(
            {**compared(name, "PySINDy", times, 10), "our objective over its, less 1": excess}
        )
    return rows
