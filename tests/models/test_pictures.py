"""The free boundary, the solvers for real pictures, and the choice of lam."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from scipy.optimize import Bounds

import sr3nb
from perf.data.pictures import framed, kernels, psnr
from sr3nb._models.imaging import copies
from sr3nb.applications import complete_matrix, deblur, denoise, inpaint, recover_steps

from ..helpers import optimum
from .test_steps_and_tasks import DEFAULT_OPTIONS
from .test_variation import matrix_of


def scene(shape=(90, 110), seed=0):
    """Patches of even brightness on a slope, from 0 to about 255."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), 6)
    return 40 * np.round(field / field.std()) + np.linspace(60, 200, shape[-1])


def noisy(clean, level, seed=1):
    return clean + level * np.random.default_rng(seed).standard_normal(clean.shape)


@pytest.mark.parametrize(
    ("shape", "taps"), [((15,), (4,)), ((6, 7), (3, 2)), ((5, 6), (1, 4)), ((3, 4, 3), (2, 2, 2))]
)
@pytest.mark.parametrize("isotropic", [True, False])
def test_a_free_boundary_reaches_the_optimum_over_the_whole_scene(shape, taps, isotropic):
    rng = np.random.default_rng(0)
    kernel, image, whole = rng.random(taps), 3 * rng.random(shape), np.add(shape, taps) - 1
    A = matrix_of(lambda x: signal.convolve(x, kernel, "valid"), whole)
    C = matrix_of(
        lambda x: np.array([np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim)]),
        whole,
    )

    def penalty(cp, w):
        lengths = cp.norm(cp.reshape(w, (len(shape), -1), order="C"), axis=0)
        return 0.4 * cp.sum(lengths if isotropic else cp.abs(w))

    result = deblur(image, kernel, lam=0.4, kappa=2, isotropic=isotropic, boundary="free")
    assert result.objective == pytest.approx(optimum(A, image.ravel(), C, 2, penalty))
    assert result.x.shape == shape and result.w.shape == (len(shape), *shape)


@pytest.mark.parametrize("job", ["denoise", "inpaint", "periodic", "free"])
@pytest.mark.parametrize("isotropic", [True, False])
def test_the_picture_solvers_agree_with_the_general_one(job, isotropic):
    kernel = -3 * np.random.default_rng(0).random((4, 3))
    image = 1e6 + np.stack([noisy(scene((21, 26), seed), 9) for seed in (0, 1)], axis=1)
    call = {
        "denoise": denoise,
        "inpaint": lambda x, **more: inpaint(x, noisy(np.zeros((21, 26)), 1) > 0, **more),
    }.get(job, lambda x, **more: deblur(x, kernel, boundary=job, **more))
    options = {"lam": 9, "isotropic": isotropic, "channel_axis": 1}
    own, general = (
        call(image, tol=1e-7, **options),
        call(image - 1e6, tol=1e-8, **options),
    )
    assert own.objective == pytest.approx(general.objective, rel=1e-9)
    if isotropic:  # or else x may not be unique
        assert_allclose(own.x - own.x.mean(), general.x - general.x.mean(), atol=1e-2)
        assert_allclose(own.w, general.w, atol=1e-2)
    rough = call(image, tol=1e-2, **options)
    assert (rough.gap is None) == (job in ("inpaint", "free"))
    assert 0 < rough.objective - general.objective <= (rough.gap or 1e-3 * general.objective)
    with pytest.warns(sr3nb.ConvergenceWarning, match="after 3 steps"):
        assert not call(image, max_iter=3, **options).converged


