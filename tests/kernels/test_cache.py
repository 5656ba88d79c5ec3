"""What one process compiles, the next loads; unless that would be wrong."""

import os
import shutil

import pytest

from ..runtime.processes import install, python

pytestmark = pytest.mark.slow

CALLEE = """
from ._kernels.jit import shared
@shared
def factor(): return 2.0
"""
LOOP = """
from typing import Any, NamedTuple
import numpy as np
from ._kernels.jit import kernel, record
from .callee import factor
@record
class Part(NamedTuple):
    state: Any
    def size(self): return self.state["size"]
@kernel
def loop(part, times=1): return times * factor() * part.size()
part = Part(np.array([(3.0,)], [("size", float)])[0])
"""
IMPORT = "from sr3nb._kernels.jit import is_ready\nfrom sr3nb.loop import loop, part\n"
CALL = IMPORT + "print(is_ready(loop, part), loop(part))"


@pytest.fixture
def package(tmp_path):
    package = install(tmp_path / "site")
    (package / "callee.py").write_text(CALLEE)
    (package / "loop.py").write_text(LOOP)
    return package


def test_a_kernel_is_loaded_until_a_callee_in_another_file_changes(package):
    assert python(CALL, package.parent) == "False 6.0"
    code = IMPORT + "print(loop(part), len(loop.stats.cache_hits), len(loop.stats.cache_misses))"
    assert python(code, package.parent) == "6.0 1 0"
    callee = package / "callee.py"
    before = callee.stat()
    callee.write_text(CALLEE.replace("2.0", "5.0"))
    os.utime(callee, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert python(CALL, package.parent) == "False 15.0"


def test_an_upgrade_under_a_running_process_leaves_no_wrong_entry(package):
    callee, upgraded = package / "callee.py", CALLEE.replace("2.0", "5.0")
    upgrade = f"import pathlib, sr3nb._kernels.jit\npathlib.Path({str(callee)!r})"
    assert python(f"{upgrade}.write_text({upgraded!r})\n{CALL}", package.parent) == "False 15.0"
    callee.write_text(CALLEE)
    assert python(CALL, package.parent) == "False 6.0"


def test_a_damaged_cache_heals(package):
    python(CALL, package.parent)
    (file,) = (file for file in package.glob("__pycache__/*/*") if file.stat().st_size)
    content = file.read_bytes()
    start = len(content) // 8
    file.write_bytes(content[:start] + bytes(start) + content[2 * start :])
    assert python(CALL, package.parent) == "False 6.0"
    code = CALL + "; print(len(loop.stats.cache_misses))"
    assert python(code, package.parent) == "True 6.0\n0"


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_only_time(package):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
    assert python(limit + CALL, package.parent) == "False 6.0"


def test_a_zipped_install_runs_without_a_home_and_caches_where_it_is_told(package, tmp_path):
    archive = shutil.make_archive(tmp_path / "zipped", "zip", package.parent)
    homeless = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], f"{archive}/home")
    assert python(CALL, archive, **homeless) == "False 6.0"
    for output in "False 6.0", "True 6.0":
        assert python(CALL, archive, NUMBA_CACHE_DIR=tmp_path / "cache", **homeless) == output


def test_asking_again_neither_compiles_nor_reads_the_disk(package):
    code = """
import sys
assert not is_ready(loop, part)
opened = []
sys.addaudithook(lambda event, details: event == "open" and opened.append(details))
print(any(is_ready(loop, part) for _ in range(100)), opened, loop.signatures)
"""
    assert python(IMPORT + code, package.parent) == "False [] []"


def test_without_the_jit_everything_is_ready(package):
    assert python(CALL, package.parent, NUMBA_DISABLE_JIT=1) == "True 6.0"
