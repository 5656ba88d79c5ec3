"""Time the working tree against an earlier revision, in turns and in one run.

Each side is a process that imports its own sr3nb and this file's cases. The cases use the public
API alone, so any release runs them. The driver sends a line of JSON, and reads one in answer.
"""

import argparse
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sr3nb
from sr3nb import applications

from . import answers
from .data import datasets, pictures, workloads
from .data.workloads import Workload, rounded
from .harness import PAUSE_SECONDS, Report, Row
from .publish import ROOT

FIRST_RELEASE, FIRST_RELEASE_COMMIT = "0.1.0", "69225f9"
LAST_RELEASE_COMMIT = "9ace215"
SECONDS = 3.0  # a case ends once a side has had this long, or 8 times as long in under 3 rounds
LEAST_SECONDS = 0.02  # a shorter call is repeated, or waking the process would be most of its time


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


def _with_loss(name: str, loss: str, scale: float) -> Case:
    return Case(workloads.with_loss(_work(name, scale), loss), _of_result)


def _nonconvex(penalty: str, name: str, scale: float) -> Case:
    """Give L0 or MCP the threshold of the L1 fit. MCP levels off at three times that."""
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
    truth = pictures.camera(scale)
    kernel = pictures.gaussian_kernel()
    rng = np.random.default_rng(0)
    data, lam = {
        "denoise": ([truth + 20 * rng.standard_normal(truth.shape)], 14),
        "deblur": ([pictures.blurred(truth, kernel), kernel], pictures.DEBLUR_LAM),
        "inpaint": ([truth, rng.random(truth.shape) < 0.3], 1),
    }[job]
    run = partial(getattr(applications, job), *data, lam=lam)
    return Case(run, lambda result: {"objective": result.objective})


def _estimator(kind: str, name: str, scale: float) -> Case:
    """Score an estimator on its training rows. The count of nonzeros shows any overfitting."""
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
    """Return a case of `perf.answers`, whose size is fixed."""
    return Case(case, lambda answer: {"sum": float(np.abs(answer[0]).sum())})


def _subset(name: str, scale: float) -> Case:
    X, y = (
        datasets.hard(name, 0)[:2]
        if name in datasets.HARD_REAL
        else workloads.text_data(5000, 12000)
    )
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
    "losses": {
        f"{name}, {loss}": partial(_with_loss, name, loss)
        for name in ("flights", "text")
        for loss in ("logistic", "poisson")
    },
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
    "subsets": {name: partial(_subset, name) for name in (*datasets.HARD_REAL, "text")},
    "every-kind": {name: partial(_small, case) for name, case in answers.all_cases().items()},
    "sparse-search": {
        name: partial(_held_out_search, name) for name in ("insteval", "flights", "titles", "text")
    },
}


def serve(root: str) -> None:
    """Answer the driver's requests, with the sr3nb that is in `root`."""
    if Path(sr3nb.__file__).parents[1] != Path(root):
        raise ImportError(f"sr3nb came from {sr3nb.__file__}, and not from {root}")
    replies = sys.stdout
    sys.stdout = sys.stderr  # so that a stray print is not taken for an answer
    warnings.filterwarnings("once", category=sr3nb.ConvergenceWarning)
    for request in map(json.loads, sys.stdin):
        if request["do"] == "prepare":
            case = SECTIONS[request["section"]][request["name"]](request["scale"])
            answer = case.judge(case.run())
        else:
            calls = 0
            start = time.perf_counter()
            while not calls or time.perf_counter() - start < LEAST_SECONDS:
                case.run()
                calls += 1
            answer = (time.perf_counter() - start) / calls
        print(json.dumps(answer), file=replies, flush=True)


def unpacked(revision: str, folder: Path) -> Path:
    """Unpack a revision's package, and return the folder that holds it."""

    def git(*arguments: str) -> bytes:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
        if done.returncode:
            raise SystemExit(f"cannot unpack {revision}: {done.stderr.decode().strip()}")
        return done.stdout

    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    root = folder / commit[:12]
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "sr3nb"))) as archive:
        archive.extractall(root, filter="data")
    return root


class Side:
    """A process that has imported sr3nb from `root`."""

    def __init__(self, root: Path, folder: Path) -> None:
        # Numba's cache misses a change to a callee in another file, so each source gets its own.
        source = b"".join(path.read_bytes() for path in sorted(root.glob("sr3nb/**/*.py")))
        cache = folder / f"numba-{hashlib.sha256(source).hexdigest()[:12]}"
        self._root = root
        # With -P the working directory is not searched, so the sr3nb in `root` is found first.
        program = "import sys; from perf.releases import serve; serve(sys.argv[1])"
        path = os.pathsep.join([str(root), str(ROOT)])
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", program, str(root)],
            cwd=ROOT,
            env={**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, **request: Any) -> None:
        print(json.dumps(request), file=self.process.stdin, flush=True)

    def answer(self) -> Any:
        if not (line := self.process.stdout.readline()):
            raise SystemExit(f"the process for {self._root} failed; its error is above")
        return json.loads(line)


@contextmanager
def both_sides(revision: str, out: Path) -> Iterator[list[Side]]:
    folder = out.resolve() / "releases"
    sides = [Side(root, folder) for root in (unpacked(revision, folder), ROOT)]
    with sides[0].process, sides[1].process:  # each ends when its input closes
        yield sides


def compare(sides: list[Side], section: str, name: str, quick: bool) -> Row:
    """Return the median times of one case on both sides, and the quality of their answers."""
    for side in sides:  # untimed, so both may compile at once
        side.ask(do="prepare", section=section, name=name, scale=0.1 if quick else 1.0)
    before, now = (side.answer() for side in sides)
    times: dict[Side, list[float]] = {side: [] for side in sides}
    for turn in range(1 if quick else 7):
        if max(map(sum, times.values())) > SECONDS * (1 if turn >= 3 else 8):
            break
        for side in sides[:: -1 if turn % 2 else 1]:
            time.sleep(PAUSE_SECONDS)
            side.ask(do="time")
            times[side].append(side.answer())
    old, new = (float(np.median(each)) for each in times.values())
    row = {"case": name, "before, s": old, "now, s": new, "times faster": old / new}
    row["rounds"] = len(times[sides[0]])
    for measure in before:
        digits = 10 if measure == "objective" else 6
        row[f"{measure}, before / now"] = " / ".join(
            f"{each[measure]:.{digits}g}" for each in (before, now)
        )
    return row


def main() -> None:
    options = argparse.ArgumentParser(add_help=False)
    options.add_argument(
        "--against",
        default=LAST_RELEASE_COMMIT,
        metavar="GIT_REV",
        help="the last release by default",
    )
    report = Report(__doc__, list(SECTIONS), [options])
    if report.arguments.publish:
        raise SystemExit("these tables are not published; they go to the folder --out")
    print(f"before: {report.arguments.against}; now: the working tree")
    with both_sides(report.arguments.against, report.arguments.out) as sides:
        for section in report.sections:
            rows = [compare(sides, section, name, report.quick) for name in SECTIONS[section]]
            report.table(f"releases-{section}", rows)


if __name__ == "__main__":
    main()
