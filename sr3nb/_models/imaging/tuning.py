"""The choice of lam for each channel of an image, where the user gives none.

For denoising and deblurring, lam minimises Stein's unbiased estimate of the squared error (SURE).
Up to a constant, for noise of the standard deviation sigma, that is

    ||fit(b) - b||^2  +  2 sigma^2 * (the divergence of the fit at b).

A second fit, to data with a little known noise added, measures the divergence (Monte Carlo SURE:
Ramani, Blu and Unser, 2008). Both fits are rough, and each starts from its answer at the last lam.
A large image is judged on a sample of tiles.

Inpainting assumes no noise, so its lam is a fixed share of the data's spread.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._inputs import checks
from ..._operators import structured
from ..._runtime.warnings import held_back, warn
from ..._selection.lam_search import parabolic_offset, walk
from ...regularizers.base import penalty_of
from ..options import depend_on_layout, require_least_squares
from . import blur, by_channel, copies, noise_level
from .general import ImageProblem
from .noise_level import Noise
from .problem import Array, Image, Restoration

Fitter = Callable[[float], Array]  # from lam to the fitted data
Tile = tuple[slice, ...]

# The search is over a geometric grid of thresholds, the ladder. Rung k is ``ratio**k`` times the
# first threshold. Each start below is the first lam for `L1`, as a multiple of the noise. A blur
# flattens the error's minimum, so its ratio is larger.
_DENOISING_START = 0.7
_DENOISING_RATIO = 1.4
_DEBLURRING_START = 0.3  # times the root of the noise over the image's standard deviation
_DEBLURRING_RATIO = 2.0
_MOST_RUNGS = 12
_SECOND_VALLEY = -4  # the rung at which a nonconvex fit may have a second minimum
_LEAST_NOISE = 1e-4  # of the image's standard deviation; with none, no lam above zero is best
_INPAINTING_LAM = 1 / 50  # for `L1`, as a share of the observed points' standard deviation

# The rough fits. The added noise is this share of the image's own. A nonconvex fit changes by
# jumps, which a small perturbation would seldom trigger.
_CONVEX_PERTURBATION = 0.1
_NONCONVEX_PERTURBATION = 1.0
_GENERAL_TOL = 2e-3
_PICTURE_TOL = 1e-6  # This is seldom met, so both fits take the same steps and stay alike.
# The steps at each lam, after which the error has settled. Denoising multiplies its number by
# ``sqrt(max(kappa / _DENOISING_STEPS_KAPPA, _LEAST_KAPPA_SHARE))``.
_DEBLURRING_STEPS = 16
_DENOISING_STEPS = 20
_DENOISING_STEPS_KAPPA = 8
_LEAST_KAPPA_SHARE = 0.1
_LEAST_UNDONE = 1e-2  # regularises the inverse filter of `_error_weighting`, gain / (gain^2 + this)

# The sample.
_SAMPLE_POINTS = 300_000  # in all the tiles that stand for a larger image
_LEAST_SAMPLE_POINTS = 100_000  # for each channel, where several share the number above
_TILE_SIDE = 128  # points, in two dimensions; tiles in other dimensions have as many in all
_TILE_KERNELS = 8  # A tile is at least this many kernels wide, so that its edges matter little.

# The channels. Many short ones are judged together if their noise is alike, since each alone tells
# little. Lams that are alike share their mean, since the error is flat near its minimum.
_SHORT_POINTS = 1000
_MANY_CHANNELS = 8
_ALIKE_NOISE = 2.0  # as a ratio
_ALIKE_LAMS = 1.5  # as a ratio


def _lam_for(restoration: Restoration, threshold: float) -> float:
    """Return the lam at which the prox flattens the differences below this threshold."""
    penalty = penalty_of("regularizer", restoration.regularizer).for_grid()
    if penalty.limit() is None or penalty.tells_entries_apart:
        raise TypeError(f"lam is required for {restoration.regularizer!r}")
    return restoration.kappa * penalty.tau_to_zero(np.array([threshold]))


def _tiles(grid: tuple[int, ...], kernel: Array | None, points: int) -> list[Tile]:
    """Return tiles with about so many points from all over a large grid, or a small grid whole."""
    least = np.zeros(len(grid), int) if kernel is None else _TILE_KERNELS * np.array(kernel.shape)
    sides = np.minimum(grid, np.maximum(round(_TILE_SIDE ** (2 / len(grid))), least))
    count = max(points // math.prod(sides), 1)
    if math.prod(grid) <= 2 * count * math.prod(sides):
        return [tuple(slice(0, n) for n in grid)]
    # A Kronecker sequence, the multiples of roots of primes modulo 1, spreads the tiles evenly.
    strides = np.resize(np.sqrt([2, 3, 5, 7, 11, 13]), len(grid))
    places = (0.5 + np.outer(np.arange(count), strides)) % 1
    corners = (places * (grid - sides + 1)).astype(int)
    return [tuple(map(slice, corner, corner + sides)) for corner in corners]


def _probe(channels: list[Array], tiles: list[Tile], sample: Array, grain: int) -> Array:
    """Return seeded random signs of unit variance for the sample: each channel's tiles in turn.

    The signs are copied wherever the channel's values are, and over `grain` points along each axis,
    so that they are correlated as its noise is.
    """
    rng = np.random.default_rng(0)
    probe = rng.choice([-1.0, 1.0], sample.shape)
    if np.iscomplexobj(sample):
        probe = (probe + 1j * rng.choice([-1.0, 1.0], sample.shape)) / math.sqrt(2)
    pieces = itertools.product(map(copies.originals, channels), tiles)
    for signs, (originals, tile) in zip(probe, pieces, strict=True):
        axes = zip(originals, tile, strict=True)
        within_tile = [np.maximum(sources[part] - part.start, 0) for sources, part in axes]
        signs[:] = signs[np.ix_(*(sources // grain for sources in within_tile))]
    return probe


def _picture_fitter(restoration: Restoration, values: Array, threads: int) -> Fitter:
    solvers = [by_channel.ChannelSolver(restoration, each, threads) for each in values]
    steps = _DEBLURRING_STEPS
    if restoration.kernel is None:
        share = max(restoration.kappa / _DENOISING_STEPS_KAPPA, _LEAST_KAPPA_SHARE)
        steps = math.ceil(_DENOISING_STEPS * math.sqrt(share))
    return lambda lam: np.array([solver.predict(lam, _PICTURE_TOL, steps) for solver in solvers])


def _general_fitter(restoration: Restoration, values: Array, threads: int) -> Fitter:
    problem = ImageProblem(restoration, values, has_channels=True)
    start = None

    def fit(lam: float) -> Array:
        nonlocal start
        with held_back():
            result = problem.solve(
                lam=lam, tol=_GENERAL_TOL, n_starts=1, n_threads=threads, w0=start
            )
        if restoration.regularizer.convex:  # A nonconvex fit would stay near its start.
            start = result.w
        return problem.from_columns(problem.A @ result.x, values.shape[1:])

    return fit


def _error_weighting(kernel: Array | None, grid: tuple[int, ...]) -> Callable[[Array], Array]:
    """Return the filter through which errors in the fitted data are measured.

    Errors in a blurred image understate those of fine detail, so the filter undoes the blur in
    part, as a Wiener filter does.
    """
    if kernel is None:
        return np.asarray
    padded = np.zeros(grid, kernel.dtype)
    padded[*map(slice, kernel.shape)] = kernel / kernel.sum()
    gains = abs(structured.fourier(padded))
    weights = gains / (gains**2 + _LEAST_UNDONE)
    return lambda values: structured.multiply("fourier", weights, values.reshape(len(values), -1))


def _risk_estimator(
    restoration: Restoration, sample: Array, probe: Array, noise: float, threads: int
) -> Callable[[float], float]:
    """Return the function from lam to Monte Carlo SURE on the sample, up to a constant."""
    is_convex = restoration.regularizer.convex
    perturbation = _CONVEX_PERTURBATION if is_convex else _NONCONVEX_PERTURBATION
    fitter = _picture_fitter if by_channel.suits(restoration, sample, {}) else _general_fitter
    fit = fitter(restoration, sample, threads)
    fit_perturbed = fitter(restoration, sample + perturbation * noise * probe, threads)
    weigh = _error_weighting(restoration.kernel, sample.shape[1:])
    weighed_probe = weigh(probe).conj()

    def risk(lam: float) -> float:
        fitted = fit(lam)
        rss = (abs(weigh(fitted - sample)) ** 2).sum()
        response = (weighed_probe * weigh(fit_perturbed(lam) - fitted)).real.sum()
        return float(rss + 2 * noise / perturbation * response)

    return risk


def _best_rung(risk: Callable[[int], float], first_rungs: list[int]) -> float:
    """Walk up and then down from the best of the first rungs, and return the refined minimum."""
    risks = {rung: risk(rung) for rung in first_rungs}

    def remembered(rung: int) -> float:
        if rung not in risks:
            risks[rung] = risk(rung)
        return risks[rung]

    def stop(walked: list[float]) -> bool:
        has_risen = len(walked) > 1 and not walked[-1] < walked[-2]
        return has_risen or len(risks) >= _MOST_RUNGS

    best = min(risks, key=risks.__getitem__)
    for direction in 1, -1:
        walk(itertools.count(best, direction), remembered, stop)
        best = min(risks, key=risks.__getitem__)
    return best + parabolic_offset(*(risks.get(best + step, math.inf) for step in (-1, 0, 1)))


def _ladder(restoration: Restoration, noise: float, deviation: float) -> tuple[float, float]:
    """Return the threshold at which the search starts, and the ratio between its rungs."""
    if restoration.kernel is None:
        gain, ratio = 1.0, _DENOISING_RATIO
        l1_lam = _DENOISING_START * noise
    else:
        gain, ratio = abs(restoration.kernel.sum()), _DEBLURRING_RATIO
        l1_lam = _DEBLURRING_START * noise * math.sqrt(noise / deviation)
    if restoration.regularizer.convex:
        return l1_lam * gain / restoration.kappa, ratio
    # A hard threshold acts on differences of about the noise's size.
    return math.sqrt(l1_lam * noise / restoration.kappa), ratio


def _lam_of_least_risk(
    restoration: Restoration, channels: list[Array], found: Noise, points: int, threads: int
) -> float:
    """Return the lam of least estimated error for some channels, judged on about so many points."""
    grid = channels[0].shape
    tiles = _tiles(grid, restoration.kernel, points)
    channels = channels[:: max(len(channels) * math.prod(grid) // points, 1)]
    sample = np.array([values[tile] for values, tile in itertools.product(channels, tiles)])
    if sample.shape[1:] != grid:  # A tile does not wrap round, even if the image does.
        restoration = restoration._replace(free_boundary=restoration.kernel is not None)
    deviation = math.sqrt(np.mean([each.var() for each in sample])) or float(channels[0].std())
    noise = max(found.level, _LEAST_NOISE * deviation)
    threshold, ratio = _ladder(restoration, noise, deviation)

    def lam_at(rung: float) -> float:
        return _lam_for(restoration, ratio**rung * threshold)

    probe = _probe(channels, tiles, sample, found.grain)
    risk = _risk_estimator(restoration, sample, probe, noise, threads)
    first_rungs = [0] if restoration.regularizer.convex else [0, _SECOND_VALLEY]
    return lam_at(_best_rung(lambda rung: risk(lam_at(rung)), first_rungs))


def _check_repeats(kernel: Array | None, image: Image, noises: dict[int, Noise]) -> None:
    """Refuse an image whose repeated values hide its noise, and warn of one that has no noise."""
    axes = [axis for axis in range(len(image.grid)) if kernel is None or kernel.shape[axis] > 1]
    for n, noise in noises.items():
        if not (repeated := [a for a in axes if copies.repeats_throughout(image.values[n], a)]):
            continue
        hidden = noise_level.estimate(copies.without_repeats(image.values[n], repeated))
        if kernel is not None or hidden > _ALIKE_NOISE * noise.level:  # No blur leaves repeats.
            raise ValueError(
                "image repeats its values, which hides its noise; if it was enlarged, restore it "
                "at its original size, or else give lam or noise"
            )
    is_quiet = [noises[n].level <= _LEAST_NOISE * image.values[n].std() for n in noises]
    if kernel is None and all(is_quiet):
        warn("no noise was found in image, so next to none is removed; give lam", UserWarning)


def _groups(noises: dict[int, float], points: int) -> list[list[int]]:
    """Split channels of so many points each into the groups that are judged together."""
    pools = points < _SHORT_POINTS and len(noises) > _MANY_CHANNELS
    groups: list[list[int]] = []
    for channel in sorted(noises, key=noises.__getitem__):
        if pools and groups and noises[channel] <= _ALIKE_NOISE * noises[groups[-1][0]]:
            groups[-1].append(channel)
        else:
            groups.append([channel])
    return groups


def _lams_by_risk(
    restoration: Restoration, image: Image, channels: list[int], noise: float | None, threads: int
) -> list[float]:
    """Return the lam of each of these channels, for denoising or deblurring."""
    kernel = restoration.kernel
    if kernel is not None:  # The fitted data depend neither on its padding nor on its centre.
        kernel = blur.cropped(kernel)[0]
        restoration = restoration._replace(kernel=kernel, centre=None)
    if noise is None:
        noises = {n: noise_level.of_channel(image.values[n], kernel) for n in channels}
        _check_repeats(kernel, image, noises)
    else:
        noises = dict.fromkeys(channels, Noise(noise, 1))
    groups = _groups({n: each.level for n, each in noises.items()}, math.prod(image.grid))
    points = max(_SAMPLE_POINTS // len(groups), _LEAST_SAMPLE_POINTS)
    lams: dict[int, float] = {}
    for group in groups:
        levels, grains = np.transpose([noises[n] for n in group])
        pooled = Noise(math.sqrt(np.mean(levels**2)), int(grains.min()))
        values = [image.values[n] for n in group]
        lam = _lam_of_least_risk(restoration, values, pooled, points, threads)
        lams |= dict.fromkeys(group, lam)
    return [lams[n] for n in channels]


def _inpainting_lam(restoration: Restoration, deviation: float) -> float:
    return _lam_for(restoration, _INPAINTING_LAM * deviation / restoration.kappa)


def _tying_option(options: dict[str, Any]) -> str | None:
    """Return the name of an option that needs all the channels in one solve, if there is one."""
    if depend_on_layout(options.get("constraints")):
        return "constraints"
    return next((name for name in ("trim", "loss", "callback") if name in options), None)


def choose(
    restoration: Restoration, image: Image, noise: Any, options: dict[str, Any]
) -> tuple[float, Array | None]:
    """Return the geometric mean of the channels' lams, and those lams if one will not serve all.

    A constant channel is restored exactly at any lam, so it has no say.
    """
    inpaints = restoration.observed is not None
    if not inpaints:
        require_least_squares(options)
        noise = None if noise is None else checks.number("noise", noise)
    observed = restoration.observed_values(image)
    channels = [n for n, values in enumerate(observed) if (values != values.flat[0]).any()]
    if not channels:  # Missing points are filled only if lam is above zero.
        return _inpainting_lam(restoration, 1.0) if inpaints else _lam_for(restoration, 0.0), None
    if inpaints:
        own = [_inpainting_lam(restoration, observed[n].std()) for n in channels]
    else:
        threads = checks.threads(options.get("n_threads"))
        own = _lams_by_risk(restoration, image, channels, noise, threads)

    mean = math.prod(lam ** (1 / len(own)) for lam in own)
    if max(own) <= _ALIKE_LAMS * min(own):
        return mean, None
    if name := _tying_option(options):
        warn(
            f"the channels need lams from {min(own):.3g} to {max(own):.3g}, but with {name} they "
            f"share lam = {mean:.3g}; restore each channel on its own",
            UserWarning,
        )
        return mean, None
    lams = np.full(len(observed), mean)
    lams[channels] = own
    return mean, lams
