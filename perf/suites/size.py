"""Large problems: time and memory by size and format, threads, bandwidth, and Dask workers."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

import sr3nb

from .. import harness, internals, releases
from ..data import workloads
from ..harness import Report, Row, csr_bytes, peak_bytes, race, verdict
from ..peers.adelie_process import Adelie


def _text_10x(scale: float) -> workloads.Workload:
    return workloads.text(10 * scale)


def _allowed_bytes(A: Any, copies: int) -> int:
    """Return the memory that a solve is allowed: some copies of A, and 30 vectors."""
    return copies * csr_bytes(A) + 30 * 8 * max(A.shape)


def _repeated(run: Callable[[], Any], count: int) -> Callable[[], None]:
    def repeat() -> None:
        for _ in range(count):
            run()

    return repeat


def scaling(report: Report) -> list[Row]:
    """Compare the time for each entry and step on text with that on ten times as much."""
    works = {"text": workloads.text(report.scale), "text-10x": _text_10x(report.scale)}
    times = race({name: work.solve for name, work in works.items()}, 5).seconds
    rows = []
    for name, work in works.items():
        steps = work.solve().n_iter
        row = {"workload": name, "entries": int(work.A.nnz), "s": times[name], "steps": steps}
        row["ns an entry and step"] = 1e9 * times[name] / steps / work.A.nnz
        row["peak MB"] = peak_bytes(work.solve) / 1e6
        row["allowed MB"] = _allowed_bytes(work.A, 2) / 1e6
        rows.append(row)
    small, large = rows
    ratio = large["ns an entry and step"] / small["ns an entry and step"]
    fits = large["peak MB"] < large["allowed MB"]
    large["target"] = f"2 times: {verdict(ratio <= 2)}; memory: {verdict(fits)}"
    return rows


def huge_solve(report: Report) -> list[Row]:
    """Time one solve on text-70x, beside the first release, against which its target was set."""
    work = workloads.huge(report.scale)
    entries = int(work.A.nnz)
    peak = peak_bytes(work.solve)
    allowed = _allowed_bytes(work.A, 1)
    del work  # each side loads its own
    with releases.both_sides(releases.FIRST_RELEASE_COMMIT, report.arguments.out) as sides:
        found = releases.compare(sides, "size", "text-70x", report.quick)
    ratio = found["times faster"]
    row = {
        "entries": entries,
        f"{releases.FIRST_RELEASE}, s": found["before, s"],
        "now, s": found["now, s"],
        "times faster": ratio,
        "peak GB": peak / 1e9,
        "allowed GB": allowed / 1e9,
        f"objective, {releases.FIRST_RELEASE} / now": found["objective, before / now"],
        "target": f"2.5: {verdict(ratio >= 2.5)}; memory: {verdict(peak < allowed)}",
    }
    return [row]


def _huge_search(name: str, scale: float) -> Row:
    from sr3nb import estimators

    model = getattr(estimators, name)()
    model.fit(*workloads.text_data(4000, 120_000))  # compiles
    seconds, _ = harness.timed(partial(model.fit, *workloads.text_70x(scale)))
    peak = harness.process_peak_gb()
    row = {"fit": name, "s": seconds, "features": int(np.count_nonzero(model.coef_))}
    return {**row, "peak GB of the process": peak, "target": f"10 GB: {verdict(peak < 10)}"}


def huge_searches(report: Report) -> list[Row]:
    """Time the tuned fits on text-70x. The lasso gets as long as the slower of them took."""
    names = "SR3Subset", "SR3RegressorCV"
    rows = [harness.in_new_process(_huge_search, name, report.scale) for name in names]
    limit = max(row["s"] for row in rows)
    with Adelie(*workloads.text_70x(report.scale), seconds=limit) as adelie:
        if adelie:
            try:
                seconds, (coefficients, _) = harness.timed(adelie)
                cells = {"s": seconds, "features": int(np.count_nonzero(coefficients))}
            except TimeoutError:
                cells = {"s": f"over {limit:.0f}"}
            rows.append({"fit": "adelie's tuned lasso", **cells})
    return rows


def formats(report: Report) -> list[Row]:
    """Time a solve from other formats of A, with their conversion."""
    work = _text_10x(report.scale)
    A = work.A
    long_indices = A.copy()
    long_indices.indices = A.indices.astype(np.int64)
    long_indices.indptr = A.indptr.astype(np.int64)
    forms = {
        "CSR": A,
        "CSC": sp.csc_array(A),
        "float32": A.astype(np.float32),
        "64-bit indices": long_indices,
    }
    runs = {
        name: partial(sr3nb.solve, M, work.b, lam=work.lam, kappa=1) for name, M in forms.items()
    }
    race(runs, 1)  # compiles
    times = race(runs).seconds
    rows = []
    for name, seconds in times.items():
        ratio = seconds / times["CSR"]
        target = "" if name == "CSR" else f"1.3: {verdict(ratio <= 1.3)}"
        rows.append({"A": name, "s": seconds, "over CSR's": ratio, "target": target})
    return rows


def thread_memory(report: Report) -> list[Row]:
    """Compare what a solve allocates with 64 threads and with 2."""
    rng = np.random.default_rng(0)
    A = sp.random_array((int(320_000 * report.scale), 2000), density=0.02, random_state=rng)
    narrow = workloads.Workload(sp.csr_array(A), rng.standard_normal(A.shape[0]), 100.0)
    runs = {
        "text-10x": _text_10x(report.scale).solve,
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
    """Estimate the gain from more threads by Amdahl's law, from a profile on one thread."""
    work = _text_10x(report.scale)
    runs = {count: partial(work.solve, n_threads=count) for count in (1, 2)}
    times = race(runs, 3).seconds
    shares = internals.shares_of_a_solve(runs[1])
    rows = []
    for threads in 1, 2, 4, 8, 16, 64:
        parts, strips = internals.pieces(work.A, threads)
        time = shares["products"] / parts + shares["vectors"] / strips + shares["serial"]
        time += shares["sums"] * parts / threads
        row = {"threads": threads, "parts of a product": parts, "strips of a vector": strips}
        row["estimated gain"] = 1 / time
        row["measured gain"] = times[1] / times[threads] if threads in times else ""
        rows.append(row)
    rows[0]["its shares"] = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
    return rows


