"""The criterion that both sides must meet, and the search for a peer's cheapest way to it."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

ACCURACY, IMAGE_ACCURACY = 1e-8, 1e-4
RUNGS = 8  # tolerances to a decade


class Inaccurate(Exception):
    """A timed call missed the criterion, so its time means nothing."""


def check(objectives: Mapping[str, float], least: float, accuracy: float = ACCURACY) -> None:
    """Each objective must be within `accuracy` of the least known, on either side."""
    for name, objective in objectives.items():
        if not abs(excess := objective / least - 1) <= accuracy * (1 + 1e-3):  # for rounding
            raise Inaccurate(
                f"{name} ends {excess:+.1e} from the least known objective; {accuracy:g} is allowed"
            )


def cpu_seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    """The cost of a call, in a measure that other processes hardly change, and its answer."""
    start = time.process_time()
    answer = run()
    return time.process_time() - start, answer


def _loosest(
    fit: Callable[..., Any], is_good: Callable[[Any], bool], top: float, most: float
) -> tuple[float, float] | None:
    """The cost and tolerance of the loosest good rung. None if a bad one already costs `most`."""
    bad, good, best = -1, None, None
    while good is None or good - bad > 1:
        rung = (bad + RUNGS if bad >= 0 else 0) if good is None else (bad + good) // 2
        tol = float(f"{top * 10 ** (-rung / RUNGS):.3g}")
        seconds, answer = cpu_seconds(partial(fit, tol=tol))
        if is_good(answer):
            good, best = rung, (seconds, tol)
        elif seconds > most or rung > 16 * RUNGS:
            break
        else:
            bad = rung
    return best


def cheapest(
    fit: Callable[..., Any],
    variants: Sequence[dict[str, Any]],
    is_good: Callable[[Any], bool],
    top: float = 1e3,
) -> dict[str, Any] | None:
    """The variant and `tol` with which `fit` is good in the least CPU time; None if it never is.

    The tolerance falls from `top` by decades, and the last decade is then bisected.
    """
    least, chosen = math.inf, None
    for variant in variants:
        found = _loosest(partial(fit, **variant), is_good, top, 1.5 * least + 0.5)
        if found is None:
            continue
        settings = {**variant, "tol": found[1]}
        # One reading of a brief fit is too noisy to choose by.
        again = (cpu_seconds(partial(fit, **settings))[0] for _ in range(4 * (found[0] < 0.5)))
        if (seconds := min([found[0], *again])) < least:
            least, chosen = seconds, settings
    return chosen


def fewest(is_good: Callable[[int], bool], most: int) -> int | None:
    """The least count that is good, to within 3%."""
    low, high = 0, 4
    while not is_good(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if is_good(middle) else (middle, high)
    return high
