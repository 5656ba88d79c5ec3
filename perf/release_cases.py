"""The calls that `perf.releases` times. They use the public API alone, so any release runs them."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import sr3nb
from sr3nb import applications

from . import answers, datasets, workloads
from .workloads import Workload, rounded


class Case(NamedTuple):
    """The call to time, and the figures that say how good its answer is."""

    run: Callable[[], Any]
    judge: Callable[[Any], dict[str, float]]


@cache
def _work(name: str, scale: float) -> Workload:
    if name == "100 x 300":
        rng = np.random.default_rng(0)
        A = rng.standard_normal((100, 300))
        return Workload(A, A[:, ::60] @ [3, -2, 2, 1, -1] + 0.1 * rng.standard_normal(100), 100.0)
    return {**workloads.SPARSE, **workloads.DENSE, "text-70x": workloads.huge}[name](scale)


def _of_result(result: sr3nb.Result) -> dict[str, float]:
    return {"objective": result.objective, "nonzeros": int(np.count_nonzero(result.w))}


def _solve(name: str, scale: float) -> Case:
    work = _work(name, scale)
    return Case(work.solve, lambda r: {**_of_result(r), "objective": work.objective(r.x)})


def _flights_example(scale: float) -> Case:
    work = _work("flights", scale)

    def run() -> sr3nb.Result:
        problem = work.problem()
        return problem.solve(lam=problem.lam_max() / 10)

    return Case(run, _of_result)


def _logistic(scale: float) -> Case:
    return Case(workloads.logistic(scale).solve, _of_result)


def _nonconvex(penalty: str, name: str, scale: float) -> Case:
    """Both start to shrink at the L1 fit's threshold, and MCP levels off at three times that."""
    work = _work(name, scale)
    threshold = work.lam / work.kappa
    if penalty == "L0":
        R, lam = sr3nb.L0(), work.kappa * threshold**2 / 2
    else:
        R, lam = sr3nb.MCP(3 * threshold), work.lam
    return Case(partial(work.solve, regularizer=R, lam=lam), _of_result)


def _path(name: str, scale: float) -> Case:
    work = _work(name, scale)
    return Case(
        lambda: work.problem().path(),
        lambda path: {"objective": float(np.mean([result.objective for result in path]))},
    )


def _optimizer(trimmed: bool, scale: float) -> Case:
    from sr3nb.sindy import SR3Optimizer

    A, b, options = workloads.library(trimmed, scale)
    return Case(
        lambda: SR3Optimizer(**options).fit(A, b),
        lambda fit: {"objective": workloads.library_objective(A, b, options, fit)},
    )


def _image(job: str, scale: float) -> Case:
    truth, kernel = workloads.camera(scale), workloads.gaussian_kernel()
    rng = np.random.default_rng(0)
    data, lam = {
        "denoise": ([truth + 20 * rng.standard_normal(truth.shape)], 14),
        "deblur": ([workloads.blurred(truth, kernel), kernel], 0.075),
        "inpaint": ([truth, rng.random(truth.shape) < 0.3], 1),
    }[job]
    run = partial(getattr(applications, job), *data, lam=lam)
    return Case(run, lambda result: {"objective": result.objective})


def _estimator(kind: str, name: str, scale: float) -> Case:
    """Scored on the training rows, whose count of nonzeros shows any overfitting."""
    from sr3nb import estimators

    if name == "240 x 100":
        X, y = datasets.small()
    else:
        X, y = _work(name, scale).A, _work(name, scale).b
    options, measure = {}, "R²"
    if kind == "SR3Classifier":
        y, measure = y > np.median(y), "accuracy"
    if kind != "SR3RegressorCV":  # a share of the lasso's largest alpha that keeps the support
        share = 0.01 if name == "text" else 0.05
        options["alpha"] = rounded(share * abs(X.T @ (y - y.mean())).max() / len(y))
    return Case(
        lambda: getattr(estimators, kind)(**options).fit(X, y),
        lambda fit: {measure: fit.score(X, y), "nonzeros": int(np.count_nonzero(fit.coef_))},
    )


def _held_out_search(name: str, scale: float) -> Case:
    from sr3nb.estimators import SR3RegressorCV

    train, test, y_train, y_test = datasets.held_out_fifth(name, scale)
    return Case(
        lambda: SR3RegressorCV().fit(train, y_train),
        lambda fit: {
            "held-out R²": fit.score(test, y_test),
            "nonzeros": int(np.count_nonzero(fit.coef_)),
        },
    )


def _small(case: Callable[[], Any], scale: float) -> Case:
    """A case of `perf.answers`, whose size is fixed."""
    return Case(case, lambda answer: {"sum": float(np.abs(answer[0]).sum())})


def _subset(name: str, scale: float) -> Case:
    X, y = datasets.hard(name, 0)[:2] if name in datasets.HARD else workloads.text_data(5000, 12000)
    return Case(
        lambda: sr3nb.Problem(X, y, fit_intercept=True).subset(),
        lambda found: {"nonzeros": int(found.support.sum())},
    )


SECTIONS: dict[str, dict[str, Callable[[float], Case]]] = {
    "sparse": {
        **{name: partial(_solve, name) for name in workloads.SPARSE},
        "flights example": _flights_example,
    },
    "size": {"text-70x": partial(_solve, "text-70x")},
    "dense": {name: partial(_solve, name) for name in workloads.DENSE},
    "logistic": {"text, logistic": _logistic},
    "nonconvex": {
        f"{name}, {penalty}": partial(_nonconvex, penalty, name)
        for name in ("text", "flights")
        for penalty in ("L0", "MCP")
    },
    "paths": {f"{name}, path": partial(_path, name) for name in ("text", "dense square")},
    "sindy": {
        "trimmed": partial(_optimizer, True),
        "equality-constrained": partial(_optimizer, False),
    },
    "images": {job: partial(_image, job) for job in ("denoise", "deblur", "inpaint")},
    "small": {
        "100 x 300": partial(_solve, "100 x 300"),
        "100 x 300, L0": partial(_nonconvex, "L0", "100 x 300"),
    },
    "estimators": {
        f"{kind}, {name}": partial(_estimator, kind, name)
        for kind in ("SR3Regressor", "SR3Classifier")
        for name in ("dense square", "text")
    },
    "search": {
        f"SR3RegressorCV, {name}": partial(_estimator, "SR3RegressorCV", name)
        for name in ("240 x 100", "dense square")
    },
    "subsets": {name: partial(_subset, name) for name in (*datasets.HARD, "text")},
    "every-kind": {
        name: partial(_small, case)
        for cases in (answers.solver_cases, answers.selection_cases, answers.model_cases)
        for name, case in cases()
    },
    "sparse-search": {
        name: partial(_held_out_search, name) for name in ("insteval", "flights", "titles", "text")
    },
}