@numba.njit(nogil=True, fastmath=True)
def _sum(array: np.ndarray) -> float:
    total = 0.0
    for i in range(array.size):
        total += array[i]
    return total


def bandwidth(report: Report) -> list[Row]:
    """Measure the bytes of A a second in a product with A^T A, beside a sum over 400 MB."""

    def row(name: str, size: float, on_one: Callable[[], Any], on_two: Callable[[], Any]) -> Row:
        times = race({1: on_one, 2: on_two}, 9).seconds
        one, two = (size / seconds / 1e9 for seconds in times.values())
        return {"pass": name, "one thread, GB/s": one, "two, GB/s": two, "gain": two / one}

    halves = np.ones((2, int(25e6 * report.scale)))
    with ThreadPoolExecutor(2) as pool:
        whole = partial(_sum, halves.ravel())
        rows = [row("memory", halves.nbytes, whole, lambda: list(pool.map(_sum, halves)))]
    makers = {
        "flights": workloads.flights,
        "text": workloads.text,
        "text-10x": _text_10x,
        "text-70x": workloads.huge,
    }
    for name, make in makers.items():
        work = make(report.scale)
        count = 1 if name == "text-70x" else 10
        problems = [work.problem(n_threads=threads, linear_solver="cg") for threads in (1, 2)]
        runs = [_repeated(internals.gram_product(problem), count) for problem in problems]
        rows.append(row(name, count * csr_bytes(work.A), *runs))
    return rows


def eight_targets(report: Report) -> list[Row]:
    """Time a product with A^T A for eight targets, beside one."""
    repeats = 20
    rows = []
    for name, make in workloads.SPARSE.items():
        problem = make(report.scale).problem(linear_solver="cg")
        runs = {k: _repeated(internals.gram_product(problem, k), repeats) for k in (1, 8)}
        race(runs, 1)  # compiles
        times = race(runs).seconds
        row = {"workload": name, "one, ms": 1e3 * times[1] / repeats}
        rows.append({**row, "eight over one": times[8] / times[1]})
    mean = harness.geometric_mean(rows, "eight over one")
    last = {"workload": "geometric mean", "eight over one": mean}
    return [*rows, {**last, "target": f"4.5: {verdict(mean <= 4.5)}"}]


