"""Mixed models: the choice of effects beside pysr3's, and a large fit."""

from functools import partial

import numpy as np

from sr3nb.estimators import SR3MixedEffects

from .. import harness
from ..data import datasets
from ..harness import Report, Row, verdict
from ..peers import tuned

GROUP_SIZES = 10, 15, 4, 8, 3, 5, 18, 9, 6
EFFECTS = np.append(np.arange(1, 11) / 2, np.zeros(10))  # the coefficients, and the variances too


def _ours(data: datasets.Grouped, **options: bool) -> tuple[np.ndarray, np.ndarray]:
    model = SR3MixedEffects(**options).fit(*data, variance=datasets.GROUPED_NOISE**2)
    return model.coef_, model.variances_


def effects(report: Report) -> list[Row]:
    """Score the share of fixed and of random effects that are classed rightly as zero or not."""
    fits = {
        "pysr3": tuned.pysr3,
        "SR3MixedEffects": _ours,
        "with no intercepts, as pysr3": partial(_ours, fit_intercept=False, random_intercept=False),
    }
    draw = partial(datasets.grouped, GROUP_SIZES, EFFECTS, EFFECTS)
    for fit in fits.values():
        fit(draw(1))  # imports and compiles
    runs: dict[str, list[list[float]]] = {name: [] for name in fits}
    for seed in range(3 if report.quick else 100):
        data = draw(seed)
        for name, fit in fits.items():
            seconds, found = harness.timed(partial(fit, data))
            right = [np.mean((each != 0) == (EFFECTS != 0)) for each in found]
            runs[name].append([*right, seconds])
    peer_fixed, peer_random, peer_seconds = np.mean(runs["pysr3"], axis=0)
    rows = []
    for name in fits:
        fixed, random, seconds = np.mean(runs[name], axis=0)
        row = {"fit": name, "fixed effects right": fixed, "random effects right": random}
        row["s"] = seconds
        if name != "pysr3":
            as_right = fixed >= peer_fixed and random >= peer_random
            row |= harness.speedup(peer_seconds / seconds, 10)
            row["target"] = f"as right: {verdict(as_right)}; {row['target']}"
        rows.append(row)
    return rows


def large(report: Report) -> list[Row]:
    """Fit groups of 20 rows, with 50 candidates of each kind of which 8 are true."""
    rng = np.random.default_rng(0)
    truth = [rng.permutation(np.append(rng.uniform(0.2, 2, 8), np.zeros(42))) for _ in range(2)]
    SR3MixedEffects().fit(*datasets.grouped(np.full(20, 20), *truth, 0))  # compiles
    rows = []
    for groups in (50, 200) if report.quick else (1250, 5000):
        data = datasets.grouped(np.full(groups, 20), *truth, 0)
        seconds, model = harness.timed(partial(SR3MixedEffects().fit, *data))
        peak = harness.peak_bytes(partial(SR3MixedEffects().fit, *data)) / 1e9
        found = np.array([model.coef_, model.variances_]) != 0
        row = {"rows": len(data.y), "groups": groups, "s": seconds, "peak GB": peak}
        row["effects wrong, of 100"] = np.count_nonzero(found != (np.array(truth) != 0))
        rows.append({**row, "target": f"1 GB: {verdict(peak < 1)}"})
    return rows


SECTIONS = {"mixed-effects": effects, "mixed-large": large}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS)
