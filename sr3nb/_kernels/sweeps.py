"""The sweep operator (Goodnight, 1979), and the compiled searches that are built on it.

A sweep updates a least-squares fit on a set S of columns when one column joins or leaves. Only a
few rows of its tableau T are stored. With G the Gram matrix of columns of unit length, c = A^T b
and K the inverse of G_SS, they hold:

=================== ==================== ======================
row of T            in a column j off S  in a column of S
=================== ==================== ======================
one for each target c_j - G_jS K c_S     the coefficient, K c_S
one for each of S   K G_Sj               -K
q, the diagonal     G_jj - G_jS K G_Sj   -K_jj, at most -1
=================== ==================== ======================

So the pivot q_j is what is left of a column's squared norm once S is projected out, and its sign
tells whether the column is in S. The first `targets` rows of T are the targets', and `end` is the
number of rows in use. For each row a between those two, ``S[a]`` is its column. A column whose
pivot is at most `min_pivot` depends on S but for rounding error, and never joins.

`_linalg.move_gains` states the formulas for the gains that are read from the tableau here.
"""

import numpy as np

from .jit import kernel

Array = np.ndarray

_IN_SET_BELOW = -0.5  # q is at most -1 in S and at least 0 outside it, but for rounding error.
# A swap's gain is the fall in the rss from the addition, minus the rise from the drop. A gain below
# this share of the rise is rounding error.
_SWAP_ROUNDING = 1e-9
# The homotopy stops after about this many events for each row of T, so ties cannot make it cycle.
_MAX_EVENTS_PER_ROW = 20
# Events within this share of each other in lam are tied, as those of equal columns are. The first
# column's is taken, so that rounding does not choose between them.
_TIE = 1e-9


@kernel
def sweep(T: Array, q: Array, S: Array, targets: int, end: int, j: int, G_j: Array) -> int:
    """Add column j to S, given its row of G, or drop it if it is in S. Return the new `end`.

    T must have space for one more row.
    """
    pivot = q[j]
    place = end
    for a in range(targets, end):
        place = a if S[a] == j else place
    joins = place == end

    # Form the pivot row, which is row j of the full tableau, in the spare row of T.
    pivot_row = T[end]
    source = G_j if joins else T[place]
    for n in range(q.size):
        pivot_row[n] = source[n]
    if joins:
        for a in range(targets, end):
            factor, row = G_j[S[a]], T[a]
            for n in range(q.size):
                pivot_row[n] -= factor * row[n]
        for a in range(targets, end):
            pivot_row[S[a]] = T[a, j]

    # Eliminate column j from every row.
    for a in range(end):
        factor, row = T[a, j] / pivot, T[a]
        for n in range(q.size):
            row[n] -= factor * pivot_row[n]
        row[j] = factor if joins else -factor

    # A joining column keeps the scaled pivot row. A leaving one gives its place to the last row.
    last_row, own_row = T[end if joins else end - 1], T[place]
    inverse = 1 / pivot
    for n in range(q.size):
        q[n] -= pivot_row[n] * pivot_row[n] * inverse
        own_row[n] = last_row[n] * (inverse if joins else 1.0)
    q[j] = -inverse
    S[place] = j if joins else S[end - 1]
    if joins:
        pivot_row[j] = -inverse
    return end + 1 if joins else end - 1


@kernel
def best_swap(
    T: Array, q: Array, S: Array, targets: int, first: int, end: int, min_pivot: float, gains: Array
) -> tuple[float, int, int]:
    """Return the largest fall in the rss from a swap, the leaving column, and the entering one.

    Only the columns of the rows from `first` on may leave. If no swap helps, the fall is zero and
    the columns mean nothing. `gains` is scratch space.
    """
    best, leaving, entering = 0.0, -1, -1
    for a in range(first, end):
        row = T[a]
        inverse = -1 / q[S[a]]
        rise = 0.0  # from dropping the column S[a]
        for target in range(targets):
            correlations = T[target]
            factor = correlations[S[a]] * inverse
            rise += factor * correlations[S[a]]
            for n in range(q.size):
                after_drop = correlations[n] + factor * row[n]
                gains[n] = after_drop * after_drop + (gains[n] if target else 0.0)
        for n in range(q.size):
            pivot = q[n] + row[n] * row[n] * inverse
            may_enter = (pivot > min_pivot) & (q[n] > _IN_SET_BELOW)
            gains[n] = (gains[n] / pivot if may_enter else 0.0) - rise
        threshold = max(best, _SWAP_ROUNDING * rise)
        for n in range(q.size):
            if gains[n] > threshold:
                best = threshold = gains[n]
                leaving, entering = S[a], n
    return best, leaving, entering


