"""The intervals and discoveries of `infer`: their calibration by simulation, and their time."""

from functools import partial
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

import sr3nb
from sr3nb.estimators import SR3Regressor

from .. import harness
from ..data import datasets, planted_tables
from ..harness import Report, Row, race, verdict
from ..peers import tuned
from ..publish import INTERVALS

RUNS, TABLE_RUNS = 100, 30
FIRST_SEED = 100  # The method's constants were chosen on other seeds.
PEER_RUNS = 3  # hidimstat is too slow for `RUNS`.
FDR = 0.1
CASES = ("signal 1", "signal 5", "pure noise", "logistic")


def draw(design: str, case: str, seed: int) -> datasets.Planted:
    """Return X, y and the true coefficients. The logistic log-odds have a deviation of 2."""
    X, y, truth = datasets.hard_effects(design, seed, 5 if case == "signal 5" else 1)
    if case == "pure noise":
        return X, y - X @ truth, 0 * truth
    if case == "logistic":
        truth = 2 * truth / np.std(X @ truth)
        y = np.random.default_rng([seed, 1]).logistic(size=len(y)) < X @ truth
    return X, y, truth


def measures(truth: np.ndarray, lower: np.ndarray, upper: np.ndarray, p_values: Any) -> list[float]:
    """Return `INTERVALS`. The width is the median over the true effects, or else over all."""
    is_effect, covers = truth != 0, (lower <= truth) & (truth <= upper)
    found = false_discovery_control(p_values) <= FDR
    false_share = (found & ~is_effect).sum() / max(found.sum(), 1)
    if not is_effect.any():
        return [np.nan, covers.mean(), false_share, np.nan, np.median(upper - lower)]
    width = np.median((upper - lower)[is_effect])
    power = found[is_effect].mean()
    return [covers[is_effect].mean(), covers[~is_effect].mean(), false_share, power, width]


def _infer(X: np.ndarray, y: np.ndarray) -> Any:
    return sr3nb.Problem(X, y, fit_intercept=True).infer()


def _run(design: str, case: str, seed: int) -> dict[str, list[float]]:
    """Return the measures of `infer`, and for least squares those of the fit on its support."""
    X, y, truth = draw(design, case, seed)
    loss = "logistic" if case == "logistic" else "least_squares"
    problem = sr3nb.Problem(X, y, loss=loss, fit_intercept=True)
    support = problem.subset().support
    ours = problem.infer(support, columns=range(truth.size))
    found = {"infer": measures(truth, ours.lower, ours.upper, ours.p_value)}
    if case != "logistic":
        found["least squares"] = measures(truth, *tuned.least_squares_intervals(X, y, support))
    return found


def _cells(runs: Any) -> Row:
    """Return the measures' means over the runs, but the widths' median, as some are infinite."""
    *shares, widths = np.transpose(runs)
    cells = [*np.mean(shares, axis=1), np.median(widths)]
    return {k: "" if np.isnan(v) else f"{v:.3f}" for k, v in zip(INTERVALS, cells, strict=True)}


def _is_calibrated(runs: Any) -> bool:
    effects, zeros, rate, *_ = np.mean(runs, axis=0)
    return not effects < 0.92 and 0.94 <= zeros <= 0.96 and rate <= 0.12


def calibration(report: Report) -> list[Row]:
    """Return a row for each case and design, and then each case's means over the designs."""
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if report.quick else RUNS))
    rows, means = [], []
    for case in CASES:
        runs = {name: [_run(name, case, seed) for seed in seeds] for name in datasets.HARD}
        for name, own in runs.items():
            cells = _cells([run["infer"] for run in own])
            rows.append({"case": case, "design": name, "method": "infer", **cells})
        pooled = [run for own in runs.values() for run in own]
        for method in pooled[0]:
            found = [run[method] for run in pooled]
            target = verdict(_is_calibrated(found)) if method == "infer" else ""
            labels = {"case": case, "design": "mean", "method": method}
            means.append({**labels, **_cells(found), "target": target})
    return rows + means


