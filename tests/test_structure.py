"""The layers keep to themselves. Ruff's SLF rule does the same for private attributes."""

import ast
from pathlib import Path

import pytest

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


def test_no_choice_rests_on_a_solvers_name():
    for source in SOURCES:
        for node in ast.walk(ast.parse(source.read_text("utf-8"))):
            if isinstance(node, ast.Compare):
                assert not ast.unparse(node.left).endswith(("solver.name", ".factorization")), (
                    source
                )


def test_no_lazy_attribute_takes_a_shared_lock():
    assert [s.name for s in SOURCES if "cached_property" in s.read_text("utf-8")] == ["_lazy.py"]
