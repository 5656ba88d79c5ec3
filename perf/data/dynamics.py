"""Records of systems whose quadratic terms conserve energy, with their true coefficients."""

from typing import Any, NamedTuple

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
    """Return a quadratic model's time derivative at one state, or at one in each column."""
    j, k = np.triu_indices(len(states))
    return coefficients @ np.concatenate([np.ones_like(states[:1]), states, states[j] * states[k]])


def integrate(
    coefficients: np.ndarray,
    start: Any,
    duration: float,
    bound: float | None = None,
    **options: Any,
) -> Any:
    """Return `solve_ivp`'s solution of a quadratic model, stopped if its norm reaches `bound`."""

    def outside(_: float, state: np.ndarray) -> float:
        return np.linalg.norm(state) - bound

    outside.terminal = True
    events = None if bound is None else outside
    return solve_ivp(
        lambda _, state: rates(coefficients, state), (0, duration), start, events=events, **options
    )


def record(
    system: System, noise: float, seed: int, dt: float = 0.01
) -> tuple[np.ndarray, np.ndarray]:
    """Return times and states. `noise` is relative to the states' root mean square."""
    t = np.arange(0, system.duration, dt)
    options = {"method": "DOP853", "t_eval": t, "rtol": 1e-10, "atol": 1e-10}
    x = integrate(system.coefficients, system.start, t[-1], **options).y.T
    deviation = noise * np.sqrt(np.mean(x**2))
    return t, x + deviation * np.random.default_rng(seed).standard_normal(x.shape)


def escapes(coefficients: np.ndarray, start: np.ndarray, duration: float, bound: float) -> bool:
    """Return whether the model's state reaches the bound in that time, or its integration fails."""
    return integrate(coefficients, start, duration, bound, method="LSODA", rtol=1e-6).status != 0
