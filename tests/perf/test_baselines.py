"""The baselines must be right for a comparison with them to mean anything."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from perf.peers import baselines
from sr3nb.applications import deblur

from ..helpers import regression


@pytest.mark.parametrize(
    "method", [baselines.proximal_gradient, baselines.admm, baselines.reweighted]
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(30, 12), (12, 20)])
def test_lasso_baselines_reach_the_optimum(method, form, shape):
    import cvxpy as cp

    A, b, _ = regression(*shape)
    x = cp.Variable(shape[1])
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x))).solve(
        "CLARABEL"
    )
    found = baselines.until_still(method(form(A), b, 2.0), 1e-10)[0]
    assert ((A @ found - b) ** 2).sum() / 2 + 2 * abs(found).sum() == pytest.approx(best)


def test_deblurring_baselines_reach_the_optimum():
    rng = np.random.default_rng(0)
    image, kernel = rng.random((8, 8)), rng.random((3, 3))
    plain = baselines.Deblurring(image, kernel, 0.1)
    for iterates, kappa, exact in (plain.fista(2.0), 2.0, 2.0), (plain.admm(2.0), np.inf, 1e6):
        x = next(itertools.islice(iterates, 2000, None))
        best = deblur(image, kernel, lam=0.1, kappa=exact).objective
        assert plain.objective(x, kappa) == pytest.approx(best, rel=1e-5)
