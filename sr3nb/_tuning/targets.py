"""Several targets on one scale, so that their units and shared noise do not sway a criterion."""

import numpy as np

_LEAST = 1e-10  # of a target's squares; less is taken for rounding


class Targets:
    """`b` holds independent mixtures of the given targets, each of unit length, one to a row."""

    def __init__(self, b: np.ndarray) -> None:
        b = b[b.any(axis=1)]
        self.b = b / np.linalg.norm(b, axis=1, keepdims=True)
        self._correlated = 4 * len(b) <= b.shape[1]  # or else the rows are too few to tell
        if self._correlated:
            sizes, mixtures = np.linalg.eigh(self.b @ self.b.T)
            self.b = (mixtures[:, sizes > _LEAST] / np.sqrt(sizes[sizes > _LEAST])).T @ self.b

    def _covariance(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._correlated:
            sizes, mixtures = np.linalg.eigh(noise @ noise.T)
        else:
            sizes, mixtures = (noise**2).sum(axis=1), np.eye(len(noise))
        return np.maximum(sizes, _LEAST), mixtures

    def whitened(self, noise: np.ndarray) -> np.ndarray:
        """The mixtures of `b` in which these residuals of it are uncorrelated and alike."""
        sizes, mixtures = self._covariance(noise)
        return (mixtures / np.sqrt(sizes)).T @ self.b

    def log_volume(self, noise: np.ndarray) -> float:
        """Of the residuals' covariance: what the logarithm of the squares is for one target."""
        return float(np.log(self._covariance(noise)[0]).sum())
