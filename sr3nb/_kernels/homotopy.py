"""The exact path of a lasso, from one change of its support to the next.

It minimises  w^T G w / 2 - c^T w + lam sum(weights |w|).  On a support S with signs s, the
solution is  K c_S - lam K (s weights)_S,  linear in lam (Osborne, Presnell and Turlach, 2000).
"""

import numpy as np

from .jit import kernel
from .sweeps import sweep

Array = np.ndarray


@kernel
def advance(
    T: Array,
    q: Array,
    S: Array,
    targets: int,
    G: Array,
    weights: Array,
    signs: Array,
    lams: Array,
    least: float,
    out: Array,
) -> int:
    """From an empty support, write w for one of the falling `lams` after another into `out`.

    The first arguments are those of `sweep`, for two targets: c, and the signed weights of the
    support, which start as zeros and are noted in `signs`. Return the lams done before the support
    outgrew T. A column with less than `least` of its own never enters.
    """
    done, now, last, end = 0, np.inf, -1, targets
    for _ in range(20 * len(T) + lams.size):  # ties must not make it cycle for ever
        due, column = 0.0, int(np.int64(-1))  # a literal would compile `sweep` twice
        for j in range(q.size):
            # Column j has the coefficient, or off the support the pull, T[0, j] - lam T[1, j].
            side, size = 1.0 if T[0, j] > 0 else -1.0, abs(T[0, j])
            if q[j] < -0.5:  # with the other sign at lam = 0, it passes through zero on the way
                room = side * T[1, j] if side * signs[j] < 0 and j != last else 0.0
            else:
                has_just_left = j == last and side * signs[j] > 0
                room = weights[j] + side * T[1, j] if q[j] > least and not has_just_left else 0.0
            if room > 0 and size > due * room:
                due, column = size / room, j
        now = min(now, due)
        while lams[done] >= now:
            for a in range(targets, end):
                out[done, S[a]] = T[0, S[a]] - lams[done] * T[1, S[a]]
            done += 1
            if done == lams.size:
                return done
        last, joins = column, q[column] > 0
        if column < 0 or end + 1 == len(T):  # NaN, or no room
            break
        if joins:
            signs[column] = weights[column] if T[0, column] > 0 else -weights[column]
            T[1, column] += signs[column]
        end = sweep(T, q, S, targets, end, column, G[column])
        if not joins:
            T[1, column] -= signs[column]
    return done


@kernel
def refit_each(
    T: Array, q: Array, S: Array, targets: int, G: Array, least: float, path: Array, out: Array
) -> None:
    """From an empty set, write the least-squares fit on each support of the `path` into `out`."""
    end = targets
    for point in range(len(path)):
        for turn in range(2 * q.size):  # those that leave go first, as they may make room
            j, joining = turn % q.size, turn >= q.size
            # There is always room, unless rounding has kept a column from leaving.
            can = q[j] > least and end + 1 < len(T) if joining else q[j] < -0.5
            if can and (path[point, j] != 0) == joining:
                end = sweep(T, q, S, targets, end, j, G[j])
        for a in range(targets, end):
            out[point, S[a]] = T[0, S[a]]
