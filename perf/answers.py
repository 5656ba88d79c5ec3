"""Record the answers to small problems of every kind, or compare them with a record.

Save a record before a change that should alter no answer, and compare with it afterwards.
`perf.releases` does the same for times. The cases use the public API alone.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb import applications, operators

from .data import datasets, dynamics, pictures, workloads

Case = tuple[str, Callable[[], Any]]
LOSSES = ("logistic", "poisson", "gamma", "huber", "multinomial", "cox")
if hasattr(sr3nb, "Tweedie"):  # `perf.releases` imports this under 0.1.0 too.
    LOSSES += (sr3nb.Tweedie(1.5),)


def regression(m: int, d: int, seed: int = 0, loss: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return correlated columns, and responses that suit the loss and depend on five of them."""
    rng = np.random.default_rng(seed)
    X = datasets.correlated(rng, m, d, 0.7)
    u = X[:, :: d // 5][:, :5] @ [1, -1, 0.7, 0.5, -0.5]
    noisy = u + 0.5 * rng.standard_normal(m)
    responses = {
        "logistic": u + rng.logistic(size=m) > 0,
        "poisson": rng.poisson(np.exp(u / 2)),
        "gamma": np.exp(noisy / 2),
        "multinomial": np.digitize(u + rng.logistic(size=m), [-1, 1]),
        "cox": np.c_[rng.exponential(np.exp(-u)).round(1), rng.random(m) < 0.7],
    }
    is_tweedie = not isinstance(loss, str | None)
    return X, np.exp(noisy / 2) * (noisy > -1) if is_tweedie else responses.get(loss, noisy)


def solved(A: Any, b: Any, R: Any = None, method: str = "auto", **options: Any) -> list[Any]:
    problem = sr3nb.Problem(A, b, **options)
    R = R or sr3nb.L1()
    lam = 1.0 if isinstance(R, sr3nb.TopK) else problem.lam_max(R) / 8
    result = problem.solve(R, lam=lam, method=method, tol=1e-7)
    return [result.w, result.objective, problem.refit(result)]


def selected(A: Any, b: Any, R: Any, **options: Any) -> list[Any]:
    problem = sr3nb.Problem(A, b, **options)
    path = problem.path(R, n_lams=12, tol=1e-6)
    picks = [problem.select(path, name).lam for name in ("ebic", "bic", "aic")]
    return [[result.objective for result in path], picks]


def solver_cases() -> Iterator[Case]:
    tall, wide = regression(300, 30), regression(60, 150)
    forms = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}
    for shape, (X, y) in ("tall", tall), ("wide", wide):
        for name, form in forms.items():
            yield f"solve/{shape} {name}", partial(solved, form(X), y, fit_intercept=True)
    penalties = sr3nb.L0(), sr3nb.MCP(1.0), sr3nb.TopK(6), sr3nb.Group(np.arange(150) // 3)
    for R in penalties:
        yield f"solve/{type(R).__name__}", partial(solved, *wide, R)
    rules = [LinearConstraint(np.ones(30), 1, 1), Bounds(-0.8, np.inf)]
    for name, options in {
        "pg": {"method": "pg"},
        "fista": {"method": "fista"},
        "differences": {"C": operators.Differences(30)},
        "constraints": {"constraints": rules},
        "trim": {"trim": 0.1, "fit_intercept": True},
        "trim L0": {"trim": 0.1, "R": sr3nb.L0()},
        "weights": {"sample_weight": 1 + np.arange(300) % 3, "offset": tall[0][:, 1]},
    }.items():
        yield f"solve/{name}", partial(solved, *tall, **options)
    yield "solve/complex", partial(solved, tall[0] * np.exp(1j * np.arange(30)), tall[1])
    for loss in LOSSES:
        data = regression(300, 30, loss=loss)
        yield f"solve/{loss}", partial(solved, *data, loss=loss, fit_intercept=True)
    yield "path/dense", partial(selected, *regression(400, 220), sr3nb.L1())
    yield "path/wide", partial(selected, *wide, sr3nb.L1())
    yield "path/L0", partial(selected, *wide, sr3nb.L0())
    counts = regression(300, 30, loss="poisson")
    yield "path/poisson", partial(selected, *counts, sr3nb.L1(), loss="poisson")


def subset(A: Any, b: Any, k: int | None = None, **options: Any) -> list[Any]:
    found = sr3nb.Problem(A, b, fit_intercept=True, **options).subset(k)
    return [found.coef, [len(others) for others in found.alternatives.values()]]


def fitted(name: str, *data: Any, **options: Any) -> list[Any]:
    from sr3nb import estimators

    model = getattr(estimators, name)(**options).fit(*data)
    return [model.coef_, model.intercept_, getattr(model, "variances_", 0)]


def selection_cases() -> Iterator[Case]:
    for seed, shape in enumerate([(200, 30), (60, 150), (100, 1500), (80, 600)]):
        X, y = regression(*shape, seed)
        yield f"subset/{shape}", partial(subset, X, y)
        yield f"subset/{shape}, 12 columns", partial(subset, sp.csr_array(X), y, 12)
        yield f"search/{shape}", partial(fitted, "SR3RegressorCV", X, y)
    X, y = regression(200, 30)
    yield "subset/two targets", partial(subset, X, np.c_[y, y + X[:, 1] + np.sin(y * 99)])
    yield "search/sparse", partial(fitted, "SR3RegressorCV", *workloads.text_data(600, 1500))
    yield "search/dense refit", partial(fitted, "SR3RegressorCV", X, y, refit="dense")
    for loss in LOSSES:
        yield f"subset/{loss}", partial(subset, *regression(250, 60, loss=loss), loss=loss)
    for loss in "logistic", "multinomial":
        data = regression(150, 30, loss=loss)
        yield f"search/{loss}", partial(fitted, "SR3ClassifierCV", *data)
    yield "search/separated", partial(fitted, "SR3Classifier", X[:40], y[:40] > 0)
    for seed in range(6):
        X, y = regression(120, 90 if seed == 5 else 10, seed)
        groups = np.arange(120) % 12
        y = y + np.sin(groups) + np.cos(3 * groups) * X[:, 2]
        yield f"mixed/{seed}", partial(fitted, "SR3MixedEffects", X, y, groups)


def applied(name: str, *data: Any, **options: Any) -> list[Any]:
    result = getattr(applications, name)(*data, **options)
    return [result.x.toarray() if hasattr(result.x, "toarray") else result.x, result.lam]


def identified(name: str, noise: float, unit: float, **options: Any) -> np.ndarray:
    import pysindy

    from sr3nb import sindy

    t, states = dynamics.record(dynamics.SYSTEMS["Lorenz"], noise, 0)
    model = pysindy.SINDy(getattr(sindy, name)(**options), pysindy.PolynomialLibrary(2))
    return model.fit(unit * states, t=t).coefficients()


def model_cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    clean = pictures.camera()[100:292:4, 150:342:4]
    noisy = clean + 10 * rng.standard_normal(clean.shape)
    yield "imaging/denoise", partial(applied, "denoise", noisy)
    yield "imaging/signal", partial(applied, "denoise", noisy[20], regularizer=sr3nb.L0())
    colours = np.dstack([noisy, 9 * noisy.T])
    yield "imaging/channels", partial(applied, "denoise", colours, channel_axis=-1)
    for edges in "free", "periodic":
        blurred = pictures.blurred(clean, kernel)
        yield f"imaging/{edges}", partial(applied, "deblur", blurred, kernel, boundary=edges)
    yield "imaging/inpaint", partial(applied, "inpaint", clean, rng.random(clean.shape) < 0.4)

    matrix = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 20))
    matrix += 0.1 * rng.standard_normal(matrix.shape)
    matrix[rng.random(matrix.shape) < 0.3] = np.nan
    yield "completion/dense", partial(applied, "complete_matrix", matrix)
    yield "completion/level", partial(applied, "complete_matrix", sp.csr_array(matrix + 100))
    yield "completion/rank", partial(applied, "complete_matrix", matrix, regularizer=sr3nb.TopK(3))

    for seed in range(3):
        A = np.random.default_rng(seed).standard_normal((50, 80))
        b = A @ np.repeat([1, -1, 2, 0], 20) + rng.standard_normal(50)
        yield f"steps/chosen {seed}", partial(applied, "recover_steps", A, b)
        yield f"steps/given {seed}", partial(applied, "recover_steps", A, b, lam=0.05)
    yield "steps/L1", partial(applied, "recover_steps", A, b, regularizer=sr3nb.L1())
    As, bs = zip(*(regression(30, 5, seed) for seed in range(3)), strict=True)
    yield "tasks/fused", partial(applied, "fuse_tasks", As, bs, lam=2)

    for name in "SR3Optimizer", "StableOptimizer":
        for noise, unit in (0.0, 1.0), (0.01, 1.0), (0.001, 1e-3):
            yield f"dynamics/{name} {noise} {unit}", partial(identified, name, noise, unit)


