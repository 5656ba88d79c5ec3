"""Draw the pictures of the manual, by running the examples on its pages. Nothing is timed."""

import re
from types import SimpleNamespace
from typing import Any

import numpy as np

from sr3nb.plotting import plot_intervals

from .data.dynamics import integrate
from .harness import Report, panels
from .publish import DOCS


def _examples(page: str) -> Any:
    """Run a page's examples, and return the variables that they define."""
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"))
    names: dict[str, Any] = {}
    exec("\n".join(blocks), names)
    return SimpleNamespace(**names)


def _shown(rows: int, white: float, pictures: dict[str, np.ndarray]) -> Any:
    figure, axes = panels(rows, len(pictures) // rows, 3.1, 3.3)
    for ax, (title, picture) in zip(axes.ravel(), pictures.items(), strict=True):
        ax.imshow(np.clip(np.nan_to_num(picture) / white, 0, 1), cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize=10)
        ax.axis("off")
    return figure


def _concepts(page: Any) -> Any:
    figure, axes = panels(1, 3, 3.1, 2.9, sharex=True, sharey=True)
    fits = {"x: dense": page.result.x, "w: sparse and shrunk": page.result.w}
    support = np.flatnonzero(page.truth)
    for ax, (title, values) in zip(axes, {**fits, "the refit": page.refit}.items(), strict=True):
        nonzero = np.flatnonzero(values)
        ax.axhline(0, color="k", linewidth=0.5)
        ax.vlines(nonzero, 0, values[nonzero])
        ax.plot(nonzero, values[nonzero], ".", markersize=7)
        ax.plot(support, page.truth[support], "o", fillstyle="none", markersize=8, label="truth")
        ax.set(title=title, xlabel="column")
    tau = page.result.lam / page.result.kappa
    axes[0].axhspan(-tau, tau, color="0.88", zorder=0, label="±lam / kappa")
    axes[0].set(ylabel="coefficient")
    axes[0].legend(loc="lower right", fontsize=8)
    return figure


def _fused(page: Any) -> Any:
    figure, (apart, together) = panels(1, 2, 4.2, 3, sharey=True)
    for rows, line, label, fit in zip(
        page.people, page.lines, page.fused.labels, page.fused.refitted, strict=True
    ):
        own = np.linalg.lstsq(line, rows["Reaction"], rcond=None)[0]
        apart.plot(rows["Days"], line @ own, color=f"C{label}", linewidth=1)
        together.plot(rows["Days"], line @ fit, color=f"C{label}")
    apart.set(title="each on its own", xlabel="days", ylabel="reaction time, ms")
    together.set(title=f"fused into {page.fused.labels.max() + 1} groups", xlabel="days")
    return figure


def _schools(page: Any) -> Any:
    figure, ax = panels(1, 1, 6, 3.6)
    model = page.model
    ends = np.array([-3, 3])
    ax.plot(page.exam["standLRT"], page.exam["normexam"], ".", color="0.8", markersize=2)
    intercept = model.predict(page.X.assign(standLRT=0.0, school=-1)).mean()
    for u in model.random_effects_.values():
        own = ax.plot(ends, intercept + u[0] + (model.coef_[0] + u[1]) * ends, "C0", linewidth=0.5)
    common = ax.plot(ends, intercept + model.coef_[0] * ends, "C1", linewidth=2.5)
    ax.legend(own + common, ["each school", "a new school"])
    ax.set(xlabel="reading test", ylabel="exam score", xlim=ends)
    return figure


def _intervals(page: Any) -> Any:
    figure, ax = panels(1, 1, 6, 2.4)
    plot_intervals(page.found, ax)
    return figure


def _bounded(page: Any) -> Any:
    figure, axes = panels(1, 2, 4.2, 3, sharey=True)
    for ax, model in zip(axes, (page.plain, page.stable), strict=True):
        for start in 40 * np.random.default_rng(0).standard_normal((20, 3)):
            path = integrate(model.coefficients(), start, 2, bound=1e4, rtol=1e-8)
            ax.semilogy(path.t, np.linalg.norm(path.y, axis=0), "C0", linewidth=0.7)
        ax.set(title=type(model.optimizer).__name__, xlabel="time", ylim=(1, 1e4), xlim=(-0.05, 2))
    axes[0].set(ylabel="distance from the origin")
    return figure


def _restored(page: Any) -> Any:
    before = {
        "noisy": page.noisy,
        "blurred": page.blurred,
        "a quarter seen": page.face * page.observed[..., None],
    }
    results = {"denoise": page.denoised, "deblur": page.sharpened, "inpaint": page.painted}
    after = {f"{name}, lam {result.lam:.2g}": result.x for name, result in results.items()}
    return _shown(2, 255, before | after)


def _nile(page: Any) -> Any:
    figure, ax = panels(1, 1, 7, 2.8)
    ax.plot(page.nile["time"], page.nile["value"], ".", color="0.5", label="measured")
    ax.plot(page.nile["time"], page.steps.averaged, drawstyle="steps-mid", label="steps.averaged")
    ax.set(xlabel="year", ylabel="flow, 10⁸ m³")
    ax.legend()
    return figure


def _completed(page: Any) -> Any:
    title = f"complete_matrix, rank {page.completed.rank}"
    return _shown(1, 255, {"40% seen": page.holes, title: page.completed.x})


def _mri(page: Any) -> Any:
    title = f"{page.lines.size} of 200 lines"
    return _shown(1, 1, {title: abs(page.A.H @ page.b), "with total variation": page.scan})


def main() -> None:
    report = Report(__doc__)
    report.figure("concepts", _concepts(_examples("concepts.md")))
    report.photograph("restored", _restored(_examples("images.md")))
    steps = _examples("steps.md")
    report.figure("nile", _nile(steps))
    report.figure("fused", _fused(steps))
    report.figure("completed", _completed(_examples("completion.md")))
    report.figure("schools", _schools(_examples("mixed.md")))
    report.figure("intervals", _intervals(_examples("inference.md")))
    report.figure("bounded", _bounded(_examples("stable.md")))
    report.figure("mri", _mri(_examples("from-pylops.md")))


if __name__ == "__main__":
    main()
