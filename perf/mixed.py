"""Mixed models: the choice of effects beside pysr3's, and a large fit."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from sr3nb.estimators import SR3MixedEffects

from .harness import Report, Row, peak_bytes, run_sections, verdict

NOISE = 0.3
SIZES = 10, 15, 4, 8, 3, 5, 18, 9, 6
EFFECTS = np.append(np.arange(1, 11) / 2, np.zeros(10))


class Grouped(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray


def planted(
    sizes: np.ndarray, coefficients: np.ndarray, variances: np.ndarray, seed: int
) -> Grouped:
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.standard_normal((len(groups), len(coefficients)))
    effects = coefficients + np.sqrt(variances) * rng.standard_normal((len(sizes), X.shape[1]))
    return Grouped(
        X, (X * effects[groups]).sum(axis=1) + NOISE * rng.standard_normal(len(X)), groups
    )


def _ours(data: Grouped, **options: bool) -> tuple[np.ndarray, np.ndarray]:
    model = SR3MixedEffects(**options).fit(*data, variance=NOISE**2)
    return model.coef_, model.variances_


def _pysr3(data: Grouped) -> tuple[np.ndarray, np.ndarray]:
    """Its fastest method, at the least of its BIC among 12 lams and two relaxations.

    Of twelve such grids, this one did best on other seeds.
    """
    from sklearn import base, utils

    base.check_X_y, base.check_array = utils.check_X_y, utils.check_array  # it imports them there
    np.infty = np.inf  # noqa: NPY201
    from pysr3.lme.models import L1LmeModelSR3

    table = np.column_stack([data.groups, data.X, np.full(len(data.y), NOISE**2)])
    labels = ["group", *["fixed+random"] * data.X.shape[1], "variance"]
    fits = [
        L1LmeModelSR3(lam=lam, ell=ell, practical=True).fit(table, data.y, columns_labels=labels)
        for ell in (10, 40)
        for lam in np.geomspace(0.3, 10, 12)
    ]
    best = min(
        fits, key=lambda fit: fit.get_information_criterion(table, data.y, labels, "jones_bic")
    )
    return best.coef_["beta"], best.coef_["gamma"]


def effects(report: Report) -> list[Row]:
    fits = {
        "pysr3": _pysr3,
        "SR3MixedEffects": _ours,
        "with no intercepts, as pysr3": partial(_ours, fit_intercept=False, random_intercept=False),
    }
    runs: dict[str, list[list[float]]] = {name: [] for name in fits}
    for seed in range(-1, 3 if report.quick else 100):  # the first only loads
        data = planted(np.array(SIZES), EFFECTS, EFFECTS, abs(seed))
        for name, fit in fits.items():
            start, found = time.perf_counter(), fit(data)
            seconds = time.perf_counter() - start
            runs[name].append(
                [*(np.mean((each != 0) == (EFFECTS != 0)) for each in found), seconds]
            )
    means = {name: np.mean(each[1:], axis=0) for name, each in runs.items()}
    rows, peer = [], means["pysr3"]
    for name, (fixed, random, seconds) in means.items():
        rows.append(
            {
                "fit": name,
                "fixed effects right": fixed,
                "random effects right": random,
                "s": seconds,
            }
        )
        if name != "pysr3":
            good, ratio = fixed >= peer[0] and random >= peer[1], peer[2] / seconds
            rows[-1] |= {
                "times faster": ratio,
                "target": f"as right: {verdict(good)}; 10: {verdict(ratio >= 10)}",
            }
    return rows


def large(report: Report) -> list[Row]:
    rows, rng = [], np.random.default_rng(0)
    truth = [rng.permutation(np.append(rng.uniform(0.2, 2, 8), np.zeros(42))) for _ in range(2)]
    SR3MixedEffects().fit(*planted(np.full(20, 20), *truth, 0))  # compiles
    for groups in (50, 200) if report.quick else (1250, 5000):
        data = planted(np.full(groups, 20), *truth, 0)
        start, model = time.perf_counter(), SR3MixedEffects().fit(*data)
        seconds = time.perf_counter() - start
        peak = peak_bytes(partial(SR3MixedEffects().fit, *data)) / 1e9
        wrong = np.count_nonzero(
            (np.array([model.coef_, model.variances_]) != 0) != (np.array(truth) != 0)
        )
        rows.append(
            {
                "rows": len(data.y),
                "groups": groups,
                "s": seconds,
                "peak GB": peak,
                "effects wrong, of 100": wrong,
                "target": f"1 GB: {verdict(peak < 1)}",
            }
        )
    return rows


SECTIONS = {"mixed-effects": effects, "mixed-large": large}

if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
