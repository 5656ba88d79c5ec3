from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sr3nb
from sr3nb.applications import fuse_tasks, recover_steps

RNG = np.random.default_rng(0)
DEFAULT_OPTIONS = {
    **dict.fromkeys(["w0", "callback", "constraints", "sample_weight", "offset", "n_starts"]),
    **{"method": "auto", "linear_solver": "auto", "loss": "least_squares", "trim": 0},
    **{"progress": False, "fit_intercept": False, "n_threads": None, "tol": 1e-5},
}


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


@pytest.mark.parametrize(
    "options",
    [{"trim": 0.1}, {"loss": sr3nb.Huber(0.01)}, {"sample_weight": np.arange(120) % 40 > 2}],
)
def test_the_fused_refit_keeps_outliers_out(options):
    rng, truth = np.random.default_rng(0), np.array([[1.0, -2, 3], [1, -2, 3], [5, 5, 5]])
    As = rng.standard_normal((3, 40, 3))
    bs = np.einsum("tij,tj->ti", As, truth) + 500 * (np.arange(40) < 3)
    fused = fuse_tasks(As, bs, lam=0.05, **options)
    np.testing.assert_allclose(fused.refitted, truth, atol=0.01)


def test_the_fused_refit_and_the_averaged_steps_meet_the_constraints():
    from scipy.optimize import Bounds, LinearConstraint

    rng = np.random.default_rng(0)
    As = rng.standard_normal((2, 40, 3))
    fused = fuse_tasks(As, As @ [1, -2, 3], lam=20, constraints=Bounds(0, np.inf))
    assert fused.refitted.min() == pytest.approx(0, abs=1e-9)
    A, first = rng.standard_normal((60, 30)), LinearConstraint(np.eye(30)[0], 0.1, 0.1)
    steps = recover_steps(A, A @ np.repeat([0, 4], 15), lam=1.0, constraints=first)
    assert steps.averaged[0] == pytest.approx(0.1)
    assert np.flatnonzero(abs(np.diff(steps.averaged)) > 1e-9).tolist() == steps.jumps.tolist()


@pytest.mark.parametrize("options", [{"trim": 0.05}, {"loss": sr3nb.Huber(0.3)}])
def test_steps_are_found_despite_outliers_and_a_level(options):
    rng, signal = np.random.default_rng(0), np.repeat([0.0, 2, -1], 30)
    A = rng.standard_normal((160, 90))
    b = A @ signal + 40 + 0.1 * rng.standard_normal(160) + 30 * (np.arange(160) < 8)
    steps = recover_steps(A, b, lam=0.1, fit_intercept=True, **options)
    assert steps.jumps.tolist() == [29, 59]
    assert steps.intercept == pytest.approx(40, abs=0.3)


@pytest.mark.parametrize("measures", [False, True])
def test_steps_follow_a_change_of_units_and_level(measures):
    rng, truth = np.random.default_rng(0), np.repeat([0.0, 2, -1, 1], 15)
    A = rng.standard_normal((50, 60)) if measures else np.eye(60)
    b = A @ truth + 0.2 * rng.standard_normal(len(A))
    plain = recover_steps(A, b)
    for unit, gain in 10 ** rng.uniform(-9, 9, (3, 2)):
        level = unit * 10 ** rng.uniform(2, 8)
        moved = recover_steps(gain * A, gain * (unit * b + level * A.sum(axis=1)))
        assert {14, 29, 44} <= set(moved.jumps) == set(plain.jumps)
        assert_allclose((moved.averaged - level) / unit, plain.averaged, atol=1e-4)


def test_default_options_change_nothing():
    A = np.random.default_rng(0).standard_normal((2, 30, 20))
    b = A @ np.repeat([0.0, 2], 10) + 0.1 * np.random.default_rng(1).standard_normal((2, 30))
    for call in partial(recover_steps, A[0], b[0]), partial(fuse_tasks, A, b, lam=0.1):
        plain, spelled = call(), call(**DEFAULT_OPTIONS)
        assert spelled.n_iter == plain.n_iter and (spelled.x == plain.x).all()


def test_options_that_mean_nothing_are_refused_by_name():
    from sr3nb.applications import complete_matrix, denoise

    with pytest.raises(ValueError, match="fit_intercept is not supported for fused tasks"):
        fuse_tasks([np.eye(2)] * 2, [[1, 2]] * 2, lam=1, fit_intercept=True)
    for function in denoise, complete_matrix:
        for name, value in ("sample_weight", np.ones(9)), ("offset", 1.0), ("fit_intercept", True):
            with pytest.raises(ValueError, match=f"{name} is not supported"):
                function(np.ones((3, 3)), lam=1, **{name: value})


@pytest.mark.parametrize("seen", ["all", "blurred", "counts"])
def test_a_long_signal_gets_its_jumps_as_a_short_one_does(seen):
    rng, d = np.random.default_rng(1), 12_000
    signal = np.repeat([0, 2, 1, 3, 1.5], [3000, 40, 4960, 1000, 3000])
    A = (
        sp.diags_array([0.2] * 5, offsets=range(-2, 3), shape=(d, d))
        if seen == "blurred"
        else sp.eye_array(d)
    )
    if seen == "counts":
        found = recover_steps(A, rng.poisson(np.exp(signal + 1)), loss="poisson")
    else:
        found = recover_steps(A, A @ signal + 0.3 * rng.standard_normal(d))
    assert_allclose(found.jumps, np.flatnonzero(np.diff(signal)), atol=2)
