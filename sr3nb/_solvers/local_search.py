"""First-improvement local search, which every search for a support shares.

The search holds the best solution so far. It tries the neighbours of that solution in the order
given, moves to the first one that is better, and starts again from there. A caller supplies only
its objective, as the function `improve`, and its neighbourhood.

Fitting a neighbour is usually the costly part, so `ranked_neighbours` orders the additions, drops
and swaps by a cheap prediction of their effect, such as that of `_linalg.move_gains`.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from inspect import ismethod
from typing import Any, Generic, TypeVar
from weakref import WeakMethod

import numpy as np

Solution = TypeVar("Solution")  # a fitted model
Neighbour = TypeVar("Neighbour")  # whatever describes a model to try, usually its support


class LocalSearch(Generic[Solution, Neighbour]):
    """The best solution so far, and a record of the neighbours that have been tried.

    Parameters
    ----------
    start
        The first solution.
    improve : callable
        ``improve(best, neighbour)`` fits the neighbour. It returns that solution if it is better
        than `best`, and None otherwise.
    key : callable, optional
        Neighbours with the same key are tried only once. Without it no record is kept.
    tried : iterable
        Neighbours that count as tried from the beginning, such as the support of `start`.
    """

    def __init__(
        self,
        start: Solution,
        improve: Callable[[Solution, Neighbour], Solution | None],
        key: Callable[[Neighbour], Hashable] | None = None,
        tried: Iterable[Neighbour] = (),
    ) -> None:
        self.best = start
        # An owner that passes its own method must not be kept alive by it, or the owner's matrices
        # would stay in memory until the next collection of cycles.
        self._improve: Any = WeakMethod(improve) if ismethod(improve) else lambda: improve
        self._key = key
        self._tried = set() if key is None else set(map(key, tried))

    def try_neighbour(self, neighbour: Neighbour) -> bool:
        """Move to the neighbour if it is new and better, and return whether it was."""
        if self._key is not None:
            key = self._key(neighbour)
            if key in self._tried:
                return False
            self._tried.add(key)
        better = self._improve()(self.best, neighbour)
        if better is not None:
            self.best = better
        return better is not None

    def descend(
        self,
        neighbours: Callable[[Solution], Iterable[Neighbour]],
        *,
        patience: float = math.inf,
        max_trials: float = math.inf,
    ) -> Solution:
        """Improve the best solution until none of its `neighbours` is better, and return it.

        The search also ends after `patience` failures in a row, or `max_trials` trials in all.
        A neighbour is drawn only when it is about to be tried, so a generator may do costly work.
        """
        trials = 0
        while trials < max_trials:
            for failures, neighbour in enumerate(neighbours(self.best), start=1):
                trials += 1
                if self.try_neighbour(neighbour):
                    break
                if failures >= patience or trials >= max_trials:
                    return self.best
            else:
                break
        return self.best


def backward_elimination(
    start: Solution,
    without_weakest: Callable[[Solution], Iterable[Neighbour]],
    refit: Callable[[Neighbour], Solution],
) -> Solution:
    """Drop terms and refit in turns, for as long as `without_weakest` yields a smaller support.

    This is a descent that accepts every move: `without_weakest` alone decides when to stop.
    """
    search = LocalSearch[Solution, Neighbour](start, lambda _, support: refit(support))
    return search.descend(without_weakest)


def ranked_neighbours(
    support: np.ndarray,
    leaving: Sequence[int | None] | np.ndarray,
    entering: Sequence[int | None] | np.ndarray,
    changes: np.ndarray,
    threshold: float | np.ndarray,
) -> Iterator[np.ndarray]:
    """Yield the supports one move away from a list of indices, the most promising first.

    ``changes[i, j]`` predicts the change in the objective if ``leaving[i]`` is dropped and
    ``entering[j]`` is added. Either may be None, which makes the swap a plain addition or drop.
    Only moves whose change is below the `threshold` are yielded, and ties keep their order.
    """
    rows, columns = np.nonzero(changes < threshold)
    for move in np.argsort(changes[rows, columns], kind="stable"):
        dropped, added = leaving[rows[move]], entering[columns[move]]
        rest = support if dropped is None else support[support != dropped]
        yield rest if added is None else np.append(rest, added)
