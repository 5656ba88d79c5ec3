"""Total variation against CVXPY, with its channels, options and errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import sr3nb
from sr3nb.applications import deblur, denoise, inpaint

from ..helpers import optimum

RNG = np.random.default_rng(0)


def blocks(shape):
    return 3.0 * (np.indices(shape).sum(axis=0) > sum(shape) / 2 - 1) + 0.3 * RNG.standard_normal(
        shape
    )


def matrix_of(function, shape):
    return np.column_stack([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))])


@pytest.mark.parametrize("shape", [(17,), (5, 6), (3, 4, 3), (1, 7)])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("name", ["denoise", "deblur", "inpaint"])
def test_total_variation_reaches_the_optimum(name, shape, isotropic):
    image, observed = blocks(shape), np.arange(np.prod(shape)).reshape(shape) % 3 > 0
    kernel, options = (
        RNG.random(np.minimum(shape, 2)),
        {"lam": 0.4, "kappa": 2, "isotropic": isotropic},
    )
    A, b = np.eye(image.size), image.ravel()
    if name == "denoise":
        result = denoise(image, **options)
    elif name == "deblur":
        result = deblur(image, kernel, boundary="periodic", **options)
        A = matrix_of(lambda x: ndimage.convolve(x, kernel, mode="wrap"), shape)
    else:
        result = inpaint(np.where(observed, image, np.nan), observed, **options)
        A, b = A[observed.ravel()], b[observed.ravel()]

    def gradient(x):
        end = 0 if name == "deblur" else -1
        return np.array([np.diff(x, axis=a, append=x.take([end], a)) for a in range(x.ndim)])

    def penalty(cp, w):
        lengths = cp.norm(cp.reshape(w, (len(shape), -1), order="C"), axis=0)
        return 0.4 * cp.sum(lengths if isotropic else cp.abs(w))

    assert result.objective == pytest.approx(optimum(A, b, matrix_of(gradient, shape), 2, penalty))
    assert result.x.shape == shape
    assert abs(result.w - gradient(result.x)).max() <= 0.2 + 1e-12


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_integer_colours_are_treated_one_by_one(axis):
    image = RNG.integers(256, size=(6, 7, 3), dtype=np.uint8)
    options = {"lam": 30, "tol": 1e-8}
    result = denoise(np.moveaxis(image, -1, axis), channel_axis=axis, **options)
    alone = [denoise(image[..., c].astype(float), **options) for c in range(3)]
    assert_allclose(np.moveaxis(result.x, axis, 0), [each.x for each in alone], atol=1e-4)
    assert_allclose(np.moveaxis(result.w, axis % 3 + 1, 0), [each.w for each in alone], atol=1e-4)
    again = denoise(np.moveaxis(image, -1, axis), channel_axis=axis, lam=30, w0=result.w)
    assert again.n_iter < 4


def test_a_nonconvex_penalty_keeps_the_height_of_an_edge():
    clean = np.repeat([[0.0, 4.0]], 6, axis=1).repeat(10, axis=0)
    result = denoise(clean + 0.2 * RNG.standard_normal(clean.shape), lam=1, regularizer=sr3nb.L0())
    assert (result.w[1] != 0).sum(axis=0).tolist() == [0] * 5 + [10] + [0] * 6
    assert abs(result.x - clean).max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-45])
def test_a_large_image_reaches_a_small_gap_in_any_units(unit):
    result = denoise(unit * blocks((130, 120)), lam=0.3 * unit)
    assert result.linear_solver == "fourier"
    assert result.gap < 1e-3 * result.objective


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: deblur(x, np.ones((5, 2)), lam=1), "kernel.*larger"),
        (lambda x: deblur(x, [[1, -1]], lam=1), "kernel sums to zero"),
        (lambda x: inpaint(x, np.ones((4, 3), bool), lam=1), "observed has shape"),
        (lambda x: inpaint(x, x < 0, lam=1), "nothing is observed"),
        (lambda x: denoise(x * np.nan, lam=1), "image contains NaN"),
        (lambda x: denoise(x, lam=1, channel_axis=2), "channel_axis"),
        (lambda x: denoise(x[:0], lam=1), "image must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((3, 4)))


def test_trimming_and_constraints_act_on_the_pixels():
    from scipy.optimize import Bounds

    image = np.pad(np.ones((6, 6)), 3)
    spoilt = image + 50 * (np.arange(144) == 20).reshape(12, 12)
    trimmed = denoise(spoilt, lam=0.01, trim=1 / 144)
    assert np.flatnonzero(trimmed.outliers).tolist() == [20] and abs(trimmed.x - image).max() < 0.1
    assert denoise(spoilt, lam=0.01, constraints=Bounds(0, 1)).x.max() == pytest.approx(1)
