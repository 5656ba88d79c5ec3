"""Single solves: sr3nb at its defaults beside its peers, and the cost of its own options."""

import importlib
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

import sr3nb

from .. import harness, internals, publish
from ..accuracy import ACCURACY, check
from ..data import datasets, workloads
from ..data.workloads import Workload
from ..harness import Race, Report, Row, compared, race, speedup, verdict
from ..peers import solvers

PEERS = ["pyproximal", "pysindy", "skglm", "celer", "scikit-learn", "scikit-image", "scikit-sparse"]


def machine(report: Report) -> None:
    report.text("machine", harness.describe_machine(PEERS))


def _checked_race(work: Workload, least: float, peers: dict[str, Any]) -> Race:
    """Race sr3nb's defaults against the peers, and check sr3nb's answer."""
    outcome = race({"ours": work.solve, **peers})
    check({"sr3nb": work.objective(outcome.answers["ours"].x)}, least)
    return outcome


def _described(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def sparse(report: Report) -> list[Row]:
    """Time the sparse workloads against PyProximal's SR3."""
    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(report.scale)
        least = work.least()
        settings = solvers.pyproximal_settings(report, name, work, least * (1 + ACCURACY))
        peer = partial(solvers.run_pyproximal, work, settings)
        times, answers = _checked_race(work, least, {"peer": peer})
        if settings["reached"]:
            check({"PyProximal": work.objective(answers["peer"])}, least)
        row = compared(name, "PyProximal", times, 25)
        rows.append({**row, "its settings": solvers.describe_pyproximal(settings)})
    mean = harness.geometric_mean(rows, "times faster")
    return [*rows, {"workload": "geometric mean", **speedup(mean, 50)}]


def dense(report: Report) -> list[Row]:
    """Time the dense workloads against PySINDy's SR3."""
    importlib.import_module("pysindy")  # so that the first race does not time the import
    rows = []
    for name, make in workloads.DENSE.items():
        work = make(0.2 if report.quick else 1.0)
        least = work.least()
        search = partial(solvers.tune_pysindy, work, least * (1 + ACCURACY))
        settings = report.remembered(f"pysindy-{name.split()[-1]}", search)
        peer = partial(solvers.pysindy_sr3, work, **settings)
        times, answers = _checked_race(work, least, {"peer": peer})
        check({"PySINDy": work.objective(answers["peer"])}, least)
        row = compared(name, "PySINDy", times, 100 if "wide" in name else 8)
        rows.append({**row, "its steps": settings["steps"]})
    return rows


def _against_lassos(report: Report, name: str, work: Workload) -> Row:
    """Time a workload against the fastest lasso that has about as many nonzeros."""
    lassos = solvers.Lassos(work)
    count = int(work.solve().support.sum())
    tuned = report.remembered(f"lasso-{name.split()[-1]}", partial(lassos.tune, count))
    fits = {
        package: partial(lassos.fit, package, tuned["alpha"], **settings)
        for package, settings in tuned["settings"].items()
        if settings is not None
    }
    lassos.fit("skglm", tuned["alpha"], 0.5)  # compiles
    times, answers = _checked_race(work, work.least(), fits)
    check({peer: lassos.objective(tuned["alpha"], answers[peer]) for peer in fits}, tuned["least"])
    fastest = min(fits, key=times.__getitem__)
    others = (
        f"{peer} {times[peer]:.2g}" if peer in fits else f"{peer} never gets there"
        for peer in tuned["settings"]
        if peer != fastest
    )
    wanted = 2 if name == "text" else 1
    return {
        **compared(name, f"{fastest} lasso", {**times, "peer": times[fastest]}, wanted),
        "its settings": _described(tuned["settings"][fastest]),
        "nonzeros, ours / theirs": f"{count} / {tuned['count']}",
        "others, s": ", ".join(others),
    }


def lasso(report: Report) -> list[Row]:
    return [
        _against_lassos(report, name, make(report.scale)) for name, make in workloads.SPARSE.items()
    ]


def logistic(report: Report) -> list[Row]:
    return [_against_lassos(report, "text, logistic", workloads.logistic(report.scale))]


def steps(report: Report) -> list[Row]:
    """Time a step of each loss beside one of least squares, as the whole solve over its steps."""
    rows = []
    for name in "flights", "text":
        work = workloads.SPARSE[name](report.scale)
        losses = "least_squares", "logistic", "poisson"
        runs = {loss: workloads.with_loss(work, loss) for loss in losses}
        for run in runs.values():
            run()  # compiles
        seconds, results = race(runs)
        step = {loss: seconds[loss] / results[loss].n_iter for loss in losses}
        for loss in losses:
            ratio = step[loss] / step["least_squares"]
            row = {
                "workload": name,
                "loss": loss,
                "s": seconds[loss],
                "steps": results[loss].n_iter,
            }
            row |= {"ms a step": 1e3 * step[loss], "over least squares'": ratio}
            rows.append(
                row if loss == losses[0] else {**row, "target": f"2: {verdict(ratio <= 2)}"}
            )
    return rows


def products(report: Report) -> list[Row]:
    """Count the products with A, beside one ridge solve and, on an operator, beside PyProximal."""

    def row(name: str, against: str, theirs: int, ours: int, wanted: int) -> Row:
        counts = {"its products": theirs, "sr3nb's": ours, "times fewer": theirs / ours}
        target = f"{wanted}: {verdict(theirs >= wanted * ours)}"
        return {"workload": name, "against": against, **counts, "target": target}

    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(report.scale)
        theirs = report.remembered(f"ridge-{name}", partial(solvers.ridge_products, work))
        rows.append(row(name, "one ridge solve", theirs, internals.passes(work.solve, work.A), 1))
    work = workloads.text(report.scale)
    least = work.least()
    settings = solvers.pyproximal_settings(report, "text", work, least * (1 + ACCURACY))
    theirs, ours = solvers.Counted(work.A), solvers.Counted(work.A)
    solvers.run_pyproximal(work, settings, theirs)
    result = Workload(ours, work.b, work.kappa, lam=work.lam).solve()
    check({"sr3nb": work.objective(result.x)}, least)
    return [*rows, row("operator", "PyProximal", theirs.calls, ours.calls, 5)]


def _against_pysindy_l0(report: Report, name: str) -> Row:
    from sr3nb.sindy import SR3Optimizer

    A, b, options = workloads.library(name == "trimmed", report.scale)
    objective = partial(workloads.library_objective, A, b, options)
    theirs = partial(solvers.pysindy_l0, A, b, options)

    def ours() -> Any:
        return SR3Optimizer(**options).fit(A, b)

    search = partial(solvers.tune_pysindy_l0, theirs, objective, objective(ours()))
    tuned = report.remembered(f"pysindy-{name}", search)
    settings = tuned["settings"] or {"from_zero": False, "tol": 1e-5}  # its defaults
    times, answers = race({"ours": ours, "peer": partial(theirs, **settings)})
    our_end, its_end = objective(answers["ours"]), objective(answers["peer"])
    least = min(tuned["least"], our_end)
    check({"sr3nb": our_end}, least)
    reached = its_end <= least * (1 + ACCURACY)
    return {
        **compared(name, "PySINDy", times, 10 if name == "trimmed" else 5),
        "its settings": _described(settings) + ("" if reached else "; never gets there"),
        "our objective over its, less 1": f"{our_end / its_end - 1:+.0e}",
    }


def sindy(report: Report) -> list[Row]:
    """Time `SR3Optimizer` against PySINDy's, with trimming and with equality constraints."""
    return [_against_pysindy_l0(report, name) for name in ("trimmed", "equality-constrained")]


def _path_against_solves(name: str, work: Workload, wanted: int) -> Row:
    lams = work.problem().path().lams
    runs = {
        "path": lambda: work.problem().path(lams=lams),
        "apart": lambda: [work.solve(lam=lam) for lam in lams],
    }
    times = race(runs, 3).seconds
    row = {"workload": name, "50 solves, s": times["apart"], "path, s": times["path"]}
    return {**row, **speedup(times["apart"] / times["path"], wanted)}


def paths(report: Report) -> list[Row]:
    """Time the default path against one solve for each of its lams."""
    return [
        _path_against_solves("text", workloads.text(report.scale), 3),
        _path_against_solves("dense square", workloads.DENSE["dense square"](report.scale), 10),
    ]


def _algorithm_1_objective(work: Workload, R: Any, lam: float) -> float:
    """Return the objective at which the paper's Algorithm 1 ends, from zero.

    Each of its steps is a whole solve by CG, so after 60 the L-BFGS loop finishes the descent.
    """
    problem = work.problem()
    result = problem.solve(R, lam=lam, method="pg", max_iter=60)
    return problem.solve(R, lam=lam, w0=result.w).objective


def _against_l1(report: Report, name: str, work: Workload, R: Any, wanted: int) -> Row:
    """Time a nonconvex fit at a lam that leaves about the `wanted` nonzeros."""
    solve = partial(work.solve, regularizer=R)

    def count(lam: float) -> int:
        return int(solve(lam=lam).support.sum())

    key = f"{name}-{type(R).__name__}"
    lam_max = workloads.rounded(work.problem().lam_max(R))
    lam = report.remembered(f"lam-{key}", partial(solvers.weight_for_count, count, lam_max, wanted))
    result = solve(lam=lam)
    times = race({"L1": work.solve, "R": partial(solve, lam=lam)}, 3).seconds
    plain = report.remembered(f"pg-{key}-{lam:.6g}", partial(_algorithm_1_objective, work, R, lam))
    ratio = times["R"] / times["L1"]
    gap = result.objective / plain - 1
    return {
        "workload": name,
        "R": type(R).__name__,
        "nonzeros": f"{result.support.sum()} / {wanted}",
        "s": times["R"],
        "over L1's": ratio,
        "objective over Algorithm 1's": f"{gap:+.2%}",
        "target": f"5, and no worse: {verdict(ratio <= 5 and gap <= 1e-9)}",
    }


def nonconvex(report: Report) -> list[Row]:
    """Time L0, CAD and MCP against L1. The last two level off at three times L1's threshold."""
    rows = []
    for name in "text", "flights":
        work = workloads.SPARSE[name](report.scale)
        wanted = int(work.solve().support.sum())
        rho = 3 * work.lam / work.kappa
        for R in sr3nb.L0(), sr3nb.CAD(rho), sr3nb.MCP(rho):
            rows.append(_against_l1(report, name, work, R, wanted))
    return rows


def choice(report: Report) -> list[Row]:
    """Time the automatic choice of linear solver against each fixed choice."""
    makers = workloads.SPARSE | workloads.DENSE | workloads.SHAPED | {"inpaint": workloads.inpaint}
    rows = []
    for name, make in makers.items():
        work = make(report.scale)
        # The factors of text and flights take gigabytes and minutes.
        fixed = ["cg"] if name in ("text", "flights") else ["cg", "cholesky"]
        runs = {solver: partial(work.solve, linear_solver=solver) for solver in ("auto", *fixed)}
        taken = runs["auto"]().linear_solver
        times = race(runs, 5).seconds
        ratio = times["auto"] / min(times[solver] for solver in fixed)
        row = {"workload": name, "auto takes": taken, "cholesky, s": "not run"}
        row |= {f"{solver}, s": seconds for solver, seconds in times.items()}
        rows.append({**row, "auto over the best": ratio, "target": f"1.5: {verdict(ratio <= 1.5)}"})
    return rows


# The programs whose start-up is timed.
_LOAD = (
    "import pathlib, pickle, sys; A, b, lam = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())"
)
_SOLVE = "import sr3nb; sr3nb.solve(A, b, lam=lam)"
_SEARCH = "from sr3nb.estimators import SR3RegressorCV; SR3RegressorCV().fit(A, b)"
_SKGLM = "import skglm; skglm.Lasso(alpha=2 * lam / len(b), fit_intercept=False).fit(A, b)"


def _sparse_square(m: int) -> tuple[Any, np.ndarray, float]:
    """Return A with ten entries in each row, b and lam."""
    rng = np.random.default_rng(0)
    A = sp.csc_matrix((rng.random(10 * m), (np.arange(10 * m) // 10, rng.integers(m, size=10 * m))))
    return A, rng.standard_normal(m), 1.0


def _run_program(code: str, data: Path, cache: Path) -> None:
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", f"{_LOAD}; {code}", data]
    subprocess.run(command, cwd=publish.ROOT, env=environment, check=True)


def startup(report: Report) -> list[Row]:
    """Time a new process that imports a package and fits once, with an empty and a warm cache."""
    small = (*datasets.small(), 30.0)
    cases = {  # the data, our program, and the target with an empty cache
        "first solve, dense 240 x 100": (small, _SOLVE, 1),
        "first SR3RegressorCV, dense 240 x 100": (small, _SEARCH, 1),
        "first solve, sparse, 1,000 rows": (_sparse_square(1000), _SOLVE, 1),
        "first solve, sparse, 50,000 rows": (_sparse_square(50_000), _SOLVE, 0.333),
    }
    rows = []
    for name, (data, code, wanted) in [*cases.items()][: 2 if report.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(pickle.dumps(data))
            runs = {
                side: partial(_run_program, program, path, Path(folder, side))
                for side, program in {"ours": code, "peer": _SKGLM}.items()
            }
            empty = race(runs, 1).seconds
            warm = race(runs, 1 if report.quick else 3).seconds
        rows.append(compared(f"{name}, cache empty", "skglm lasso", empty, wanted))
        rows.append(compared(f"{name}, cache warm", "skglm lasso", warm, 3))
    return rows


def plot(report: Report) -> None:
    """Draw the latest speed-ups of this suite and of `imaging`. Nothing is timed."""
    tables = "sparse", "lasso", "dense", "startup", "logistic", "sindy", "images", "denoise"
    ratios = {
        f"{row['workload']}: {row['against']}": publish.number(row["times faster"])
        for row in publish.comparisons(report.written(), *tables)
    }
    if not ratios:
        return
    figure, ax = harness.panels(1, 1, 9, 0.8 + 0.26 * len(ratios))
    ax.bar_label(ax.barh(list(ratios), list(ratios.values()), log=True), fmt="%.3g")
    ax.axvline(1, color="black")
    limits = min(1, *ratios.values()) / 2, 2 * max(1, *ratios.values())
    ax.set(xlabel="the peer's time over sr3nb's at its defaults", xlim=limits)
    ax.invert_yaxis()
    report.figure("benchmark", figure)


SECTIONS = {
    "machine": machine,
    "sparse": sparse,
    "dense": dense,
    "lasso": lasso,
    "logistic": logistic,
    "steps": steps,
    "products": products,
    "sindy": sindy,
    "paths": paths,
    "nonconvex": nonconvex,
    "choice": choice,
    "startup": startup,
    "plot": plot,
}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
