"""sr3nb against itself: paths, nonconvex fits, the choice of solver, and size."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np

import sr3nb

from . import internals, lassos, workloads
from .harness import Report, Row, peak_bytes, race, verdict
from .workloads import Workload


def paths(report: Report) -> list[Row]:
    rows = []
    for name, make in ("text", workloads.text), ("dense square", workloads.DENSE["dense square"]):
        work = make(report.scale)
        lams = work.problem().path().lams
        times = race(
            {
                "path": lambda work=work, lams=lams: work.problem().path(lams=lams),
                "apart": lambda work=work, lams=lams: [work.solve(lam=lam) for lam in lams],
            },
            3,
        )
        ratio = times["apart"] / times["path"]
        row = {"workload": name, "50 solves, s": times["apart"], "path, s": times["path"]}
        wanted = 3 if name == "text" else 10
        rows.append(
            {**row, "times faster": ratio, "target": f"{wanted}: {verdict(ratio >= wanted)}"}
        )
    return rows


def _algorithm_1(work: Workload, R: Any, lam: float) -> float:
    """Each of its steps is a whole solve by CG. If 60 do not finish it, the loop in x does."""
    problem = work.problem()
    result = problem.solve(R, lam=lam, method="pg", max_iter=60)
    return problem.solve(R, lam=lam, w0=result.w).objective


def nonconvex(report: Report) -> list[Row]:
    """CAD and MCP level off at three times the threshold of the L1 fit."""
    rows = []
    for name in "text", "flights":
        work = workloads.SPARSE[name](report.scale)
        wanted, rho = int(work.solve().support.sum()), 3 * work.lam / work.kappa
        for R in sr3nb.L0(), sr3nb.CAD(rho), sr3nb.MCP(rho):
            solve = partial(work.solve, regularizer=R)

            def count(lam: float, solve: Any = solve) -> int:
                return int(solve(lam=lam).support.sum())

            top = workloads.rounded(work.problem().lam_max(R))
            key = f"{name}-{type(R).__name__}"
            lam = report.remembered(
                f"lam-{key}", partial(lassos.alpha_for_count, count, top, wanted)
            )
            result = solve(lam=lam)
            times = race({"L1": work.solve, "R": partial(solve, lam=lam)}, 3)
            cold = report.remembered(f"pg-{key}-{lam:.6g}", partial(_algorithm_1, work, R, lam))
            ratio, excess = times["R"] / times["L1"], result.objective / cold - 1
            row = {
                "workload": name,
                "R": type(R).__name__,
                "nonzeros": f"{result.support.sum()} / {wanted}",
            }
            row |= {
                "s": times["R"],
                "over L1's": ratio,
                "objective over Algorithm 1's": f"{excess:+.2%}",
            }
            rows.append(
                {**row, "target": f"5, and no worse: {verdict(ratio <= 5 and excess <= 1e-9)}"}
            )
    return rows


def choice(report: Report) -> list[Row]:
    """The factors of text and flights take gigabytes and minutes, so they are not run."""
    rows = []
    makers = {
        **workloads.SPARSE,
        **workloads.DENSE,
        **workloads.SHAPED,
        "inpaint": workloads.inpaint,
    }
    for name, make in makers.items():
        work = make(report.scale)
        names = ["auto", "cg"] + ["cholesky"] * (name not in ("text", "flights"))
        runs = {solver: partial(work.solve, linear_solver=solver) for solver in names}
        taken = runs["auto"]().linear_solver
        times = race(runs, 5)
        ratio = times["auto"] / min(
            seconds for solver, seconds in times.items() if solver != "auto"
        )
        row = {"workload": name, "auto takes": taken, "cholesky, s": "not run"}
        row |= {f"{solver}, s": seconds for solver, seconds in times.items()}
        rows.append({**row, "auto over the best": ratio, "target": f"1.5: {verdict(ratio <= 1.5)}"})
    return rows


def scaling(report: Report) -> list[Row]:
    works = {"text": workloads.text(report.scale), "text-10x": workloads.text(10 * report.scale)}
    times, rows = race({name: work.solve for name, work in works.items()}, 5), []
    for name, work in works.items():
        steps, peak = work.solve().n_iter, peak_bytes(work.solve)
        A = work.A
        allowed = 2 * (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes) + 30 * 8 * max(A.shape)
        row = {"workload": name, "entries": int(A.nnz), "s": times[name], "steps": steps}
        row |= {"ns an entry and step": 1e9 * times[name] / steps / A.nnz}
        rows.append({**row, "peak MB": peak / 1e6, "allowed MB": allowed / 1e6})
    small, large = rows
    ratio = large["ns an entry and step"] / small["ns an entry and step"]
    large["target"] = (
        f"2 times: {verdict(ratio <= 2)}; memory: {verdict(large['peak MB'] < large['allowed MB'])}"
    )
    return rows


@numba.njit(nogil=True, fastmath=True)
def _read(array: np.ndarray) -> float:
    total = 0.0
    for i in range(array.size):
        total += array[i]
    return total


def bandwidth(report: Report) -> list[Row]:
    """Bytes of the CSR matrix for each product with A^T A, beside a sum over a 400 MB array."""
    halves = np.ones((2, int(25e6 * report.scale)))

    def row(name: str, size: float, runs: dict[str, Any]) -> Row:
        one, two = (size / seconds / 1e9 for seconds in race(runs, 9).values())
        return {"pass": name, "one thread, GB/s": one, "two, GB/s": two, "gain": two / one}

    with ThreadPoolExecutor(2) as pool:
        reads = {"1": partial(_read, halves.ravel()), "2": lambda: list(pool.map(_read, halves))}
        rows = [row("memory", halves.nbytes, reads)]
    for name, make in (
        ("flights", workloads.flights),
        ("text", workloads.text),
        ("text-10x", lambda s: workloads.text(10 * s)),
        ("text-70x", workloads.huge),
    ):
        work = make(report.scale)
        A = work.A
        products = [
            internals.gram_product(work.problem(n_threads=n, linear_solver="cg")) for n in (1, 2)
        ]
        count = 1 if name == "text-70x" else 10
        runs = {
            str(n): lambda f=f, count=count: [f() for _ in range(count)]
            for n, f in enumerate(products, 1)
        }
        rows.append(row(name, count * (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes), runs))
    return rows
