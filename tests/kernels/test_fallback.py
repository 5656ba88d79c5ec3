"""A Numba that lacks one of the private names that we use costs time, and no answer."""

import json

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sr3nb
from sr3nb._kernels import jit

from ..runtime.processes import PACKAGE, install, python

# Each hides a name from us. Numba's own modules have bound it already, or do not need it here.
HIDE = {
    "a function": "import numba._dispatcher as module; del module.compute_fingerprint",
    "a module": "import numba, sys; sys.modules['numba.misc.appdirs'] = None",
    "a method": "from numba.core.dispatcher import _DispatcherBase as D; del D.fold_argument_types",
}

KERNEL = """
from ._kernels.jit import kernel
@kernel
def double(x): return 2 * x
"""
CALL = """
from sr3nb._kernels import jit
from sr3nb.example import double
print(jit.HAS_INTERNALS, double(3), len(double.stats.cache_hits))
"""

SOLVE = """
import numpy as np, sr3nb
from sr3nb._kernels import jit, lanes, prefetching
from sr3nb._runtime import costs
assert not jit.HAS_INTERNALS and not lanes.is_available()
out = np.empty(1)
prefetching.forward(np.uint64([0, 1]), np.uint32([1]), np.array([2.0]), np.array([5.0, 7.0]), out)
assert out[0] == 14
costs.COMPILE_AFTER_STEPS = 0  # The loop would be compiled at once.
print(sr3nb.solve(np.vander([1.0, 2, 3, 4], 3), [1, 0, 2, 7], lam=0.5, kappa=1).x.tolist())
"""


@pytest.fixture
def package(tmp_path):
    package = install(tmp_path / "site")
    (package / "example.py").write_text(KERNEL)
    return package


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")
def test_the_installed_numba_needs_no_fallback():
    assert jit.HAS_INTERNALS


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["a function", "a module"])
def test_kernels_fall_back_to_numbas_own_cache(package, hidden):
    assert python(HIDE[hidden] + CALL, package.parent) == "False 6 0"
    assert list(package.glob("__pycache__/example.double-*.nbi"))
    assert python(HIDE[hidden] + CALL, package.parent) == "False 6 1"


@pytest.mark.slow
def test_the_fallback_runs_with_nowhere_to_cache(package):
    (package / "__pycache__").touch()  # Unlike a permission, a file in the way stops root too.
    homeless = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], package / "__pycache__" / "home")
    assert python(HIDE["a function"] + CALL, package.parent, **homeless) == "False 6 0"


@pytest.mark.slow
def test_the_fallback_solves_with_the_loop_in_python(tmp_path):
    found = python(HIDE["a method"] + SOLVE, PACKAGE.parent, NUMBA_CACHE_DIR=tmp_path)
    expected = sr3nb.solve(np.vander([1.0, 2, 3, 4], 3), [1, 0, 2, 7], lam=0.5, kappa=1).x
    assert_allclose(json.loads(found), expected, atol=1e-9)
