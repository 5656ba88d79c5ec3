"""Regressions, beside other packages. sr3nb runs at its defaults throughout."""

from functools import partial
from typing import Any

import numpy as np

from . import internals, peers, workloads
from .accuracy import ACCURACY, check
from .harness import Report, Row, compared, race, verdict
from .lassos import Lassos
from .workloads import Workload


def _pyproximal_settings(report: Report, name: str, work: Workload, least: float) -> dict[str, Any]:
    target, seconds = least * (1 + ACCURACY), 3 if report.quick else 150
    search = partial(peers.tune_pyproximal, name, work, target, seconds)
    return report.remembered(f"pyproximal-{name}", search)


def _race(work: Workload, least: float, rivals: dict[str, Any]) -> tuple[dict[str, float], Any]:
    """The times and the answers, of which ours has been checked."""
    answers: dict[str, Any] = {}
    times = race({"ours": work.solve, **rivals}, answers=answers)
    check({"sr3nb": work.objective(answers["ours"].x)}, least)
    return times, answers


def sparse(report: Report) -> list[Row]:
    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(report.scale)
        least = work.least()
        settings = _pyproximal_settings(report, name, work, least)
        times, answers = _race(work, least, {"peer": partial(peers.run_pyproximal, work, settings)})
        if settings["reached"]:
            check({"PyProximal": work.objective(answers["peer"])}, least)
        row = compared(name, "PyProximal", times, 25)
        rows.append({**row, "its settings": peers.describe_pyproximal(settings)})
    mean = float(np.exp(np.mean([np.log(row["times faster"]) for row in rows])))
    target = f"50: {verdict(mean >= 50)}"
    return [*rows, {"workload": "geometric mean", "times faster": mean, "target": target}]


def _against_lassos(report: Report, name: str, work: Workload) -> Row:
    lassos, count = Lassos(work), int(work.solve().support.sum())
    tuned = report.remembered(f"lasso-{name.split()[-1]}", partial(lassos.tune, count))
    fits = {
        package: partial(lassos.fit, package, tuned["alpha"], **settings)
        for package, settings in tuned["settings"].items()
        if settings is not None
    }
    lassos.fit("skglm", tuned["alpha"], 0.5)  # compiles
    times, answers = _race(work, work.least(), fits)
    check({peer: lassos.objective(tuned["alpha"], answers[peer]) for peer in fits}, tuned["least"])
    fastest = min(fits, key=times.__getitem__)
    others = (
        f"{peer} {times[peer]:.2g}" if peer in fits else f"{peer} never gets there"
        for peer in tuned["settings"]
        if peer != fastest
    )
    return {
        **compared(
            name, f"{fastest} lasso", {**times, "peer": times[fastest]}, 2 if name == "text" else 1
        ),
        "its settings": _described(tuned["settings"][fastest]),
        "nonzeros, ours / theirs": f"{count} / {tuned['count']}",
        "others, s": ", ".join(others),
    }


def _described(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def lassos(report: Report) -> list[Row]:
    return [
        _against_lassos(report, name, make(report.scale)) for name, make in workloads.SPARSE.items()
    ]


def logistic(report: Report) -> list[Row]:
    return [_against_lassos(report, "text, logistic", workloads.logistic(report.scale))]


def dense(report: Report) -> list[Row]:
    rows = []
    for name, make in workloads.DENSE.items():
        work = make(0.2 if report.quick else 1.0)
        least = work.least()
        search = partial(peers.tune_pysindy, work, least * (1 + ACCURACY))
        settings = report.remembered(f"pysindy-{name.split()[-1]}", search)
        times, answers = _race(work, least, {"peer": partial(peers.pysindy_sr3, work, **settings)})
        check({"PySINDy": work.objective(answers["peer"])}, least)
        row = compared(name, "PySINDy", times, 100 if "wide" in name else 8)
        rows.append({**row, "its steps": settings["steps"]})
    return rows


def products(report: Report) -> list[Row]:
    def row(name: str, against: str, theirs: int, ours: int, wanted: int) -> Row:
        counts = {"its products": theirs, "sr3nb's": ours, "times fewer": theirs / ours}
        target = f"{wanted}: {verdict(theirs >= wanted * ours)}"
        return {"workload": name, "against": against, **counts, "target": target}

    rows = []
    for name, make in workloads.SPARSE.items():
        work = make(report.scale)
        theirs = report.remembered(f"ridge-{name}", partial(peers.ridge_products, work))
        rows.append(row(name, "one ridge solve", theirs, internals.passes(work.solve, work.A), 1))
    work = workloads.text(report.scale)
    least, theirs, ours = work.least(), peers.Counted(work.A), peers.Counted(work.A)
    peers.run_pyproximal(work, _pyproximal_settings(report, "text", work, least), theirs)
    result = Workload(ours, work.b, work.kappa, lam=work.lam).solve()
    check({"sr3nb": work.objective(result.x)}, least)
    return [*rows, row("operator", "PyProximal", theirs.calls, ours.calls, 5)]


def _against_pysindy_l0(report: Report, name: str) -> Row:
    from sr3nb.sindy import SR3Optimizer

    A, b, options = workloads.library(name == "trimmed", report.scale)
    objective = partial(workloads.library_objective, A, b, options)
    theirs, answers = partial(peers.pysindy_l0, A, b, options), {}

    def ours() -> Any:
        return SR3Optimizer(**options).fit(A, b)

    search = partial(peers.tune_pysindy_l0, theirs, objective, objective(ours()))
    tuned = report.remembered(f"pysindy-{name}", search)
    settings = tuned["settings"] or {"from_zero": False, "tol": 1e-5}  # its defaults
    times = race({"ours": ours, "peer": partial(theirs, **settings)}, answers=answers)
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
    return [_against_pysindy_l0(report, name) for name in ("trimmed", "equality-constrained")]
