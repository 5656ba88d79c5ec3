"""The values that `solve`, `Problem.subset`, `Problem.path` and `Problem.infer` return."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._inputs import checks

__all__ = ["Inference", "Path", "Result", "Subset"]

_SHOWN_ROWS = 20  # A longer table is printed with only this many of its least p-values.


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a solve.

    Attributes
    ----------
    x : ndarray
        The coefficients that fit the data, of shape (d,), or (d, k) for k targets.
    w : ndarray
        The relaxed copy of C x, of shape (n,) or (n, k). It has the structure that R asks for,
        such as exact zeros or a low rank.
    objective : float
        The objective at this x and w.
    residual : float
        The stationarity measure that `tol` bounds. Its square estimates the relative decrease
        of the objective that is still to be had.
    gap : float or None
        The duality gap, an upper bound on `objective` minus the optimum. It is None unless R is
        convex, the loss is least squares without constraints or `trim`, and the bound is cheap.
    converged : bool
        Whether ``residual <= tol``.
    n_iter : int
        The steps taken.
    method, linear_solver : str
        The method, and its way of solving with ``H = A^H A + kappa C^H C`` where it needs to.
    factorization : str or None
        The factorisation behind "cholesky": "dense", "woodbury", "superlu" or "cholmod".
    lam, kappa : float
        The values in use. `lam` is 0 for a constraint that was given none.
    regularizer : regularizer
        The R that was used.
    outliers : ndarray or None
        With `trim`, a boolean mask of the rows that were set aside.
    intercept : float or ndarray
        The intercept that goes with x, one for each target; 0.0 without `fit_intercept`.

    Examples
    --------
    >>> import sr3nb
    >>> result = sr3nb.solve(np.eye(3), [5.0, 1.0, 4.0], lam=1, kappa=1)
    >>> result.w.round(3).tolist(), result.x.round(3).tolist()
    ([3.0, 0.0, 2.0], [4.0, 0.5, 3.0])
    >>> result.support.tolist(), result.converged
    ([True, False, True], True)
    """

    x: np.ndarray
    w: np.ndarray
    objective: float
    residual: float
    gap: float | None
    converged: bool
    n_iter: int
    method: str
    linear_solver: str
    factorization: str | None
    lam: float
    kappa: float
    regularizer: Any
    outliers: np.ndarray | None
    intercept: Any = field(default=0.0, kw_only=True)  # Pickles of 0.1.0 rely on the default.

    @property
    def support(self) -> np.ndarray:
        """A boolean mask of the nonzeros of w."""
        return self.w != 0

    def __repr__(self) -> str:
        gap = "None" if self.gap is None else f"{self.gap:.1e}"
        return (
            f"Result(converged={self.converged}, n_iter={self.n_iter}, "
            f"nonzeros={np.count_nonzero(self.w)} of {self.w.size}, "
            f"objective={self.objective:.8g}, residual={self.residual:.1e}, gap={gap}, "
            f"lam={self.lam:.4g}, kappa={self.kappa:.4g}, method={self.method!r}, "
            f"linear_solver={self.linear_solver!r})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Subset:
    """The answer of `Problem.subset`.

    Attributes
    ----------
    coef : ndarray, shape (d,) or (d, k)
        The fit on the chosen columns, with zeros elsewhere.
    intercept : float or ndarray
        The intercept that goes with `coef`; 0.0 without `fit_intercept`.
    support : ndarray of bool, shape (d,)
        The chosen columns, which all the targets share.
    alternatives : dict
        For each chosen column, the columns that could replace it and raise the information
        criterion by less than 2, the best first. The data cannot tell them from the chosen one.

    Examples
    --------
    >>> import sr3nb
    >>> A = np.random.default_rng(0).standard_normal((20, 4))
    >>> subset = sr3nb.Problem(A, 3 * A[:, 2]).subset(1)
    >>> subset.support.tolist(), subset.coef[subset.support].round(3).tolist()
    ([False, False, True, False], [3.0])
    """

    coef: np.ndarray
    intercept: Any
    support: np.ndarray
    alternatives: dict[int, list[int]]

    def __repr__(self) -> str:
        with np.printoptions(threshold=20, edgeitems=5):
            chosen = np.array2string(np.flatnonzero(self.support), separator=", ")
        doubtful = sum(map(bool, self.alternatives.values()))
        return f"Subset({chosen} of {self.support.size} columns, {doubtful} with alternatives)"


class Path(Sequence[Result]):
    """The results along a sequence of lams: ``path[i]`` is the `Result` at ``path.lams[i]``.

    A slice of a path is a path.

    Parameters
    ----------
    results : sequence of Result
        The results, in the order of their lams.

    Examples
    --------
    >>> import sr3nb
    >>> path = sr3nb.Problem(np.eye(3), [5.0, 1.0, 4.0], kappa=1).path(lams=[3, 1, 0.1])
    >>> path
    Path(3 lams, 0 to 3 nonzeros)
    >>> path[1].w.round(3).tolist()
    [3.0, 0.0, 2.0]
    """

    def __init__(self, results: Sequence[Result]) -> None:
        self._results = tuple(results)

    @property
    def lams(self) -> np.ndarray:
        """The lam of each result."""
        return np.array([result.lam for result in self._results])

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, index: Any) -> Any:
        found = self._results[index]
        return Path(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        counts = [np.count_nonzero(result.w) for result in self._results]
        span = f", {min(counts)} to {max(counts)} nonzeros" if counts else ""
        return f"Path({len(self)} lams{span})"


@dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """Confidence intervals and p-values for the effects of some columns.

    Each array has an entry for each of the `columns`. A column that the data cannot separate from
    others has an infinite standard error, a p-value of 1, and an estimate that means nothing. One
    that separates some rows, such as a level with no events, has an interval with one finite end.

    Attributes
    ----------
    columns : ndarray of int
        The columns' indices.
    names : ndarray of str
        Their names in a table, or else "x0", "x1" and so on.
    estimate, std_error : ndarray
        The effect, without shrinkage and in the column's own units, and its standard error.
    lower, upper : ndarray
        The ends of the confidence interval.
    p_value : ndarray
        The two-sided p-value for an effect of zero, with no correction for multiple tests. It is
        below 1 - `level` just if the interval leaves out zero.
    level : float
        The intervals' nominal coverage.
    n_tests : int
        The number of tests that `discoveries` allows for. If only the support is reported by
        default, this is still the number of all the columns, since the data chose among them.
    is_reference : ndarray of bool
        Which columns are the levels that the others of their factors are measured against. They
        have an estimate of 0 and no interval. It is None in a pickle of release 0.3.0.

    Examples
    --------
    >>> import sr3nb
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((100, 3))
    >>> sr3nb.Problem(A, 2 * A[:, 1] + rng.standard_normal(100)).infer()
        estimate  std error  95% from       to  p-value
    x0  -0.01161    0.08374   -0.1778   0.1546     0.89
    x1     1.868     0.0914     1.686    2.049  6.4e-37
    x2   -0.1571    0.09603   -0.3476  0.03353     0.11
    """

    columns: np.ndarray
    names: np.ndarray
    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray
    level: float
    n_tests: int
    is_reference: np.ndarray | None = None

    def discoveries(self, fdr: float = 0.1) -> np.ndarray:
        """Return the columns whose effects the method of Benjamini and Hochberg finds nonzero.

        Parameters
        ----------
        fdr : float, default 0.1
            The false discovery rate: the share of these columns that may have no effect, on
            average.

        Returns
        -------
        ndarray of int
            Some of `columns`: indices into A or `coef_`, and not into the arrays here.
        """
        ordered = np.sort(self.p_value)
        limits = checks.probability("fdr", fdr) * np.arange(1, ordered.size + 1) / self.n_tests
        return self.columns[self.p_value <= ordered[ordered <= limits].max(initial=-1)]

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each column, and the columns' names as its index."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas; install it") from error
        fields = "estimate", "std_error", "lower", "upper", "p_value"
        frame = pd.DataFrame({field: getattr(self, field) for field in fields}, self.names)
        if np.any(self.is_reference):
            frame["is_reference"] = self.is_reference
        return frame.rename_axis("name")

    def __repr__(self) -> str:
        shown = np.sort(np.argsort(self.p_value, kind="stable")[:_SHOWN_ROWS])
        level = f"{100 * self.level:g}%"
        table = [["", "estimate", "std error", f"{level} from", "to", "p-value"]]
        for i in shown:
            numbers = self.estimate[i], self.std_error[i], self.lower[i], self.upper[i]
            cells = [*(f"{n:.4g}" for n in numbers), f"{self.p_value[i]:.2g}"]
            if self.is_reference is not None and self.is_reference[i]:
                cells = ["0", "reference", "", "", ""]
            table.append([self.names[i], *cells])
        first, *rest = (max(map(len, cells)) for cells in zip(*table, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, row, rest)]) for name, *row in table]
        lines = [line.rstrip() for line in lines]
        if hidden := self.columns.size - shown.size:
            lines.append(f"and {hidden:,} more with larger p-values; to_frame() has them all")
        return "\n".join(lines)
