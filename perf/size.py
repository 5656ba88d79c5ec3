"""A hundred million entries, other formats of A, and many threads."""

import multiprocessing
import resource
import time
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import sr3nb

from . import internals, releases, workloads
from .adelie_peer import Adelie
from .harness import Report, Row, peak_bytes, race, run_sections, verdict


def _bytes(A: Any) -> int:
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def one_solve(report: Report) -> list[Row]:
    work = workloads.huge(report.scale)
    peak, allowed = peak_bytes(work.solve), _bytes(work.A) + 30 * 8 * max(work.A.shape)
    entries = int(work.A.nnz)
    del work
    with releases.both_sides(releases.LAST_RELEASE, report.arguments.out) as sides:
        found = releases.compare(sides, "size", "text-70x", report.quick)
    ratio = found["times faster"]
    row = {
        "entries": entries,
        "0.1.0, s": found["before, s"],
        "now, s": found["now, s"],
        "times faster": ratio,
    }
    row |= {"peak GB": peak / 1e9, "allowed GB": allowed / 1e9}
    row["objective, 0.1.0 / now"] = found["objective, before / now"]
    return [{**row, "target": f"2.5: {verdict(ratio >= 2.5)}; memory: {verdict(peak < allowed)}"}]


def _search(name: str, scale: float) -> Row:
    from sr3nb import estimators

    model = getattr(estimators, name)()
    model.fit(*workloads.text_data(4000, 120_000))  # compiles
    X, y = workloads.text_70x(scale)
    start = time.perf_counter()
    model.fit(X, y)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row = {"fit": name, "s": seconds, "features": int(np.count_nonzero(model.coef_))}
    return {**row, "peak GB of the process": peak / 1e6, "target": f"10 GB: {verdict(peak < 1e7)}"}


def searches(report: Report) -> list[Row]:
    """Each in a process of its own, for its peak. The lasso gets as long as the slower took."""
    rows = []
    for name in "SR3Subset", "SR3RegressorCV":
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append(pool.apply(_search, (name, report.scale)))
    limit = max(row["s"] for row in rows)
    with Adelie(*workloads.text_70x(report.scale), seconds=limit) as adelie:
        if adelie:
            start, row = time.perf_counter(), {"fit": "adelie's tuned lasso"}
            try:
                count = int(np.count_nonzero(adelie()[0]))
                rows.append({**row, "s": time.perf_counter() - start, "features": count})
            except TimeoutError:
                rows.append({**row, "s": f"over {limit:.0f}"})
    return rows


def formats(report: Report) -> list[Row]:
    work = workloads.text(10 * report.scale)
    A, wide = work.A, work.A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    forms = {
        "CSR": A,
        "CSC": sp.csc_array(A),
        "float32": A.astype(np.float32),
        "64-bit indices": wide,
    }
    runs = {
        name: partial(sr3nb.solve, M, work.b, lam=work.lam, kappa=1) for name, M in forms.items()
    }
    race(runs, 1)  # compiles
    times, rows = race(runs), []
    for name, seconds in times.items():
        ratio = seconds / times["CSR"]
        target = {} if name == "CSR" else {"target": f"1.3: {verdict(ratio <= 1.3)}"}
        rows.append({"A": name, "s": seconds, "over CSR's": ratio, **target})
    return rows


def thread_memory(report: Report) -> list[Row]:
    text, rng = workloads.text(10 * report.scale), np.random.default_rng(0)
    narrow = sp.random_array((int(320_000 * report.scale), 2000), density=0.02, random_state=rng)
    narrow = workloads.Workload(sp.csr_array(narrow), rng.standard_normal(narrow.shape[0]), 100.0)
    runs = {
        "text-10x": text.solve,
        "flights": workloads.flights(report.scale).solve,
        "2,000 columns, by a factor": partial(narrow.solve, linear_solver="cholesky"),
    }
    rows = []
    for name, run in runs.items():
        run()  # compiles
        few, many = (peak_bytes(partial(run, n_threads=count)) / 1e6 for count in (2, 64))
        row = {"workload": name, "2 threads, MB": few, "64 threads, MB": many, "ratio": many / few}
        rows.append({**row, "target": f"2: {verdict(many <= 2 * few)}"})
    return rows


def thread_estimate(report: Report) -> list[Row]:
    work = workloads.text(10 * report.scale)
    runs = {count: partial(work.solve, n_threads=count) for count in (1, 2)}
    times, shares = race(runs, 3), internals.shares_of_a_solve(runs[1])
    rows = []
    for threads in 1, 2, 4, 8, 16, 64:
        parts, strips = internals.pieces(work.A, threads)
        share = shares["products"] / parts + shares["vectors"] / strips + shares["serial"]
        share += shares["sums"] * parts / threads
        row = {"threads": threads, "parts of a product": parts, "strips of a vector": strips}
        row |= {
            "estimated gain": 1 / share,
            "measured gain": times[1] / times[threads] if threads in times else "",
        }
        rows.append(row)
    rows[0]["its shares"] = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
    return rows


SECTIONS = {
    "huge-solve": one_solve,
    "huge-searches": searches,
    "formats": formats,
    "thread-memory": thread_memory,
    "thread-estimate": thread_estimate,
}


if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