@kernel
def sweep_gains(T: Array, q: Array, targets: int, min_pivot: float, out: Array) -> None:
    """Write the fall in the rss from sweeping each column, which is negative for those of S."""
    for n in range(q.size):
        total = 0.0
        for target in range(targets):
            total += T[target, n] * T[target, n]
        out[n] = total / q[n] if q[n] > min_pivot or q[n] < _IN_SET_BELOW else 0.0


@kernel
def follow_homotopy(
    T: Array,
    q: Array,
    S: Array,
    targets: int,
    G: Array,
    weights: Array,
    signs: Array,
    lams: Array,
    min_pivot: float,
    out: Array,
) -> int:
    """Follow the lasso's homotopy from an empty support, and write w at each lam into `out`.

    The lasso minimises ``w^T G w / 2 - c^T w + lam sum(weights |w|)``. On a support S with signs s,
    its solution ``K c_S - lam K (s weights)_S`` is linear in lam (Osborne, Presnell and Turlach,
    2000). So the tableau has two targets: c, and the signed weights of the support, which start as
    zeros and are recorded in `signs`.

    `lams` must decrease. Return how many of them were done before the support outgrew T.
    """
    done, end = 0, targets
    lam = np.inf
    last = -1  # the column of the last event, which rounding must not undo at once
    for _ in range(_MAX_EVENTS_PER_ROW * len(T) + lams.size):
        # Find the next event: the largest lam at which a column joins or leaves. Column j has the
        # coefficient, or off the support the correlation with the residual, T[0, j] - lam T[1, j].
        event_lam = 0.0
        column = int(np.int64(-1))  # A literal would compile `sweep` twice.
        for j in range(q.size):
            sign = 1.0 if T[0, j] > 0 else -1.0
            magnitude = abs(T[0, j])
            if q[j] < _IN_SET_BELOW:  # With the other sign at lam = 0, it crosses zero on the way.
                rate = sign * T[1, j] if sign * signs[j] < 0 and j != last else 0.0
            else:
                has_just_left = j == last and sign * signs[j] > 0
                may_join = q[j] > min_pivot and not has_just_left
                rate = weights[j] + sign * T[1, j] if may_join else 0.0
            if rate > 0 and magnitude > (1 + _TIE) * event_lam * rate:
                event_lam, column = magnitude / rate, j
        lam = min(lam, event_lam)
        while lams[done] >= lam:
            for a in range(targets, end):
                out[done, S[a]] = T[0, S[a]] - lams[done] * T[1, S[a]]
            done += 1
            if done == lams.size:
                return done
        last = column
        joins = q[column] > 0
        if column < 0 or end + 1 == len(T):  # The tableau holds NaN, or is full.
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
    T: Array, q: Array, S: Array, targets: int, G: Array, min_pivot: float, path: Array, out: Array
) -> None:
    """From an empty set, write the least-squares fit on each support of the `path` into `out`."""
    end = targets
    for point in range(len(path)):
        # The columns are visited twice. Drops come first, since they may free rows of T.
        for visit in range(2 * q.size):
            j = visit % q.size
            joining = visit >= q.size
            # There is always a free row, unless rounding has kept a column from leaving.
            can_move = q[j] > min_pivot and end + 1 < len(T) if joining else q[j] < _IN_SET_BELOW
            if can_move and (path[point, j] != 0) == joining:
                end = sweep(T, q, S, targets, end, j, G[j])
        for a in range(targets, end):
            out[point, S[a]] = T[0, S[a]]
