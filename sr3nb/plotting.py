"""Plots of paths, searches, intervals, convergence and spectra. They need the extra "plot"."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from . import theory
from ._inputs import checks
from .result import Inference, Path

checks.extra("matplotlib", "plot", "sr3nb.plotting")

__all__ = ["plot_convergence", "plot_cv", "plot_intervals", "plot_path", "plot_spectra"]

_MOST_INTERVALS = 30  # More would leave no room for their names.


def _axes(ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def plot_path(path: Path, ax: Any = None, *, most: int = 200) -> Any:
    """Plot the entries of w against lam, or their moduli if they are complex.

    Parameters
    ----------
    path : Path
        The result of `Problem.path`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.
    most : int, default 200
        The most entries to draw. Those that grow the largest are chosen.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import sr3nb
    >>> path = sr3nb.Problem(np.eye(3), [3, 2, 0]).path(n_lams=5)
    >>> len(plot_path(path, Figure().subplots()).lines)
    2
    """
    if not isinstance(path, Path):
        raise TypeError(f"path must be a Path, got {type(path).__name__}")
    order = np.argsort(path.lams)
    peaks = np.max([abs(result.w).ravel() for result in path], axis=0)
    count = min(checks.integer("most", most), np.count_nonzero(peaks))
    shown = np.argsort(-peaks, kind="stable")[:count]
    entries = np.array([path[i].w.ravel()[shown] for i in order])
    ax = _axes(ax)
    ax.plot(path.lams[order], abs(entries) if np.iscomplexobj(entries) else entries, linewidth=1)
    ax.set(xlabel="lam", ylabel="w", xscale="log" if path.lams.min() > 0 else "linear")
    return ax


def _kappa_label(kappa: Any) -> str:
    return f"kappa {kappa:.3g}" if isinstance(kappa, Real) else "a kappa for each term"


def plot_cv(model: Any, ax: Any = None) -> Any:
    """Plot a search's mean held-out error against alpha for each kappa, and mark its choice.

    A hollow point was dropped before the last fold. It is drawn at its gap to the best point, on
    the folds that scored both.

    Parameters
    ----------
    model : SR3RegressorCV or SR3ClassifierCV
        A fitted search.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from sr3nb.estimators import SR3RegressorCV
    >>> X = np.random.default_rng(0).standard_normal((30, 3))
    >>> model = SR3RegressorCV(alphas=5).fit(X, X[:, 0] + np.sin(np.arange(30)))
    >>> plot_cv(model, Figure().subplots()).get_xlabel()
    'alpha'
    """
    if not hasattr(model, "kappas_"):
        raise TypeError("model must be a fitted SR3RegressorCV or SR3ClassifierCV")
    errors = np.ma.masked_invalid(model.mse_path_)
    is_complete = errors.count(axis=-1) == errors.shape[-1]
    best = min(errors[is_complete], key=np.mean)
    means = (errors - best).mean(axis=-1) + best.mean()
    ax = _axes(ax)
    for kappa, alphas, row, complete in zip(
        model.kappas_, model.alphas_, means, is_complete, strict=True
    ):
        if not row.count():
            continue
        style = {"marker": "o", "markersize": 4}
        points = alphas[~row.mask], row.compressed()
        (curve,) = ax.plot(*points, markerfacecolor="w", label=_kappa_label(kappa), **style)
        ax.plot(alphas[complete], row.data[complete], ls="", color=curve.get_color(), **style)
    ax.axvline(model.alpha_, color="0.4", ls="--", label=f"chosen, at {_kappa_label(model.kappa_)}")
    xscale, yscale = ("log" if each.min() > 0 else "linear" for each in (model.alphas_, means))
    ax.set(xlabel="alpha", ylabel="held-out error", xscale=xscale, yscale=yscale)
    if (errors.count(axis=-1) % errors.shape[-1]).any():
        ax.scatter([], [], s=16, facecolor="w", edgecolor="0.4", label="on fewer folds")
    ax.legend()
    return ax


def plot_intervals(inference: Inference, ax: Any = None) -> Any:
    """Plot each effect with its confidence interval; of more than 30, those of least p-value.

    An interval that holds zero is grey, and an infinite one is dotted. A reference is a point at 0.

    Parameters
    ----------
    inference : Inference
        The result of `infer`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import sr3nb
    >>> inference = sr3nb.Problem([[1], [2], [3]], [2.1, 3.9, 6.0]).infer()
    >>> plot_intervals(inference, Figure().subplots()).get_xlabel()
    'effect, with its 95% interval'
    """
    if not isinstance(inference, Inference):
        raise TypeError(f"inference must be an Inference, got {type(inference).__name__}")
    shown = np.sort(np.argsort(inference.p_value, kind="stable")[:_MOST_INTERVALS])
    lower, upper, places = inference.lower[shown], inference.upper[shown], np.arange(shown.size)
    colours = np.where((lower > 0) | (upper < 0), "C0", "0.6")
    is_reference = np.zeros(shown.size, bool)
    if inference.is_reference is not None:
        is_reference = inference.is_reference[shown]
    is_finite = np.isfinite(upper - lower)
    has_point = np.isfinite(lower) | np.isfinite(upper) | is_reference
    ax = _axes(ax)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.hlines(places[is_finite], lower[is_finite], upper[is_finite], colours[is_finite].tolist())
    points = inference.estimate[shown][has_point]
    ax.scatter(points, places[has_point], 16, colours[has_point].tolist())
    left, right = ax.get_xlim()
    for place in places[~is_finite & ~is_reference]:
        ends = np.clip((np.array([lower[place], upper[place]]) - left) / (right - left), 0, 1)
        ax.axhline(place, *ends, color=colours[place], linestyle=":")
    ax.set_yticks(places, inference.names[shown], parse_math=False)
    label = f"effect, with its {100 * inference.level:g}% interval"
    ax.set(xlabel=label, ylim=(max(shown.size, 1) - 0.5, -0.5))
    return ax


def plot_convergence(history: Sequence[Any], ax: Any = None, *, label: str | None = None) -> Any:
    """Plot the residual of a solve against the step.

    Parameters
    ----------
    history : sequence
        What a callback saw, as from ``callback=history.append``, or the residuals themselves.
        On large problems keep only each ``state.residual``, since a state holds x and w.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.
    label : str, optional
        The curve's name in a legend.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> ax = plot_convergence([1.0, 0.1, 0.001], Figure().subplots())
    >>> ax.lines[0].get_xdata().tolist()
    [1, 2, 3]
    """
    if not isinstance(history, Sequence | np.ndarray):
        raise TypeError(
            f"history must be a list filled by a callback, got {type(history).__name__}"
        )
    residuals = [getattr(state, "residual", state) for state in history]
    ax = _axes(ax)
    ax.semilogy(np.arange(1, len(residuals) + 1), residuals, label=label)
    ax.set(xlabel="step", ylabel="residual")
    if label:
        ax.legend()
    return ax


def plot_spectra(A: Any, kappa: float, C: Any = None, ax: Any = None) -> Any:
    """Plot the nonzero singular values of A and of F_kappa.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, d)
        The design.
    kappa : float
        The positive weight of the relaxation.
    C : array_like, sparse matrix or operator, shape (n, d), optional
        The operator in ``C x - w``; by default the identity.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> ax = plot_spectra([[4, 0], [0, 0.01]], kappa=9, ax=Figure().subplots())
    >>> [line.get_ydata().round(3).tolist() for line in ax.lines]
    [[4.0, 0.01], [2.4, 0.01]]
    """
    spectra = {
        "A": theory.own_singular_values(A),
        "$F_\\kappa$": theory.singular_values(A, kappa, C),
    }
    ax = _axes(ax)
    for label, values in spectra.items():
        ax.semilogy(np.arange(1, np.count_nonzero(values) + 1), values[values > 0], label=label)
    ax.set(xlabel="index", ylabel="singular value")
    ax.legend()
    return ax
