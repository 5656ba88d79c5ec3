"""Records of systems whose quadratic terms conserve energy, with their true coefficients."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

# The columns are 1, x, y, z, xx, xy, xz, yy, yz and zz.
LORENZ, MEAN_FIELD = np.zeros((2, 3, 10))
LORENZ[[0, 0, 1, 1, 1, 2, 2], [1, 2, 1, 2, 6, 3, 5]] = -10, 10, 28, -1, -1, -8 / 3, 1
MEAN_FIELD[:2, 1:3] = [0.3, -1], [1, 0.3]
MEAN_FIELD[[0, 1, 2, 2, 2], [6, 8, 3, 4, 7]] = -1, -1, -1, 1, 1


class System(NamedTuple):
    coefficients: np.ndarray
    start: tuple[float, ...]
    duration: float


SYSTEMS = {
    "Lorenz": System(LORENZ, (-8, 8, 27), 20),
    "mean field": System(MEAN_FIELD, (0.05, 0, 1), 30),
}


def rates(coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For one state, or one in each column."""
    j, k = np.triu_indices(len(states))
    return coefficients @ np.concatenate([np.ones_like(states[:1]), states, states[j] * states[k]])


def record(
    system: System, noise: float, seed: int, dt: float = 0.01
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and states with noise of that share of their root mean square."""
    t = np.arange(0, system.duration, dt)
    x = solve_ivp(
        lambda _, s: rates(system.coefficients, s),
        t[[0, -1]],
        system.start,
        "DOP853",
        t,
        rtol=1e-10,
        atol=1e-10,
    ).y.T
    return t, x + noise * np.sqrt(np.mean(x**2)) * np.random.default_rng(seed).standard_normal(
        x.shape
    )


def escapes(coefficients: np.ndarray, start: np.ndarray, duration: float, bound: float) -> bool:
    def outside(_: float, state: np.ndarray) -> float:
        return np.linalg.norm(state) - bound

    outside.terminal = True
    return (
        solve_ivp(
            lambda _, s: rates(coefficients, s),
            (0, duration),
            start,
            "LSODA",
            events=outside,
            rtol=1e-6,
        ).status
        != 0
    )
