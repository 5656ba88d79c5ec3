"""A least-squares fit on a set S of columns, kept up to date as columns come and go.

This is the sweep operator (Goodnight, 1979) on a few rows of its tableau T. With G the Gram
matrix of unit columns, c = A^T b and K the inverse of G_SS, they hold:

=================== ==================== ======================
row of T            in a column j off S  in a column of S
=================== ==================== ======================
one for each target c_j - G_jS K c_S     the coefficient, K c_S
one for each of S   K G_Sj               -K
q, the diagonal     G_jj - G_jS K G_Sj   -K_jj, at most -1
=================== ==================== ======================

So q_j is what is left of a column's squared norm once S is projected out, and q_j < -0.5 marks
the columns of S. `S` lists the column of each row of T after the targets', and `end` is the number
of rows in use.

The exact path of a lasso, from one change of its support to the next.

It minimises  w^T G w / 2 - c^T w + lam sum(weights |w|).  On a support S with signs s, the
solution is  K c_S - lam K (s weights)_S,  linear in lam (Osborne, Presnell and Turlach, 2000).
"""

import numpy as np

from .jit import kernel

Array = np.ndarray


@kernel
def sweep(T: Array, q: Array, S: Array, targets: int, end: int, j: int, G_j: Array) -> int:
    """Bring in column j, given its row of G; or take it out, if it is in. Return the new `end`.

    T must have room for one more row.
    """
    pivot, p, place = q[j], T[end], end
    for a in range(targets, end):
        place = a if S[a] == j else place
    joins = place == end
    source = G_j if joins else T[place]
    for n in range(q.size):
        p[n] = source[n]
    if joins:
        for a in range(targets, end):
            factor, row = G_j[S[a]], T[a]
            for n in range(q.size):
                p[n] -= factor * row[n]
        for a in range(targets, end):
            p[S[a]] = T[a, j]
    for a in range(end):
        factor, row = T[a, j] / pivot, T[a]
        for n in range(q.size):
            row[n] -= factor * p[n]
        row[j] = factor if joins else -factor
    last, kept, inverse = T[end if joins else end - 1], T[place], 1 / pivot
    for n in range(q.size):
        q[n] -= p[n] * p[n] * inverse
        kept[n] = last[n] * (inverse if joins else 1.0)
    q[j], S[place] = -inverse, j if joins else S[end - 1]
    if joins:
        p[j] = -inverse
    return end + 1 if joins else end - 1


@kernel
def best_swap(
    T: Array, q: Array, S: Array, targets: int, first: int, end: int, least: float, gains: Array
) -> tuple[float, int, int]:
    """The greatest fall of the squares from replacing one column of S; that column; the new one.

    The rows from `first` to `end` are tried, and `gains` is left with the falls for the last. A
    column with less than `least` of its own beside the others would be rounding: it gains nothing.
    """
    best, leaving, entering = 0.0, -1, -1
    for a in range(first, end):
        row, inverse, loss = T[a], -1 / q[S[a]], 0.0
        for target in range(targets):
            factor, left = T[target, S[a]] * inverse, T[target]
            loss += factor * left[S[a]]
            for n in range(q.size):
                pull = left[n] + factor * row[n]
                gains[n] = pull * pull + (gains[n] if target else 0.0)
        for n in range(q.size):
            own = q[n] + row[n] * row[n] * inverse
            gains[n] = (gains[n] / own if (own > least) & (q[n] > -0.5) else 0.0) - loss
        bar = max(best, 1e-9 * loss)  # a gain is a difference, with the rounding of that loss
        for n in range(q.size):
            if gains[n] > bar:
                best, bar, leaving, entering = gains[n], gains[n], S[a], n
    return best, leaving, entering


@kernel
def falls(T: Array, q: Array, targets: int, least: float, out: Array) -> None:
    """Of the squares, were each column swept: negative in S, and 0 if S nearly spans it."""
    for n in range(q.size):
        total = 0.0
        for target in range(targets):
            total += T[target, n] * T[target, n]
        out[n] = total / q[n] if q[n] > least or q[n] < -0.5 else 0.0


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
