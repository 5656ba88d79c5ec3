"""Signals, threads, forks and read-only installs."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import sr3nb

from ..linalg.test_solvers import random_rows

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def python(code, cwd=ROOT, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_one_problem_solves_from_several_threads():
    A = random_rows(50_000, 3000, 10)
    problem = sr3nb.Problem(A, np.sin(np.arange(50_000)), n_threads=2)
    lams = problem.lam_max() / np.arange(2, 8)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda lam: problem.solve(lam=lam), lams))
    for lam, result in zip(lams, together, strict=True):
        np.testing.assert_array_equal(result.x, problem.solve(lam=lam).x)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_solves():
    code = """
import multiprocessing, numpy as np, sr3nb
from tests.linalg.test_solvers import random_rows
A, b = random_rows(50_000, 3000, 10), np.sin(np.arange(50_000))
def run(lam): return sr3nb.solve(A, b, lam=lam, n_threads=2).objective
first = run(5.0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(run, (5.0,)) == first)
"""
    assert python(code).strip() == "True"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
def test_ctrl_c_stops_a_compiled_loop_that_would_never_end():
    code = """
import numpy as np, os, signal, threading, sr3nb
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = sr3nb.Problem(np.diag([1.0, 1e-9]), [1, 1], kappa=1)
problem.solve(lam=1, method="pg")
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    problem.solve(lam=0, method="pg", tol=0, max_iter=10**15)
except KeyboardInterrupt:
    print("stopped")
"""
    assert python(code).strip() == "stopped"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
def test_a_process_exits_cleanly_after_ctrl_c_in_a_native_call():
    code = """
import numpy as np, os, signal, threading
from sr3nb._runtime.threads import interruptible
signal.signal(signal.SIGINT, signal.default_int_handler)
A, caught = np.ones((2000, 2000)), threading.Event()
def task():
    os.kill(os.getpid(), signal.SIGINT)
    caught.wait()
    return A @ A
try:
    interruptible(task, 1e9)
except KeyboardInterrupt:
    caught.set()
    print("stopped")
"""
    assert python(code).strip() == "stopped"


def test_it_runs_with_nowhere_to_cache(tmp_path):
    # Files in place of the cache folders stop even root from writing.
    package = tmp_path / "sr3nb"
    shutil.copytree(ROOT / "sr3nb", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {source.parent for source in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "cache")
    code = """
import numpy as np, sr3nb
from scipy.sparse.linalg import aslinearoperator
print(sr3nb.__file__, sr3nb.solve(aslinearoperator(np.eye(2)), [4, 0], lam=1, kappa=1).w.round(4))
"""
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    output = python(code, tmp_path, PYTHONPATH="", **dict.fromkeys(names, blocked))
    assert output.strip() == f"{package / '__init__.py'} [2. 0.]"


def test_the_plain_import_needs_no_extra():
    code = "import sys, sr3nb; print(*sys.modules)"
    extras = {"sklearn", "matplotlib", "dask", "pysindy", "tqdm", "sksparse", "pandas"}
    extras |= {"distributed", "gevent"}
    assert not extras & set(python(code).split())


def test_a_shared_problem_keeps_few_solutions_and_each_thread_its_own():
    A = np.random.default_rng(0).standard_normal((30, 8))
    problem = sr3nb.Problem(A, A[:, 0] + A[:, 1] / 2)

    def lam_max(problem, i):
        if i % 3 == 0:
            return problem.solve(sr3nb.L0(), lam=0.1).objective
        return problem.lam_max(sr3nb.L1(weights=(np.arange(8) != i % 8) * (1 + i)))

    expected = [lam_max(sr3nb.Problem(A, A[:, 0] + A[:, 1] / 2), i) for i in range(200)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda i: lam_max(problem, i), range(200)))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert len(problem._task.null_solutions) <= 2


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
def test_ctrl_c_is_heard_while_a_factorisation_runs():
    # The signal is sent once the routine is entered. If it holds the GIL or runs in the main
    # thread, then it has returned by the time that the handler runs.
    code = """
import numpy as np, os, scipy.linalg, scipy.sparse as sp, signal, threading, time, sr3nb
from sr3nb import theory
from sr3nb._linalg import null_space
from sr3nb._operators.convert import as_operator
from tests.linalg.test_solvers import grid
signal.signal(signal.SIGINT, signal.default_int_handler)

def is_heard(module, name, run):
    routine, entered, returned = getattr(module, name), threading.Event(), threading.Event()
    def watched(*arguments, **options):
        entered.set()
        try:
            return routine(*arguments, **options)
        finally:
            returned.set()
    def press():
        entered.wait()
        time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGINT)
    threading.Thread(target=press, daemon=True).start()
    setattr(module, name, watched)
    try:
        run()
        time.sleep(10)
    except KeyboardInterrupt:
        setattr(module, name, routine)
        return entered.is_set() and not returned.is_set() and returned.wait()

tall = np.random.default_rng(0).standard_normal((12_000, 400))
square = tall.reshape(-1, 1000)[:1200]
problem = sr3nb.Problem(square, square.sum(axis=1))
result, C = problem.solve(lam=1.0), as_operator("C", sp.csr_array(grid(80).T @ grid(80)), 1)
print(
    is_heard(np.linalg, "lstsq", lambda: problem.refit(result)),
    is_heard(scipy.linalg, "qr", lambda: theory.singular_values(tall, 1.0)),
    is_heard(np.linalg, "svd", lambda: sr3nb.Spectral(tall.shape).prox(tall.ravel(), 1.0)),
    is_heard(null_space, "splu", lambda: null_space.null_space_basis(C, np.arange(80**2) > 0)),
)
"""
    assert python(code).split() == ["True"] * 4