def all_cases() -> dict[str, Callable[[], Any]]:
    return dict([*solver_cases(), *selection_cases(), *model_cases()])


def difference(before: np.ndarray, now: np.ndarray) -> float:
    """Return the largest difference, relative to the largest entry before."""
    if before.shape != now.shape:
        return np.inf
    return float(abs(now - before).max(initial=0) / (abs(before).max(initial=0) or 1.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["save", "compare"])
    parser.add_argument("record", type=Path, help="a file ending in .npz")
    parser.add_argument("kinds", nargs="*", help="prefixes such as solve or subset; all by default")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    cases = all_cases()
    names = [name for name in cases if name.startswith(tuple(arguments.kinds) or "")]
    answers = {name: [np.asarray(part) for part in cases[name]()] for name in names}
    if arguments.action == "save":
        parts = {f"{name} {i}": part for name in names for i, part in enumerate(answers[name])}
        return np.savez(arguments.record, **parts)
    record = np.load(arguments.record)
    changed = 0
    for name, answer in answers.items():
        if worst := max(difference(record[f"{name} {i}"], part) for i, part in enumerate(answer)):
            changed += 1
            print(f"{name}: differs by {worst:.1e}")
    print(f"{len(names) - changed} of {len(names)} answers are identical")


if __name__ == "__main__":
    main()
