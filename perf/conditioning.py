"""Iterations and time against the condition number, for SR3 and the paper's baselines.

Every method stops by the paper's rule: two iterates within 1e-5. To keep that rule fair, x has the
same size under both scalings of A: singular values from 1 up to cond, or from 1 / cond up to 1.
"""

import itertools
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import sr3nb

from . import baselines
from .harness import Report, panels

TOL, SECONDS = 1e-5, 3.0


def dense_matrix(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    U, _, V = np.linalg.svd(rng.standard_normal((values.size * 6 // 5, values.size)), False)
    return U * values @ V


def sparse_matrix(values: np.ndarray, rng: np.random.Generator) -> Any:
    """Layers of rotations of neighbours, on both sides of the shuffled singular values."""
    d, A = values.size, sp.diags_array(rng.permutation(values))
    for layer in range(4):
        angles = rng.uniform(0, 2 * np.pi, d // 2)
        blocks = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
        turn = sp.bsr_array((blocks.transpose(2, 0, 1), np.arange(d // 2), np.arange(d // 2 + 1)))
        order = np.roll(np.arange(d), layer // 2)
        turn = turn.tocsr()[order][:, order]
        A = turn @ A if layer % 2 else A @ turn
    return sp.csr_array(A)


def sr3_steps(A: Any, b: np.ndarray, lam: float, kappa: float, most: int, **options: Any) -> int:
    last, deadline = [np.inf], time.perf_counter() + SECONDS

    def stop(state: Any) -> None:
        if np.linalg.norm(state.w - last[0]) < TOL or time.perf_counter() > deadline:
            raise StopIteration
        last[0] = state.w

    settings = {"tol": 1e-14, "max_iter": most, "callback": stop}
    return sr3nb.solve(A, b, lam=lam, kappa=kappa, **settings, **options).n_iter


def contenders(
    A: Any, b: np.ndarray, kappas: Any, most: int, around_cg: bool
) -> dict[str, Callable[[], int]]:
    def baseline(method: Any) -> int:
        deadline = time.perf_counter() + SECONDS
        iterates = method(A, b, abs(A.T @ b).max() / 5)
        timely = itertools.takewhile(lambda _: time.perf_counter() < deadline, iterates)
        try:
            return baselines.until_still(timely, TOL, most)[1]
        except ValueError:
            return 0

    runs = {
        "proximal gradient": partial(baseline, baselines.proximal_gradient),
        "ADMM": partial(baseline, baselines.admm),
        "reweighted LS": partial(baseline, baselines.reweighted),
    }
    for kappa in kappas:
        lam = sr3nb.Problem(A, b, kappa=kappa, linear_solver="cholesky").lam_max() / 5
        for method in ("pg", "fista", "auto") if kappa == 1 else ("pg", "auto"):
            for solver in ("cholesky", "cg") if kappa == 1 else ("cholesky",):
                if solver == "cholesky" or method == "auto" or around_cg:
                    options = {"method": method, "linear_solver": solver}
                    run = partial(sr3_steps, A, b, lam, kappa, most, **options)
                    runs[f"{method}, {solver}, kappa {kappa:g}"] = run
    return runs


def predicted(values: np.ndarray, kappa: float, distance: float) -> float:
    """The steps that Algorithm 1's linear rate needs to bring `distance` down to TOL."""
    least = values.min() ** 2
    return 2 * np.log(distance / TOL) / np.log1p(least / kappa)


def study(make: Any, d: int, conds: Any, down: bool, kappas: Any, most: int) -> dict[str, Any]:
    """By contender: steps and seconds for each condition number."""
    found: dict[str, Any] = {}
    for cond in conds:
        rng, values = np.random.default_rng(0), np.linspace(1, cond, d) / (cond if down else 1)
        A = make(values, rng)
        truth = rng.standard_normal(d) * (rng.random(d) < 0.1)
        b = A @ truth + 0.1 * values.min() * rng.standard_normal(A.shape[0])
        # Around CG, each step of pg or fista takes about cond products.
        for name, run in contenders(A, b, kappas, most, cond <= 100).items():
            if name not in found:
                run()  # warms the caches
            start = time.perf_counter()
            steps, seconds = run(), time.perf_counter() - start
            found.setdefault(name, []).append(
                (steps, seconds) if seconds < SECONDS else (np.nan,) * 2
            )
            print(f"cond {cond:g}, {name}: {steps} steps, {seconds:.2f} s", file=sys.stderr)
        bound = predicted(values, 1.0, float(np.linalg.norm(truth)))
        found.setdefault("theory's bound for pg, kappa 1", []).append((bound, np.nan))
    return {name: np.array(each) for name, each in found.items()}


def main() -> None:
    report = Report(__doc__)
    small, large, most = (100, 1000, 300) if report.quick else (500, 10_000, 2000)
    cases = {
        "dense": (dense_matrix, small, [1, 3, 10, 50, 100]),
        "sparse": (sparse_matrix, large, [1, 1e2, 1e4, 1e6]),
    }
    rows = []
    for kind, (make, d, conds) in cases.items():
        figure, axes = panels(2, 2, 5.6, 3.4, sharex=True)
        for down, (left, right) in zip((False, True), axes, strict=True):
            scaling = "1 / cond to 1" if down else "1 to cond"
            found = study(make, d, conds, down, (0.01, 1.0, 100.0), most)
            for i, (name, figures) in enumerate(found.items()):
                style = {
                    "color": f"C{i % 10}",
                    "marker": "os"[i // 10],
                    "markersize": 4,
                    "label": name,
                }
                style["linestyle"] = ":" if "theory" in name else "-" if "kappa" in name else "--"
                left.loglog(conds[: len(figures)], figures[:, 0], **style)
                right.loglog(conds[: len(figures)], figures[:, 1], **style)
            left.set(
                ylabel=f"steps (at most {most})",
                title=f"singular values from {scaling}",
                ylim=(1, 4 * most),
            )
            right.set(ylabel="seconds")
            shown = [
                "proximal gradient",
                "ADMM",
                "reweighted LS",
                "pg, cholesky, kappa 1",
                "auto, cholesky, kappa 1",
                "auto, cg, kappa 1",
            ]
            steps = {
                name.removesuffix(", kappa 1"): " / ".join(
                    f"{n:.0f}".replace("nan", "slow") for n in found[name][-3:, 0]
                )
                for name in shown
            }
            rows.append(
                {
                    "A": f"{kind}, {scaling}",
                    "cond": " / ".join(f"{c:g}" for c in conds[-3:]),
                    **steps,
                }
            )
        for ax in axes[1]:
            ax.set(xlabel="condition number of A")
        figure.legend(*left.get_legend_handles_labels(), loc="outside right center", fontsize=8)
        report.figure(f"conditioning-{kind}", figure)
    report.table("conditioning", rows)


if __name__ == "__main__":
    main()
