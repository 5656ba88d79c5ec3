"""New processes, on a copy of the lowest layers alone: quick to import, and free to edit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "sr3nb"


def install(folder):
    package = folder / "sr3nb"
    shutil.copytree(PACKAGE / "_runtime", package / "_runtime", ignore=lambda *_: ["__pycache__"])
    (package / "_kernels").mkdir()
    for name in "jit.py", "cache.py", "record_types.py":
        shutil.copy(PACKAGE / "_kernels" / name, package / "_kernels")
    for name in "__init__.py", "_kernels/__init__.py":
        (package / name).touch()
    return package


def python(code, path, **environment):
    """What `code` prints with `path` on the import path. It must not fail, nor complain."""
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    done = subprocess.run(
        [sys.executable, "-B", "-P", "-c", code],
        env={**inherited, "PYTHONPATH": str(path), **{k: str(v) for k, v in environment.items()}},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()