def run_on_table(name: str, kind: str, seed: int) -> list[float]:
    """Return the measures for the columns that have an interval, and the share of those."""
    X, y, truth, loss, by_row, clusters = planted_tables.planted(name, kind, seed)
    model = SR3Regressor(1.0, loss=loss).fit(X, y, **by_row)
    terms = [column for column in X if column != "group"]
    try:
        found = model.infer(X, y, columns=terms, clusters=clusters, **by_row)
    except ValueError:  # The columns separate all the labels.
        return [np.nan] * 4 + [0.0]
    is_bounded = np.isfinite(found.lower) | np.isfinite(found.upper)
    effects = np.array([truth[each] for each in found.names[is_bounded]])
    ends = (each[is_bounded] for each in (found.lower, found.upper, found.p_value))
    return [*measures(effects, *ends)[:-1], is_bounded[~found.is_reference].mean()]


def real_tables(report: Report) -> list[Row]:
    """Return the means over the tables and runs, for each kind of response."""
    seeds, rows = range(FIRST_SEED, FIRST_SEED + (1 if report.quick else TABLE_RUNS)), []
    for kind in planted_tables.KINDS:
        runs = [run_on_table(name, kind, seed) for name in planted_tables.TABLES for seed in seeds]
        effects, zeros, rate, *_ = means = np.nanmean(runs, axis=0)
        cells = zip([*INTERVALS[:-1], "with an interval"], means, strict=True)
        target = verdict(min(effects, zeros) >= 0.92 and rate <= 0.12)
        rows.append({"kind": kind, **{k: f"{v:.3f}" for k, v in cells}, "target": target})
    return rows


def many_levels(report: Report) -> list[Row]:
    """Time three columns beside large factors, with clustered errors, against pyfixest."""
    import pandas as pd
    import pyfixest

    m, rng, rows = int(1e6 * report.scale), np.random.default_rng(0), []
    frame = pd.DataFrame(
        {"person": rng.integers(m // 10, size=m), "year": rng.integers(200, size=m)}
    )
    effects, numbers = rng.standard_normal(m)[frame["person"]], ["a", "b", "c"]
    frame[numbers] = rng.standard_normal((m, 3)) + effects[:, None]
    frame["y"] = frame["a"] + effects + rng.standard_normal(m)
    for factors in ["person"], ["person", "year"]:
        X, y = frame[numbers + factors], frame["y"]
        model = SR3Regressor(0.1, categorical=factors).fit(X, y)
        formula = f"y ~ a + b + c | {' + '.join(factors)}"
        calls = {
            "ours": partial(model.infer, X, y, columns=numbers, clusters=X["person"]),
            "peer": partial(pyfixest.feols, formula, frame, vcov={"CRV1": "person"}),
        }
        seconds, found = race(calls, 3)
        ours, peer = found["ours"], found["peer"]
        rows.append(
            {
                "factors": ", ".join(factors),
                "infer, s": seconds["ours"],
                "pyfixest, s": seconds["peer"],
                "estimates differ by": f"{abs(ours.estimate - peer.coef()).max():.0e}",
                "errors differ by": f"{abs(ours.std_error / peer.se() - 1).max():.0e}",
                **harness.speedup(seconds["peer"] / seconds["ours"], 1),
            }
        )
    return rows


def beside_hidimstat(report: Report) -> list[Row]:
    """Compare the time and the measures on the same few draws, at a signal-to-noise ratio of 5.

    hidimstat keeps a Gram matrix for each column, which for the Gaussian designs would be 64 GB.
    """
    rows = []
    for design in datasets.HARD_REAL:
        _infer(*draw(design, "signal 5", 0)[:2])  # compiles
        times, ours, theirs = [], [], []
        for seed in range(FIRST_SEED, FIRST_SEED + (1 if report.quick else PEER_RUNS)):
            X, y, truth = draw(design, "signal 5", seed)
            seconds, found = race({"ours": partial(_infer, X, y)}, 3)
            peer_seconds, peer = harness.timed(partial(tuned.desparsified_lasso, X, y))
            times.append([seconds["ours"], peer_seconds])
            ours.append(
                measures(truth, found["ours"].lower, found["ours"].upper, found["ours"].p_value)
            )
            theirs.append(measures(truth, *peer))
        our_time, their_time = np.median(times, axis=0)
        speed = harness.speedup(their_time / our_time, 20)
        rows.append({"design": design, "method": "infer", **_cells(ours), "s": our_time, **speed})
        rows.append({"design": design, "method": "hidimstat", **_cells(theirs), "s": their_time})
    return rows


SECTIONS = {
    "calibration": calibration,
    "real-tables": real_tables,
    "many-levels": many_levels,
    "beside-hidimstat": beside_hidimstat,
}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
