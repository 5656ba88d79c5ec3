"""The one-dimensional search for lam, for models that score one fit at a time.

A search has a geometric grid of thresholds, called a ladder, whose points are called rungs. `walk`
fits them in order until the score has passed its best, and `parabolic_offset` places the minimum
between two rungs. The order lets each fit start from the one before, and the early stop saves the
fits at the far end, which are often the costliest. The model supplies the score and the stop.
"""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

Rung = TypeVar("Rung")
Trial = TypeVar("Trial")


def walk(
    ladder: Iterable[Rung], evaluate: Callable[[Rung], Trial], stop: Callable[[list[Trial]], bool]
) -> list[Trial]:
    """Evaluate the rungs of a ladder in order, and return the trials that were made.

    A rung is whatever `evaluate` takes, such as a threshold or a batch of them. A trial is
    whatever it returns, such as a score or a scored fit. After each trial, `stop` sees all the
    trials so far, with the newest last. The walk ends when it returns True or the ladder runs out.

    Examples
    --------
    >>> walk([8, 4, 2, 1, 0.5], lambda lam: (lam - 2) ** 2, lambda scores: scores[-1] > min(scores))
    [36, 4, 0, 1]
    """
    trials: list[Trial] = []
    for rung in ladder:
        trials.append(evaluate(rung))
        if stop(trials):
            break
    return trials


def parabolic_offset(before: float, least: float, after: float) -> float:
    """Return how many rungs past the least score the parabola through three scores is lowest.

    The scores are those of adjacent rungs. The vertex lies at
    ``(before - after) / (2 (before - 2 least + after))``, which is within half a rung of the middle
    one. Give infinity for a neighbour that was not scored. The offset is then zero, as it is if the
    three scores are equal.

    Examples
    --------
    >>> parabolic_offset(4.0, 1.0, 2.0)
    0.25
    """
    curvature = before + after - 2 * least
    if not 0 < curvature < math.inf:
        return 0.0
    return (before - after) / curvature / 2
