"""The criterion that both sides must meet, and the search for a peer's cheapest way to meet it."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

# The criterion: an objective's relative distance from its least known value.
ACCURACY = 1e-8
IMAGE_ACCURACY = 1e-4

# A peer's tolerance is taken from a geometric grid.
LOOSEST_TOL = 1e3
TOLS_PER_DECADE = 8
DECADES = 16

NOISY_SECONDS = 0.5  # one reading of a shorter call is too noisy to choose by


class Inaccurate(Exception):
    """A timed call missed the criterion, so its time means nothing."""


def check(objectives: Mapping[str, float], least: float, accuracy: float = ACCURACY) -> None:
    """Raise `Inaccurate` unless each objective is within `accuracy` of `least`, on either side."""
    for name, objective in objectives.items():
        gap = objective / least - 1
        if not abs(gap) <= accuracy * (1 + 1e-3):  # the margin is for rounding
            raise Inaccurate(
                f"{name} ends {gap:+.1e} from the least known objective; {accuracy:g} is allowed"
            )


def cpu_seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    """Return a call's CPU time, which other processes hardly change, and its answer."""
    start = time.process_time()
    answer = run()
    return time.process_time() - start, answer


def _loosest(
    fit: Callable[..., Any], is_good: Callable[[Any], bool], most_seconds: float
) -> tuple[float, float] | None:
    """Return the CPU time and the value of the loosest tolerance that gives a good answer.

    The tolerance falls by decades, and the last decade is then bisected. The search ends early at
    a bad answer that already costs `most_seconds`, and returns None if it has seen no good one.
    """
    bad, good, best = -1, None, None
    while good is None or good - bad > 1:
        if good is not None:
            index = (bad + good) // 2
        elif bad >= 0:
            index = bad + TOLS_PER_DECADE
        else:
            index = 0
        tol = float(f"{LOOSEST_TOL * 10 ** (-index / TOLS_PER_DECADE):.3g}")
        seconds, answer = cpu_seconds(partial(fit, tol=tol))
        if is_good(answer):
            good = index
            best = seconds, tol
        elif seconds > most_seconds or index > DECADES * TOLS_PER_DECADE:
            break
        else:
            bad = index
    return best


def cheapest(
    fit: Callable[..., Any], variants: Sequence[dict[str, Any]], is_good: Callable[[Any], bool]
) -> dict[str, Any] | None:
    """Return the variant and `tol` with which `fit` is good in the least CPU time, if any is."""
    least, chosen = math.inf, None
    for variant in variants:
        found = _loosest(partial(fit, **variant), is_good, 1.5 * least + NOISY_SECONDS)
        if found is None:
            continue
        seconds, tol = found
        settings = {**variant, "tol": tol}
        if seconds < NOISY_SECONDS:
            seconds = min(seconds, *(cpu_seconds(partial(fit, **settings))[0] for _ in range(4)))
        if seconds < least:
            least, chosen = seconds, settings
    return chosen


def fewest(is_good: Callable[[int], bool], most: int) -> int | None:
    """Return the least good count up to `most`, to within 3%, by doubling and then bisection."""
    low, high = 0, 4
    while not is_good(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if is_good(middle) else (middle, high)
    return high
