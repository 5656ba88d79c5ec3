import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sr3nb.applications import fuse_tasks, recover_steps

RNG = np.random.default_rng(0)


def test_steps_are_found_and_both_reconstructions_are_close():
    truth, A = np.repeat([0.0, 2, -1, 1], 25), RNG.standard_normal((50, 100))
    steps = recover_steps(A, A @ truth + 0.1 * RNG.standard_normal(50), lam=0.01)
    assert steps.jumps.tolist() == [24, 49, 74]
    for signal in steps.averaged, steps.integrated:
        assert np.flatnonzero(np.diff(signal)).tolist() == [24, 49, 74]
        assert_allclose(signal, truth, atol=0.15)


def test_tasks_of_unequal_height_are_grouped_and_refitted():
    truth = RNG.standard_normal((2, 20))[[0, 1, 0, 1, 1]]
    As = [RNG.standard_normal((m, 20)) for m in (18, 15, 19, 30, 16)]
    bs = [A @ x + 0.01 * RNG.standard_normal(len(A)) for A, x in zip(As, truth, strict=True)]
    fused = fuse_tasks([sp.csr_array(As[0]), *As[1:]], bs, lam=0.7)
    assert fused.labels.tolist() == [0, 1, 0, 1, 1]
    assert fused.linear_solver == "blocks"
    assert fused.x.shape == (5, 20)
    assert fused.distances[0, 2] == 0 < fused.distances[0, 1] == fused.distances[1, 0]
    pooled = np.linalg.lstsq(np.vstack(As[0:3:2]), np.concatenate(bs[0:3:2]), rcond=None)[0]
    assert_allclose(fused.refitted[[0, 2]], [pooled, pooled])


@pytest.mark.parametrize(
    ("shapes", "lengths", "message"),
    [
        ([(3, 2), (3, 4)], [3, 3], "differ in width"),
        ([(3, 2), (3, 2)], [3, 4], r"bs\[1\] has shape"),
        ([(3, 2)], [3], "two tasks"),
    ],
)
def test_tasks_that_do_not_fit_are_named(shapes, lengths, message):
    with pytest.raises(ValueError, match=message):
        fuse_tasks([*map(np.ones, shapes)], [*map(np.ones, lengths)], lam=1)
