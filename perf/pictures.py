"""Pictures from scikit-image, and the ways in which the benchmarks spoil them."""

import numpy as np
from scipy import signal

NAMES = [
    "camera",
    "astronaut",
    "coffee",
    "chelsea",
    "coins",
    "moon",
    "text",
    "brick",
    "gravel",
    "rocket",
]


def grey(name: str, side: int = 256) -> np.ndarray:
    """The centre of the picture, from 0 to 255."""
    from skimage import color, data

    picture = getattr(data, name)()
    picture = 255 * color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)
    return picture[tuple(slice(max((n - side) // 2, 0), (n + side) // 2) for n in picture.shape)]


def kernels() -> dict[str, np.ndarray]:
    line, streak = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.6**2)), np.zeros((7, 11))
    streak[np.round(np.arange(11) * 0.6).astype(int), np.arange(11)] = 1
    found = {"Gaussian": np.outer(line, line), "box": np.ones((9, 9)), "motion": streak}
    return {name: kernel / kernel.sum() for name, kernel in found.items()}


def framed(scene: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of the scene's blur that a camera would frame, and the same part of the scene."""
    blurred = signal.fftconvolve(scene, kernel, "valid")
    inside = (
        slice((k - 1) // 2, (k - 1) // 2 + n)
        for k, n in zip(kernel.shape, blurred.shape, strict=True)
    )
    return blurred, scene[tuple(inside)]


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((x - truth) ** 2)))
