"""sr3nb on two Dask workers of this machine: sparse beside in memory, and dense from disk."""

import pickle
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from distributed import Client, LocalCluster

import sr3nb

from . import internals, workloads
from .harness import Report, Row, race, verdict


def cluster(**options: Any) -> LocalCluster:
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=40,
        **options,
    )


def _read_rows(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def on_workers(A: Any, folder: Path) -> Any:
    """Two row blocks, which the workers read for themselves and keep."""
    blocks = []
    for i, rows in enumerate(np.array_split(np.arange(A.shape[0]), 2)):
        path, part = folder / f"{A.nnz}-{i}", sp.csr_matrix(A[rows])
        path.write_bytes(pickle.dumps(part))
        blocks.append(
            da.from_delayed(dask.delayed(_read_rows)(path), part.shape, meta=part[:0, :0])
        )
    return da.concatenate(blocks).persist()


def sparse(report: Report, folder: Path) -> list[Row]:
    work = workloads.text(0.2 if report.quick else 10)
    d = work.A.shape[1]
    with cluster() as started, Client(started):
        remote = on_workers(work.A, folder)
        runs = {
            "memory": work.solve,
            "workers": partial(sr3nb.solve, remote, work.b, lam=work.lam, kappa=1),
        }
        local, far = (run() for run in runs.values())
        times = race(runs, 3)
        # With next to nothing to multiply, a round is all scheduling and transfer.
        rounds = {}
        for width in 2500, d:
            idle = sr3nb.Problem(
                on_workers(sp.eye_array(width // 100, width, format="csr"), folder),
                np.ones(width // 100),
            )
            rounds[width] = race({"": internals.gram_product(idle)}, 15)[""]
    ratio = times["workers"] / times["memory"]
    return [
        {"measure": "text-10x in memory, two threads, s", "value": times["memory"]},
        {"measure": "text-10x on two workers, s", "value": times["workers"]},
        {"measure": "their ratio", "value": ratio, "target": f"2: {verdict(ratio <= 2)}"},
        {
            "measure": "relative difference of the objectives",
            "value": abs(far.objective / local.objective - 1),
        },
        {"measure": "steps", "value": far.n_iter},
        {"measure": "an empty round with 2,500 columns, ms", "value": 1e3 * rounds[2500]},
        {"measure": f"an empty round with {d:,} columns, ms", "value": 1e3 * rounds[d]},
        {
            "measure": "MB that a round moves: x out and a gradient back, for each worker",
            "value": 4 * 8 * d / 1e6,
        },
    ]


def from_disk(report: Report, folder: Path) -> list[Row]:
    limit, d, height = 600e6, 250, 10_000
    count = 4 if report.quick else int(np.ceil(3 * 2 * limit / (8 * d * height)))
    rng, truth = np.random.default_rng(0), np.where(np.arange(d) % 20 == 0, 1.0, 0.0)
    blocks, targets = [], []
    for i in range(count):
        block = rng.standard_normal((height, d))
        np.save(folder / f"{i}.npy", block)
        targets.append(block @ truth + rng.standard_normal(height))
        blocks.append(
            da.from_delayed(dask.delayed(np.load)(folder / f"{i}.npy"), block.shape, float)
        )
    A = da.concatenate(blocks)
    with cluster(memory_limit=limit) as started, Client(started) as client:
        start = time.perf_counter()
        problem = sr3nb.Problem(A, np.concatenate(targets))
        result = problem.solve(lam=problem.lam_max() / 5)
        seconds = time.perf_counter() - start
        # The kernel's own peak can be inherited from the parent, so read the workers' monitors.
        peak = max(
            client.run(lambda dask_worker: max(dask_worker.monitor.quantities["memory"])).values()
        )
    found = bool((result.support == (truth != 0)).all())
    return [
        {"measure": f"dense {A.shape[0]:,} x {d} on disk, GB", "value": A.nbytes / 1e9},
        {"measure": "over the workers' combined memory limit", "value": A.nbytes / 2 / limit},
        {"measure": "the most memory that a worker's monitor saw, GB", "value": peak / 1e9},
        {
            "measure": "s to the true support",
            "value": seconds if found else "not found",
            "target": verdict(found),
        },
    ]


def main() -> None:
    report = Report(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        report.table("distributed", sparse(report, Path(folder)) + from_disk(report, Path(folder)))


if __name__ == "__main__":
    main()