KERNELS = kernels() | {
    "double": np.diag([0.5, 0, 0, 0, 0.5]),
    "peaked": np.outer(*[[0.17, 0.66, 0.17]] * 2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_auto_tells_a_framed_blur_from_a_periodic_one(name):
    kernel = KERNELS[name]
    blurred, truth = framed(scene(), kernel)
    blurred, wrapped = noisy(blurred, 1), noisy(ndimage.convolve(truth, kernel, mode="wrap"), 1)
    for image, boundary in (blurred, "free"), (wrapped, "periodic"):
        x = deblur(image, kernel, lam=0.1).x
        assert_array_equal(x, deblur(image, kernel, lam=0.1, boundary=boundary).x)
        assert psnr(x, truth) > psnr(image, truth) + 3


@pytest.mark.parametrize("level", [3, 20])
@pytest.mark.parametrize("shape", [(4000,), (90, 110), (20, 24, 22)])
@pytest.mark.parametrize("blurs", [False, True])
def test_the_chosen_lam_is_near_the_best_in_any_units(level, shape, blurs):
    clean = truth = scene(shape)
    kernel = np.ones((5 if len(shape) < 3 else 3,) * len(shape))
    if blurs:
        clean, truth = framed(truth, kernel := kernel / kernel.size)
    image = noisy(clean, level)

    def restore(image, **options):
        return (
            deblur(image, kernel, tol=1e-3, **options)
            if blurs
            else denoise(image, tol=1e-3, **options)
        )

    chosen = restore(image)
    best = max(psnr(restore(image, lam=chosen.lam * f).x, truth) for f in (0.3, 0.6, 1.5, 3))
    assert min(psnr(each.x, truth) for each in (chosen, restore(image, noise=level))) > best - 0.5
    assert restore(1e-9 * image + 1e-6).lam == pytest.approx(1e-9 * chosen.lam, rel=0.02)


def test_lam_is_chosen_for_other_regularizers_and_for_flat_or_complex_pictures():
    truth = scene((50, 60))
    image = noisy(truth, 10)
    assert psnr(denoise(image, regularizer=sr3nb.L0()).x, truth) > psnr(image, truth) + 3
    both = denoise(image + 1j * noisy(0 * truth, 10, 2))
    assert psnr(both.x.real, truth) > psnr(image, truth) + 3
    assert_allclose(denoise(np.full((5, 6), 7.0)).x, 7)
    with pytest.warns(UserWarning, match="no noise was found"):
        assert_allclose(denoise(truth).x, truth, atol=1)
    assert denoise(np.pad(image, 30)).lam > 3  # a flat border has no noise to tell
    seen = noisy(0 * truth, 1) > 0
    assert_allclose(inpaint(np.full(truth.shape, 5.0), seen).x, 5)
    assert inpaint(np.where(seen, truth, np.nan), seen).lam == pytest.approx(truth[seen].std() / 50)


def restorer(job, shape):
    """One of the three functions as a function of the image, and the blur that it undoes."""
    kernel = np.ones((3,) * len(shape)) / 3 ** len(shape)
    if job == "deblur":
        return partial(deblur, kernel=kernel, boundary="free"), partial(
            ndimage.convolve, weights=kernel
        )
    if job == "inpaint":
        return partial(inpaint, observed=noisy(np.zeros(shape), 1) > -0.5), np.asarray
    return denoise, np.asarray


JOBS = ["denoise", "deblur", "inpaint"]
QUIET = pytest.mark.filterwarnings("error::UserWarning")


@QUIET
@pytest.mark.parametrize("shape", [(200,), (24, 30)])
@pytest.mark.parametrize("job", JOBS)
def test_the_default_answer_follows_a_change_of_units_and_offset(job, shape):
    (restore, blur), rng = restorer(job, shape), np.random.default_rng(0)
    image = noisy(blur(scene(shape)), 5)
    plain = restore(image)
    for unit in 10 ** rng.uniform([-12, 3], [-3, 12]):
        level = unit * 10 ** rng.uniform(3, 9)
        moved = restore(unit * image + level)
        assert moved.lam == pytest.approx(unit * plain.lam, rel=1e-3, abs=0)
        assert_allclose((moved.x - level) / unit, plain.x, atol=0.01)


def test_a_nonconvex_answer_follows_a_change_of_offset():
    restore = partial(denoise, regularizer=sr3nb.L0())
    image = noisy(scene((20, 24)), 5)
    assert_allclose(restore(image + 1e3).x - 1e3, restore(image).x, atol=1e-6)


@QUIET
@pytest.mark.parametrize("shape", [(200,), (24, 30)])
@pytest.mark.parametrize("job", JOBS)
def test_channels_in_unequal_units_come_out_as_on_their_own(job, shape):
    restore, blur = restorer(job, shape)
    dim, bright = (unit * noisy(blur(scene(shape, n)), 5, n) for n, unit in enumerate([1e-3, 1e3]))
    together = restore(np.stack([dim, np.ones(shape), bright], axis=-1), channel_axis=-1)
    alone = restore(dim), restore(bright)
    for channel, each in zip((0, 2), alone, strict=True):
        assert_allclose(together.x[..., channel], each.x, atol=1e-4 * each.x.std())
        assert_allclose(together.w[..., channel], each.w, atol=1e-4 * each.x.std())
    assert_allclose(together.x[..., 1], 1)
    assert type(together.lam) is float and together.converged
    assert together.lam == pytest.approx(np.sqrt(alone[0].lam * alone[1].lam))
    assert together.objective == pytest.approx(alone[0].objective + alone[1].objective)


def test_channels_that_are_alike_share_the_lam_that_is_reported():
    image = noisy(np.dstack([scene((40, 50))] * 3), 10)
    chosen = denoise(image, channel_axis=-1)
    assert_array_equal(chosen.x, denoise(image, channel_axis=-1, lam=chosen.lam).x)


def test_many_short_channels_are_judged_in_groups_of_like_noise():
    units = np.repeat([1, 100], 6)[:, None]
    truth = np.repeat(noisy(np.zeros((12, 4)), 3, seed=2), 25, axis=1)
    x = denoise(units * noisy(truth, 1), channel_axis=0).x / units
    assert (np.std(x - truth, axis=1) < 0.6).all()


def test_unequal_channels_take_bounds_and_a_start_and_warn_if_they_must_share_lam():
    image = noisy(100 + scene((200,)), 5)[:, None] * [1, 100]
    first = denoise(image, channel_axis=1)
    again = denoise(image, channel_axis=1, w0=first.w, constraints=Bounds(0, np.inf))
    assert_allclose(again.x, first.x, rtol=1e-3)
    with pytest.warns(UserWarning, match="with callback they share lam"):
        denoise(image, channel_axis=1, callback=lambda step: None)


@QUIET
@pytest.mark.parametrize(
    ("shape", "copy"),
    [
        ((40, 40), lambda a: np.dstack([a] * 3)),
        ((40, 40), lambda a: a.round().repeat(2, 0).repeat(3, 1)),
        ((40, 40), lambda a: ndimage.zoom(a, 1.5, order=0)),
        ((300,), lambda a: a.repeat(3)),
        ((300,), lambda a: a.repeat(np.random.default_rng(0).integers(1, 5, a.size))),
    ],
    ids=["grey as RGB", "enlarged", "enlarged by half", "held", "held unevenly"],
)
def test_noise_is_removed_from_repeated_values(shape, copy):
    truth, image = copy(scene(shape)), copy(noisy(scene(shape), 20))
    assert psnr(denoise(image).x, truth) > psnr(image, truth) + 3


def test_repeats_that_hide_the_noise_and_colours_without_their_axis_are_refused():
    image = noisy(scene((40, 40)), 20)
    with pytest.raises(ValueError, match="repeats its values"):
        denoise(image[0].repeat(20))
    with pytest.raises(ValueError, match="repeats its values"):
        deblur(image.repeat(2, 0), np.ones((3, 3)))
    colours = noisy(np.dstack([scene((40, 40))] * 3), 20)
    for call in denoise, partial(denoise, lam=9), partial(deblur, kernel=np.ones((3, 3, 1))):
        with pytest.raises(ValueError, match="give channel_axis=-1"):
            call(colours)
    with pytest.raises(ValueError, match="give channel_axis=0"):
        denoise(colours.T)
    assert denoise(colours.swapaxes(1, 2), tol=1e-2).w.shape == (3, 40, 3, 40)


@pytest.mark.parametrize("width", [0.5, 0.8, "enlarged"])
def test_noise_that_neighbours_share_is_removed_nearly_as_well_as_by_the_best_lam(width):
    truth = scene((128, 128))
    white = noisy(0 * truth, 1)
    noise = (
        ndimage.zoom(white[:64, :64], 2, order=1)
        if width == "enlarged"
        else ndimage.gaussian_filter(white, width)
    )
    image = truth + 20 * noise / noise.std()
    best = max(psnr(denoise(image, lam=lam, tol=1e-3).x, truth) for lam in (15, 25, 40, 60))
    assert psnr(denoise(image, tol=1e-3).x, truth) > best - 1.5


@pytest.mark.parametrize("clean", [np.repeat([0.0, 3, 1, 5], 3), np.arange(90) // 3 % 2])
def test_clean_steps_are_not_taken_for_repeated_noise(clean):
    assert_array_equal(copies.without_copies(clean), clean)


@pytest.mark.parametrize("shape", [(60,), (30, 32)])
@pytest.mark.parametrize("taps", [3, 4])
@pytest.mark.parametrize("padding", [(12, 12), (6, 5), (5, 6), (0, 20), (19, 1)])
def test_zeros_round_a_kernel_only_move_its_centre(shape, taps, padding):
    kernel = 0.5 + np.random.default_rng(0).random((taps,) * len(shape))
    image = noisy(ndimage.convolve(scene(shape), kernel), 1)
    restore = partial(deblur, image, lam=20, boundary="free")
    plain, padded = restore(kernel), restore(np.pad(kernel, padding))
    assert padded.n_iter <= 1.2 * plain.n_iter and padded.objective == pytest.approx(
        plain.objective
    )
    # SciPy says where the padded kernel moves a point to.
    point = np.eye(99)[49]
    before, after = (
        ndimage.convolve(point, line).argmax()
        for line in (np.eye(taps)[0], np.pad(np.eye(taps)[0], padding))
    )
    inside = ndimage.shift(np.ones(shape), before - after, order=0) > 0
    moved = ndimage.shift(plain.x, before - after, order=0)
    assert_allclose(padded.x[inside], moved[inside], atol=0.01)
    for axis in range(len(shape)):  # w is within lam / kappa of the differences everywhere
        misfit = np.diff(padded.x, axis=axis) - np.delete(padded.w[axis], -1, axis)
        assert abs(misfit).max() < 1.01 * padded.lam / padded.kappa


def test_negligible_tails_of_a_kernel_cost_nothing():
    whole = np.outer(*[np.exp(-(np.arange(-20, 20) ** 2) / 2)] * 2)
    image = noisy(ndimage.convolve(scene((40, 40)), whole), 5)
    small, large = deblur(image, whole[15:26, 15:26]), deblur(image, whole)
    assert large.converged and large.n_iter <= 1.2 * small.n_iter
    assert_allclose(large.x, small.x, atol=0.05)


@pytest.mark.parametrize("job", JOBS)
def test_default_options_and_a_progress_bar_change_nothing(job, capsys):
    restore, image = restorer(job, (20, 24))[0], noisy(scene((20, 24)), 5)
    plain = restore(image)
    assert_array_equal(restore(image, **DEFAULT_OPTIONS).x, plain.x)
    pytest.importorskip("tqdm")
    assert_array_equal(restore(image, progress=True).x, plain.x)
    assert f"{plain.n_iter}step" in capsys.readouterr().err


@pytest.mark.slow
def test_a_large_colour_picture_takes_little_memory_beyond_its_result():
    truth = np.tile(scene((100, 100))[..., None], (6, 7, 3))
    image = noisy(truth, 10)
    denoise(image[:50, :50], channel_axis=-1)  # compiles
    tracemalloc.start()
    result = denoise(image, channel_axis=-1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * image.nbytes and psnr(result.x, truth) > psnr(image, truth) + 5


@pytest.mark.parametrize("R", [sr3nb.L0(), sr3nb.L1()], ids=repr)
@pytest.mark.parametrize("noise", [None, 0.5])
def test_steps_choose_their_lam_in_any_units(R, noise):
    A = np.random.default_rng(0).standard_normal((100, 120))
    b = noisy(A @ np.repeat([0.0, 2, -1, 1], 30), 0.5)
    for unit in 1, 1e6:
        steps = recover_steps(A, unit * b, regularizer=R, noise=noise and unit * noise)
        assert steps.jumps.tolist() == [29, 59, 89]
    assert recover_steps(A, noisy(A.sum(axis=1), 0.5), regularizer=R, noise=noise).jumps.size == 0


@pytest.mark.parametrize("noise", [None, 0.5])
def test_completion_chooses_its_lam_in_any_units(noise):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 60))
    seen = rng.random(truth.shape) < 0.5
    data = sp.csr_array(np.where(seen, noisy(truth, 0.5), 0))

    def error(**options):
        return np.std((complete_matrix(data, **options).w.toarray() - truth)[~seen])

    lam = complete_matrix(data, noise=noise).lam
    assert error(lam=lam) < 1.03 * min(error(lam=lam * f) for f in (0.5, 0.7, 1.4, 2))
    dense = complete_matrix(
        np.where(seen, 1e6 * data.toarray(), np.nan), noise=noise and 1e6 * noise
    )
    assert dense.lam == pytest.approx(1e6 * lam, rel=1e-3)
    assert complete_matrix(data, regularizer=sr3nb.L0(), noise=noise).rank == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: denoise(x, lam=1, noise=1), "noise only serves to choose lam"),
        (lambda x: denoise(x, noise=-1), "noise must be"),
        (lambda x: denoise(x, loss="huber"), "lam is required with loss"),
        (lambda x: denoise(x, regularizer=sr3nb.L2Squared()), "lam is required for"),
        (lambda x: deblur(x, [[1]], boundary="mirror"), "boundary must be one of"),
        (lambda x: complete_matrix(x, lam=1, noise=1), "noise only serves"),
        (lambda x: recover_steps(x, np.ones(3), lam=1, noise=1), "noise only serves"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.eye(3, 4))


def test_pylops_takes_its_own_shapes_and_a_transform_saves_its_calls():
    pylops, truth = pytest.importorskip("pylops"), scene((40, 50))
    A = pylops.signalprocessing.Convolve2D(truth.shape, kernels()["Gaussian"], offset=(5, 5))
    C = [pylops.FirstDerivative(truth.shape, axis, kind="backward") for axis in (0, 1)]
    b = noisy(A @ truth, 1)
    plain = sr3nb.solve(A, b.ravel(), C=C, lam=0.05, linear_solver="cg")
    shaped = sr3nb.solve(A, b, C=C, lam=0.05)
    assert shaped.objective == pytest.approx(plain.objective) and shaped.n_iter < 0.6 * plain.n_iter
    with pytest.warns(UserWarning, match="w is all zero.*plain smoothing.*raise kappa"):
        sr3nb.solve(A, b, C=C, lam=50)
    assert not sr3nb.solve(A, b, C=C, lam=50, kappa=plain.kappa).w.any()


def test_the_warning_of_plain_smoothing_depends_on_lam_and_not_on_earlier_calls():
    b = np.sin(np.arange(60) / 9)
    problem = sr3nb.Problem(np.eye(60), b, C=np.diff(np.eye(60), axis=0))
    lam_max = problem.lam_max()
    assert not problem.solve(lam=lam_max).w.any()
    with pytest.warns(UserWarning, match="plain smoothing"):
        problem.solve(lam=10 * lam_max)