@contextmanager
def _two_workers(**options: Any) -> Iterator[Any]:
    """Start two Dask workers on this machine, with a thread each, and yield their client."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=40,
        **options,
    )
    with cluster, Client(cluster) as client:
        yield client


def _read_block(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _on_workers(A: Any, folder: Path) -> Any:
    """Return A as a Dask array of two row blocks, which the workers read and keep."""
    import dask.array

    blocks = []
    for i, rows in enumerate(np.array_split(np.arange(A.shape[0]), 2)):
        part = sp.csr_matrix(A[rows])
        path = folder / f"{A.nnz}-{i}"
        path.write_bytes(pickle.dumps(part))
        read = dask.delayed(_read_block)(path)
        blocks.append(dask.array.from_delayed(read, part.shape, meta=part[:0, :0]))
    return dask.array.concatenate(blocks).persist()


def _empty_round_ms(width: int, folder: Path) -> float:
    """Time a product that has next to nothing to multiply: all scheduling and transfer."""
    A = _on_workers(sp.eye_array(width // 100, width, format="csr"), folder)
    product = internals.gram_product(sr3nb.Problem(A, np.ones(width // 100)))
    return 1e3 * race({"round": product}, 15).seconds["round"]


def _measure(name: str, value: Any, target: str = "") -> Row:
    return {"measure": name, "value": value, "target": target}


def _sparse_on_workers(report: Report, folder: Path) -> list[Row]:
    work = workloads.text(0.2 if report.quick else 10)
    d = work.A.shape[1]
    with _two_workers():
        A = _on_workers(work.A, folder)
        runs = {
            "memory": work.solve,
            "workers": partial(sr3nb.solve, A, work.b, lam=work.lam, kappa=1),
        }
        local, remote = (run() for run in runs.values())
        times = race(runs, 3).seconds
        rounds = {width: _empty_round_ms(width, folder) for width in (2500, d)}
    ratio = times["workers"] / times["memory"]
    difference = abs(remote.objective / local.objective - 1)
    moved = 4 * 8 * d / 1e6
    return [
        _measure("text-10x in memory, two threads, s", times["memory"]),
        _measure("text-10x on two workers, s", times["workers"]),
        _measure("their ratio", ratio, f"2: {verdict(ratio <= 2)}"),
        _measure("relative difference of the objectives", difference),
        _measure("steps", remote.n_iter),
        *(_measure(f"an empty round with {n:,} columns, ms", ms) for n, ms in rounds.items()),
        _measure("MB that a round moves: x out and a gradient back, for each worker", moved),
    ]


def _dense_from_disk(report: Report, folder: Path) -> list[Row]:
    """Solve a dense problem on disk that is three times the two workers' memory."""
    import dask.array

    worker_bytes = 600e6
    height, d = 10_000, 250  # of a block
    count = 4 if report.quick else int(np.ceil(3 * 2 * worker_bytes / (8 * d * height)))
    rng = np.random.default_rng(0)
    truth = np.where(np.arange(d) % 20 == 0, 1.0, 0.0)
    blocks, targets = [], []
    for i in range(count):
        block = rng.standard_normal((height, d))
        np.save(folder / f"{i}.npy", block)
        targets.append(block @ truth + rng.standard_normal(height))
        read = dask.delayed(np.load)(folder / f"{i}.npy")
        blocks.append(dask.array.from_delayed(read, block.shape, float))
    A = dask.array.concatenate(blocks)

    def solve() -> sr3nb.Result:
        problem = sr3nb.Problem(A, np.concatenate(targets))
        return problem.solve(lam=problem.lam_max() / 5)

    with _two_workers(memory_limit=worker_bytes) as client:
        seconds, result = harness.timed(solve)
        # The kernel's own peak can be inherited from the parent, so read the workers' monitors.
        peaks = client.run(lambda dask_worker: max(dask_worker.monitor.quantities["memory"]))
    found = bool((result.support == (truth != 0)).all())
    return [
        _measure(f"dense {A.shape[0]:,} x {d} on disk, GB", A.nbytes / 1e9),
        _measure("over the workers' combined memory limit", A.nbytes / 2 / worker_bytes),
        _measure("the most memory that a worker's monitor saw, GB", max(peaks.values()) / 1e9),
        _measure("s to the true support", seconds if found else "not found", verdict(found)),
    ]


def on_dask(report: Report) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return _sparse_on_workers(report, Path(folder)) + _dense_from_disk(report, Path(folder))


SECTIONS = {
    "scaling": scaling,
    "huge-solve": huge_solve,
    "huge-searches": huge_searches,
    "formats": formats,
    "thread-memory": thread_memory,
    "thread-estimate": thread_estimate,
    "bandwidth": bandwidth,
    "eight-targets": eight_targets,
    "distributed": on_dask,
}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
