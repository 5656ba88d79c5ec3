"""Plots, which need the extra "plot". Each takes an optional Axes and returns the one it used."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import theory
from ._inputs import checks
from .result import Path

checks.extra("matplotlib", "plot", "sr3nb.plotting")

__all__ = ["plot_convergence", "plot_cv", "plot_path", "plot_spectra"]


def _axes(ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def plot_path(path: Path, ax: Any = None, *, most: int = 200) -> Any:
    """The entries of w against lam: the `most` largest, and their moduli if they are complex."""
    if not isinstance(path, Path):
        raise TypeError(f"path must be a Path, got {type(path).__name__}")
    order = np.argsort(path.lams)
    peaks = np.max([abs(result.w).ravel() for result in path], axis=0)
    shown = np.argsort(-peaks, kind="stable")[
        : min(checks.integer("most", most), np.count_nonzero(peaks))
    ]
    entries, ax = np.array([path[i].w.ravel()[shown] for i in order]), _axes(ax)
    ax.plot(path.lams[order], abs(entries) if np.iscomplexobj(entries) else entries, linewidth=1)
    ax.set(xlabel="lam", ylabel="w", xscale="log" if path.lams.min() > 0 else "linear")
    return ax


def plot_cv(model: Any, ax: Any = None) -> Any:
    """The mean held-out error of a fitted search by alpha and kappa, with its choice."""
    from matplotlib.colors import LogNorm

    if not hasattr(model, "kappas_"):
        raise TypeError("model must be a fitted SR3RegressorCV or SR3ClassifierCV")
    errors, ax = model.mse_path_.mean(axis=-1), _axes(ax)
    kappas = np.broadcast_to(model.kappas_[:, None], errors.shape)
    norm = LogNorm() if np.nanmin(errors) > 0 else None
    cells = ax.scatter(model.alphas_, kappas, c=errors, s=160, marker="s", norm=norm)
    ax.scatter(model.alpha_, model.kappa_, s=120, marker="x", color="red", label="chosen")
    ax.figure.colorbar(cells, ax=ax, label="held-out error")
    ax.set(
        xlabel="alpha",
        ylabel="kappa",
        yscale="log",
        xscale="log" if model.alphas_.min() > 0 else "linear",
    )
    ax.margins(y=0.3)
    ax.legend()
    return ax


def plot_convergence(history: Sequence[Any], ax: Any = None, *, label: str | None = None) -> Any:
    """The residual against the step, from what a callback saw, or from the residuals themselves.

    Pass ``callback=history.append`` to the solve; on large problems keep only ``state.residual``.
    """
    if not isinstance(history, Sequence | np.ndarray):
        raise TypeError(
            f"history must be a list filled by a callback, got {type(history).__name__}"
        )
    residuals, ax = [getattr(state, "residual", state) for state in history], _axes(ax)
    ax.semilogy(np.arange(1, len(residuals) + 1), residuals, label=label)
    ax.set(xlabel="step", ylabel="residual")
    if label:
        ax.legend()
    return ax


def plot_spectra(A: Any, kappa: float, C: Any = None, ax: Any = None) -> Any:
    """The nonzero singular values of A and of F_kappa."""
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
