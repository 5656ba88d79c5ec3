"""The layers keep to themselves. Ruff's SLF rule does the same for private attributes."""

import ast
import inspect
from pathlib import Path

import pytest

import sr3nb
from sr3nb._solvers import lbfgs

from .helpers import regression

PACKAGE = Path(sr3nb.__file__).parent
ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "sr3nb").rglob("*.py"))


def test_imports_run_one_way(monkeypatch):
    cli = pytest.importorskip("importlinter.cli")
    monkeypatch.chdir(ROOT)
    assert cli.lint_imports(no_cache=True) == 0


def test_no_module_imports_anothers_private_name():
    for source in SOURCES:
        for node in ast.walk(ast.parse(source.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                private = [alias.name for alias in node.names if alias.name.startswith("_")]
                assert not private, source


def test_a_plain_solve_reaches_the_loop_in_six_frames_and_enters_no_wrapper(monkeypatch):
    callers = []

    def noting(loop):
        def noted(*arguments):
            stack = [frame for frame in inspect.stack(0) if str(PACKAGE) in frame.filename]
            callers.append([Path(frame.filename).stem for frame in stack])
            return loop(*arguments)

        return noted

    for name in "descend", "compilable_descend":
        monkeypatch.setattr(lbfgs, name, noting(getattr(lbfgs, name)))
    sr3nb.solve(*regression()[:2], lam=1)
    assert callers and max(map(len, callers)) <= 6
    assert not {"trimming", "starts", "multipliers", "path"} & set().union(*callers)
